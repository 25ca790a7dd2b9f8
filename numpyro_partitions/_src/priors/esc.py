"""Exchangeable sequences of clusters (ESC): priors whose clusters stay small.

Cluster sizes are drawn independently from a law mu, given the event E_n that their running sum hits
the number of items n exactly. The items are then allocated uniformly to the k clusters.

The source is Betancourt, Zanella and Steorts (2020), *Random Partition Models for Microclustering
Tasks*, whose equation numbers are used below.
"""

from typing import NamedTuple

from jax import Array, lax, random
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike
import numpy as np
from numpyro.distributions import constraints

from numpyro_partitions._src.base.batch import broadcast_parameters
from numpyro_partitions._src.base.checks import check_positive, check_values, concrete
from numpyro_partitions._src.base.labels import allocate
from numpyro_partitions._src.base.partition import Factors
from numpyro_partitions._src.base.special import (
    NEVER,
    log_rising,
    safe_log,
)
from numpyro_partitions._src.base.types import Shape
from numpyro_partitions._src.priors import renewal, renewal_dirichlet, renewal_negative_binomial
from numpyro_partitions._src.priors.esc_base import (
    SequenceOfClusters,
    check_size_probs,
    max_tries,
    until_full,
)
from numpyro_partitions._src.priors.gamma import log_gamma_draws

# `ESCD.factors` draws mu only for the sizes up to a random size, the *cut*. The cut's base-2
# logarithm is uniform between the bounds below. A move that changes a cluster larger than the cut
# needs an extra Metropolis test, so above `_MANY_ITEMS` items the lower bound is raised.
_MANY_ITEMS = 5000
_LEAST_LOG2_CUT = 1
_LEAST_LOG2_CUT_FOR_MANY = 3
_MAX_LOG2_CUT = 6


class ESC(SequenceOfClusters):
    r"""The exchangeable sequences of clusters (ESC) prior, with a given law of cluster sizes.

    .. math:: p = \frac{1}{P(E_n \mid \mu)} \frac{k!}{n!} \prod_{\text{clusters}} s! \, \mu_s

    for n items in k clusters, where s is a cluster's size. :math:`E_n` is the event that the
    running sum of independent sizes hits n exactly.

    :param size_probs: mu, the probabilities of sizes 1, 2, ...; zeros forbid a size.
    :param normalize: if False, drop :math:`P(E_n \mid \mu)`, as the posterior of Betancourt,
        Zanella and Steorts (2020) does.

    >>> pairs = ESC(4, jnp.array([0.0, 1.0]))
    >>> round(float(jnp.exp(pairs.log_prob(jnp.array([0, 1, 1, 0])))), 4)
    0.3333
    """

    arg_constraints = {"size_probs": constraints.independent(constraints.nonnegative, 1)}
    _has_plain_factors = True

    def __init__(
        self,
        num_items: int,
        size_probs: ArrayLike,
        *,
        normalize: bool = True,
        validate_args: bool | None = None,
    ) -> None:
        check_values("size_probs", size_probs, lambda x: x >= 0, "non-negative")
        self.size_probs = jnp.asarray(size_probs, float)
        if self.size_probs.ndim == 0:
            raise ValueError("`size_probs` must be a vector: the probabilities of sizes 1, 2, ...")
        super().__init__(
            num_items, self.size_probs.shape[:-1], normalize=normalize, validate_args=validate_args
        )
        if (known := concrete(size_probs)) is not None:
            check_size_probs(self.num_items, known)

    def log_size_prob(self, sizes: Array) -> Array:
        return safe_log(self.size_probs.at[sizes - 1].get(mode="fill", fill_value=0.0))

    def log_normalizer(self) -> Array:
        return renewal.log_renewal(safe_log(self.size_probs), self.num_items)

    def sample_sizes(self, key: Array) -> Array:
        log_law = safe_log(self.size_probs)
        log_table = renewal.log_renewal_table(log_law, self.num_items)
        return renewal.sample_sizes(key, log_law, log_table)


def _check_negative_binomial(r: ArrayLike, p: ArrayLike) -> None:
    check_positive("r", r)
    check_values("p", p, lambda x: (x > 0) & (x < 1), "strictly between 0 and 1")


class ESCNB(SequenceOfClusters):
    r"""The :class:`ESC` prior with negative binomial sizes, truncated to 1, 2, ...

    .. math:: \mu_s = \frac{(1-p)^r}{1 - (1-p)^r} \frac{\Gamma(s + r)}{\Gamma(r) \, s!} p^s

    :param normalize: if False, drop :math:`P(E_n \mid r, p)`, as does the posterior in eq. 14
        of Betancourt, Zanella and Steorts (2020).

    >>> ESCNB(500, r=1.0, p=0.5).sample(random.key(0)).shape
    (500,)
    """

    arg_constraints = {"r": constraints.positive, "p": constraints.unit_interval}
    full_support = True
    _has_plain_factors = True

    def __init__(
        self,
        num_items: int,
        r: ArrayLike,
        p: ArrayLike,
        *,
        normalize: bool = True,
        validate_args: bool | None = None,
    ) -> None:
        _check_negative_binomial(r, p)
        self.r, self.p = broadcast_parameters(r=r, p=p)
        super().__init__(num_items, self.r.shape, normalize=normalize, validate_args=validate_args)

    def log_size_prob(self, sizes: Array) -> Array:
        return renewal_negative_binomial.log_size_prob(sizes, self.r, self.p)

    def log_normalizer(self) -> Array:
        return renewal_negative_binomial.log_hit(self.num_items, self.r, self.p)

    def sample_sizes(self, key: Array) -> Array:
        log_table = renewal_negative_binomial.log_hit_table(self.num_items, self.r, self.p)
        return renewal.sample_sizes(key, self.draw_size_law(key), log_table)


