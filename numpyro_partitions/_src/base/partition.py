"""What every prior over set partitions shares, and what the moves ask of one."""

from collections.abc import Callable
import math
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
from jax import Array
import jax.numpy as jnp
from jax.typing import ArrayLike
import numpy as np

from numpyro_partitions._src.base.batch import Extensible, draw, over_parameters, over_values
from numpyro_partitions._src.base.checks import check_count, concrete
from numpyro_partitions._src.base.constraints import Labels
from numpyro_partitions._src.base.labels import allocate, as_labels, size_counts
from numpyro_partitions._src.base.types import ArrayInput, ModelArgs, ModelKwargs

if TYPE_CHECKING:
    from numpyro_partitions._src.base.labelled import Labelled


class PartitionDistribution(Extensible):
    """Base class of distributions over set partitions of `num_items` items.

    A value is an integer vector with labels below `num_items`; which labels are used does not
    matter. A subclass gives :meth:`log_weight`, and :meth:`log_normalizer` unless that is zero.
    Its methods see one distribution of a batch and one partition. With a `batch_shape`, each of
    its arrays must have those axes in front.

    :param normalize: if False, `log_prob` leaves out the normaliser.
    """

    def __init__(
        self,
        num_items: int,
        batch_shape: tuple[int, ...] = (),
        *,
        normalize: bool = True,
        validate_args: bool | None = None,
    ) -> None:
        self.normalize = normalize
        event_shape = (check_count("num_items", num_items),)
        super().__init__(batch_shape, event_shape, validate_args=validate_args)

    @property
    def num_items(self) -> int:
        return self.event_shape[0]

    @property
    def support(self) -> Labels:
        return Labels(self.num_items)

    def log_weight(self, labels: Array) -> Array:
        """The log probability of one partition, up to :meth:`log_normalizer`."""
        raise NotImplementedError(f"{type(self).__name__} must define `log_weight`.")

    def log_normalizer(self) -> Array:
        """Log of the total weight of all partitions."""
        return jnp.zeros(())

    def sample_one(self, key: Array) -> Array:
        """One draw, labelled by first appearance."""
        raise NotImplementedError(f"{type(self).__name__} must define `sample_one` to be sampled.")

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        labels = as_labels(value, self.num_items)
        log_prob = over_values(type(self).log_weight, self, labels)
        if self.normalize:
            log_prob -= over_parameters(_log_normalizer, self)
        return jnp.where(self.support(labels), log_prob, -jnp.inf)

    def _check_before_sampling(self, value: ArrayInput) -> None:
        as_labels(value, self.num_items)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return draw(type(self).sample_one, self, key, tuple(sample_shape))

    def labelled(self, max_clusters: int) -> "Labelled":
        """This prior with its clusters spread over `max_clusters` slots, for `mu[z]` models."""
        from numpyro_partitions._src.base.labelled import Labelled

        return Labelled(self, max_clusters)


@jax.jit
def _log_normalizer(d: PartitionDistribution) -> Array:
    return d.log_normalizer()


class Factors(NamedTuple):
    """A prior in the form prod_(j < k) open_j prod_clusters s! size_s, where s is a size.

    `log_open[j]` is the cost of a new cluster beside j others and `log_size[s]` belongs to size
    s; both have length n + 1. Unless `exact`, the moves only propose from this form, and correct
    with the prior's own `log_weight_of_sizes`, or with `log_rest` if that is given.
    """

    log_size: Array
    log_open: Array
    exact: bool = True
    #: The log weight that the form leaves out, if that has a term for each size above `exact_up_to`
    #: and a term for the number of clusters of such sizes. Its arguments are some of those sizes,
    #: the number of clusters of each, and the number of all clusters above `exact_up_to`.
    log_rest: Callable[[Array, Array, Array], Array] | None = None
    exact_up_to: Array | int = 0
    #: A quicker form of the prior's log weight, less the log s! of each cluster and any constant.
    #: Its arguments are the number of clusters, and their sizes from the largest down, then zeros.
    #: It needs no gradient. The sequential moves call it for each item that changes cluster.
    log_weight_of_sorted: Callable[[Array, Array], Array] | None = None


