"""The Chinese restaurant process (CRP): Dirichlet and Pitman-Yor partitions."""

from typing import NamedTuple

from jax import Array, lax, random
import jax.numpy as jnp
from jax.typing import ArrayLike
import numpy as np
from numpyro.distributions import constraints

from numpyro_partitions._src.base.batch import broadcast_parameters, over_parameters
from numpyro_partitions._src.base.checks import check_count, check_values, concrete
from numpyro_partitions._src.base.partition import ExchangeablePartition, Factors
from numpyro_partitions._src.base.special import log_gamma, log_multichoose, log_rising
from numpyro_partitions._src.priors import crp_clusters
from numpyro_partitions._src.priors.gamma import log_gamma_draws

#: A gamma draw whose shape is at least this large is replaced by its mean. That covers a discount
#: of zero, for which the shape in `_draw_log_open` is infinite.
_MAX_SHAPE = 1e12


class _Seating(NamedTuple):
    """The restaurant so far. Each cluster has one founder, and its other items are joiners."""

    num_clusters: Array
    cluster_of_joiner: Array  # in order of arrival; entries past the last joiner mean nothing


class CRP(ExchangeablePartition):
    r"""The partition of a Dirichlet process or, with a discount, of a Pitman-Yor process.

    .. math::
        p = \frac{\prod_{j=1}^{k-1} (\theta + j \sigma)}{(\theta + 1)_{n-1}}
            \prod_{\text{clusters}} (1 - \sigma)_{s-1}

    for n items in k clusters, where s is a cluster's size and :math:`(x)_m` is the rising factorial
    (Pitman, 2006, *Combinatorial Stochastic Processes*).

    :param concentration: theta, above `-discount`.
    :param discount: sigma, in [0, 1).

    >>> round(float(jnp.exp(CRP(3, 1.0).log_prob(jnp.array([0, 0, 0])))), 4)
    0.3333
    """

    arg_constraints = {
        "concentration": constraints.dependent(is_discrete=False, event_dim=0),
        "discount": constraints.unit_interval,
    }
    full_support = True
    _has_plain_factors = True

    def __init__(
        self,
        num_items: int,
        concentration: ArrayLike,
        discount: ArrayLike = 0.0,
        *,
        normalize: bool = True,
        validate_args: bool | None = None,
    ) -> None:
        check_values("discount", discount, lambda x: (x >= 0) & (x < 1), "in [0, 1)")
        self.concentration, self.discount = broadcast_parameters(
            concentration=concentration, discount=discount
        )
        if (known := concrete(discount)) is not None:
            rule = "finite and above minus the discount"
            check_values(
                "concentration", concentration, lambda x: np.isfinite(x) & (x > -known), rule
            )
        super().__init__(
            num_items, self.discount.shape, normalize=normalize, validate_args=validate_args
        )

    @classmethod
    def with_num_clusters(cls, num_items: int, mean: float, sd: float | None = None) -> "CRP":
        """The CRP whose number of clusters has this mean and this standard deviation, `sd`.

        Without `sd`, the discount is zero.

        >>> round(float(CRP.with_num_clusters(100, mean=5.0).concentration), 3)
        0.948
        """
        concentration, discount = crp_clusters.solve(check_count("num_items", num_items), mean, sd)
        return cls(num_items, concentration, discount)

    def num_clusters_log_probs(self) -> Array:
        """log P(k) for k = 1, ..., n, for up to 20,000 items."""

        def of_member(crp: CRP) -> Array:
            return crp_clusters.log_probs(crp.num_items, crp.concentration, crp.discount)

        return over_parameters(of_member, self)

    def _log_size(self, sizes: Array) -> Array:
        """log((1 - sigma)_(s - 1) / s!). `Factors` multiplies each size's entry by s! again."""
        return log_multichoose(1 - self.discount, sizes - 1) - jnp.log(sizes)

    def _log_open(self) -> Array:
        """log(theta + j sigma) for a new cluster beside j = 1, ..., n others, and 0 for j = 0."""
        others = jnp.arange(self.num_items + 1)
        return jnp.log(jnp.where(others > 0, self.concentration + others * self.discount, 1.0))

    def log_weight_of_sizes(self, sizes: Array, counts: Array) -> Array:
        is_opened = jnp.arange(self.num_items + 1) < counts.sum()
        log_openings = jnp.sum(self._log_open(), where=is_opened)
        log_clusters = jnp.sum(counts * (self._log_size(sizes) + log_gamma(sizes + 1.0)))
        return log_openings + log_clusters

    def log_normalizer(self) -> Array:
        # With m items seated, the weights of the next item's choices sum to theta + m.
        return log_rising(self.concentration + 1, self.num_items - 1)

    def factors(self, key: Array, counts: Array, product: bool) -> Factors:
        log_open = self._log_open()
        if product:
            log_open = jnp.full_like(log_open, self._draw_log_open(key, counts.sum()))
        sizes = jnp.arange(self.num_items + 1).clip(1)  # the entry for size 0 is a placeholder
        return Factors(self._log_size(sizes), log_open)

    def _draw_log_open(self, key: Array, num_clusters: Array) -> Array:
        """The log of a factor that is the same for every new cluster, given an auxiliary draw u.

        The factors theta + j sigma of k clusters multiply to sigma^k Gamma(k + theta / sigma), up
        to a constant. Writing that gamma function as an integral over u ~ Gamma(k + theta / sigma)
        leaves (sigma u)^k. As sigma falls to 0, sigma u tends to its mean, theta + k sigma.
        """
        mean = self.concentration + num_clusters * self.discount
        shape = jnp.minimum(mean / self.discount, _MAX_SHAPE)
        log_draw = jnp.log(mean / shape) + log_gamma_draws(key, shape)
        return jnp.where(shape < _MAX_SHAPE, log_draw, jnp.log(mean))

    def sample_sizes(self, key: Array) -> Array:
        """Seat the items one by one, each in constant time.

        A cluster's weight s - sigma is 1 for each joiner and 1 - sigma for its founder. So an item
        follows a uniformly chosen joiner, follows a uniformly chosen founder, or opens a cluster.
        """

        def seat(seating: _Seating, inputs: tuple[Array, Array]) -> tuple[_Seating, None]:
            k, cluster_of_joiner = seating
            num_seated, (for_kind, for_pick) = inputs
            num_joiners = num_seated - k
            # The weights lie end to end: the joiners', the founders', then a new cluster's.
            position = for_kind * (self.concentration + num_seated)
            follows_joiner = position < num_joiners
            opens = position >= num_seated - k * self.discount

            num_choices = jnp.where(follows_joiner, num_joiners, k)
            pick = jnp.minimum(for_pick * num_choices, num_choices - 1).astype(jnp.int32)
            cluster = jnp.where(follows_joiner, cluster_of_joiner[pick], pick)
            # A founder writes an entry too, but the next item overwrites it or it is ignored below.
            return _Seating(k + opens, cluster_of_joiner.at[num_joiners].set(cluster)), None

        n = self.num_items
        items = jnp.arange(n, dtype=jnp.int32)
        first_item = _Seating(jnp.int32(1), jnp.zeros_like(items))
        seating, _ = lax.scan(seat, first_item, (items[1:], random.uniform(key, (n - 1, 2))))
        founders = (items < seating.num_clusters).astype(jnp.int32)
        joiners = (items < n - seating.num_clusters).astype(jnp.int32)
        return founders.at[seating.cluster_of_joiner].add(joiners)
