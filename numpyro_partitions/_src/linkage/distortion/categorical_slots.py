"""The clusters of `DistortedCategorical` during an unblocked Gibbs sweep; see `Slots`.

Below, theta is a field's frequencies, beta its probability of distortion, and x an item's value.

A cluster of two or more holds a draw of its true value y in each field. One more item then gains
log(beta + (1 - beta) / theta_x) if x is y, and log(beta) if not. A cluster of one keeps y summed
out, which also leaves two cases, by whether x is its record's value. So a slot needs one value for
each field, and scoring it is a comparison. When an item of a pair is updated, its mate counts as a
cluster of one, and y is drawn again whenever a pair forms.

A value is held as a *point*: an integer below 2^30. Each category has a stretch of points as long
as its theta, so a draw from theta is a uniform point, and needs no search.
"""

from typing import NamedTuple, Self

from jax import Array, lax, random
import jax.numpy as jnp

from numpyro_partitions._src.base.blocks import RAREST, unrolled_reduce
from numpyro_partitions._src.base.loops import fused, put, take
from numpyro_partitions._src.base.slots import Change, take_chunk
from numpyro_partitions._src.kernels.moves import streams
from numpyro_partitions._src.linkage.distortion.noisy_copies import look_up

_POINT_BITS = 30
#: The point of a missing cell, and the end of a list of members.
_NONE = -1


class _Cells(NamedTuple):
    """What is fixed about each cell, as `[items, fields]`. A missing cell has no gain."""

    points: Array  # the first of its stretch
    widths: Array  # of its stretch
    copy_ratios: Array  # (1 - beta) / theta_x
    if_true: Array  # the gain if x is the true value
    if_false: Array
    if_shared: Array  # the gain if x is the value of a cluster's only record
    if_unshared: Array


class CategoricalSlots(NamedTuple):
    cells: _Cells
    distortion: Array  # [fields]
    points: Array  # [fields, slots]: the true value or, for a cluster of one, its record's
    index_sums: Array  # by slot, of its members; this tells the last one that is left

    @classmethod
    def draw(
        cls, key: Array, labels: Array, codes: Array, probs: Array, distortion: Array, count: int
    ) -> Self:
        """The account of `count` slots, with true values from their conditional."""
        distortion = distortion.astype(jnp.float32)
        cells = _describe_cells(codes, probs.astype(jnp.float32), distortion)
        points, index_sums = _draw_truth(key, labels, cells, distortion, count)
        return cls(cells, distortion, points.T, index_sums)

    def _points_of(self, slot: Array) -> Array:
        return lax.dynamic_index_in_dim(self.points, slot, 1, False, allow_negative_indices=False)

    def log_gain_at_home(self, item: Array, slot: Array, num_others: Array) -> Array:
        mate = take(self.index_sums, slot) - item
        has_one_mate = num_others == 1
        points = jnp.where(has_one_mate, take(self.cells.points, mate), self._points_of(slot))
        return unrolled_reduce(jnp.add, _gains(take(self.cells, item), points, has_one_mate))

    def log_gains(self, item: Array, first_slot: Array, sizes: Array) -> Array:
        own = take(self.cells, item)
        points = take_chunk(self.points, first_slot)
        as_column = _Cells(*(entries[:, None] for entries in own))
        return unrolled_reduce(jnp.add, _gains(as_column, points, sizes == 1))

    def moved(self, change: Change, seed: Array) -> Self:
        item, old, new, num_left, num_joined = change
        left_sum = take(self.index_sums, old) - item
        at_old = jnp.where(num_left == 1, take(self.cells.points, left_sum), self._points_of(old))
        own, there = take(self.cells, item), self._points_of(new)
        of_pair = _draw_for_pair(seed, own, there, self.distortion)
        at_new = jnp.where(num_joined == 0, own.points, jnp.where(num_joined == 1, of_pair, there))

        # Both are written from one array, so that XLA reads all it needs before it writes.
        both = lax.optimization_barrier(jnp.stack([at_old, at_new]))
        points = lax.dynamic_update_index_in_dim(self.points, both[0], old, 1)
        points = lax.dynamic_update_index_in_dim(points, both[1], new, 1)
        index_sums = put(self.index_sums, old, left_sum)
        index_sums = put(index_sums, new, take(index_sums, new) + item)
        return self._replace(points=points, index_sums=index_sums)


def _describe_cells(codes: Array, probs: Array, distortion: Array) -> _Cells:
    widths = jnp.maximum(jnp.round(probs * 2.0**_POINT_BITS), 1).astype(jnp.int32)
    starts = jnp.cumsum(widths, axis=1, dtype=jnp.int32) - widths
    beta = distortion[:, None]
    copy_ratios = (1 - beta) / jnp.maximum(probs, RAREST)
    # One record is its entity's true value, unless it is distorted and so says nothing.
    if_true, if_false = beta + copy_ratios, jnp.broadcast_to(beta, probs.shape)
    ratios = [if_true, if_false, beta + (1 - beta) * if_true, beta + (1 - beta) * if_false]
    return _Cells(
        look_up(starts, codes, missing=_NONE),
        look_up(widths, codes),
        look_up(copy_ratios, codes),
        *(look_up(jnp.log(ratio), codes) for ratio in ratios),
    )