class ExchangeablePartition(PartitionDistribution):
    """Base class of priors that see only the sizes of the clusters. These get the fast moves.

    A subclass gives :meth:`log_weight_of_sizes`, and :meth:`sample_sizes` to be sampled.
    """

    #: Whether every partition has positive probability. If not, moves that jump gaps are added.
    full_support = False
    #: Whether every size is possible, and the possible numbers of clusters form a range.
    _gapless = False
    #: Whether clusters stay small as items are added, which favours blocked moves.
    microclustering = False
    #: Whether `factors` is exact and draws nothing. It holds only for the class that sets it.
    _has_plain_factors = False

    # What the prior was made from. In a slot it is no attribute, and so no part of the pytree.
    __slots__ = ("_arguments",)
    _arguments: tuple[ModelArgs, ModelKwargs]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        prior = super().__new__(cls)
        prior._arguments = args, kwargs
        return prior

    def _with_one_more_item(self) -> Self:
        """The prior made again from the same arguments, since it may keep tables that depend on n.

        The number of items is the keyword `num_items`, or else the first integer that equals it.
        """
        n, name = self.num_items, type(self).__name__
        args, kwargs = self._arguments
        given: dict[Any, Any] = dict(enumerate(args)) | kwargs  # by position or by name
        places = [place for place, value in given.items() if _is_integer(value, n)]
        grown = None
        if places:
            given["num_items" if "num_items" in places else places[0]] = n + 1
            positional = [given.pop(place) for place in range(len(args))]
            try:
                grown = type(self)(*positional, **given)
            except ValueError as error:
                raise ValueError(f"This {name} cannot take one more item. {error}") from None
        if grown is None or grown.num_items != n + 1:
            raise ValueError(
                f"A new item needs the prior for {n + 1} items, but it is not known how to make "
                f"that {name}. Make it in the model, with the number of items as the first "
                "argument of its constructor."
            )
        return grown

    def log_weight_of_sizes(self, sizes: Array, counts: Array) -> Array:
        """The log weight of any one partition that has `counts[j]` clusters of size `sizes[j]`.

        Sizes rise, and are followed by padding of size 1 and count 0.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `log_weight_of_sizes`.")

    def sample_sizes(self, key: Array) -> Array:
        """The sizes of one draw, in any order and padded with zeros."""
        raise NotImplementedError(
            f"{type(self).__name__} must define `sample_sizes` to be sampled."
        )

    def factors(self, key: Array, counts: Array, product: bool) -> Factors:
        """The prior as :class:`Factors`, given auxiliary variables that it may draw.

        :param counts: the current number of clusters of size 1, 2, ..., n. The result may depend
            on it only through a Gibbs draw of auxiliary variables.
        :param product: the move needs `log_open` to be constant.

        The default is not exact. It is uniform on the number of clusters and, given that, on the
        lists of sizes.
        """
        # There are C(n - 1, k - 1) lists of k sizes, so a partition into k clusters has the
        # weight k! prod s! / C(n - 1, k - 1). Cluster k + 1 multiplies that by (k + 1) k / (n - k).
        n = self.num_items
        k = jnp.arange(n + 1.0).clip(1, max(n - 1, 1))
        log_open = jnp.log((k + 1) * k / jnp.maximum(n - k, 1))
        constant = jnp.full_like(k, math.log(n / 2))
        return Factors(jnp.zeros_like(k), constant if product else log_open, exact=False)

    def urn(self) -> Factors | None:
        """The prior as a Polya urn of sizes, if it is one.

        That is the form of :class:`Factors`, but with size_s + m in place of size_s for a cluster
        that comes after m others of its size. The moves along candidate pairs prefer it.
        """
        return None

    def log_weight(self, labels: Array) -> Array:
        # Two compiled calls, so that a sampler can do the first once for many parameter values.
        return _log_weight_of_sizes(self, *distinct_sizes(size_counts(labels)))

    def sample_one(self, key: Array) -> Array:
        for_sizes, for_items = jax.random.split(key)
        return allocate(for_items, self.sample_sizes(for_sizes), self.num_items)


def _is_integer(value: object, wanted: int) -> bool:
    known = concrete(value) if isinstance(value, Integral | np.ndarray | Array) else None
    return known is not None and known.ndim == 0 and known.dtype.kind in "iu" and known == wanted


@jax.jit
def _log_weight_of_sizes(d: ExchangeablePartition, sizes: Array, counts: Array) -> Array:
    return d.log_weight_of_sizes(sizes, counts)


@jax.jit
def distinct_sizes(counts: Array) -> tuple[Array, Array]:
    """The sizes that occur, and how often each does, from the counts of size 1, 2, ..., n.

    There are at most sqrt(2 n) of them. They are padded with size 1 and count 0.
    """
    sizes_so_far = jnp.cumsum(counts > 0)
    places = jnp.arange(math.isqrt(2 * counts.size))
    place_of_size = jnp.where(counts > 0, sizes_so_far - 1, places.size)  # or out of range
    index = jnp.zeros_like(places).at[place_of_size].set(jnp.arange(counts.size), mode="drop")
    is_used = places < sizes_so_far[-1]
    return jnp.where(is_used, index + 1, 1), jnp.where(is_used, counts[index], 0)
