"""Metropolis moves that split a cluster, merge two, or deal two afresh, along candidate pairs.

An item's *strong neighbours* are its plausible partners, and its *attention* is a probability that
is low if it has none; `pair_graph.py` defines both. A move acts on the clusters of two items, its
*anchors*, and a *deal* divides their items between the anchors (see `dealing.py`).

Each item in turn is the first anchor with probability equal to its attention. If its cluster has s
items, and d(s) = max(s, `_SMALL`), it then tries

- a split with probability `_SPLIT` / d(s), with a uniform item of its cluster as the second anchor;
- a merge with probability `_MERGE` / d(s), with a strong neighbour or, now and then, any item;
- a new deal with probability `_REDEAL` / d(s + t), with an item one or two strong pairs away whose
  cluster has t items. That moves whole groups between clusters, and swaps partners.

So on average a cluster tries each move at most about once a sweep, and a sweep costs a few passes
over the pairs. A split and a merge on the same anchors undo one another. Their Hastings ratio holds
the chance of trying each and the probability of the split's deal; the attention cancels. A new deal
is undone by another on the same anchors, which is tried as often. A merge's ratio is at most its
value with a deal of probability 1, and that bound rejects most merges before any dealing. After
Dahl and Newcomb (2022), *Sequentially allocated merge-split samplers for conjugate Bayesian
nonparametric models*.
"""

from typing import NamedTuple

from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.base.loops import each_wanted, fused, put, take, when
from numpyro_partitions._src.kernels.moves import streams
from numpyro_partitions._src.kernels.moves.clusters import END, Clusters
from numpyro_partitions._src.kernels.moves.dealing import NEW, OLD, Hands, deal, shuffled
from numpyro_partitions._src.kernels.moves.pair_graph import PairGraph
from numpyro_partitions._src.kernels.moves.size_prior import SizeRatios

_SPLIT, _MERGE, _REDEAL = 0.5, 0.5, 1.0
#: Clusters below this size try less often, since moves of one item do most of what they need.
_SMALL = 6
#: The share of merges whose second anchor is any item. It lets unconnected groups part.
_ANYONE = 0.125
#: The share of new deals whose second anchor is two strong pairs away.
_TWO_STEPS = 0.75

# Positions in an anchor's random stream.
_FOR_KIND, _FOR_REACH, _FOR_ANCHOR, _FOR_STEP, _FOR_TEST = range(5)
_FOR_ORDER, _FOR_SIDES, _FOR_CORRECTION = range(5, 8)


class _State(NamedTuple):
    clusters: Clusters
    hands: Hands


class _Attempt(NamedTuple):
    seed: Array
    first: Array
    second: Array
    slots: Array  # the anchors' slots; in a split, the second is an empty one
    sizes: Array  # of those slots
    splitting: Array
    merging: Array


class _Across(NamedTuple):
    """A walk through one cluster that sums its items' pair terms with another cluster."""

    member: Array
    total: Array


def neighbour_split_merge(
    seeds: Array, clusters: Clusters, graph: PairGraph, prior: SizeRatios, spare: int
) -> Clusters:
    """One sweep, with a seed for each item. A split by item i opens slot `spare + i`."""

    # An item's level times d(s) picks its move: ranges of length `_SPLIT`, `_MERGE` and `_REDEAL`
    # lie end to end from 0, and beyond them it tries nothing.
    levels = streams.uniform(seeds, _FOR_KIND) / graph.attention

    def kind_of(first: Array, clusters: Clusters) -> Array:
        size = take(clusters.sizes, take(clusters.labels, first))
        return take(levels, first) * _divisor(size)

    def tries(first: Array, state: _State) -> Array:
        return kind_of(first, state.clusters) < _SPLIT + _MERGE + _REDEAL

    def visit(first: Array, state: _State) -> _State:
        seed = take(seeds, first)
        kind = kind_of(first, state.clusters)
        attempt, goes_ahead = _choose(seed, kind, first, spare + first, state.clusters, graph)
        needed, is_hopeful = lax.cond(
            goes_ahead,
            lambda: _screen(attempt, state.clusters, graph, prior),
            lambda: (jnp.zeros(()), goes_ahead),
        )
        return when(is_hopeful, lambda state: _decide(attempt, needed, state, graph, prior), state)

    start = _State(clusters, Hands.empty(graph.num_items))
    return fused(lambda: each_wanted(graph.num_items, tries, visit, start).clusters)


def _divisor(size: Array) -> Array:
    return jnp.maximum(size, _SMALL).astype(float)


def _strong_neighbour(seed: Array, position: int, item: Array, graph: PairGraph) -> Array:
    """A uniformly chosen strong neighbour, or the item itself if it has none."""
    start, stop = graph.strong_entries(item)
    entry = start + streams.below(seed, position, stop - start)
    return jnp.where(stop > start, take(graph.scores.neighbours, entry), item)


