"""Updates of one player's tier at a time.

An update first counts the player's results by the opponent's tier, and then scores each tier. So it
costs the player's number of opponents plus the square of the number of tiers.
"""

from functools import reduce
from typing import NamedTuple

import jax
from jax import Array, lax, random
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.loops import fused, put, take
from numpyro_partitions._src.base.target import for_cpu
from numpyro_partitions._src.ranking.games import Games

#: Stands for the log of zero. It is finite, so that an impossible result that occurred 0 times adds
#: 0 and not NaN.
_IMPOSSIBLE = -1e20
#: A row's *group* is 1 if the opponent is the pair's first player, plus 2 if a sweep reaches the
#: opponent before the player.
_GROUPS = 4
#: An accelerator counts this many of a player's rows in one step.
_WINDOW = 128


class GamesByPlayer(NamedTuple):
    """Each pair twice, sorted by player; player i has the rows `starts[i]:starts[i + 1]`.

    Indices are unsigned, which XLA keeps in range with half the work.
    """

    starts: Array
    codes: Array  # the opponent times `_GROUPS`, plus the row's group
    results: Array  # [rows, kinds], of the pair's first player; see `Games.kinds`


def schedule(games: Games, num_players: int) -> GamesByPlayer:
    """Sort the games by player: at once if they are known, and otherwise as part of each draw."""
    are_players_known = isinstance(games.first, np.ndarray) and isinstance(games.second, np.ndarray)
    xp = np if are_players_known else jnp
    players = xp.concatenate([games.first, games.second])
    opponents = xp.concatenate([games.second, games.first])
    order = xp.argsort(players, stable=True)
    starts = xp.searchsorted(players[order], np.arange(num_players + 1))
    groups = np.repeat(np.array([0, 1], np.int32), len(games.first)) + 2 * (opponents < players)
    pairs = order % len(games.first)
    results = (np if games.are_known else jnp).stack(games.kinds, 1)[pairs]
    codes = opponents * _GROUPS + groups
    return GamesByPlayer(
        starts=jnp.asarray(starts.astype(np.uint32)),
        codes=jnp.asarray(codes[order].astype(np.uint32)),
        results=jnp.asarray(results, jnp.int32),
    )


class Totals(NamedTuple):
    """All that the posterior needs to know of the labels."""

    sizes: Array
    counts: Array  # as from `Games.counts`


class Swept(NamedTuple):
    labels: Array
    totals: Totals
    entropy: Array  # an estimate: minus the sum of the labels' log conditional probabilities


class _Progress(NamedTuple):
    labels: Array
    sizes: Array
    results: Array  # [tier, side, opponent's tier, kind], of pairs with both players updated
    surprise: Array


def _pick(
    logits: Array, uniform: Array, old: Array | None = None, overshoots: Array | None = None
) -> tuple[Array, Array]:
    """A draw from these logits, and the log of their total weight.

    If it `overshoots`, lay the weights round a circle, and go to the point opposite a uniform one
    in the arc of `old`. That leaves their law unchanged, and stays at `old` as seldom as can be.
    """
    top = logits.max()
    weights = jnp.exp(logits - top)
    index = jnp.arange(logits.size, dtype=jnp.int32)
    weight_before = jnp.where(index < index[:, None], weights, 0.0).sum(1)
    total = weights.sum()
    if old is not None and overshoots is not None:
        in_old = (take(weight_before, old) + uniform * take(weights, old)) / total
        opposite = jnp.where(in_old < 0.5, in_old + 0.5, in_old - 0.5)
        uniform = jnp.where(overshoots, opposite, uniform)
    is_reached = (weights > 0) & (weight_before <= uniform * total)
    last_reached = jnp.where(is_reached, index, 0).max()
    return last_reached, top + jnp.log(total)


def _step_nearby(logits: Array, old: Array, log_scale: Array, uniforms: Array) -> Array:
    """A Metropolis-Hastings step to another tier, with a normal weight on the distance."""
    index = jnp.arange(logits.size)

    def nearby(tier: Array) -> Array:
        # Relative to the nearest tiers, whose weight must not underflow.
        closeness = -0.5 * ((index - tier) ** 2 - 1) * jnp.exp(-2 * log_scale)
        return jnp.where(index == tier, -jnp.inf, closeness)

    # The weights are symmetric, but their totals differ: the end tiers have fewer neighbours.
    for_proposal, for_test = uniforms
    new, log_total_forth = _pick(nearby(old), for_proposal)
    _, log_total_back = _pick(nearby(new), for_proposal)
    log_ratio = take(logits, new) - take(logits, old) + log_total_forth - log_total_back
    return jnp.where(log_ratio > jnp.log(for_test), new, old)


