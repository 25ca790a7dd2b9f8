"""The partition of a mixture of finite mixtures (MFM)."""

import math

from jax import Array, random
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike
import numpy as np
from numpyro.distributions import Distribution, constraints

from numpyro_partitions._src.base.checks import check_count, check_positive, concrete
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.partition import ExchangeablePartition, Factors
from numpyro_partitions._src.base.special import NEVER, log_gamma, log_multichoose, restore_never
from numpyro_partitions._src.priors.crp import CRP
from numpyro_partitions._src.priors.gamma import log_gamma_draws
from numpyro_partitions._src.priors.given_count import (
    MASS_TOLERANCE,
    CountLaw,
    is_gapless,
    log_count_law,
    log_probs_at,
)
from numpyro_partitions._src.priors.renewal import LEAST_POSSIBLE

#: The limit on K when it is a number or a vector of probabilities, which need no truncation.
_MAX_LISTED_COMPONENTS = 100_000


class MFM(ExchangeablePartition):
    r"""K components with symmetric Dirichlet weights, of which the occupied ones are the clusters.

    .. math::
        p = \sum_K P(K) \frac{K!}{(K - k)!} \frac{\prod_{\text{clusters}} (\gamma)_s}{(\gamma K)_n}

    for n items in k clusters, where s is a cluster's size and :math:`(x)_m` is the rising factorial
    (Miller and Harrison, 2018, *Mixture models with a prior on the number of components*).

    :param num_components: a fixed K; probabilities of K = 1, 2, ...; or a NumPyro distribution,
        which is conditioned on 1 <= K <= `max_components`.
    :param concentration: gamma, each component's Dirichlet parameter.
    :param max_components: where a distribution for K is truncated. A distribution with more than
        1e-4 of its mass above this is refused, unless JAX is tracing its parameters.

    >>> round(float(jnp.exp(MFM(2, 2).log_prob(jnp.array([0, 0])))), 3)
    0.667
    """

    arg_constraints = {"concentration": constraints.positive}
    _has_plain_factors = True

    def __init__(
        self,
        num_items: int,
        num_components: CountLaw,
        concentration: ArrayLike = 1.0,
        *,
        max_components: int = 200,
        validate_args: bool | None = None,
    ) -> None:
        check_positive("concentration", concentration)
        if np.ndim(concentration):
            raise ValueError("`concentration` must be one number, which all components share.")
        self.concentration = jnp.asarray(concentration, float)
        limit = check_count("max_components", max_components)
        if isinstance(num_components, Distribution):
            self.log_count = log_count_law("num_components", num_components, limit)
            if not isinstance(num_components, CRP):  # whose law of k is never truncated
                _check_tail(num_components, limit)
        else:
            self.log_count = log_count_law("num_components", num_components, _MAX_LISTED_COMPONENTS)
        self._gapless = is_gapless(num_components)
        super().__init__(num_items, validate_args=validate_args)

    def _log_coefficients(self, k: Array) -> Array:
        """For each k, the log of n! sum_K P(K) K! / (K - k)! / (gamma K)_n.

        Given K, the labels are Dirichlet-categorical, and K! / (K - k)! labellings give the same
        partition. The sum over K is thus a probability already, and needs no normaliser.
        """
        components = np.arange(1, self.log_count.size + 1)
        log_factorials = jnp.asarray(np.append([0.0], np.cumsum(np.log(components))))
        log_weights = self.log_count + log_factorials[1:]
        log_weights -= log_multichoose(self.concentration * components, self.num_items)
        num_empty = components - k[..., None]
        log_summands = log_weights - log_factorials[num_empty.clip(0)]
        return logsumexp(jnp.where(num_empty >= 0, log_summands, NEVER), axis=-1)

    def log_weight_of_sizes(self, sizes: Array, counts: Array) -> Array:
        log_risings = log_multichoose(self.concentration, sizes) + log_gamma(sizes + 1)  # (gamma)_s
        log_clusters = jnp.sum(counts * log_risings)
        log_coefficient = restore_never(self._log_coefficients(counts.sum()))
        return log_coefficient + log_clusters - math.lgamma(self.num_items + 1)

    def factors(self, key: Array, counts: Array, product: bool) -> Factors:
        """Cluster k + 1 has the factor coefficient(k + 1) / coefficient(k), which is exact.

        With `product`, every new cluster must have the same factor, so the result is inexact.
        """
        n = self.num_items
        log_size = log_multichoose(self.concentration, jnp.arange(n + 1))
        if product:
            return super().factors(key, counts, product)._replace(log_size=log_size)
        max_clusters = min(n, self.log_count.size)
        log_coefficients = self._log_coefficients(jnp.arange(max_clusters + 1))
        can_open = log_coefficients[1:] > LEAST_POSSIBLE
        log_open = jnp.where(can_open, jnp.diff(log_coefficients), NEVER)
        log_open = jnp.pad(log_open, (0, n + 1 - max_clusters), constant_values=NEVER)
        return Factors(log_size, log_open)

    def sample_sizes(self, key: Array) -> Array:
        for_count, for_weights, for_items = random.split(key, 3)
        max_components = self.log_count.size
        is_used = jnp.arange(max_components) <= random.categorical(for_count, self.log_count)
        # Dirichlet weights are gamma draws, up to their scale.
        log_weights = log_gamma_draws(for_weights, jnp.where(is_used, self.concentration, 0.0))
        weights = jnp.exp(log_weights - log_weights.max())
        labels = random.choice(for_items, max_components, (self.num_items,), p=weights)
        return tally(labels, max_components)


def _check_tail(law: Distribution, limit: int) -> None:
    """Refuse a law that would lose a noticeable mass above `limit`. A traced law passes."""
    log_probs = concrete(log_probs_at(law, jnp.arange(limit + 1)))
    if log_probs is None:
        return
    beyond = 1 - np.exp(log_probs.astype(float)).sum()
    if beyond > MASS_TOLERANCE:
        raise ValueError(
            f"`num_components` has probability {beyond:.2g} above {limit}. Raise `max_components`."
        )
