"""Gibbs updates of one item at a time, at a cost of its number of candidate pairs.

The likelihood lists candidate pairs, each with a *term* of the log likelihood. An item's *strong
neighbours* are its plausible partners, and its *attention* is a probability that is low if it has
none; `pair_graph.py` defines both. A cluster lives in a numbered *slot* (see `clusters.py`).

An item chooses among a new cluster, the clusters of its strong neighbours, and one *extra* cluster
that stands for all the rest. If the item is now in one of the rest, that is the extra cluster.
Otherwise an index is drawn uniformly below 4 n, and if it names an item in one of the rest, that
item's cluster is the extra one. A cluster of s items is thus offered with probability s / (4 n).
Dividing its weight (prior times likelihood) by that probability gives the exact conditional of the
item given the extra cluster, as in algorithm 8 of Neal (2000), *Markov chain sampling methods for
Dirichlet process mixture models*.

A neighbour's cluster is *faint* if its terms with the item are very low. A faint cluster is
likewise offered only now and then, unless the item is in it, and its weight is divided by the
chance of an offer.

An item that is alone is visited only with probability equal to its attention, and any other item
always. By Bayes' rule, a visit multiplies the weight of being alone by the attention. A rare link
therefore comes and goes as often as if every item were visited. The exception is an item that a
rule binds to another item: it is never visited.
"""

from typing import NamedTuple

from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.base.loops import each_wanted, fused, put, take, when
from numpyro_partitions._src.kernels.moves import streams
from numpyro_partitions._src.kernels.moves.clusters import Clusters, finite
from numpyro_partitions._src.kernels.moves.pair_graph import PairGraph
from numpyro_partitions._src.kernels.moves.size_prior import SizePrior

#: The 4 in 4 n above. An extra cluster seldom wins, so only about one visit in 4 draws one.
_EXTRA_RARITY = 4

#: A cluster is faint if its listed terms with the item sum to less than `_FAINT_TERMS`. It is then
#: offered with probability 1 / `_FAINT_RARITY`.
_FAINT_TERMS, _FAINT_RARITY = -4.0, 16

# Positions in an item's random stream. The options' Gumbel noise takes the positions from 0 up.
_FOR_VISIT, _FOR_EXTRA, _FOR_FAINT, _FOR_CORRECTION = -1, -2, -3, -4
# The options that come before the strong neighbours' clusters.
_EXTRA, _NEW, _NUM_SPECIAL = 0, 1, 2


class _Sums(NamedTuple):
    """For one item and each slot, sums over the listed pairs of the item with the slot's items."""

    terms: Array
    counts: Array
    first_entry: Array  # in the graph; left over from an earlier item if the slot has no pair


class _Choice(NamedTuple):
    slot: Array
    score: Array


class _State(NamedTuple):
    clusters: Clusters
    sums: _Sums
    previous: Array  # the item whose sums those are


def neighbour_gibbs(
    seeds: Array, clusters: Clusters, graph: PairGraph, prior: SizePrior, spare: int
) -> Clusters:
    """One sweep, with a seed for each item. Item i opens a cluster in slot `spare + i`."""

    attended = streams.uniform(seeds, _FOR_VISIT) < graph.attention

    def is_visited(item: Array, state: _State) -> Array:
        size = take(state.clusters.sizes, take(state.clusters.labels, item))
        visited = take(attended, item) | (size > 1)
        return visited if graph.bound is None else visited & ~take(graph.bound, item)

    def update(item: Array, state: _State) -> _State:
        clusters, sums, previous = state
        sums = _sum_by_slot(sums, clusters.labels, graph, item, previous)
        seed = take(seeds, item)
        slot = _choose(seed, item, spare + item, clusters, sums, graph, prior)
        return _State(_move(seed, item, slot, clusters, sums, graph, prior), sums, item)

    zeros = jnp.zeros_like(clusters.sizes)
    no_sums = _Sums(jnp.zeros_like(clusters.totals), zeros, first_entry=zeros - 1)
    start = _State(clusters, no_sums, jnp.int32(0))
    return fused(lambda: each_wanted(graph.num_items, is_visited, update, start).clusters)


def _sum_by_slot(
    sums: _Sums, labels: Array, graph: PairGraph, item: Array, previous: Array
) -> _Sums:
    """Replace the previous item's sums, whose neighbours have not moved since, by this item's."""
    start, stop = graph.entries(item)

    def slot_of(entry: Array) -> Array:
        return take(labels, take(graph.scores.neighbours, entry))

    def clear(entry: Array, sums: _Sums) -> _Sums:
        terms, counts = put((sums.terms, sums.counts), slot_of(entry), (0.0, 0))
        return sums._replace(terms=terms, counts=counts)

    def add(turn: Array, sums: _Sums) -> _Sums:
        entry = start + stop - 1 - turn  # backwards, so that the first entry is written last
        slot = slot_of(entry)
        terms = take(sums.terms, slot) + take(graph.scores.terms, entry)
        return put(sums, slot, _Sums(terms, take(sums.counts, slot) + 1, entry))

    cleared = lax.fori_loop(*graph.entries(previous), clear, sums)
    return lax.fori_loop(start, stop, add, cleared)


def _link(sums: _Sums, graph: PairGraph, slot: Array, size: Array) -> Array:
    return graph.with_unlisted(take(sums.terms, slot), size - take(sums.counts, slot))


