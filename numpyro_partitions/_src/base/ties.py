"""Sparse *ties* between items, and what the moves ask of a collapsed likelihood for them.

A *cell* holds the pairs of items that lead from one cluster to another, or to the same one.
"""

from typing import NamedTuple, Self

import jax
from jax import Array
import jax.numpy as jnp
from jax.typing import ArrayLike
import numpy as np

from numpyro_partitions._src.base.batch import Extensible
from numpyro_partitions._src.base.labels import canonical, tally
from numpyro_partitions._src.base.likelihood import below_count

#: The kinds of entry that a collapsed likelihood lists.
TIE, UNOBSERVED = 0, 1
#: Lists are padded to one of this many lengths in each doubling, so that like data share code.
_LENGTHS_PER_DOUBLING = 4


class Ties(NamedTuple):
    """Entries that each join two different items, and the same entries by item.

    An entry has two *ends*. Those of item i are numbered from `starts[i]` to `starts[i + 1]`. All
    lists but `starts` are padded with entries of weight zero. They are made in NumPy.
    """

    sources: Array
    targets: Array
    kinds: Array
    weights: Array
    starts: Array
    owners: Array  # of each end
    partners: Array  # the item at the other end
    end_kinds: Array  # twice the entry's kind, plus 1 at its target
    end_weights: Array

    @classmethod
    def of(cls, pairs: np.ndarray, kinds: np.ndarray, weights: np.ndarray, num_items: int) -> Self:
        """From `[entries, 2]` items, and a kind and a weight for each entry."""
        sources, targets = pairs.T.astype(np.int32)
        kinds, weights = kinds.astype(np.int32), weights.astype(float)
        owners = np.concatenate([sources, targets])
        order = np.argsort(owners, kind="stable")
        starts = np.searchsorted(owners[order], np.arange(num_items + 1)).astype(np.int32)
        partners = np.concatenate([targets, sources])
        end_kinds = np.concatenate([2 * kinds, 2 * kinds + 1])
        length = padded_length(len(pairs))
        of_entries = (padded(x, length) for x in (sources, targets, kinds, weights))
        by_end = (x[order] for x in (owners, partners, end_kinds, np.tile(weights, 2)))
        return cls._make([*of_entries, starts, *(padded(x, 2 * length) for x in by_end)])

    def totals(self, labels: Array, num_kinds: int, num_slots: int) -> Array:
        """`[kinds, slots, slots]`: the total weight from each slot to each."""
        cells = (self.kinds * num_slots + labels[self.sources]) * num_slots + labels[self.targets]
        totals = jnp.zeros(num_kinds * num_slots**2).at[cells].add(self.weights)
        return totals.reshape(num_kinds, num_slots, num_slots)


def padded_length(count: int) -> int:
    step = max(2 ** (count.bit_length() - 1) // _LENGTHS_PER_DOUBLING, 1)
    return int(max(-(-count // step) * step, 1))


def padded(array: np.ndarray, length: int) -> np.ndarray:
    return np.pad(array, (0, length - len(array)))


class Cells(NamedTuple):
    """What a collapsed likelihood sees of some cells."""

    totals: Array  # the sum of the ties
    pairs: Array  # the number of observed pairs


class TieLikelihood(Extensible):
    """Base class of likelihoods that are a product over cells, with the rates integrated out."""

    pytree_data_fields = ("labels", "ties")

    labels: Array
    ties: Ties
    directed: bool
    #: A partition with more clusters has probability zero.
    max_blocks: int

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        self._check_before_sampling(value)
        return jnp.broadcast_to(_log_prob(self), np.shape(value)[: -self.event_dim])

    def _log_constant(self) -> Array:
        """The terms for single ties that `_log_gain` leaves out."""
        return jnp.zeros(())

    def _log_gain(self, cells: Cells, more: Cells) -> Array:
        """The log probability of more pairs in each cell, less any term for a single tie."""
        raise NotImplementedError

    def _draw_logs(self, key: Array, cells: Cells) -> tuple[Array, Array]:
        """Draw the cells' rates. A pair with tie x then has the log probability a + b x: (a, b)."""
        raise NotImplementedError

    def _mean_logs(self, cells: Cells) -> tuple[Array, Array]:
        """The same at the rates' posterior means."""
        raise NotImplementedError

    def _cells(self, labels: Array, num_slots: int) -> Cells:
        """`[slots, slots]`. Without directions, a cell stands on both sides of the diagonal."""
        totals = self.ties.totals(labels, 2, num_slots)
        sizes = tally(labels, num_slots).astype(float)
        is_diagonal = jnp.eye(num_slots, dtype=bool)
        pairs = sizes[:, None] * (sizes - is_diagonal)
        if not self.directed:
            totals = jnp.where(is_diagonal, totals, totals + totals.transpose(0, 2, 1))
            pairs = jnp.where(is_diagonal, pairs / 2, pairs)
        return Cells(totals[TIE], pairs - totals[UNOBSERVED])

    def _own_cells(self) -> tuple[Array, Cells]:
        """Its labels, numbered from 0, and their cells. Labels past the cap share the last slot."""
        labels = canonical(below_count(self.labels))
        num_slots = min(self.max_blocks, labels.size)
        return labels, self._cells(jnp.minimum(labels, num_slots - 1), num_slots)

    def _degrees(self) -> np.ndarray:
        """The total of each item's ties, in both directions. They stand for the data in ArviZ."""
        ties = self.ties
        weights = np.where(ties.end_kinds // 2 == TIE, ties.end_weights, 0.0)
        return np.bincount(ties.owners, weights, self.labels.size).astype(int)

    def _draw_degrees(self, key: Array) -> Array:
        """A posterior predictive draw of each item's degree, on its observed pairs."""
        raise NotImplementedError

    def _log_marginals(self, cells: Cells) -> Array:
        """Of each cell, once. It is zero for a cell with no observed pair."""
        log_marginals = self._log_gain(Cells(jnp.zeros(()), jnp.zeros(())), cells)
        log_marginals = jnp.where(cells.pairs > 0, log_marginals, 0.0)
        return log_marginals if self.directed else jnp.triu(log_marginals)


@jax.jit
def _log_prob(likelihood: TieLikelihood) -> Array:
    labels, cells = likelihood._own_cells()
    log_prob = likelihood._log_marginals(cells).sum() + likelihood._log_constant()
    return jnp.where(labels.max() < likelihood.max_blocks, log_prob, -jnp.inf)
