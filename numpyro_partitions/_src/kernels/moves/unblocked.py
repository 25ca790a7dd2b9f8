"""Gibbs updates of one item at a time among all clusters, for many small clusters.

Each item in turn is weighed in every cluster, given the other items. That costs the number of items
times the number of clusters, but the clusters are scored in whole vectors. Up to a
few thousand items, a CPU gets more effective draws from it than from the blocked sweep, which
offers an item only a few clusters.

A cluster lives in a *slot*; `base/slots.py` says what a likelihood does with those. All weights are
relative to that of staying, which is therefore 1.

The update is the Metropolised Gibbs step of Liu (1996), *Peskun's theorem and a modified
discrete-state Gibbs sampler*, which moves more often than a draw from the conditional would. It
proposes any place but the present one, by weight. It accepts with the total weight of the places
other than the present one, over that of the places other than the proposed one.
"""

from typing import NamedTuple

import jax
from jax import Array, lax, random
import jax.numpy as jnp

from numpyro_partitions._src.analysis.conditional import Conditional
from numpyro_partitions._src.base.blocks import unrolled_reduce
from numpyro_partitions._src.base.labels import canonical, tally
from numpyro_partitions._src.base.loops import fused, put, stored, take, when
from numpyro_partitions._src.base.slots import CHUNK, Change, Slots, take_chunk
from numpyro_partitions._src.kernels.moves import streams
from numpyro_partitions._src.kernels.moves.size_prior import SizeCounts, SizePrior

NAME = "unblocked"

#: Keeps a sum of weights finite. It binds only if staying has a probability below e^-70.
_MAX_LOG_WEIGHT = 70.0
#: An urn's weights of joining are renewed for this many sizes at a time.
_SIZES_AT_ONCE = 8
#: A sum is taken in vectors of this width first, since XLA would add its terms one by one.
_LANES = 8
# Positions in an update's random stream. The likelihoods get seeds from the later ones.
_FOR_LEAVING, _FOR_DRAW, _FOR_TEST, _FOR_LIKELIHOODS = range(4)


class _Partition(NamedTuple):
    labels: Array
    sizes: Array  # by slot
    counts: SizeCounts
    vacant: Array  # from place `counts.total` on, the empty slots in the order of their next use
    last_slot: Array  # no later slot has been used
    largest: Array  # no cluster has been larger
    accounts: list[Slots]


class _State(NamedTuple):
    partition: _Partition
    weights: Array  # room for one item's weight in each slot
    log_joins: Array  # the prior's weight of joining a cluster, by its size


