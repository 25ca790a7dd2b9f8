"""A partition that a compiled loop can change in place, and whose clusters it can list.

A cluster lives in a *slot*. When a draw starts, its n items use only the first n slots. Each step
of each move has one further slot of its own, so no move has to search for an empty slot.
"""

from typing import NamedTuple, Self

from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.loops import fused, put, take
from numpyro_partitions._src.kernels.moves.pair_graph import PairGraph
from numpyro_partitions._src.kernels.moves.size_prior import SizeCounts

#: What follows the last member of a cluster.
END = -1


class Clusters(NamedTuple):
    labels: Array  # each item's slot
    links: Array  # linked lists: the member after each item, then each slot's first member
    sizes: Array  # by slot
    totals: Array  # by slot, the sum of the log likelihood terms of the pairs in it
    counts: SizeCounts

    @classmethod
    def of(
        cls, labels: Array, graph: PairGraph, num_moves: int, known_totals: Array | None = None
    ) -> Self:
        """`known_totals`, those of the first n slots, save a pass over all the pairs."""
        n = labels.size
        num_slots = (1 + num_moves) * n
        sizes = tally(labels, num_slots)
        by_size = tally(sizes[:n], n + 1)

        def enter(item: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            links, totals = state
            slot = take(labels, item)
            if known_totals is None:
                link = graph.link(labels, item, slot, take(sizes, slot) - 1)
                total = take(totals, slot) + finite(link) / 2  # each pair is met from both ends
            else:
                total = take(known_totals, slot)
            return _pushed(links, item, n + slot), put(totals, slot, total)

        empty = jnp.full(n + num_slots, END, jnp.int32), jnp.zeros(num_slots)
        links, totals = fused(lambda: lax.fori_loop(0, n, enter, empty))
        num_empty = by_size[0]
        return cls(labels, links, sizes, totals, SizeCounts(by_size, n - num_empty))

    def head(self, slot: Array) -> Array:
        """The place in `links` that comes before a slot's first member."""
        return self.labels.size + slot

    def after(self, place: Array) -> Array:
        return take(self.links, place)

    def seated(self, item: Array, slot: Array) -> "Clusters":
        """With an item that is in no list added to a slot's. Sizes and totals are not changed."""
        links = _pushed(self.links, item, self.head(slot))
        return self._replace(labels=put(self.labels, item, slot), links=links)

    def bars(self, item: Array, slot: Array, matters: Array, graph: PairGraph) -> Array:
        """Whether a rule keeps the item apart from an item of the slot; False unless `matters`."""
        first = jnp.where(matters, self.after(self.head(slot)), END)
        obstacle = lax.while_loop(
            lambda member: (member != END) & ~graph.apart(item, member), self.after, first
        )
        return obstacle != END

    def recounted(self, slots: Array, change: Array, totals: Array) -> "Clusters":
        """With new sizes and totals for two slots. `change` has their old sizes, then the new."""
        sizes, sums = self.sizes, self.totals
        new_sizes = change[2:]
        for slot, size, total in zip(slots, new_sizes, finite(totals), strict=True):
            sizes, sums = put(sizes, slot, size), put(sums, slot, total)
        return self._replace(sizes=sizes, totals=sums, counts=self.counts.after(change))

    def partition(self) -> Array:
        """Labels below n: each cluster is named after one of its members."""
        return self.links[self.head(self.labels)]


def finite(total: Array) -> Array:
    """A total is finite unless the partition is impossible. Zero then lets the moves repair it."""
    return jnp.where(jnp.isfinite(total), total, 0.0)


def _pushed(links: Array, item: Array, head: Array) -> Array:
    """With the item at the front of the list that starts at `head`."""
    links = put(links, item, take(links, head))
    return put(links, head, item)
