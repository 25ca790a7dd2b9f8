"""Proposals that exchange, shift, split or merge whole tiers.

A split divides a tier into an upper and a lower one. Each player has a fixed *strength*, estimated
by a Bradley-Terry model. The split chooses a cut in strength, and then sends each player of the
tier down with a probability that rises the further they lie below the cut.

A *search* is warm-up's hunt for a better mode, whose moves need not keep the posterior.
"""

from typing import NamedTuple

import jax
from jax import Array, lax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.ranking.games import Games

# EXCHANGE swaps two tiers, and SHIFT moves one to another place in the order. REDRAW merges two
# adjacent tiers and splits them again, while MERGE_AND_SPLIT may split any tier. Only SPLIT and
# MERGE change the number of tiers. RESTART, which only a search makes, deals all tiers afresh.
EXCHANGE, SHIFT, REDRAW, MERGE_AND_SPLIT, SPLIT, MERGE, RESTART = range(7)
#: What a search for a better mode tries, each about as often as it is listed.
_PROMISING = (REDRAW,) * 3 + (MERGE_AND_SPLIT,) * 5 + (SPLIT, MERGE)

#: Where a split may cut, in standard deviations of strength from the tier's mean. The two extreme
#: cuts nearly always leave one half empty.
_CUTS = np.array([-10.0, *np.linspace(-2.0, 2.0, 14), 10.0])
# A search uses only this middle part of the list of cuts.
_CENTRAL_START, _CENTRAL_SHARE = 0.3, 0.4
#: The distance between the means of the two halves of a normal, in standard deviations.
_GAP_BETWEEN_HALVES = 1.6
#: At least 1 / `_PARTS_OF_VARIANCE` of the variance of a tier's strengths counts as real, not as
#: estimation noise.
_PARTS_OF_VARIANCE = 10

#: The logistic function of this multiple of x is close to the normal distribution function of x.
_LOGISTIC_SLOPE = 1.7

_NEWTON_STEPS, _NEWTON_DAMPING = 60, 0.8


class Strengths(NamedTuple):
    """Bradley-Terry estimates. They are fixed, and only shape proposals."""

    value: Array
    information: Array  # the inverse of each estimate's variance


class TierProposal(NamedTuple):
    labels: Array
    num_tiers: Array
    log_hastings: Array


def estimate_strengths(games: Games, num_players: int) -> Strengths:
    """Damped steps of Newton's method on each player, under a standard normal prior."""
    columns = games.first, games.second, *games.points
    first, second, wins, losses = lax.optimization_barrier(tuple(map(jnp.asarray, columns)))

    def improve(_: Array, now: Strengths) -> Strengths:
        chance = jax.nn.sigmoid(now.value[first] - now.value[second])
        excess = wins - (wins + losses) * chance
        variance = (wins + losses) * chance * (1 - chance)
        slope = (-now.value).at[first].add(excess).at[second].add(-excess)
        information = jnp.ones(num_players).at[first].add(variance).at[second].add(variance)
        step = (_NEWTON_DAMPING * slope / information).clip(-1, 1)
        return Strengths(now.value + step, information)

    start = Strengths(jnp.zeros(num_players), jnp.ones(num_players))
    return lax.fori_loop(0, _NEWTON_STEPS, improve, start)


def num_kinds(count_may_change: bool) -> int:
    """How many kinds of move are in use, counting from the first."""
    return MERGE + 1 if count_may_change else MERGE_AND_SPLIT + 1


def choose_kind(uniform: Array, num_kinds: int, searching: Array, restarts: Array) -> Array:
    """Each kind is equally likely, except in a search."""
    promising = jnp.array([kind for kind in _PROMISING if kind < num_kinds], jnp.int32)
    for_search = promising[(uniform * promising.size).astype(jnp.int32)]
    for_search = jnp.where(restarts, RESTART, for_search)
    return jnp.where(searching, for_search, (uniform * num_kinds).astype(jnp.int32))


def num_uniforms(num_players: int) -> int:
    """How many uniform numbers a proposal needs: two for tiers, one for a cut, one per player."""
    return 3 + num_players


def propose(
    kind: Array, uniforms: Array, labels: Array, count: Array, strengths: Strengths, central: Array
) -> TierProposal:
    """A move of this kind, from labels with `count` tiers.

    Each kind undoes itself, except that SPLIT and MERGE undo each other and so must be equally
    likely. There are as many tiers to split as there are boundaries to remove afterwards, so the
    choice of a tier cancels from the ratio. A search may ask for a `central` cut, for which the
    ratio does not hold.
    """
    families = [
        lambda: _reorder(kind, uniforms, labels, count),
        lambda: _regroup(kind, uniforms, labels, count, strengths, central),
        lambda: _restart(count, strengths),
    ]
    family = (kind > SHIFT).astype(jnp.int32) + (kind == RESTART)
    proposal = lax.switch(family, families)
    is_possible = (count > 1) | (kind == SPLIT)
    return proposal._replace(log_hastings=jnp.where(is_possible, proposal.log_hastings, -jnp.inf))


