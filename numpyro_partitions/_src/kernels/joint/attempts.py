"""The splits and merges of one draw: a few valid ones, or the best that the search can force."""

from typing import NamedTuple

from jax import Array, lax, random
import jax.numpy as jnp

from numpyro_partitions._src.kernels.joint.search import Search
from numpyro_partitions._src.kernels.joint.split_merge import GUIDED, Attempt, Scored, SplitMerge
from numpyro_partitions._src.kernels.metropolis import is_accepted, select

#: The search forces the best of this many splits or merges.
_CANDIDATES = 6


def anchor_probs(loneliness: Array) -> Array:
    """Splits start half the time from items that warm-up has seen in small clusters."""
    total = loneliness.sum()
    shares = jnp.where(total > 0, loneliness / total, 1 / loneliness.size)
    return (shares + 1 / loneliness.size) / 2


class _Tried(NamedTuple):
    now: Scored
    best: Scored  # of the search's candidates
    best_gain: Array


def split_and_merge(
    key: Array, moves: SplitMerge, scored: Scored, search: Search, step: Array
) -> tuple[Scored, Array]:
    """The new state, and whether the search found no move to force."""
    is_forced, mix = search.forces_move(step), moves.weighers[0].mix
    thresholds = jnp.array([mix.guided, mix.guided + mix.tilted])

    def try_one(turn: Array, tried: _Tried) -> _Tried:
        for_kind, for_proposal, for_test = random.split(random.fold_in(key, turn), 3)
        for_direction, for_dealing = random.uniform(for_kind, (2,))
        splits = jnp.where(is_forced, search.splits, for_direction < 0.5)
        dealing = jnp.where(is_forced, GUIDED, jnp.sum(for_dealing > thresholds))
        slack = random.exponential(for_test)
        proposal = moves.propose(
            for_proposal, tried.now, Attempt(splits, dealing, slack, is_forced)
        )
        accepted = ~is_forced & is_accepted(proposal.log_ratio, slack)
        is_best = is_forced & (proposal.log_gain > tried.best_gain)
        best = select(is_best, (proposal.scored, proposal.log_gain), tried[1:])
        return _Tried(select(accepted, proposal.scored, tried.now), *best)

    makes_valid_moves = ~search.is_on | search.is_settling
    count = jnp.where(is_forced, _CANDIDATES, jnp.where(makes_valid_moves, mix.proposals, 0))
    tried = lax.fori_loop(0, count, try_one, _Tried(scored, scored, jnp.array(-jnp.inf, float)))
    return select(is_forced, tried.best, tried.now), is_forced & (tried.best_gain == -jnp.inf)