def _is_own(cell: _Cells, points: Array) -> Array:
    """Whether the points lie in the cell's stretch. A negative difference wraps to a large one."""
    return (points - cell.points).astype(jnp.uint32) < cell.widths.astype(jnp.uint32)


def _gains(cell: _Cells, points: Array, is_single: Array) -> Array:
    if_same = jnp.where(is_single, cell.if_shared, cell.if_true)
    if_other = jnp.where(is_single, cell.if_unshared, cell.if_false)
    return jnp.where(_is_own(cell, points), if_same, jnp.where(points == _NONE, 0.0, if_other))


def _as_points(bits: Array) -> Array:
    return (bits >> (32 - _POINT_BITS)).astype(jnp.int32)


def _draw_for_pair(seed: Array, cell: _Cells, mates: Array, distortion: Array) -> Array:
    """The true values of two records.

    Given the mate alone, y is the mate's value with probability 1 - beta, and otherwise a fresh
    draw. The second record weighs the first case by its ratio, and divides the other in the same
    way again.
    """
    fields = jnp.arange(mates.size)
    trust_in_mate = jnp.where(mates == _NONE, 0.0, 1 - distortion)
    trust_in_own = jnp.where(cell.points == _NONE, 0.0, 1 - distortion)
    ratio = 1 - trust_in_own + jnp.where(_is_own(cell, mates), cell.copy_ratios, 0.0)
    for_mate = trust_in_mate * ratio
    for_own = (1 - trust_in_mate) * trust_in_own
    place = streams.uniform(seed, fields) * (for_mate + (1 - trust_in_mate))
    fresh = _as_points(streams.word(seed, fields + mates.size))
    own_or_fresh = jnp.where(place < for_mate + for_own, cell.points, fresh)
    return jnp.where(place < for_mate, mates, own_or_fresh)


class _Contest(NamedTuple):
    points: Array  # [slots, fields]: the leading candidate for the true value
    scores: Array  # its log weight plus Gumbel noise
    latest: Array  # by slot, its last member so far
    earlier: Array  # by item, the member before it
    index_sums: Array


def _draw_truth(
    key: Array, labels: Array, cells: _Cells, distortion: Array, num_slots: int
) -> tuple[Array, Array]:
    """Each slot's points `[slots, fields]`, and the sum of its members' indices.

    A cluster's evidence is a sum (see `NoisyCopies`): 1 for a fresh draw, and for each member
    (1 / beta - 1) exp(m gain), where m earlier members have its value. Each summand stands for a
    candidate, and the one that is largest after adding Gumbel noise is a draw.
    """
    num_items, num_fields = cells.points.shape
    for_noise, for_fresh = random.split(key)
    noise = random.gumbel(for_noise, (num_slots + num_items, num_fields), jnp.float32)
    log_copy_odds = jnp.log(1 / distortion - 1)

    def enter(item: Array, contest: _Contest) -> _Contest:
        slot, cell = take(labels, item), take(cells, item)
        previous = take(contest.latest, slot)

        def count_member(progress: tuple[Array, Array]) -> tuple[Array, Array]:
            member, counts = progress
            agrees = take(cells.points, member) == cell.points
            return take(contest.earlier, member), counts + agrees

        start = previous, jnp.zeros(num_fields, jnp.float32)
        _, counts = lax.while_loop(lambda progress: progress[0] != _NONE, count_member, start)
        score = log_copy_odds + counts * (cell.if_true - cell.if_false)
        score = jnp.where(cell.points == _NONE, -jnp.inf, score + take(noise, num_slots + item))
        scores = put(contest.scores, slot, jnp.maximum(score, take(contest.scores, slot)))
        leads = score == take(scores, slot)
        return _Contest(
            put(contest.points, slot, jnp.where(leads, cell.points, take(contest.points, slot))),
            scores,
            put(contest.latest, slot, item),
            put(contest.earlier, item, previous),
            put(contest.index_sums, slot, take(contest.index_sums, slot) + item),
        )

    start = _Contest(
        points=_as_points(random.bits(for_fresh, (num_slots, num_fields), jnp.uint32)),
        scores=noise[:num_slots],
        latest=jnp.full(num_slots, _NONE, jnp.int32),
        earlier=jnp.zeros(num_items, jnp.int32),
        index_sums=jnp.zeros(num_slots, jnp.int32),
    )
    contest = fused(lambda: lax.fori_loop(jnp.int32(0), jnp.int32(num_items), enter, start))
    is_single = contest.earlier[contest.latest] == _NONE
    points = jnp.where(is_single[:, None], cells.points[contest.latest], contest.points)
    return points, contest.index_sums
