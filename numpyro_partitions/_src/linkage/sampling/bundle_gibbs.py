"""Gibbs updates of one *bundle* of records at a time (see `bundles.py`).

If a bundle's records share a cluster, they leave it together, and choose among a new cluster and
the clusters that a listed pair leads to. One *extra* cluster stands for all the rest, as in
`neighbour_gibbs.py`: the bundle's own if that is among the rest, or else that of a random index
below 4 n, if it names a record of the same component. Its weight is divided by its chance of being
offered. A bundle that is spread over several clusters stays as it is.

The prior must be a product of one weight for each cluster, and all terms must be finite.
"""

from typing import NamedTuple

from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.base.loops import each_wanted, fused, put, take, when
from numpyro_partitions._src.kernels.moves import streams
from numpyro_partitions._src.kernels.moves.clusters import END, Clusters
from numpyro_partitions._src.kernels.moves.pair_graph import PairGraph
from numpyro_partitions._src.linkage.sampling.bundles import UNVISITED, Schedule

#: The 4 in 4 n above.
_EXTRA_RARITY = 4
#: The Gumbel noise of a 23-bit uniform is always below this.
_MOST_NOISE = 17.0
# Positions in a bundle's random stream. The options' noise takes the positions from 0 up.
_FOR_VISIT, _FOR_EXTRA = -1, -2


class _Sums(NamedTuple):
    """For one bundle and each slot, sums over the listed pairs between the two.

    The pairs within the bundle count, from both ends, for the bundle's empty slot.
    """

    terms: Array
    counts: Array
    options: Array  # the slots that the bundle chooses among, the empty one first
    num_options: Array


class _State(NamedTuple):
    clusters: Clusters
    sums: _Sums
    marks: Array  # for each record, the last bundle that was visited with it
    doubts: Array


class _Bundle(NamedTuple):
    number: Array
    seed: Array
    start: Array  # in the schedule's members
    stop: Array
    own: Array  # the slot of its first record
    empty: Array

    @property
    def size(self) -> Array:
        return self.stop - self.start


class _Choice(NamedTuple):
    slot: Array
    noisy_score: Array
    staying: Array  # the log weight of the present state
    leaving: Array  # the highest log weight of another


