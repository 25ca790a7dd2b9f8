"""Exponential random partition models."""

from collections.abc import Sequence
import copy
import math

from jax import Array, random
import jax.numpy as jnp
from jax.typing import ArrayLike
import numpy as np
from numpyro.distributions import constraints

from numpyro_partitions._src.base.alignment import by_name, labels_of, order_by_labels
from numpyro_partitions._src.base.checks import check_count, check_values, concrete
from numpyro_partitions._src.base.labels import as_labels, canonical, tally
from numpyro_partitions._src.base.partition import PartitionDistribution
from numpyro_partitions._src.base.types import Shape
from numpyro_partitions._src.kernels.offers import KernelOffer, KernelRequest
from numpyro_partitions._src.teams import size_sums, subset_sums
from numpyro_partitions._src.teams.chain import in_turn, run_chain
from numpyro_partitions._src.teams.design import GroupDesign, Terms
from numpyro_partitions._src.teams.limits import Limits
from numpyro_partitions._src.teams.moments import exact_method

#: Steps are counted in 32-bit integers.
MAX_STEPS = 2**31 - 1
#: The default chain length is at most `MAX_STEPS` divided by this, so that its multiples fit too.
_HEADROOM = 64
#: `sample` starts far from the data, and by default runs this many times `exchange_steps`.
_SAMPLE_FACTOR = 5
#: The groups that `sample` starts from have a size midway between `min_size` and `min_size` plus
#: this (or `max_size`, if that is smaller).
_START_SIZE_RANGE = 4


