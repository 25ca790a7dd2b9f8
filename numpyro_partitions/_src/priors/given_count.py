"""Priors that draw the number of clusters, then their sizes, then a uniform allocation.

The allocation is a uniform draw from the partitions of the n items that have those sizes.
"""

from collections.abc import Sequence
import math
from typing import TypeAlias

import jax
from jax import Array, lax, random
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike
import numpy as np
from numpyro.distributions import Distribution, GammaPoisson, Poisson
from numpyro.distributions.discrete import GeometricLogits, GeometricProbs

from numpyro_partitions._src.base.checks import check_count, check_values, concrete
from numpyro_partitions._src.base.loops import take
from numpyro_partitions._src.base.partition import ExchangeablePartition, Factors
from numpyro_partitions._src.base.special import NEVER, log_gamma, restore_never, safe_log
from numpyro_partitions._src.priors.crp import CRP
from numpyro_partitions._src.priors.renewal import LEAST_POSSIBLE

#: The law of a count: a fixed number, probabilities of 1, 2, ..., a distribution over one integer,
#: or a `CRP`, which stands for its law of the number of clusters.
CountLaw: TypeAlias = ArrayLike | Sequence[float] | Distribution

#: How far from 1 the total of a law may be.
MASS_TOLERANCE = 1e-4
#: In `factors`, the log odds of k + 1 clusters against k are clipped to this size. The moves can
#: then still make proposals next to a k that has probability zero.
_MAX_LOG_ODDS = 20
#: Laws under which every count is possible. `GammaPoisson` covers the negative binomials.
_UNBOUNDED_LAWS = (Poisson, GammaPoisson, GeometricLogits, GeometricProbs)


def check_sums_to_one(name: str, probs: np.ndarray) -> None:
    check_values(name, probs.sum(-1), lambda total: abs(total - 1) < MASS_TOLERANCE, "1")


def log_probs_at(law: Distribution, counts: Array) -> Array:
    """A discrete law's log probabilities. Outside its support they are `NEVER`, a finite log 0."""
    inside = law.support(counts)
    feasible = jnp.where(inside, counts, law.support.feasible_like(counts)).astype(counts.dtype)
    return jnp.where(inside, jnp.maximum(law.log_prob(feasible), NEVER), NEVER)


def log_count_law(name: str, law: CountLaw, limit: int) -> Array:
    """log P(1), log P(2), ... of a count up to `limit`. `name` is for error messages."""
    if isinstance(law, CRP) and law.num_items <= limit and not law.batch_shape:
        return law.num_clusters_log_probs()
    if isinstance(law, Distribution):
        log_probs = _from_distribution(name, law, limit)
    elif is_fixed(law):
        return _from_fixed_count(name, law, limit)
    else:
        log_probs = _from_probabilities(name, law, limit)
    if (known := concrete(log_probs)) is not None and not np.any(known > LEAST_POSSIBLE):
        raise ValueError(f"`{name}` gives no probability to any count from 1 to {limit}.")
    return _normalised(log_probs)


@jax.jit
def _normalised(log_probs: Array) -> Array:
    return log_probs - logsumexp(log_probs)


def _is_unbounded(law: CountLaw) -> bool:
    """Whether the law is one of NumPyro's own that allow every count."""
    return isinstance(law, _UNBOUNDED_LAWS) and type(law).__module__.startswith("numpyro.")


def is_gapless(law: CountLaw) -> bool:
    """Whether the law is known to allow several counts, and every count between them."""
    if isinstance(law, Distribution):
        return isinstance(law, CRP) or _is_unbounded(law)
    known = concrete(law)
    if known is None or is_fixed(law):
        return False
    (possible,) = np.nonzero(known)
    return possible.size > 1 and bool(np.all(np.diff(possible) == 1))


def is_fixed(law: CountLaw) -> bool:
    """Whether the law is one number."""
    return not isinstance(law, Distribution) and np.ndim(law) == 0


def _from_distribution(name: str, law: Distribution, limit: int) -> Array:
    if law.shape() or not law.support.is_discrete:
        raise ValueError(
            f"`{name}` must be a distribution over one integer, such as `Poisson(3.0)`, or a "
            f"CRP on at most {limit} items."
        )
    # One compiled call is quicker than many small ones, but a user's law may not be a pytree.
    evaluate = jax.jit(log_probs_at) if _is_unbounded(law) else log_probs_at
    return evaluate(law, jnp.asarray(np.arange(1, limit + 1)))


def _from_fixed_count(name: str, law: CountLaw, limit: int) -> Array:
    count = check_count(name, law)
    if count > limit:
        raise ValueError(f"`{name}` is {count}, but it can be at most {limit}.")
    return jnp.full(count, NEVER, float).at[-1].set(0.0)


