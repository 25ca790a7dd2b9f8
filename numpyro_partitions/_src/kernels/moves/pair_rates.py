"""The log probabilities of a network's pairs in each cell, at given parameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.analysis.pair_terms import PairTerm
from numpyro_partitions._src.base.loops import stored, take
from numpyro_partitions._src.base.ties import TIE, UNOBSERVED, TieLikelihood, Ties
from numpyro_partitions._src.base.types import Values

#: Stands for log 0. An entry of weight -1 could not take an infinite background away again.
IMPOSSIBLE = -1e4
#: Every kind of row is scored in every cell, unless that is more than this and than the entries.
_SMALL_TABLE = 20_000


def _finite(log_probs: Array) -> Array:
    return jnp.where(log_probs == -jnp.inf, IMPOSSIBLE, log_probs)


class TermAtValues:
    """A site on pairs, at given values of the latent sites.

    Where a method takes `atoms`, those replace some sites, with `[slots, slots]` as first axes.
    """

    def __init__(self, term: PairTerm, values: Values, num_slots: int) -> None:
        self.term = term
        self.num_slots = num_slots
        self.ties: Ties = jax.tree.map(jnp.asarray, term.ties)
        self.rows = term.function.at(values, jnp.asarray(term.examples))
        self.num_kinds = len(term.examples)
        self.has_table = self.num_kinds * num_slots**2 <= max(_SMALL_TABLE, len(term.ties.kinds))

    def of_kinds(self, first: int, second: int, atoms: Sequence[Values] = ()) -> Array:
        """The log probability of each kind of row in one cell, with that cell's own atoms."""
        slots = jnp.int32(first), jnp.int32(second)
        of_kinds = jax.vmap(self.rows.log_prob, (0, None, None), axis_size=self.num_kinds)
        return _finite(of_kinds(self.rows.inputs, slots, atoms))

    def of_row(self, kind: Array, first: Array, second: Array, atoms: Values) -> Array:
        """The log probability of one kind of row, with its source and target in these slots."""
        in_order = {name: x[first, second] for name, x in atoms.items()}
        reversed_ = {name: x[second, first] for name, x in atoms.items()}
        inputs = take(self.rows.inputs, kind)
        return _finite(self.rows.log_prob(inputs, (first, second), (in_order, reversed_)))

    def table(self, kinds: Array, atoms: Values) -> Array:
        """`[kinds, slots, slots]`."""
        slots = jnp.arange(self.num_slots, dtype=jnp.int32)
        over_seconds = jax.vmap(self.of_row, (None, None, 0, None))
        over_cells = jax.vmap(over_seconds, (None, 0, None, None))
        return jax.vmap(over_cells, (0, None, None, None))(kinds, slots, slots, atoms)

    def of_cells(self, labels: Array) -> Callable[[Values], Array]:
        """The function from `atoms` to the total log probability of each cell's rows."""
        term, ties, num_slots = self.term, self.ties, self.num_slots
        is_member = labels[:, None] == jnp.arange(num_slots)
        num_before = jnp.cumsum(is_member, 0) - is_member
        lower_first = jax.ops.segment_sum(num_before.astype(float), labels, num_slots).T
        background = (
            jnp.stack([lower_first, lower_first.T]) * term.background_weights[:, None, None]
        )
        kinds = jnp.concatenate([ties.kinds, term.loops.kinds])
        weights = jnp.concatenate([ties.weights, term.loops.weights])
        firsts = labels[jnp.concatenate([ties.sources, term.loops.items])]
        seconds = labels[jnp.concatenate([ties.targets, term.loops.items])]

        if self.has_table:
            counts = jnp.zeros((self.num_kinds, num_slots, num_slots))
            counts = counts.at[kinds, firsts, seconds].add(weights)
            counts = counts.at[term.background_kinds].add(background)
            all_kinds = jnp.arange(self.num_kinds, dtype=jnp.int32)
            return lambda atoms: _weighted(counts, self.table(all_kinds, atoms)).sum(0)

        def row_by_row(atoms: Values) -> Array:
            of_entries = jax.vmap(self.of_row, (0, 0, 0, None))(kinds, firsts, seconds, atoms)
            totals = _weighted(background, self.table(jnp.asarray(term.background_kinds), atoms))
            return totals.sum(0).at[firsts, seconds].add(_weighted(weights, of_entries))

        return row_by_row


def _weighted(weights: Array, log_probs: Array) -> Array:
    return jnp.where(weights != 0, weights * log_probs, 0.0)