def default_steps(num_items: int) -> int:
    """The default length of the exchange algorithm's inner chain.

    It is quadratic, since uniform proposals must meet each pair a few times to forget a rare tie.
    """
    steps = max(2 * num_items**2, 100 * num_items)
    return min(steps, MAX_STEPS // _HEADROOM)


def check_steps(name: str, value: int | None, default: int) -> int:
    steps = default if value is None else check_count(name, value)
    if steps > MAX_STEPS:
        raise ValueError(f"`{name}` must be at most {MAX_STEPS:,}, not {steps:,}.")
    return steps


def even_groups(limits: Limits, count: int) -> np.ndarray:
    """An allowed partition whose number of groups is as near `count` as the limits let it be."""
    count = min(max(count, limits.min_groups), limits.max_groups)
    return np.arange(limits.num_items, dtype=np.int32) % count


class ERPM(PartitionDistribution):
    r"""An exponential random partition model.

    .. math:: p(z) = \exp(\theta \cdot s(z)) \Big/ \sum_{z'} \exp(\theta \cdot s(z'))

    Here :math:`s(z)` holds the values of the terms, and :math:`\theta` is `coef`. The sum, the
    normaliser, is over the partitions within the limits on the sizes and the number of groups. It
    is exact if all terms are sums of a function of group size, or if all are sums over groups and
    there are at most 16 people. In the first case, a limit on the number of groups must keep n
    times `max_groups` below about 50 million. If `is_exact`, `sample` is exact too. Otherwise
    `log_prob` raises, `sample` runs a Markov chain, and `AutoGibbs` infers `coef` by the exchange
    algorithm.

    Reference: Hoffman, Block and Snijders, *Modeling partitions of individuals*.

    :param terms: a list from `numpyro_partitions.terms.group`, or your own functions.
    :param coef: one coefficient for each term, on the last axis.
    :param exact: False uses the chain even where the sum could be computed.
    :param num_steps: the length of the chain behind each draw; by default 5 times `exchange_steps`.
    :param exchange_steps: the length of the exchange algorithm's inner chain, which starts from
        the data; by default max(2 n^2, 100 n).
    :param normalize: if False, `log_prob` leaves out the normaliser.

    >>> from numpyro_partitions.terms import group
    >>> d = ERPM(4, [group.same(["a", "a", "b", "b"])], [np.log(2.0)], min_size=2, max_size=2)
    >>> d.is_exact, round(float(jnp.exp(d.log_prob(jnp.array([0, 0, 1, 1])))), 3)
    (True, 0.667)
    """

    arg_constraints = {"coef": constraints.real_vector}
    pytree_data_fields = ("coef",)

    def __init__(
        self,
        num_items: int,
        terms: Terms,
        coef: ArrayLike | Sequence[ArrayLike],
        min_size: int = 1,
        max_size: int | None = None,
        *,
        min_groups: int = 1,
        max_groups: int | None = None,
        exact: bool = True,
        num_steps: int | None = None,
        exchange_steps: int | None = None,
        normalize: bool = True,
        validate_args: bool | None = None,
    ) -> None:
        limits = Limits.of(num_items, min_size, max_size, min_groups, max_groups)
        self.design = GroupDesign.of(terms, limits)
        check_values("coef", coef, np.isfinite, "finite")
        self.coef = jnp.atleast_1d(jnp.asarray(by_name(coef, self.names, "`coef`"), float))
        if self.coef.shape[-1] != len(self.names):
            raise ValueError(
                f"`coef` must have one entry for each of {self.names} on its last axis, but its "
                f"shape is {self.coef.shape}."
            )
        self._method = exact_method(self.design) if exact else None
        steps = default_steps(limits.num_items)
        self.exchange_steps = check_steps("exchange_steps", exchange_steps, steps)
        sample_steps = min(_SAMPLE_FACTOR * self.exchange_steps, MAX_STEPS)
        self.num_steps = check_steps("num_steps", num_steps, sample_steps)
        super().__init__(
            num_items, self.coef.shape[:-1], normalize=normalize, validate_args=validate_args
        )

    @property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return self.design.names

    @property
    def is_exact(self) -> bool:
        """Whether `log_prob` can be normalised and `sample` is exact."""
        return self._method is not None

    @classmethod
    def offer_kernels(cls, request: KernelRequest) -> list[KernelOffer]:
        # The kernel's module imports this one.
        from numpyro_partitions._src.teams.kernel import offer_kernels

        return offer_kernels(request)

    def expand(self, batch_shape: Shape) -> "ERPM":
        """A batch of ERPMs rather than a wrapper, so that kernels recognise one in a plate."""
        shape = jnp.broadcast_shapes(self.batch_shape, tuple(batch_shape))
        batch = copy.copy(self)
        batch.coef = jnp.broadcast_to(self.coef, (*shape, len(self.names)))
        batch._batch_shape = shape
        return batch

    def _in_order(self, value: ArrayLike) -> ArrayLike:
        """A Series in the order of the terms' own labels."""
        labels = labels_of(value)
        order = (
            None if labels is None else order_by_labels(labels, self.design.people, "The partition")
        )
        return value if order is None else np.asarray(value)[order]

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        value = self._in_order(value)
        # Fixed labels under traced coefficients are observed data. If they break the limits, an
        # error says more than a log probability of -inf.
        if concrete(self.coef) is None and (data := concrete(value)) is not None and data.ndim == 1:
            as_labels(data, self.num_items)
            self.design.limits.check(data)
        return super().log_prob(value)

    def log_weight(self, labels: Array) -> Array:
        score = jnp.sum(self.coef * self.design.traced_statistics(labels))
        return jnp.where(self.design.limits.allow(tally(labels, labels.size)), score, -jnp.inf)

    def _by_size(self) -> Array:
        """The log weight of a group of 0, 1, ..., `max_size` members."""
        return jnp.sum(jnp.asarray(self.design.size_table, float) * self.coef, axis=1)

    def log_normalizer(self) -> Array:
        if self._method == "sizes":
            return size_sums.log_normalizer(self._by_size(), self.design.limits)
        if self._method == "subsets":
            return subset_sums.log_normalizer(self.design, self.coef)
        raise NotImplementedError(
            f"This ERPM of {self.num_items} people has no exact normaliser, so it has no "
            "`log_prob` for NUTS. Use `AutoGibbs(model)`, which runs the exchange algorithm, or "
            "`fit_erpm`. With fixed coefficients, `normalize=False` gives the log weight."
        )

    def sample_one(self, key: Array) -> Array:
        limits = self.design.limits
        if self._method == "sizes":
            return size_sums.sample(key, self._by_size(), limits)
        if self._method == "subsets":
            draw = subset_sums.sampler(self.design, self.coef)
            return in_turn(lambda: draw(key))
        for_start, for_chain = random.split(key)
        largest = min(limits.max_size, limits.min_size + _START_SIZE_RANGE)
        typical_size = (limits.min_size + largest) / 2
        groups = even_groups(limits, math.ceil(self.num_items / typical_size))
        start = random.permutation(for_start, groups)
        return canonical(run_chain(self.design, self.coef, for_chain, start, self.num_steps))


def from_design(design: GroupDesign, coef: ArrayLike, exact: bool = True) -> ERPM:
    limits = design.limits
    return ERPM(
        limits.num_items,
        design.terms,
        coef,
        limits.min_size,
        limits.max_size,
        min_groups=limits.min_groups,
        max_groups=limits.max_groups,
        exact=exact,
    )