def _from_probabilities(name: str, law: CountLaw, limit: int) -> Array:
    shape = np.shape(law)
    if len(shape) != 1:
        raise ValueError(f"`{name}` must be one vector of probabilities, not of shape {shape}.")
    check_values(name, law, lambda x: x >= 0, "probabilities of 1, 2, ...")
    if (known := concrete(law)) is not None:
        check_sums_to_one(f"sum({name})", known)
        if known[limit:].any():
            raise ValueError(f"`{name}` gives probability to counts above the limit, {limit}.")
    return safe_log(jnp.asarray(law, float)[:limit])


class GivenCount(ExchangeablePartition):
    """A subclass gives the law of the sorted sizes for each number of clusters k.

    A partition's probability is P(k) P(sorted sizes | k), over the number of partitions with those
    sizes. Each stage is normalised, so the whole needs no normaliser.
    """

    def __init__(self, num_items: int, num_clusters: CountLaw, validate_args: bool | None) -> None:
        limit = check_count("num_items", num_items)
        self.log_count = log_count_law("num_clusters", num_clusters, limit)
        self._gapless = is_gapless(num_clusters)
        super().__init__(num_items, validate_args=validate_args)

    def log_prob_given(self, k: Array, sizes: Array, counts: Array) -> Array:
        """log P(sorted sizes | k), where `counts[j]` clusters have size `sizes[j]`."""
        raise NotImplementedError

    def log_prob_of_sorted(self, k: Array, falling: Array) -> Array:
        """The same for the k sizes that start `falling`, largest first. It needs no gradient."""
        raise NotImplementedError

    def sample_given(self, key: Array, k: Array) -> Array:
        """The sizes of k clusters, padded with zeros to the largest possible k."""
        raise NotImplementedError

    def log_weight_of_sizes(self, sizes: Array, counts: Array) -> Array:
        k = counts.sum()
        # n! / (prod s! prod M_s!) partitions have M_s clusters of each size s.
        within_clusters = counts * log_gamma(sizes + 1)
        is_repeated = counts > 1  # the mask makes log 0! and log 1! exactly zero
        between_clusters = is_repeated * log_gamma(counts + 1)
        log_symmetries = jnp.sum(within_clusters + between_clusters)
        log_allocation = log_symmetries - math.lgamma(self.num_items + 1)
        return self._log_prob_of_count(k) + log_allocation + self.log_prob_given(k, sizes, counts)

    def _log_prob_of_count(self, k: Array) -> Array:
        return restore_never(self.log_count.at[k - 1].get(mode="fill", fill_value=NEVER))

    def _log_weight_of_sorted(self, k: Array, falling: Array) -> Array:
        """`log_weight_of_sizes` without n! and each s!, at a cost that depends on k alone."""

        # The m-th cluster of one size adds log m, so M_s of them add log M_s!.
        def add_cluster(index: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            num_equal, total = so_far
            is_repeat = take(falling, index) == take(falling, index - 1)
            num_equal = jnp.where(is_repeat, num_equal + 1, 1.0)
            return num_equal, total + jnp.log(num_equal)

        _, log_symmetries = lax.fori_loop(1, k, add_cluster, (jnp.ones(()), jnp.zeros(())))
        return self._log_prob_of_count(k) + log_symmetries + self.log_prob_of_sorted(k, falling)

    def sample_sizes(self, key: Array) -> Array:
        for_count, for_sizes = random.split(key)
        k = random.categorical(for_count, self.log_count) + 1
        return self.sample_given(for_sizes, k)

    def factors(self, key: Array, counts: Array, product: bool) -> Factors:
        """Inexact factors: the default ones, which are uniform on k, times this prior's law of k.

        With `product`, every new cluster must have the same factor, so the law of k is left out.
        """
        uniform = super().factors(key, counts, product)
        if product:
            return uniform
        num_above = self.num_items + 1 - self.log_count.size
        log_law = jnp.pad(self.log_count, (1, num_above), constant_values=NEVER)  # k = 0 .. n + 1
        log_odds = jnp.diff(log_law).clip(-_MAX_LOG_ODDS, _MAX_LOG_ODDS)
        log_open = uniform.log_open + log_odds
        quick_form = self._log_weight_of_sorted if self._has_quick_form() else None
        return uniform._replace(log_open=log_open, log_weight_of_sorted=quick_form)

    def _has_quick_form(self) -> bool:
        """False if a subclass has changed `log_prob_given`, but not `log_prob_of_sorted`."""
        owner = next(kind for kind in type(self).__mro__ if "log_prob_given" in vars(kind))
        return "log_prob_of_sorted" in vars(owner)
