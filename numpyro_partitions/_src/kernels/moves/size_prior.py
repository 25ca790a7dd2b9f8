"""What a change to one or two clusters does to a prior that depends only on their sizes.

A *change* is four sizes: those of two clusters that go, then of two that come, with zero for none.
A *weight* is a factor of the prior's probability. Weights are looked up in tables by size, in
constant time; only the test that inexact tables need, in `confirms`, costs more.

Some priors are a Polya *urn* of sizes, in which a cluster's weight grows with the number of other
clusters of its size. So the clusters of each size are counted as well.
"""

from typing import NamedTuple, Protocol, Self

from jax import Array, lax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.loops import put, take
from numpyro_partitions._src.base.partition import ExchangeablePartition, Factors
from numpyro_partitions._src.base.special import log_gamma
from numpyro_partitions._src.kernels.moves.factors import SIGNS, log_join, log_residual


class SizeCounts(NamedTuple):
    """The number of clusters of each size from 0, and in all. The count at size 0 is junk."""

    by_size: Array
    total: Array

    def after(self, change: Array) -> "SizeCounts":
        by_size = self.by_size
        for size, sign in zip(change, SIGNS, strict=True):
            by_size = put(by_size, size, take(by_size, size) + sign)
        return SizeCounts(by_size, self.total + _opened(change))


def _opened(change: Array) -> Array:
    """How much the number of clusters grows."""
    return jnp.sum(SIGNS * (change > 0), dtype=jnp.int32)


class SizeRatios(Protocol):
    """What a Metropolis move asks of a prior. `SizePrior` documents both methods."""

    def log_ratio(self, counts: SizeCounts, change: Array) -> Array: ...

    def confirms(
        self, proposed: Array, counts: SizeCounts, change: Array, uniform: Array
    ) -> Array: ...


class SizePrior(NamedTuple):
    """A prior's urn if it has one, and otherwise its factors, as tables by size."""

    prior: ExchangeablePartition
    factors: Factors
    log_cluster: Array
    log_join: Array
    urn_weights: Array | None

    @classmethod
    def of(cls, key: Array, prior: ExchangeablePartition, counts: SizeCounts) -> Self:
        urn = prior.urn()
        factors = prior.factors(key, counts.by_size[1:], False) if urn is None else urn
        sizes = jnp.arange(factors.log_size.size)
        log_cluster = jnp.where(sizes > 0, factors.log_size + log_gamma(sizes + 1.0), 0.0)
        urn_weights = None if urn is None else jnp.exp(urn.log_size)
        return cls(prior, factors, log_cluster, log_join(factors), urn_weights)

    def _log_repeat(self, size: Array, others: Array) -> Array:
        """The log factor by which `others` clusters of the same `size` raise a cluster's weight."""
        assert self.urn_weights is not None
        log_weight = jnp.log(take(self.urn_weights, size) + others)
        return jnp.where(
            (others > 0) & (size > 0), log_weight - take(self.factors.log_size, size), 0.0
        )

    def log_gain(self, counts: SizeCounts, left: Array, size: Array) -> Array:
        """The log weight of an item joining `size` others, after leaving a cluster of size `left`.

        `left` and `counts` are from before the item left, so they include it.
        """
        num_clusters = counts.total - (left == 1)
        log_open = jnp.where(size == 0, take(self.factors.log_open, num_clusters), 0.0)
        gain = take(self.log_join, size) + log_open
        if self.urn_weights is None:
            return gain

        def count_after_leaving(size: Array) -> Array:
            return take(counts.by_size, size) - (size == left) + (size == left - 1)

        grown = self._log_repeat(size + 1, count_after_leaving(size + 1))
        before = self._log_repeat(size, count_after_leaving(size) - 1)
        return gain + grown - before

    def log_ratio(self, counts: SizeCounts, change: Array) -> Array:
        """The log weight after a change less that before. It may open or close only one cluster."""
        opened = _opened(change)
        log_open = take(self.factors.log_open, counts.total - (opened < 0))
        weights = _at(self.log_cluster, change)
        if self.urn_weights is not None:
            # The four clusters go and come in turn, so each sees the counts after those before it.
            earlier_signs = np.tri(SIGNS.size, k=-1, dtype=np.int32) * SIGNS
            is_same_size = change[:, None] == change
            shift = jnp.sum(earlier_signs * is_same_size, axis=1, dtype=jnp.int32)
            counts_itself = SIGNS < 0
            others = _at(counts.by_size, change) + shift - counts_itself
            repeats = jnp.log(_at(self.urn_weights, change) + others)
            repeats -= _at(self.factors.log_size, change)
            weights += jnp.where((others > 0) & (change > 0), repeats, 0.0)
        return jnp.sum(SIGNS * weights) + opened * log_open

    def confirms(self, proposed: Array, counts: SizeCounts, change: Array, uniform: Array) -> Array:
        """Whether to make a change. `proposed` says whether the move itself has accepted it.

        The move must be reversible with these tables in place of the prior. Inexact tables then
        call for a second Metropolis test, whose ratio is only what they leave out of the prior.
        """
        if self.factors.exact:
            return proposed

        def test() -> Array:
            both = jnp.stack([counts.by_size, counts.after(change).by_size])
            before, after = lax.map(lambda c: log_residual(self.prior, self.factors, c), both)
            return jnp.log(uniform) < after - before

        return lax.cond(proposed, test, lambda: proposed)


def _at(table: Array, sizes: Array) -> Array:
    return table.at[sizes].get(mode="promise_in_bounds", wrap_negative_indices=False)