class PairRates(NamedTuple):
    """A network's likelihood at given parameters, in the form that moves single items."""

    ties: Ties
    #: `[slots, slots]`: the log probability of a pair with no entry, its lower item's slot first.
    background: Array
    #: The log probability of an entry, given the kind of its end at an item, the slot of the other
    #: item and some slots for the item itself. None stands for all slots.
    of_end: Callable[[Array, Array, Array | None], Array]
    #: `[items, slots]`, from the rows that read one item's label twice.
    of_loops: Array | None = None

    @classmethod
    def of_table(cls, ties: Ties, background: Array, table: Array) -> Self:
        """:param table: `[kinds, slots, slots]`, with the source's slot first."""
        num_slots = len(background)
        by_end = stored(jnp.stack([table.swapaxes(1, 2), table], 1).reshape(-1, num_slots))

        def of_end(kind: Array, partner: Array, slots: Array | None) -> Array:
            row = kind * num_slots + partner
            return take(by_end, row) if slots is None else take(by_end[:, slots], row)

        return cls(ties, background, of_end)

    @classmethod
    def of_likelihood(cls, likelihood: TieLikelihood, per_pair: Array, per_tie: Array) -> Self:
        table = jnp.zeros((2, *per_pair.shape)).at[TIE].set(per_tie).at[UNOBSERVED].set(-per_pair)
        background = per_pair + per_pair.T if likelihood.directed else per_pair
        return cls.of_table(jax.tree.map(jnp.asarray, likelihood.ties), background, table)

    @classmethod
    def of_term(cls, term: TermAtValues, atoms: Values) -> Self:
        listed, all_slots = term.term, jnp.arange(term.num_slots, dtype=jnp.int32)
        weights = jnp.asarray(listed.background_weights)[:, None, None]
        upper, lower = _weighted(weights, term.table(jnp.asarray(listed.background_kinds), atoms))

        def of_loop(kind: Array) -> Array:
            return jax.vmap(lambda slot: term.of_row(kind, slot, slot, atoms))(all_slots)

        def of_end(kind: Array, partner: Array, slots: Array | None) -> Array:
            def in_slot(slot: Array) -> Array:
                is_target = kind % 2 == 1
                first, second = (
                    jnp.where(is_target, partner, slot),
                    jnp.where(is_target, slot, partner),
                )
                return term.of_row(kind // 2, first, second, atoms)

            return jax.vmap(in_slot)(all_slots if slots is None else slots)

        rates = cls(term.ties, upper + lower.T, of_end)
        if term.has_table:
            table = term.table(jnp.arange(term.num_kinds, dtype=jnp.int32), atoms)
            rates = cls.of_table(term.ties, rates.background, table)
        loops = listed.loops
        by_loop = _weighted(loops.weights[:, None], jax.vmap(of_loop)(loops.kinds))
        num_items = len(term.ties.starts) - 1
        return rates._replace(of_loops=jax.ops.segment_sum(by_loop, loops.items, num_items))

    def of_item(self, item: Array, labels: Array) -> Array:
        """For each slot, the log probability of the item's entries if it were there."""
        ties = self.ties

        def add_end(end: Array, total: Array) -> Array:
            partner = take(labels, take(ties.partners, end))
            log_probs = self.of_end(take(ties.end_kinds, end), partner, None)
            return total + take(ties.end_weights, end) * log_probs

        zeros = jnp.zeros(len(self.background))
        start = zeros if self.of_loops is None else take(self.of_loops, item)
        return lax.fori_loop(take(ties.starts, item), take(ties.starts, item + 1), add_end, start)

    def log_odds(self, labels: Array, slots: Array) -> Array:
        """For each item, how much likelier its pairs are in the second slot than in the first."""
        ties = self.ties
        of_ends = jax.vmap(self.of_end, (0, 0, None))(ties.end_kinds, labels[ties.partners], slots)
        gains = _weighted(ties.end_weights, of_ends[:, 1] - of_ends[:, 0])
        log_odds = jax.ops.segment_sum(gains, ties.owners, labels.size)

        first, second = slots
        as_higher = (self.background[:, second] - self.background[:, first])[labels]
        as_lower = (self.background[second] - self.background[first])[labels]
        log_odds += jnp.cumsum(as_higher) - as_higher + as_lower.sum() - jnp.cumsum(as_lower)
        if self.of_loops is not None:
            log_odds += self.of_loops[:, second] - self.of_loops[:, first]
        return log_odds