def _count_results(games: GamesByPlayer, labels: Array, player: Array, num_tiers: int) -> Array:
    """The sums of a player's rows of results, for each group and then each tier of opponent."""
    first_row, end_row = take(games.starts, player), take(games.starts, player + 1)

    def count_pair(row: Array, counts: Array) -> Array:
        code = take(games.codes, row)
        opponent, group = code // _GROUPS, code % _GROUPS
        cell = group * num_tiers + take(labels, opponent).astype(code.dtype)
        return put(counts, cell, take(counts, cell) + take(games.results, row))

    def count_window(window: Array, counts: Array) -> Array:
        rows = first_row + window * _WINDOW + jnp.arange(_WINDOW, dtype=first_row.dtype)
        codes = games.codes.at[rows].get(mode="clip")
        results = games.results.at[rows].get(mode="clip")
        opponents, groups = codes // _GROUPS, codes % _GROUPS
        cells = groups * num_tiers + labels[opponents].astype(codes.dtype)
        is_players = rows < end_row
        return counts.at[cells].add(jnp.where(is_players[:, None], results, 0))

    nothing = jnp.zeros((_GROUPS * num_tiers, games.results.shape[1]), jnp.int32)
    if for_cpu():
        return lax.fori_loop(first_row, end_row, count_pair, nothing)
    num_windows = (end_row - first_row + _WINDOW - 1) // _WINDOW
    return lax.fori_loop(jnp.zeros_like(num_windows), num_windows, count_window, nothing)


@jax.jit
def sweep(
    key: Array,
    labels: Array,
    games: GamesByPlayer,
    weights: Array,
    log_ratios: Array,
    log_scales: Array | None = None,
    overshoots: Array | None = None,
) -> Swept:
    """Update every player: exactly, or with `log_scales` by a proposal to a nearby tier.

    A player's conditional for tier k is proportional to (`weights[k]` + the number of other players
    in tier k), times the chance of the player's results if they were in tier k.

    :param weights: the Dirichlet prior's concentration for each tier; 0 for a tier not in use.
    :param log_ratios: [kind, a, b], the log chance of each kind of result, less any constant.
    :param log_scales: for each player, the log standard deviation of the proposed distance.
    :param overshoots: whether each player changes tier as often as their conditional allows.
    """
    num_kinds, num_tiers, _ = log_ratios.shape
    # Row c + num_tiers * side is for an opponent in tier c, who is the pair's first player if
    # `side` is 1. It has a column for each tier of the player.
    tables = [jnp.maximum(jnp.concatenate([own.T, own]), _IMPOSSIBLE) for own in log_ratios]
    index = jnp.arange(num_tiers)
    uniforms = random.uniform(key, (labels.size, 1 if log_scales is None else 2))

    def update(player: Array, now: _Progress) -> _Progress:
        old = take(now.labels, player)
        counts = _count_results(games, now.labels, player, num_tiers)
        against_later, against_earlier = counts.reshape(2, 2 * num_tiers, num_kinds)
        by_kind = (against_later + against_earlier).astype(float).T[..., None]
        terms = [number * table for number, table in zip(by_kind, tables, strict=True)]

        sizes = now.sizes - (index == old)  # take the player out
        logits = jnp.log(weights + sizes) + jnp.sum(reduce(jnp.add, terms), axis=0)
        new, log_total = _pick(logits, take(uniforms, player)[0], old, overshoots)
        if log_scales is not None:
            new = _step_nearby(logits, old, take(log_scales, player), take(uniforms, player))
        return _Progress(
            labels=put(now.labels, player, new),
            sizes=sizes + (index == new),
            results=put(now.results, new, take(now.results, new) + against_earlier),
            surprise=now.surprise + log_total - take(logits, new),
        )

    no_results = jnp.zeros((num_tiers, 2 * num_tiers, num_kinds), jnp.int32)
    start = _Progress(labels, tally(labels, num_tiers), no_results, jnp.zeros(()))
    end = fused(lambda: lax.fori_loop(0, labels.size, update, start))
    as_first, as_second = jnp.split(end.results, 2, axis=1)
    counts = jnp.moveaxis(as_first + as_second.swapaxes(0, 1), 2, 0).astype(float)
    return Swept(end.labels, Totals(end.sizes, counts), end.surprise)
