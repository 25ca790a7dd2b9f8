"""Gibbs updates of one item at a time, on the clusters' summed statistics.

The item is taken out of its cluster. It then goes to each label with a probability in proportion to
the prior's factor for joining a cluster of that label's size, times the item's density given that
cluster's items. That is its exact conditional: algorithm 3 of Neal (2000), *Markov chain sampling
methods for Dirichlet process mixture models*.

The empty labels share the probability of a new cluster equally. Under a labelled prior, for which
labels are numbered slots, that is the slot's conditional. Under a bare prior, for which only the
partition matters, it is just a way to name the new cluster. If the prior's factors are inexact, the
draw is a proposal, and a Metropolis test on the *residual*, the prior over its factors, decides.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
from jax import Array, lax, random
import jax.numpy as jnp

from numpyro_partitions._src.analysis.conditional import Conditional
from numpyro_partitions._src.base.loops import fused, put, take, when
from numpyro_partitions._src.base.partition import Factors
from numpyro_partitions._src.base.target import for_cpu
from numpyro_partitions._src.base.types import PyTree
from numpyro_partitions._src.kernels.moves.factors import log_join
from numpyro_partitions._src.kernels.moves.residual import Residual, residual_of
from numpyro_partitions._src.kernels.moves.statistics import SIZE, Statistics

#: Labels are scored in chunks of this many, and only the chunks in use. So the cost follows the
#: highest label in use, and the number of clusters needs no cap.
_CHUNK = 8
#: An accelerator pays for each step and hardly for its width, so its chunks are up to this wide.
_WIDE_CHUNK = 256


class Scorer(Protocol):
    """A likelihood under which an item's score in each slot depends on the other items' slots."""

    def start(self, labels: Array) -> PyTree:
        """Its state before the first item."""

    def take_out(self, state: PyTree, item: Array, slot: Array) -> tuple[PyTree, Array]:
        """The state without the item, and the item's log likelihood in each slot."""

    def put_in(self, state: PyTree, item: Array, slot: Array) -> PyTree: ...


class _State(NamedTuple):
    totals: Array  # [labels, statistics]
    scores: Array  # room for one item's log weight under each label
    num_clusters: Array
    num_chunks: Array  # the number of chunks used so far; all later labels are empty
    residual: Residual | None  # None if the factors are exact
    of_scorers: list[PyTree]


class _Item(NamedTuple):
    number: Array
    label: Array
    row: Array  # a 1, then the item's statistics; a cluster's total is the sum of its rows
    slot_log_probs: Array | None
    uniforms: Array  # one for the draw, one for the test


class _Scores(NamedTuple):
    """Log weights, with the sum of their exponentials held as `mass * exp(top)`."""

    values: Array
    top: Array
    mass: Array


def sequential_gibbs(
    key: Array, labels: Array, conditional: Conditional, factors: Factors, residual: Residual | None
) -> Array:
    """One sweep over the items, in order. Labels must be below the number of slots, or of items.

    :param residual: that of `labels`, if the factors are inexact.
    """
    labels, _ = sweep_with_scorers(key, labels, conditional, factors, residual, ())
    return labels


def sweep_with_scorers(
    key: Array,
    labels: Array,
    conditional: Conditional,
    factors: Factors,
    residual: Residual | None,
    scorers: Sequence[Scorer],
) -> tuple[Array, list[PyTree]]:
    """The same with more likelihoods, whose last states it also returns."""
    sweep = _Sweep(conditional, factors, scorers)
    slot_log_probs = conditional.slot_log_probs
    if slot_log_probs is not None:
        slot_log_probs = sweep.padded(slot_log_probs)
    state = sweep.start(labels, residual)
    uniforms = random.uniform(key, (labels.size, 2))
    numbers = jnp.arange(labels.size, dtype=jnp.int32)
    items = _Item(numbers, labels, sweep.statistics.rows, slot_log_probs, uniforms)

    def run() -> tuple[Array, list[PyTree]]:
        last, labels = lax.scan(sweep.update, state, items)
        return labels, last.of_scorers

    return fused(run)