def _choose(
    seed: Array, kind: Array, first: Array, empty: Array, clusters: Clusters, graph: PairGraph
) -> tuple[_Attempt, Array]:
    """The kind of move and its anchors, and whether there is anything to try."""
    slot = take(clusters.labels, first)
    size = take(clusters.sizes, slot)
    splitting = kind < _SPLIT
    merging = ~splitting & (kind < _SPLIT + _MERGE)

    def mate() -> Array:
        steps = 1 + streams.below(seed, _FOR_ANCHOR, size)
        return lax.fori_loop(0, steps, lambda _, at: clusters.after(at), clusters.head(slot))

    def outsider() -> Array:
        reach = streams.uniform(seed, _FOR_REACH)
        near = _strong_neighbour(seed, _FOR_ANCHOR, first, graph)
        further = _strong_neighbour(seed, _FOR_STEP, near, graph)
        anyone = streams.below(seed, _FOR_STEP, graph.num_items)
        is_far = reach < jnp.where(merging, _ANYONE, _TWO_STEPS)
        far = jnp.where(merging, anyone, further)
        return jnp.where(is_far, far, near)

    second = lax.cond(splitting, mate, outsider)
    other_slot = jnp.where(splitting, empty, take(clusters.labels, second))
    other_size = take(clusters.sizes, other_slot)
    union = size + other_size
    in_range = kind < _SPLIT + _MERGE + _REDEAL * _divisor(size) / _divisor(union)
    redealing = in_range & (union > 2)  # two anchors alone leave nothing to deal
    goes_ahead = (splitting | merging | redealing) & (second != first) & (other_slot != slot)
    goes_ahead &= graph.can_meet(first, second)
    slots, sizes = jnp.stack([slot, other_slot]), jnp.stack([size, other_size])
    return _Attempt(seed, first, second, slots, sizes, splitting, merging), goes_ahead


def _log_anchor_odds(attempt: _Attempt, graph: PairGraph) -> Array:
    """The log of the chance of trying a split on these anchors over that of trying a merge.

    The merge's factor 1 / d(s) is left out, for the callers to add.
    """
    start, stop = graph.strong_entries(attempt.first)

    def is_passed(entry: Array) -> Array:
        return (entry < stop) & (take(graph.scores.neighbours, entry) != attempt.second)

    is_strong = lax.while_loop(is_passed, lambda entry: entry + 1, start) < stop
    as_neighbour = jnp.where(is_strong, (1 - _ANYONE) / (stop - start), 0.0)
    merge = _MERGE * (as_neighbour + _ANYONE / graph.num_items)
    union = attempt.sizes.sum()
    split = _SPLIT / (_divisor(union) * union)
    return jnp.log(split / merge)


def _screen(
    attempt: _Attempt, clusters: Clusters, graph: PairGraph, prior: SizeRatios
) -> tuple[Array, Array]:
    """Draw the Metropolis test's threshold, and say whether the move could pass it.

    The threshold already holds `_log_anchor_odds`, so the rest of the log Hastings ratio must
    exceed it. Only a merge can be ruled out here.
    """
    direction = attempt.merging.astype(float) - attempt.splitting  # 1, -1, or 0 for a new deal
    log_uniform = jnp.log(streams.uniform(attempt.seed, _FOR_TEST))
    needed = log_uniform - direction * _log_anchor_odds(attempt, graph)
    (slot, other_slot), (size, other_size) = attempt.slots, attempt.sizes

    def add(state: _Across) -> _Across:
        link = graph.link(clusters.labels, state.member, other_slot, other_size)
        return _Across(clusters.after(state.member), state.total + link)

    def can_merge() -> Array:
        start = _Across(clusters.after(clusters.head(slot)), jnp.zeros(()))
        across = lax.while_loop(lambda state: state.member != END, add, start).total
        union = size + other_size
        scale, offset = take((graph.scores.scale, graph.scores.offset), union)
        gain = scale * across + offset
        for part, part_size in ((slot, size), (other_slot, other_size)):
            rescaling = scale - take(graph.scores.scale, part_size)
            gain += rescaling * take(clusters.totals, part) - take(graph.scores.offset, part_size)
        change = jnp.stack([size, other_size, union, jnp.int32(0)])
        gain += prior.log_ratio(clusters.counts, change)
        return gain + jnp.log(_divisor(size)) > needed

    return needed, lax.cond(attempt.merging, can_merge, lambda: jnp.array(True))


def _decide(
    attempt: _Attempt, needed: Array, state: _State, graph: PairGraph, prior: SizeRatios
) -> _State:
    clusters, hands = state
    seed = attempt.seed
    count = attempt.sizes.sum(dtype=jnp.int32)
    for_order, for_sides = streams.word(seed, _FOR_ORDER), streams.word(seed, _FOR_SIDES)
    queue = shuffled(for_order, hands.queue, clusters, attempt.first, attempt.second)
    hands = hands._replace(queue=queue)
    hands, dealt = deal(for_sides, hands, count, clusters.labels, attempt.merging, graph)

    change = dealt.sizes.ravel()
    log_ratio = dealt.log_likelihood_ratio(graph) + prior.log_ratio(clusters.counts, change)
    log_ratio += dealt.log_probs[OLD] - dealt.log_probs[NEW]
    # The d(s) that `_log_anchor_odds` leaves out, as a split learns s only from its deal.
    old_divisor, new_divisor = jnp.log(_divisor(dealt.sizes[:, 0]))
    log_ratio += attempt.merging * old_divisor - attempt.splitting * new_divisor
    uniform = streams.uniform(seed, _FOR_CORRECTION)
    accepted = prior.confirms(log_ratio > needed, clusters.counts, change, uniform)

    def seat(turn: Array, clusters: Clusters) -> Clusters:
        member = take(hands.queue, turn)
        return clusters.seated(member, take(attempt.slots, hands.new_side(member)))

    def rebuild(clusters: Clusters) -> Clusters:
        links = clusters.links
        for slot in attempt.slots:
            links = put(links, clusters.head(slot), END)
        clusters = lax.fori_loop(0, count, seat, clusters._replace(links=links))
        return clusters.recounted(attempt.slots, change, dealt.totals[NEW])

    return _State(when(accepted, rebuild, clusters), hands)