def unblocked_gibbs(key: Array, labels: Array, conditional: Conditional, num_sweeps: int) -> Array:
    """Update every item `num_sweeps` times."""
    labels = canonical(labels)  # so that the slots in use come first
    num_items = labels.size
    num_slots = (num_items // CHUNK + 1) * CHUNK
    for_prior, for_seeds, *for_accounts = random.split(key, 2 + len(conditional.observed))
    sizes = tally(labels, num_slots)
    last_slot = labels.max()
    counts = SizeCounts(tally(sizes, num_items + 1), last_slot + 1)
    prior = SizePrior.of(for_prior, conditional.prior, counts)
    accounts = [
        likelihood._slots(own_key, labels, data, num_slots)
        for own_key, (likelihood, data) in zip(for_accounts, conditional.observed, strict=True)
    ]
    vacant = jnp.arange(num_slots, dtype=jnp.int32)
    partition = _Partition(labels, sizes, counts, vacant, last_slot, sizes.max(), accounts)
    log_joins = jnp.pad(prior.log_join, (0, _SIZES_AT_ONCE)).astype(jnp.float32)
    start = _State(partition, jnp.zeros(num_slots, jnp.float32), log_joins)
    seeds = random.bits(for_seeds, (num_sweeps * num_items,), jnp.uint32)

    def update(turn: Array, state: _State) -> _State:
        item = lax.rem(turn, jnp.int32(num_items))
        return _update(take(seeds, turn), item, state, prior)

    num_turns = jnp.int32(seeds.size)
    return fused(lambda: lax.fori_loop(jnp.int32(0), num_turns, update, start).partition.labels)


def _update(seed: Array, item: Array, state: _State, prior: SizePrior) -> _State:
    partition, weights, log_joins = state
    home = take(partition.labels, item)
    own_size = take(partition.sizes, home)
    is_alone = own_size == 1
    if prior.urn_weights is not None:
        log_joins = _renewed(log_joins, partition, own_size, prior)

    log_new = prior.log_gain(partition.counts, own_size, jnp.int32(0)).astype(jnp.float32)
    log_at_home = take(log_joins, own_size - 1)
    for account in partition.accounts:
        log_at_home += account.log_gain_at_home(item, home, own_size - 1)
    log_staying = jnp.where(is_alone, log_new, log_at_home)
    new_weight = jnp.where(is_alone, 0.0, _weight(log_new - log_staying))
    weights, others_weight = _weigh_others(item, home, log_staying, weights, log_joins, partition)

    # No proposal is accepted more often than `at_most`, so most items are done after this test.
    away_weight = new_weight + others_weight
    at_most = jnp.minimum(away_weight, 1.0)
    for_leaving = streams.uniform(seed, _FOR_LEAVING)

    def leave(partition: _Partition) -> _Partition:
        place = streams.uniform(seed, _FOR_DRAW).astype(jnp.float32) * away_weight
        opens = place < new_weight
        joined = _first_past(place - new_weight, weights, partition.last_slot, home)
        slot = jnp.where(opens, take(partition.vacant, partition.counts.total), joined)
        weight = jnp.where(opens, new_weight, take(weights, joined))
        away_from_there = 1 + jnp.maximum(away_weight - weight, 0.0)
        is_accepted = (for_leaving * away_from_there < away_weight) & (slot != home)
        num_joined = take(partition.sizes, slot)
        change = Change(item, home, slot, own_size - 1, num_joined)
        sizes = jnp.stack([own_size, num_joined, own_size - 1, num_joined + 1])
        uniform = streams.uniform(seed, _FOR_TEST)
        moves = prior.confirms(is_accepted, partition.counts, sizes, uniform)
        return when(moves, lambda partition: _moved(seed, partition, change, sizes), partition)

    return _State(when(for_leaving < at_most, leave, partition), weights, log_joins)


def _weight(log_weight: Array) -> Array:
    return jnp.exp(jnp.where(log_weight > _MAX_LOG_WEIGHT, _MAX_LOG_WEIGHT, log_weight))


def _renewed(log_joins: Array, partition: _Partition, own_size: Array, prior: SizePrior) -> Array:
    """Under an urn, the weight of joining a cluster depends on the other clusters' sizes."""

    def renew(turn: Array, log_joins: Array) -> Array:
        first = 1 + turn * _SIZES_AT_ONCE
        sizes = first + jnp.arange(_SIZES_AT_ONCE, dtype=jnp.int32)
        gains = jax.vmap(lambda size: prior.log_gain(partition.counts, own_size, size))(sizes)
        return lax.dynamic_update_slice_in_dim(log_joins, gains.astype(jnp.float32), first, 0)

    num_turns = (partition.largest - 1) // _SIZES_AT_ONCE + 1
    return lax.fori_loop(jnp.int32(0), num_turns, renew, log_joins)


def _weigh_others(
    item: Array,
    home: Array,
    log_staying: Array,
    weights: Array,
    log_joins: Array,
    partition: _Partition,
) -> tuple[Array, Array]:
    """The weight of joining each other cluster, and their sum."""

    def weigh_chunk(chunk: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, sums = so_far
        first = chunk * CHUNK
        sizes = take_chunk(partition.sizes, first)
        scores = log_joins.at[sizes].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for account in partition.accounts:
            scores += account.log_gains(item, first, sizes)
        is_other = (sizes > 0) & (jnp.arange(CHUNK, dtype=jnp.int32) != home - first)
        # Fused with the write below, this would not be vectorised.
        own = stored(jnp.where(is_other, _weight(scores - log_staying), 0.0))
        weights = lax.dynamic_update_slice_in_dim(weights, own, first, 0)
        return weights, sums + own

    num_chunks = lax.div(partition.last_slot, jnp.int32(CHUNK)) + 1
    start = weights, jnp.zeros(CHUNK, jnp.float32)
    weights, sums = lax.fori_loop(jnp.int32(0), num_chunks, weigh_chunk, start)
    return weights, unrolled_reduce(jnp.add, sums.reshape(-1, _LANES)).sum()


def _first_past(threshold: Array, weights: Array, last_slot: Array, fallback: Array) -> Array:
    """The first slot at which the running sum of the weights passes the threshold."""

    def is_short(progress: tuple[Array, Array]) -> Array:
        count, total = progress
        return (total <= threshold) & (count <= last_slot)

    def add_next(progress: tuple[Array, Array]) -> tuple[Array, Array]:
        count, total = progress
        return count + 1, total + take(weights, count)

    count, total = lax.while_loop(is_short, add_next, (jnp.int32(0), jnp.float32(0)))
    # Rounding can leave the whole sum just short of the threshold.
    return jnp.where(total > threshold, count - 1, fallback)


def _moved(seed: Array, partition: _Partition, change: Change, sizes: Array) -> _Partition:
    """Carry out a change. `sizes` describes it as `SizeCounts` needs."""
    counts = partition.counts.after(sizes)
    new_sizes = put(partition.sizes, change.old_slot, change.num_left)
    # If the old slot is now empty, it is the next to be used. Otherwise this place is not read.
    place = jnp.where(change.num_left == 0, counts.total, 0)
    accounts = [
        account.moved(change, streams.word(seed, _FOR_LIKELIHOODS + turn))
        for turn, account in enumerate(partition.accounts)
    ]
    return _Partition(
        labels=put(partition.labels, change.item, change.new_slot),
        sizes=put(new_sizes, change.new_slot, change.num_joined + 1),
        counts=counts,
        vacant=put(partition.vacant, place, change.old_slot),
        last_slot=jnp.maximum(partition.last_slot, change.new_slot),
        largest=jnp.maximum(partition.largest, change.num_joined + 1),
        accounts=accounts,
    )