def _restart(count: Array, strengths: Strengths) -> TierProposal:
    """Tiers in order of strength, which are of about one size if the strengths look normal.

    From a random start, a tier may empty before the order appears, and then stay empty.
    """
    centred = strengths.value - strengths.value.mean()
    spread = jnp.maximum(centred.std(), jnp.finfo(centred.dtype).eps)
    share_above = jax.nn.sigmoid(-_LOGISTIC_SLOPE * centred / spread)
    return TierProposal(_choose(share_above, count), count, jnp.zeros(()))


def _reorder(kind: Array, uniforms: Array, labels: Array, count: Array) -> TierProposal:
    """Send one tier to another's place. The proposal is symmetric.

    EXCHANGE sends the other tier back. SHIFT moves it, and all tiers between the two, by one place.
    """
    source = _choose(uniforms[0], count)
    destination = (source + 1 + _choose(uniforms[1], count - 1)) % count
    gap_closed = labels - (labels > source)
    shifted = gap_closed + (gap_closed >= destination)
    exchanged = jnp.where(labels == destination, source, labels)
    others = jnp.where(kind == SHIFT, shifted, exchanged)
    return TierProposal(jnp.where(labels == source, destination, others), count, jnp.zeros(()))


def _regroup(
    kind: Array, uniforms: Array, labels: Array, count: Array, strengths: Strengths, central: Array
) -> TierProposal:
    """Merge two adjacent tiers and then split one; a kind may leave out either half.

    The ratio is the probability of the split that would undo the merge, over that of the split that
    is made.
    """
    for_merge, for_split, for_cut = uniforms[:3]
    for_players = uniforms[3:]
    merges, splits = kind != SPLIT, kind != MERGE

    joined = _choose(for_merge, count - 1)  # with the tier below it
    was_lower = labels > joined
    merged = labels - (merges & was_lower)
    in_joined = merged == joined
    log_back = _log_split(in_joined, was_lower, _log_odds_of_lower(in_joined, strengths))

    divided = jnp.where(kind == REDRAW, joined, _choose(for_split, count - merges))
    in_divided = merged == divided
    log_odds = _log_odds_of_lower(in_divided, strengths)
    for_cut = jnp.where(central, _CENTRAL_START + _CENTRAL_SHARE * for_cut, for_cut)
    is_lower = for_players < jax.nn.sigmoid(log_odds[_choose(for_cut, _CUTS.size)])
    log_forth = _log_split(in_divided, is_lower, log_odds)
    moves_down = splits & ((merged > divided) | (in_divided & is_lower))

    log_hastings = jnp.where(merges, log_back, 0.0) - jnp.where(splits, log_forth, 0.0)
    return TierProposal(merged + moves_down, count - merges + splits, log_hastings)


def _log_odds_of_lower(members: Array, strengths: Strengths) -> Array:
    """For each cut and player, the log odds of going down if the tier with this mask splits."""
    count = jnp.maximum(members.sum(), 1)
    centred = strengths.value - jnp.sum(members * strengths.value) / count
    variance = jnp.sum(members * centred**2) / count
    noise = jnp.sum(members / strengths.information) / count
    real_variance = jnp.maximum(variance - noise, variance / _PARTS_OF_VARIANCE)
    gap = _GAP_BETWEEN_HALVES * jnp.sqrt(real_variance)
    cuts = jnp.asarray(_CUTS[:, None], float)
    below_cut = cuts * jnp.sqrt(variance) - centred
    # The log likelihood ratio of two normals that lie `gap` apart, and prior odds for the cut.
    return gap * strengths.information * below_cut + cuts


def _log_split(members: Array, is_lower: Array, log_odds: Array) -> Array:
    """The log probability of one split, averaged over all cuts."""
    by_player = jax.nn.log_sigmoid(jnp.where(is_lower, log_odds, -log_odds))
    by_cut = jnp.where(members, by_player, 0.0).sum(1)
    return jax.nn.logsumexp(by_cut) - np.log(_CUTS.size).item()


def _choose(uniform: Array, count: Array | int) -> Array:
    """A whole number from 0 to `count` - 1."""
    return jnp.minimum(uniform * count, count - 1).astype(jnp.int32)
