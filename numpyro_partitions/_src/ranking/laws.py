"""How the win matrix gives the chance of each kind of result: with draws, or without.

`counts[kind, a, b]` are the results between tiers a and b; see `Games.counts`. Log likelihoods are
taken relative to a *baseline* in which tiers do not matter. They are then far smaller, and so more
precise.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
from jax import Array
import jax.numpy as jnp
from jax.scipy.special import xlog1py, xlogy
from jax.typing import ArrayLike

from numpyro_partitions._src.base.types import NumpyOrJax
from numpyro_partitions._src.ranking.games import Games

#: `Davidson.evidence` fits a binomial at a first guess, and then again at that one's mode.
_FITS = 2


class Evidence(NamedTuple):
    """What the games say of the matrix, given the tiers and the law."""

    #: [a, b]: wins of tier a over tier b, whose binomial likelihood is close to the true one.
    beats: Array
    #: From a matrix, the true log likelihood of each entry above the diagonal.
    of_entries: Callable[[Array], Array]
    #: The log likelihood of the games within tiers, for a diagonal of 1/2.
    of_diagonal: ArrayLike

    @classmethod
    def of_wins(cls, beats: Array) -> Self:
        return cls(beats, lambda matrix: log_ratio_to_coin(beats, beats.T, matrix), 0.0)


def log_ratio_to_coin(wins: Array, losses: Array, probs: Array) -> Array:
    """The log likelihood less that of fair coins."""
    lead = 2 * probs - 1
    # A result that never occurred is masked, so that it adds nothing even if it is impossible.
    from_wins = xlog1py(wins, jnp.where(wins > 0, lead, 0.0))
    from_losses = xlog1py(losses, jnp.where(losses > 0, -lead, 0.0))
    return from_wins + from_losses


def result_probs(chances: NumpyOrJax, weight: ArrayLike, lift: ArrayLike) -> list[NumpyOrJax]:
    """The probabilities of a win, a draw and a loss. `lift` is exp(home advantage / 2)."""
    weights = [chances * lift, weight * (chances * (1 - chances)) ** 0.5, (1 - chances) / lift]
    total = weights[0] + weights[1] + weights[2]
    return [own / total for own in weights]


class Binomial(NamedTuple):
    """Every game has a winner. The baseline is a fair coin."""

    def log_ratios(self, matrix: Array) -> Array:
        """[kind, a, b]: the log chance of a result, less that under the baseline."""
        lead = 2 * matrix - 1
        return jnp.stack([jnp.log1p(lead), jnp.log1p(-lead)])

    def log_likelihoods(self, counts: Array, matrix: Array) -> Array:
        """[a, b]: of the games with a first player from tier a and a second from tier b."""
        return log_ratio_to_coin(counts[0], counts[1], matrix)

    def evidence(self, counts: Array) -> Evidence:
        return Evidence.of_wins(counts[0] + counts[1].T)


class Davidson(NamedTuple):
    """Games may be drawn, and a side may be at home. Its methods are those of `Binomial`."""

    draw_weight: Array
    advantages: Array  # on each ground
    baseline: Array  # for each kind of result, about its share of all games on its ground

    @classmethod
    def of(cls, games: Games, draw_weight: Array, home_advantage: Array) -> Self:
        totals = 1.0 + jnp.stack([jnp.sum(own) for own in games.kinds]).reshape(-1, 3)
        advantages = home_advantage * jnp.arange(len(totals))
        return cls(draw_weight, advantages, (totals / totals.sum(1, keepdims=True)).ravel())

    def _probs(self, matrix: Array) -> Array:
        """[ground, result, a, b]"""
        lifts = jnp.exp(self.advantages / 2)[:, None, None]
        return jnp.stack(result_probs(matrix, self.draw_weight, lifts), 1)

    def _ratios(self, matrix: Array) -> Array:
        return self._probs(matrix).reshape(-1, *matrix.shape) / self.baseline[:, None, None]

    def log_ratios(self, matrix: Array) -> Array:
        return jnp.log(self._ratios(matrix))

    def log_likelihoods(self, counts: Array, matrix: Array) -> Array:
        return xlogy(counts, jnp.where(counts > 0, self._ratios(matrix), 1.0)).sum(0)

    def evidence(self, counts: Array) -> Evidence:
        def of_entries(matrix: Array) -> Array:
            by_cell = self.log_likelihoods(counts, matrix)
            return by_cell + by_cell.T

        level = jnp.full(counts.shape[1:], 0.5)
        of_diagonal = jnp.trace(self.log_likelihoods(counts, level))
        return Evidence(self._like_wins(counts), of_entries, of_diagonal)

    def _like_wins(self, counts: Array) -> Array:
        """Wins whose binomial has the slope and the curvature of this law, in the log odds."""
        by_ground = counts.reshape(-1, 3, *counts.shape[1:])
        wins, _, losses = jnp.unstack(by_ground, axis=1)
        games = by_ground.sum(1)

        def fit(_: Array, beats: Array) -> Array:
            chances = (beats + 0.5) / (beats + beats.T + 1)
            win, _, loss = jnp.unstack(self._probs(chances), axis=1)
            slope = (wins - losses - games * (win - loss)).sum(0) / 2
            curvature = (games * (win + loss - (win - loss) ** 2)).sum(0) / 4
            # A tier's games as the second side count too.
            slope, curvature = slope - slope.T, curvature + curvature.T
            return jnp.maximum(curvature / (1 - chances) + slope, 0.0)

        return jax.lax.fori_loop(0, _FITS, fit, wins.sum(0) + losses.sum(0).T)


Law = Binomial | Davidson