class _Sweep:
    """What stays fixed during a sweep, and the update of one item."""

    def __init__(
        self, conditional: Conditional, factors: Factors, scorers: Sequence[Scorer]
    ) -> None:
        self.scorers = scorers
        self.conditional = conditional
        self.factors = factors
        self.statistics = Statistics(conditional)
        self.num_labels = conditional.num_slots or conditional.prior.num_items
        # A scorer has scored every slot already, so short chunks would save nothing.
        self.chunk = _CHUNK if for_cpu() and not scorers else min(self.num_labels, _WIDE_CHUNK)
        self.max_chunks = (self.num_labels + self.chunk - 1) // self.chunk
        self.log_join = log_join(factors)

    def padded(self, by_slot: Array) -> Array:
        """With its last axis filled up to whole chunks."""
        padding = self.max_chunks * self.chunk - by_slot.shape[-1]
        return jnp.pad(by_slot, [(0, 0)] * (by_slot.ndim - 1) + [(0, padding)])

    def start(self, labels: Array, residual: Residual | None) -> _State:
        totals = jax.ops.segment_sum(self.statistics.rows, labels, self.max_chunks * self.chunk)
        sizes = totals[:, SIZE].astype(jnp.int32)
        if self.conditional.num_slots:
            num_chunks = jnp.int32(self.max_chunks)  # each empty slot is an option of its own
        else:
            num_chunks = labels.max() // self.chunk + 1
        num_clusters = jnp.sum(sizes > 0, dtype=jnp.int32)
        of_scorers = [scorer.start(labels) for scorer in self.scorers]
        scores = jnp.zeros(len(totals))
        return _State(totals, scores, num_clusters, num_chunks, residual, of_scorers)

    def update(self, state: _State, item: _Item) -> tuple[_State, Array]:
        """The state after the item's update, and its new label."""
        for_draw, for_test = item.uniforms

        # Take the item out. An emptied cluster is set to exact zeros, so no rounding builds up.
        rest = take(state.totals, item.label) - item.row
        totals = put(state.totals, item.label, jnp.where(rest[SIZE] > 0, rest, 0.0))
        num_left = take(totals, item.label)[SIZE].astype(jnp.int32)
        num_clusters = state.num_clusters - (num_left == 0)

        # Use enough chunks to have an empty label among them.
        num_chunks = jnp.maximum(state.num_chunks, num_clusters // self.chunk + 1)
        num_chunks = num_chunks.clip(max=self.max_chunks)
        num_options = jnp.minimum(num_chunks * self.chunk, self.num_labels)
        of_scorers, item = self._take_out_of_scorers(state.of_scorers, item)
        state = _State(totals, state.scores, num_clusters, num_chunks, state.residual, of_scorers)
        scores = self._score(state, item, num_options)
        label = _draw(scores, for_draw, num_options, fallback=item.label)

        residual = state.residual
        if residual is not None:
            num_joined = take(totals, label)[SIZE].astype(jnp.int32)
            accepted, residual = self._confirm(residual, num_left, num_joined, for_test)
            label = jnp.where(accepted, label, item.label)

        totals = put(totals, label, take(totals, label) + item.row)
        num_clusters += take(totals, label)[SIZE] == 1
        pairs = zip(self.scorers, of_scorers, strict=True)
        of_scorers = [scorer.put_in(own, item.number, label) for scorer, own in pairs]
        return _State(totals, scores.values, num_clusters, num_chunks, residual, of_scorers), label

    def _take_out_of_scorers(self, states: list[PyTree], item: _Item) -> tuple[list[PyTree], _Item]:
        """Their states without the item, and the item with their scores added to its own."""
        new_states, by_slot = [], item.slot_log_probs
        for scorer, state in zip(self.scorers, states, strict=True):
            state, scores = scorer.take_out(state, item.number, item.label)
            new_states.append(state)
            by_slot = self.padded(scores) + (0.0 if by_slot is None else by_slot)
        return new_states, item._replace(slot_log_probs=by_slot)

    def _score(self, state: _State, item: _Item, num_options: Array) -> _Scores:
        """The log weight of each of the first `num_options` labels, for an item in no cluster."""
        num_empty = jnp.maximum(num_options - state.num_clusters, 1)
        log_share_of_new = take(self.factors.log_open, state.num_clusters) - jnp.log(num_empty)

        def score_chunk(chunk: Array, so_far: _Scores) -> _Scores:
            first = chunk * self.chunk
            totals = lax.dynamic_slice_in_dim(state.totals, first, self.chunk)
            sizes = totals[:, SIZE].astype(jnp.int32)
            scores = self.log_join[sizes] + jnp.where(sizes == 0, log_share_of_new, 0.0)
            scores += jax.vmap(self.statistics.log_gain, (0, None))(totals, item.row)
            if item.slot_log_probs is not None:
                scores += lax.dynamic_slice_in_dim(item.slot_log_probs, first, self.chunk)
            is_option = (first + jnp.arange(self.chunk) < num_options) & ~jnp.isnan(scores)
            scores = jnp.where(is_option, scores, -jnp.inf)
            top = jnp.maximum(so_far.top, scores.max())
            mass = so_far.mass * jnp.exp(so_far.top - top) + jnp.exp(scores - top).sum()
            values = lax.dynamic_update_slice_in_dim(so_far.values, scores, first, 0)
            return _Scores(values, top, mass)

        lowest = jnp.asarray(jnp.finfo(self.log_join.dtype).min)
        nothing = _Scores(state.scores, lowest, jnp.zeros_like(lowest))
        num_chunks = state.num_chunks if self.max_chunks > 1 else 1
        return lax.fori_loop(0, num_chunks, score_chunk, nothing)

    def _confirm(
        self, residual: Residual, num_left: Array, num_joined: Array, uniform: Array
    ) -> tuple[Array, Residual]:
        """Test a move from a cluster with `num_left` other items to one with `num_joined` items.

        Returns whether it is accepted, and the residual that then holds.
        """

        def test(untested: tuple[Array, Residual]) -> tuple[Array, Residual]:
            _, before = untested
            sizes = before.sizes.moved(num_left, num_joined)
            value = residual_of(self.conditional.prior, self.factors, sizes)
            accepted = value - before.value > jnp.log(uniform)
            # A refused move is undone, since to keep the old sizes would be to copy them.
            sizes = when(~accepted, lambda sizes: sizes.moved(num_joined, num_left), sizes)
            return accepted, Residual(sizes, jnp.where(accepted, value, before.value))

        changes_sizes = num_joined != num_left
        has_inexact_size = jnp.maximum(num_joined, num_left) >= self.factors.exact_up_to
        return when(changes_sizes & has_inexact_size, test, (jnp.array(True), residual))


def _draw(scores: _Scores, uniform: Array, num_options: Array, fallback: Array) -> Array:
    """The first label at which the running sum of the weights passes the share `uniform`."""
    threshold = uniform * scores.mass
    if not for_cpu():
        return _draw_at_once(scores, threshold, num_options, fallback)

    def is_short(progress: tuple[Array, Array]) -> Array:
        count, mass = progress
        return (mass <= threshold) & (count < num_options)

    def add_next(progress: tuple[Array, Array]) -> tuple[Array, Array]:
        count, mass = progress
        return count + 1, mass + jnp.exp(take(scores.values, count) - scores.top)

    count, mass = lax.while_loop(is_short, add_next, (jnp.int32(0), jnp.zeros_like(scores.top)))
    # Rounding can leave the whole sum just short of the threshold.
    return jnp.where(mass > threshold, count - 1, fallback)


def _draw_at_once(scores: _Scores, threshold: Array, num_options: Array, fallback: Array) -> Array:
    """The same with no loop, whose length would differ among a batch of chains."""
    is_option = jnp.arange(scores.values.size) < num_options
    weights = jnp.where(is_option, jnp.exp(scores.values - scores.top), 0.0)
    has_passed = (jnp.cumsum(weights) > threshold) & (weights > 0)
    return jnp.where(has_passed.any(), jnp.argmax(has_passed), fallback).astype(fallback.dtype)