class _SizeTries(NamedTuple):
    num_tries: Array | int
    sizes: Array  # from the last try


class ESCD(SequenceOfClusters):
    r"""The :class:`ESC` prior with a Dirichlet law of sizes, which is integrated out.

    With :math:`a_s = \alpha \mu^0_s`, where :math:`\mu^0` is the law of :class:`ESCNB`, and
    :math:`M_s` clusters of size s,

    .. math::
        p \propto \frac{k!}{n!} \frac{\Gamma(\alpha)}{\Gamma(k + \alpha)}
            \prod_s s!^{M_s} \frac{\Gamma(M_s + a_s)}{\Gamma(a_s)}

    :param concentration: alpha, how closely the law of sizes follows :math:`\mu^0`.
    :param normalize: if False, drop the normaliser, as does the posterior in eq. 17 of Betancourt,
        Zanella and Steorts (2020). The normaliser is exact for up to 5,000 items when
        `concentration` is the constant 1, and 300 otherwise. Beyond that `log_prob` needs
        `normalize=False`.

    >>> ESCD(500, r=1.0, p=0.5).sample(random.key(0)).shape
    (500,)
    """

    arg_constraints = {
        "r": constraints.positive,
        "p": constraints.unit_interval,
        "concentration": constraints.positive,
    }
    pytree_data_fields = ("r", "p", "_concentration")
    full_support = True

    def __init__(
        self,
        num_items: int,
        r: ArrayLike,
        p: ArrayLike,
        concentration: ArrayLike = 1.0,
        *,
        normalize: bool = True,
        validate_args: bool | None = None,
    ) -> None:
        _check_negative_binomial(r, p)
        check_positive("concentration", concentration)
        self.r, self.p, alpha = broadcast_parameters(r=r, p=p, concentration=concentration)
        known = concrete(concentration)
        is_unit = known is not None and np.all(known == 1)
        # None marks the constant 1, whose normaliser is cheaper, in a way that survives `jit`.
        self._concentration = None if is_unit else alpha
        super().__init__(num_items, self.r.shape, normalize=normalize, validate_args=validate_args)

    @property
    def concentration(self) -> Array:
        return jnp.ones_like(self.r) if self._concentration is None else self._concentration

    def _log_shapes(self, sizes: Array) -> Array:
        """log a_s. The a_s of large sizes underflow outside log space."""
        log_base_law = renewal_negative_binomial.log_size_prob(sizes, self.r, self.p)
        return jnp.log(self.concentration) + log_base_law

    def _shape_beyond(self, shapes: Array) -> Array:
        """The total of a_s over the sizes above n, given `shapes`, the a_s up to n."""
        return jnp.maximum(self.concentration - shapes.sum(), 0.0)

    def log_weight_of_sizes(self, sizes: Array, counts: Array) -> Array:
        log_shapes = self._log_shapes(sizes)
        # Write the rising factorial (a)_M as a * (a + 1)_(M - 1), to keep a tiny a in log space.
        repeats = jnp.maximum(counts - 1, 0)
        log_urn = log_shapes + log_rising(jnp.exp(log_shapes) + 1, repeats)
        log_sizes = jnp.sum(log_urn, where=counts > 0) - log_rising(
            self.concentration, counts.sum()
        )
        return self._log_orderings(sizes, counts) + log_sizes

    def log_normalizer(self) -> Array:
        sizes = jnp.arange(1, self.num_items + 1)
        if self._concentration is None:
            self._check_num_items(renewal_dirichlet.MAX_ITEMS_UNIT, "the constant 1")
            return renewal_dirichlet.log_hit_unit(self._log_shapes(sizes))
        self._check_num_items(renewal_dirichlet.MAX_ITEMS, "not the constant 1")
        return renewal_dirichlet.log_hit(self._log_shapes(sizes), self.concentration)

    def _check_num_items(self, limit: int, case: str) -> None:
        if self.num_items > limit:
            raise ValueError(
                f"ESCD's normaliser is exact for up to {limit:,} items when `concentration` is "
                f"{case}, and there are {self.num_items:,}. Pass "
                "`normalize=False` for the paper's joint model, or use ESCNB, which has no limit."
            )

    def draw_size_law(self, key: Array) -> Array:
        # A Dirichlet draw is a vector of gamma draws over their sum.
        shapes = jnp.exp(self._log_shapes(jnp.arange(1, self.num_items + 1)))
        log_draws = log_gamma_draws(key, jnp.append(shapes, self._shape_beyond(shapes)))
        return log_draws[:-1] - logsumexp(log_draws)

    def factors(self, key: Array, counts: Array, product: bool) -> Factors:
        """Draw mu for the sizes up to the cut, and leave it integrated out for the *tail* above.

        Betancourt, Zanella and Steorts draw all of mu. Then a size that no cluster has gets a
        vanishing probability, and a large cluster can hardly gain or lose an item. The cut does not
        depend on the partition, so drawing it needs no correction.
        """
        for_cut, for_draws = random.split(key)
        cut = self._draw_cut(for_cut)
        sizes = jnp.arange(1, self.num_items + 1)
        log_shapes = self._log_shapes(sizes)
        in_tail = sizes > cut
        log_tail_shape = logsumexp(jnp.where(in_tail, log_shapes, NEVER))

        # Given the counts, mu is Dirichlet(a + counts). Its entries here are each size up to the
        # cut, the tail as a whole, and all sizes above n. One more gamma draw is the
        # auxiliary variable u of `_log_open`.
        head = slice(2**_MAX_LOG2_CUT)
        head_shapes = jnp.where(sizes[head] <= cut, jnp.exp(log_shapes[head]) + counts[head], 0.0)
        tail_shape = jnp.exp(log_tail_shape) + jnp.sum(counts, where=in_tail)
        beyond_shape = self._shape_beyond(jnp.exp(log_shapes))
        last_shapes = jnp.stack([tail_shape, beyond_shape, counts.sum() + 1.0])
        log_draws = log_gamma_draws(for_draws, jnp.concatenate([head_shapes, last_shapes]))
        log_entries, log_u = log_draws[:-1], log_draws[-1]
        log_law = log_entries - logsumexp(log_entries)
        log_tail_mass = log_law[head_shapes.size]

        # The moves propose as if the tail's mass were shared in proportion to a_s.
        log_tail_law = log_tail_mass + log_shapes - log_tail_shape
        log_size = jnp.where(in_tail, log_tail_law, log_law[sizes - 1])

        def log_rest(tail_sizes: Array, tail_counts: Array, num_in_tail: Array) -> Array:
            """The log of the tail's true weight, a Polya urn, over its weight in `log_size`."""
            log_gains = _log_urn_gain(
                jnp.append(log_shapes[tail_sizes - 1], log_tail_shape),
                jnp.append(tail_counts, num_in_tail),
            )
            of_each_size, of_whole_tail = log_gains[:-1], log_gains[-1]
            return of_each_size.sum() - of_whole_tail

        return Factors(
            log_size=jnp.pad(jnp.maximum(log_size, NEVER), (1, 0)),
            log_open=self._log_open(log_u, product),
            exact=False,
            log_rest=log_rest,
            exact_up_to=cut,
        )

    def _draw_cut(self, key: Array) -> Array:
        least = _LEAST_LOG2_CUT if self.num_items <= _MANY_ITEMS else _LEAST_LOG2_CUT_FOR_MANY
        return (2 ** random.uniform(key, minval=least, maxval=_MAX_LOG2_CUT)).astype(int)

    def urn(self) -> Factors:
        # The factor k! / (alpha)_k, one cluster at a time.
        others = jnp.arange(self.num_items + 1.0)
        log_open = jnp.log((others + 1) / (others + self.concentration))
        sizes = others.clip(1)  # the entry for size 0 is a placeholder
        return Factors(self._log_shapes(sizes), log_open)

    def sample_one(self, key: Array) -> Array:
        """Draw mu and the sizes afresh until the sizes hit n, since the hit also informs mu.

        If every try misses, all labels are -1.
        """
        for_sizes, for_items = random.split(key)
        n = self.num_items

        def should_retry(attempts: _SizeTries) -> Array:
            return (attempts.sizes.sum() != n) & (attempts.num_tries < max_tries(n))

        def retry(attempts: _SizeTries) -> _SizeTries:
            sizes, _ = self.propose_sizes(random.fold_in(for_sizes, attempts.num_tries))
            return _SizeTries(attempts.num_tries + 1, until_full(sizes))

        sizes = lax.while_loop(should_retry, retry, _SizeTries(0, jnp.zeros(n, jnp.int32))).sizes
        return jnp.where(sizes.sum() == n, allocate(for_items, sizes, n), -1)

    def sample(self, key: Array | None, sample_shape: Shape = ()) -> Array:
        draws = super().sample(key, sample_shape)
        if (known := concrete(draws)) is not None and (known < 0).any():
            raise ValueError(
                f"ESCD's cluster sizes almost never sum to {self.num_items}: they are too large. "
                "Lower `r` or `p`."
            )
        return draws


def _log_urn_gain(log_shapes: Array, counts: Array) -> Array:
    """log((a)_M / a^M): the weight of M equal draws from a Polya urn, over M independent ones."""
    repeats = jnp.maximum(counts - 1, 0)
    return log_rising(jnp.exp(log_shapes) + 1, repeats) - repeats * log_shapes
