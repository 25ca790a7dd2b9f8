"""The *residual* of a prior, which is its log weight less that of its inexact factors.

The sequential moves propose from the factors, and a Metropolis test on the residual decides. A
sweep makes that test for every item that changes cluster. So the sizes are kept in order, in a form
that one item's move changes in four entries.
"""

from typing import NamedTuple

from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.base.loops import fused, put, take
from numpyro_partitions._src.base.partition import ExchangeablePartition, Factors
from numpyro_partitions._src.kernels.moves.factors import log_residual


class SortedSizes(NamedTuple):
    """The rows and the columns of the sizes' Ferrers diagram. Both have n + 1 entries."""

    falling: Array  # the sizes from the largest down, then zeros
    num_above: Array  # for each s from 0, the number of clusters with more than s items

    @classmethod
    def of(cls, sizes: Array, num_items: int) -> "SortedSizes":
        """From sizes in any order, of which some may be zero."""

        def add_cluster(label: Array, so_far: SortedSizes) -> SortedSizes:
            return lax.fori_loop(0, take(sizes, label), lambda s, so_far: so_far.grown(s), so_far)

        return lax.fori_loop(0, sizes.size, add_cluster, cls.empty(num_items))

    @classmethod
    def empty(cls, num_items: int) -> "SortedSizes":
        zeros = jnp.zeros(num_items + 1, jnp.int32)
        return cls(zeros, zeros)

    def grown(self, size: Array) -> "SortedSizes":
        """With one more item in the first cluster of this size, so that the order holds."""
        num_above = _add(self.num_above, size, 1)
        first = take(num_above, size) - 1
        return SortedSizes(put(self.falling, first, size + 1), num_above)

    def moved(self, num_left: Array, num_joined: Array) -> "SortedSizes":
        """After an item leaves `num_left` others, and joins a different number of others."""
        # Entries are read after the last write. If they were read before, XLA would copy the array.
        num_above = _add(_add(self.num_above, num_left, -1), num_joined, 1)
        last, first = take(num_above, num_left), take(num_above, num_joined) - 1
        # The last cluster of its size shrinks and the first of its size grows.
        falling = put(put(self.falling, last, num_left), first, num_joined + 1)
        return SortedSizes(falling, num_above)


def _add(array: Array, index: Array, change: int) -> Array:
    return put(array, index, take(array, index) + change)


class Residual(NamedTuple):
    """The residual of one partition, with the sizes that it was computed from."""

    sizes: SortedSizes
    value: Array

    @classmethod
    def of(cls, prior: ExchangeablePartition, factors: Factors, sizes: Array) -> "Residual":
        """From sizes in any order, of which some may be zero."""

        def compute() -> Residual:
            in_order = SortedSizes.of(sizes, prior.num_items)
            return cls(in_order, residual_of(prior, factors, in_order))

        return fused(compute)


def residual_of(prior: ExchangeablePartition, factors: Factors, sizes: SortedSizes) -> Array:
    """The residual, up to a constant."""
    if factors.log_weight_of_sorted is None:
        counts = jnp.pad(-jnp.diff(sizes.num_above), (1, 0))
        return log_residual(prior, factors, counts)

    def less_one_cluster(index: Array, total: Array) -> Array:
        size = take(sizes.falling, index)
        return total - take(factors.log_size, size) - take(factors.log_open, index)

    num_clusters = sizes.num_above[0]
    log_weight = factors.log_weight_of_sorted(num_clusters, sizes.falling)
    return lax.fori_loop(0, num_clusters, less_one_cluster, log_weight)
