"""What `LabelGibbs` does only during warm-up: tune its proposals, and search among modes.

The search is a series of trials. Each forces one move of whole tiers and lets the chain settle.
The chain is then judged, and goes back to the best point so far unless it has done better. A
*turn* is the sweeps up to and including a round of moves of whole tiers, counted from 1. A player's
*reach* is the standard deviation, in tiers, of the distance proposal, which proposes a nearby tier.
"""

from typing import NamedTuple

from jax import Array
import jax.numpy as jnp

from numpyro_partitions._src.kernels.metropolis import select
from numpyro_partitions._src.ranking.posterior import Point

#: The turns that a chain gets to settle after a forced move, before it is judged.
_TRIAL = 8
#: Of this many forced moves, the first deals all tiers afresh.
_TRIALS_PER_RESTART = 4
#: Restarts all deal much the same tiers, so more of them would only displace other trials.
_MOST_RESTARTS = 6

# The adaptation in section 5.0.1 of Santi's draft on partially ordered Markov models: after each
# batch of turns, a player's reach grows if they moved more often than wanted, and otherwise
# shrinks.
_BATCH, _WANTED_MOVE_RATE, _LARGEST_REACH_STEP = 50, 0.234, 0.5
#: The bounds on the log of a reach. Any lower, the proposal would almost never skip a tier.
_LOG_REACH_RANGE = (-0.7, 5.0)

# For the random walks on the parameters of the matrix's prior and of the games' law.
_WANTED_ACCEPTANCE_RATE, _SMALLEST_GAIN = 0.4, 0.05


class Tuning(NamedTuple):
    """What warm-up learns."""

    hyper_scales: Array  # the step size for each of those parameters
    log_distances: Array  # the log of each player's reach in the distance proposal
    moved: Array  # how often each player has moved in this batch
    best: Point
    best_score: Array


def first_tuning(point: Point) -> Tuning:
    num_players = point.labels.size
    return Tuning(
        hyper_scales=jnp.ones_like(point.hyper),
        log_distances=jnp.zeros(num_players),
        moved=jnp.zeros(num_players, jnp.int32),
        best=point,
        best_score=jnp.full((), -jnp.inf, float),
    )


def adapt_reach(tuning: Tuning, has_moved: Array, turn: Array, in_warmup: Array) -> Tuning:
    """Count who has moved and, at the end of a batch, adjust each player's reach."""
    moved = tuning.moved + has_moved
    ends_batch = turn % _BATCH == 0
    step = (ends_batch & in_warmup) * jnp.minimum(_LARGEST_REACH_STEP, (turn / _BATCH) ** -0.5)
    log_reach = tuning.log_distances + step * jnp.sign(moved / _BATCH - _WANTED_MOVE_RATE)
    moved = jnp.where(ends_batch, 0, moved)
    return tuning._replace(log_distances=log_reach.clip(*_LOG_REACH_RANGE), moved=moved)


def adapt_scales(tuning: Tuning, acceptance_rates: Array, turn: Array, in_warmup: Array) -> Tuning:
    """Lengthen the steps that are accepted too often, and shorten the others."""
    gain = in_warmup * jnp.maximum(turn**-0.5, _SMALLEST_GAIN)
    factors = jnp.exp(gain * (acceptance_rates - _WANTED_ACCEPTANCE_RATE))
    return tuning._replace(hyper_scales=tuning.hyper_scales * factors)


def search_length(warmup_turns: int) -> int:
    """The turns of the search: as many whole trials as fit in half of warm-up."""
    return warmup_turns // (2 * _TRIAL) * _TRIAL


def is_forced(turn: Array, search_end: int) -> Array:
    """Whether this turn opens a trial. The first trial is left out.

    It forces nothing, so that the starting point's mode is judged too.
    """
    return (turn % _TRIAL == 1) & (turn > _TRIAL) & (turn < search_end)


def is_restart(turn: Array) -> Array:
    """Whether a move that is forced in this turn deals all tiers afresh."""
    earlier_restarts, place = jnp.divmod(turn // _TRIAL, _TRIALS_PER_RESTART)
    return (place == 1) & (earlier_restarts < _MOST_RESTARTS)


def judge(
    tuning: Tuning, point: Point, score: Array, turn: Array, search_end: int
) -> tuple[Tuning, Array]:
    """If this turn ends a trial, keep `point` if it is the best so far.

    :return: the tuning, and whether this turn ends a trial.
    """
    ends_trial = (turn % _TRIAL == 0) & (turn <= search_end)
    is_better = ends_trial & (score >= tuning.best_score)
    best, best_score = select(is_better, (point, score), (tuning.best, tuning.best_score))
    return tuning._replace(best=best, best_score=best_score), ends_trial