def bundle_gibbs(
    seeds: Array,
    clusters: Clusters,
    graph: PairGraph,
    log_size_weights: Array,
    schedule: Schedule,
    spare: int,
) -> tuple[Clusters, Array]:
    """One sweep, and each bundle's doubt. Bundle b opens a cluster in slot `spare + b`."""
    starts, members, rates = map(jnp.asarray, schedule)
    is_visited = streams.uniform(seeds, _FOR_VISIT) < rates
    by_size = graph.scores.offset + log_size_weights

    def visit(number: Array, state: _State) -> _State:
        start, stop = take(starts, number), take(starts, number + 1)
        own = take(state.clusters.labels, take(members, start))
        bundle = _Bundle(number, take(seeds, number), start, stop, own, spare + number)

        def mark(place: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            marks, is_together = found
            member = take(members, place)
            is_together &= take(state.clusters.labels, member) == own
            return put(marks, member, number), is_together

        marks, is_together = lax.fori_loop(start, stop, mark, (state.marks, jnp.array(True)))
        state = state._replace(marks=marks, doubts=put(state.doubts, number, 0.0))
        return when(is_together, lambda state: update(bundle, state), state)

    def update(bundle: _Bundle, state: _State) -> _State:
        clusters = state.clusters
        sums = _sum_by_slot(bundle, members, state, graph)
        sums = _with_extra(bundle, take(members, bundle.start), sums, clusters, graph)
        choice = _choose(bundle, members, sums, clusters, graph, by_size)
        doubt = jnp.exp(jnp.minimum(choice.leaving - choice.staying, 0.0))
        clusters = _move(bundle, state.marks, choice.slot, sums, clusters, graph)
        return _State(clusters, sums, state.marks, put(state.doubts, bundle.number, doubt))

    options = jnp.zeros(graph.num_items + 2, jnp.int32)
    sums = _Sums(
        jnp.zeros_like(clusters.totals), jnp.zeros_like(clusters.sizes), options, jnp.int32(0)
    )
    no_marks = jnp.full(graph.num_items, -1, jnp.int32)
    first = _State(clusters, sums, no_marks, jnp.full(rates.size, UNVISITED, float))

    def sweep() -> tuple[Clusters, Array]:
        last = each_wanted(rates.size, lambda number, _: take(is_visited, number), visit, first)
        return last.clusters, last.doubts

    return fused(sweep)


def _sum_by_slot(bundle: _Bundle, members: Array, state: _State, graph: PairGraph) -> _Sums:
    """Replace the previous bundle's sums by this one's."""

    def clear(turn: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
        return put(tables, take(state.sums.options, turn), (0.0, 0))

    def add_pair(entry: Array, sums: _Sums) -> _Sums:
        neighbour = take(graph.scores.neighbours, entry)
        is_inside = take(state.marks, neighbour) == bundle.number
        slot = jnp.where(is_inside, bundle.empty, take(state.clusters.labels, neighbour))
        terms = put(sums.terms, slot, take(sums.terms, slot) + take(graph.scores.terms, entry))
        counts = put(sums.counts, slot, take(sums.counts, slot) + 1)
        is_new = (take(counts, slot) == 1) & ~is_inside
        options = put(sums.options, sums.num_options, slot)
        return _Sums(terms, counts, options, sums.num_options + is_new)

    def add_member(place: Array, sums: _Sums) -> _Sums:
        return lax.fori_loop(*graph.entries(take(members, place)), add_pair, sums)

    used = state.sums
    terms, counts = lax.fori_loop(jnp.int32(0), used.num_options, clear, (used.terms, used.counts))
    no_pairs = _Sums(terms, counts, used.options, jnp.int32(1))
    sums = lax.fori_loop(bundle.start, bundle.stop, add_member, no_pairs)
    return sums._replace(options=put(sums.options, 0, bundle.empty))


def _size_without(bundle: _Bundle, slot: Array, clusters: Clusters) -> Array:
    return take(clusters.sizes, slot) - jnp.where(slot == bundle.own, bundle.size, 0)


def _with_extra(
    bundle: _Bundle, member: Array, sums: _Sums, clusters: Clusters, graph: PairGraph
) -> _Sums:
    def is_among_the_rest(slot: Array) -> Array:
        return (take(sums.counts, slot) == 0) & (_size_without(bundle, slot, clusters) > 0)

    index = streams.below(bundle.seed, _FOR_EXTRA, _EXTRA_RARITY * graph.num_items)
    stranger = jnp.where(index < graph.num_items, index, member)
    stranger = jnp.where(graph.can_meet(member, stranger), stranger, member)
    extra = jnp.where(is_among_the_rest(bundle.own), bundle.own, take(clusters.labels, stranger))
    options = put(sums.options, sums.num_options, extra)
    return sums._replace(options=options, num_options=sums.num_options + is_among_the_rest(extra))


def _added(bundle: _Bundle, slot: Array, size: Array, sums: _Sums, graph: PairGraph) -> Array:
    """The terms that the bundle adds to a slot with `size` other records, its own included."""
    other = graph.scores.other
    unlisted_inside = bundle.size * (bundle.size - 1.0) - take(sums.counts, bundle.empty)
    inside = (take(sums.terms, bundle.empty) + unlisted_inside * other) / 2
    unlisted = bundle.size * size.astype(float) - take(sums.counts, slot)
    return inside + jnp.where(size > 0, take(sums.terms, slot) + unlisted * other, 0.0)


def _choose(
    bundle: _Bundle,
    members: Array,
    sums: _Sums,
    clusters: Clusters,
    graph: PairGraph,
    by_size: Array,
) -> _Choice:
    """Draw the option with the top log weight after adding Gumbel noise."""
    scale = graph.scores.scale
    is_alone = _size_without(bundle, bundle.own, clusters) == 0

    def is_barred(slot: Array, matters: Array) -> Array:
        def check(place: Array, barred: Array) -> Array:
            return barred | clusters.bars(take(members, place), slot, ~barred, graph)

        stop = jnp.where(matters, bundle.stop, bundle.start)
        return lax.fori_loop(bundle.start, stop, check, jnp.array(False))

    def consider(turn: Array, best: _Choice) -> _Choice:
        slot = take(sums.options, turn)
        size = _size_without(bundle, slot, clusters)
        grown = size + bundle.size
        added = _added(bundle, slot, size, sums, graph)
        total = take(clusters.totals, slot) - jnp.where(slot == bundle.own, added, 0.0)
        score = take(scale, grown) * added + (take(scale, grown) - take(scale, size)) * total
        score += take(by_size, grown) - take(by_size, size)
        is_extra = (size > 0) & (take(sums.counts, slot) == 0)

        def with_noise() -> Array:
            chance = jnp.where(is_extra, size / (_EXTRA_RARITY * graph.num_items), 1.0)
            return score - jnp.log(-jnp.log(streams.uniform(bundle.seed, turn)) * chance)

        could_win = is_extra | (score + _MOST_NOISE > best.noisy_score)
        noisy = lax.cond(could_win, with_noise, lambda: score)
        stays = (slot == bundle.own) | ((turn == 0) & is_alone)
        wins = noisy > best.noisy_score
        rivals = ~stays & (score > best.leaving)
        if graph.keeps_apart:
            is_open = ~is_barred(slot, ~stays & (wins | rivals))
            wins, rivals = wins & is_open, rivals & is_open
        return _Choice(
            jnp.where(wins, jnp.where(stays, bundle.own, slot), best.slot),
            jnp.where(wins, noisy, best.noisy_score),
            jnp.where(stays, score, best.staying),
            jnp.where(rivals, score, best.leaving),
        )

    nothing = jnp.full((), -jnp.inf, float)
    undecided = _Choice(bundle.own, nothing, nothing, nothing)
    return lax.fori_loop(jnp.int32(0), sums.num_options, consider, undecided)


def _move(
    bundle: _Bundle, marks: Array, slot: Array, sums: _Sums, clusters: Clusters, graph: PairGraph
) -> Clusters:
    own = bundle.own
    left, joined = take(clusters.sizes, own), take(clusters.sizes, slot)
    change = jnp.stack([left, joined, left - bundle.size, joined + bundle.size])
    left_total = take(clusters.totals, own) - _added(bundle, own, left - bundle.size, sums, graph)
    joined_total = take(clusters.totals, slot) + _added(bundle, slot, joined, sums, graph)
    totals = jnp.stack([left_total, joined_total])

    def reseat(walk: tuple[Array, Array, Clusters]) -> tuple[Array, Array, Clusters]:
        # The next link is read last. In the other order, XLA copies all the links at each step.
        member, successor, clusters = walk
        leaves = take(marks, member) == bundle.number
        clusters = clusters.seated(member, jnp.where(leaves, slot, own))
        return successor, clusters.after(jnp.maximum(successor, 0)), clusters

    def move(clusters: Clusters) -> Clusters:
        emptied = clusters._replace(links=put(clusters.links, clusters.head(own), END))
        walk = first, emptied.after(first), emptied
        _, _, clusters = lax.while_loop(lambda walk: walk[0] != END, reseat, walk)
        return clusters.recounted(jnp.stack([own, slot]), change, totals)

    first = clusters.after(clusters.head(own))
    return when(slot != own, move, clusters)
