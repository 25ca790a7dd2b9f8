"""Sweeps of the moves that change many small clusters at once.

Each sweep draws a new order of the items, in which items that are likely to share a cluster are
close. Blocked Gibbs then updates the items within *blocks*, which are short stretches of that
order. The *pair moves* act on the clusters of two items that are near one another in the order.
*Hints* are what warm-up has learnt: some earlier draws, and the typical size of a cluster.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array, lax, random
import jax.numpy as jnp

from numpyro_partitions._src.analysis.conditional import Conditional
from numpyro_partitions._src.base.labels import leaders
from numpyro_partitions._src.base.partition import Factors
from numpyro_partitions._src.kernels.hints import Hints
from numpyro_partitions._src.kernels.moves import cluster_pairs, unblocked
from numpyro_partitions._src.kernels.moves.blocked import blocked_gibbs
from numpyro_partitions._src.kernels.moves.factors import counts_from_size_one
from numpyro_partitions._src.kernels.moves.ordering import Fields, random_order

PairMove = Callable[[Array, Array, Array, Array], cluster_pairs.Proposal]

PAIR_MOVES: dict[str, PairMove] = {
    "split_merge": cluster_pairs.split_merge,
    "chaperones": cluster_pairs.chaperones,
    "detach": cluster_pairs.detach,
}
NAMES = ("blocked", *PAIR_MOVES)

#: The size that clusters are taken to have when there was no warm-up to learn it.
_ASSUMED_SIZE = 2
#: A pair move costs about as much as a blocked sweep. While a block has room for
#: `_CLUSTERS_PER_BLOCK` typical clusters, the blocks do most of the work, and only one sweep in
#: `_SWEEPS_PER_PAIR_MOVE` is followed by a pair move.
_CLUSTERS_PER_BLOCK = 4
_SWEEPS_PER_PAIR_MOVE = 4
#: Larger clusters seldom lie inside one block, and each sweep then makes this many pair moves.
_PAIR_MOVES_FOR_LARGE_CLUSTERS = 3
#: An unblocked sweep does nearly all the work on small clusters, so beside it only this share of
#: the draws make a pair move.
_SHARE_BESIDE_UNBLOCKED = 1 / 10
#: During the first 1 / `_EARLY_PART` of warm-up, the prior is told that every size that fits in a
#: block occurs. Those draws do not target the exact posterior, but they are discarded.
_EARLY_PART = 8


class SweepOptions(NamedTuple):
    """What to do in one draw."""

    moves: tuple[str, ...]  # the moves to make; only those in `NAMES` are made here
    num_sweeps: int
    block_size: int
    num_warmup: int


def sweeps(
    key: Array,
    labels: Array,
    conditional: Conditional,
    fields: Fields,
    hints: Hints | None,
    options: SweepOptions,
) -> Array:
    """The labels after all sweeps of a draw. They are below the number of items."""
    proposers = [move for name, move in PAIR_MOVES.items() if name in options.moves]
    # Beside an unblocked sweep, earlier draws would add little to an order but time to compile.
    earlier_draws = None if hints is None or _is_auxiliary(options) else hints.partitions
    typical_size = jnp.float32(_ASSUMED_SIZE) if hints is None else hints.size
    are_large = _CLUSTERS_PER_BLOCK * typical_size > options.block_size
    for_count, for_sweeps = random.split(key)

    def pair_move(key: Array, labels: Array, order: Array, factors: Factors) -> Array:
        for_kind, for_partners, for_proposal, for_test = random.split(key, 4)
        kind = random.randint(for_kind, (), 0, len(proposers))
        partners = cluster_pairs.partners(for_partners, order, reach=2 * typical_size)
        proposal = lax.switch(kind, proposers, for_proposal, labels, partners, fields.codes)
        return cluster_pairs.decide(for_test, labels, proposal, conditional, factors)

    def sweep(turn: Array, labels: Array) -> Array:
        own_key = random.fold_in(for_sweeps, turn)
        for_factors, for_order, for_blocks, for_pairs = random.split(own_key, 4)
        factors = _draw_factors(for_factors, labels, conditional, hints, options)
        order = random_order(for_order, fields, earlier_draws)

        def next_pair_move(count: Array, labels: Array) -> Array:
            return pair_move(random.fold_in(for_pairs, count), labels, order, factors)

        if "blocked" in options.moves:
            size = options.block_size
            labels = blocked_gibbs(for_blocks, labels, conditional, factors, order, size)
        if proposers:
            count = _num_pair_moves(turn, are_large, options)
            labels = lax.fori_loop(0, count, next_pair_move, labels)
        return labels

    num_sweeps = _num_sweeps(for_count, are_large, options)

    def all_sweeps() -> Array:
        return lax.fori_loop(0, num_sweeps, sweep, leaders(labels))

    # XLA moves work out of a loop, and would then do it in the draws that make no sweep.
    return lax.cond(num_sweeps > 0, all_sweeps, lambda: labels)


def _is_auxiliary(options: SweepOptions) -> bool:
    """Whether pair moves alone are made here, beside an unblocked sweep."""
    return unblocked.NAME in options.moves and "blocked" not in options.moves


def _num_sweeps(key: Array, are_large: Array, options: SweepOptions) -> Array | int:
    if not _is_auxiliary(options):
        return options.num_sweeps
    is_due = random.uniform(key) < _SHARE_BESIDE_UNBLOCKED
    return jnp.where(are_large, options.num_sweeps, is_due)


def _draw_factors(
    key: Array, labels: Array, conditional: Conditional, hints: Hints | None, options: SweepOptions
) -> Factors:
    """The prior as a product over clusters, which lets clusters change independently."""
    counts = counts_from_size_one(labels, conditional.num_slots)
    if hints is not None:
        # A prior that learns its law of sizes all but forbids the sizes that no cluster has.
        is_early = hints.step <= options.num_warmup // _EARLY_PART
        least_count = is_early.astype(counts.dtype)
        counts = counts.at[: options.block_size].max(least_count)
    return conditional.prior.factors(key, counts, True)


def _num_pair_moves(turn: Array, are_large: Array, options: SweepOptions) -> Array:
    is_due = (turn % _SWEEPS_PER_PAIR_MOVE == 0) | ("blocked" not in options.moves)
    return jnp.where(are_large, _PAIR_MOVES_FOR_LARGE_CLUSTERS, is_due)