def _choose(
    seed: Array,
    item: Array,
    empty: Array,
    clusters: Clusters,
    sums: _Sums,
    graph: PairGraph,
    prior: SizePrior,
) -> Array:
    """Draw the item's slot, as the option with the top log weight after adding Gumbel noise.

    The rules then need checking only for an option that would take the lead.
    """
    num_strangers = _EXTRA_RARITY * graph.num_items
    own = take(clusters.labels, item)
    own_size = take(clusters.sizes, own)
    start, stop = graph.strong_entries(item)
    num_options = _NUM_SPECIAL + stop - start

    def is_near(slot: Array) -> Array:
        """Whether the slot holds a strong neighbour."""
        entry = take(sums.first_entry, slot)
        return (start <= entry) & (entry < stop)

    stranger = streams.below(seed, _FOR_EXTRA, num_strangers)
    is_other = (stranger < graph.num_items) & (stranger != item)
    is_other &= graph.can_meet(item, jnp.where(is_other, stranger, item))
    stranded = (own_size > 1) & ~is_near(own)
    extra = jnp.where(stranded, own, take(clusters.labels, jnp.where(is_other, stranger, 0)))
    has_extra = stranded | (is_other & ~is_near(extra))
    new = jnp.where(own_size == 1, own, empty)
    attention = take(graph.attention, item)
    for_faint = streams.word(seed, _FOR_FAINT)

    def is_faint(slot: Array) -> Array:
        return take(sums.terms, slot) < _FAINT_TERMS

    def weigh(turn: Array, slot: Array, best: _Choice) -> _Choice:
        size = take(clusters.sizes, slot) - (slot == own)
        link = _link(sums, graph, slot, size)
        total = take(clusters.totals, slot) - jnp.where(slot == own, finite(link), 0.0)
        score = graph.log_gain(size, total, link) + prior.log_gain(clusters.counts, own_size, size)
        # The chance that this option was offered, by which its weight is divided.
        divisor = jnp.where(is_faint(slot), 1 / _FAINT_RARITY, 1.0)
        divisor = jnp.where(turn == _EXTRA, size / num_strangers, divisor)
        divisor = jnp.where(turn == _NEW, 1 / attention, divisor)
        score -= jnp.log(-jnp.log(streams.uniform(seed, turn)) * divisor)
        wins = score > best.score
        if graph.keeps_apart:
            wins &= ~clusters.bars(item, slot, wins & (slot != own), graph)
        return _Choice(jnp.where(wins, slot, best.slot), jnp.where(wins, score, best.score))

    def near_slot(turn: Array) -> Array:
        return take(clusters.labels, take(graph.scores.neighbours, start + turn - _NUM_SPECIAL))

    def is_passed(turn: Array) -> Array:
        slot = near_slot(turn)
        is_first = take(sums.first_entry, slot) == start + turn - _NUM_SPECIAL
        is_drawn = streams.below(for_faint, turn, _FAINT_RARITY) == 0
        is_offered = is_first & ((slot == own) | ~is_faint(slot) | is_drawn)
        return (turn >= _NUM_SPECIAL) & (turn < num_options) & ~is_offered

    def consider(state: tuple[Array, _Choice]) -> tuple[Array, _Choice]:
        turn, best = state
        near = near_slot(jnp.maximum(turn, _NUM_SPECIAL))
        new_or_near = jnp.where(turn == _NEW, new, near)
        slot = jnp.where(turn == _EXTRA, extra, new_or_near)
        next_turn = lax.while_loop(is_passed, lambda turn: turn + 1, turn + 1)
        return next_turn, weigh(turn, slot, best)

    def has_options_left(state: tuple[Array, _Choice]) -> Array:
        turn, _ = state
        return turn < num_options

    first = jnp.where(has_extra, jnp.int32(_EXTRA), _NEW)
    staying = _Choice(own, jnp.full((), -jnp.inf, float))
    _, best = lax.while_loop(has_options_left, consider, (first, staying))
    return best.slot


def _move(
    seed: Array,
    item: Array,
    slot: Array,
    clusters: Clusters,
    sums: _Sums,
    graph: PairGraph,
    prior: SizePrior,
) -> Clusters:
    own = take(clusters.labels, item)
    left, joined = take(clusters.sizes, own), take(clusters.sizes, slot)
    change = jnp.stack([left, joined, left - 1, joined + 1])
    uniform = streams.uniform(seed, _FOR_CORRECTION)
    moves = prior.confirms(slot != own, clusters.counts, change, uniform)
    left_total = take(clusters.totals, own) - finite(_link(sums, graph, own, left - 1))
    joined_total = take(clusters.totals, slot) + _link(sums, graph, slot, joined)
    totals = jnp.stack([left_total, joined_total])
    successor = clusters.after(item)

    def move(clusters: Clusters) -> Clusters:
        # The old list is mended last. In the other order, XLA copies all the links at each move.
        clusters = clusters.seated(item, slot)
        before = lax.while_loop(
            lambda place: clusters.after(place) != item, clusters.after, clusters.head(own)
        )
        clusters = clusters._replace(links=put(clusters.links, before, successor))
        return clusters.recounted(jnp.stack([own, slot]), change, totals)

    return when(moves, move, clusters)
