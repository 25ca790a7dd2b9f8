"""Standings, predictions and comparisons from draws of ranked tiers."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar
import warnings

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp, xlog1py, xlogy

from numpyro_partitions._src.base.checks import check_count, check_positive, check_values
from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.ranking.data import Matches
from numpyro_partitions._src.ranking.laws import result_probs

Name = TypeVar("Name", bound=Hashable)

#: `compare` warns if a pair's prediction rests on fewer effective draws than this.
_MIN_ESS = 100


def _as_draws(tiers: ArrayInput, num_tiers: int | None = None) -> tuple[np.ndarray, int]:
    """The labels as [draws, players], and the number of tiers."""
    tiers = np.asarray(tiers)
    if not tiers.ndim or not tiers.size or tiers.dtype.kind not in "iu":
        raise ValueError(
            f"`tiers` must be integer draws [..., players], not {tiers.dtype} {tiers.shape}."
        )
    size = int(tiers.max()) + 1 if num_tiers is None else check_count("num_tiers", num_tiers)
    rule = f"from 0 to {size - 1} (subtract 1 from tiers that start at 1)"
    check_values("tiers", tiers, lambda x: (x >= 0) & (x < size), rule)
    return tiers.reshape(-1, tiers.shape[-1]), size


def _with_matrices(tiers: ArrayInput, win_probs: ArrayInput) -> tuple[np.ndarray, np.ndarray]:
    """The labels as [draws, players], and one win matrix for each draw."""
    matrices = np.asarray(win_probs, float)
    leading = np.asarray(tiers).shape[:-1]
    square = matrices.ndim >= 2 and matrices.shape[-1] == matrices.shape[-2]
    if not square or matrices.shape[:-2] not in ((), leading):
        raise ValueError(
            f"`win_probs` must be one square matrix, or one for each of the {leading} draws of "
            f"`tiers`, but its shape is {matrices.shape}."
        )
    draws, size = _as_draws(tiers, matrices.shape[-1])
    return draws, np.broadcast_to(matrices.reshape(-1, size, size), (len(draws), size, size))


def _as_players(name: str, players: ArrayInput, count: int) -> np.ndarray:
    players = np.asarray(players)
    if players.size and players.dtype.kind not in "iu":
        raise ValueError(f"`{name}` must be players' numbers; `matches.index(names)` gives them.")
    check_values(name, players, lambda x: (x >= 0) & (x < count), f"from 0 to {count - 1}")
    return players.astype(int)


def tier_probabilities(tiers: ArrayInput, num_tiers: int | None = None) -> np.ndarray:
    """The probability of each tier for each player, as [players, tiers].

    >>> tier_probabilities([[0, 1], [0, 0]]).tolist()
    [[1.0, 0.0], [0.5, 0.5]]
    """
    draws, size = _as_draws(tiers, num_tiers)
    return np.stack([np.mean(draws == tier, axis=0) for tier in range(size)], axis=1)


def point_estimate(tiers: ArrayInput) -> np.ndarray:
    """Each player's median tier, which minimises the expected number of tiers by which it errs.

    It keeps the order: a player who is surely no weaker than another is never placed lower.

    >>> point_estimate([[0, 2], [0, 1], [1, 2]]).tolist()
    [0, 2]
    """
    draws, _ = _as_draws(tiers)
    return np.quantile(draws, 0.5, axis=0, method="lower")


def standings(
    tiers: ArrayInput, players: Sequence[object] | None = None, num_tiers: int | None = None
) -> pd.DataFrame:
    """A table of the players, strongest first. Being for readers, it numbers the tiers from 1.

    >>> standings([[1, 0], [1, 0], [0, 0], [1, 0]], ["Ann", "Bo"])
      player  tier  mean_tier  p_tier_1  p_tier_2
    0     Bo     1       1.00      1.00      0.00
    1    Ann     2       1.75      0.25      0.75
    """
    probs = tier_probabilities(tiers, num_tiers)
    if players is not None and len(players) != len(probs):
        raise ValueError(f"There are {len(players)} names for {len(probs)} players.")
    numbers = np.arange(1, probs.shape[1] + 1)
    table = pd.DataFrame(
        {
            "player": np.arange(len(probs)) if players is None else list(players),
            "tier": point_estimate(tiers) + 1,
            "mean_tier": probs @ numbers,
            **{f"p_tier_{number}": probs[:, number - 1] for number in numbers},
        }
    )
    return table.sort_values(["tier", "mean_tier"], ignore_index=True)


def win_probability(
    tiers: ArrayInput, win_probs: ArrayInput, first: ArrayInput, second: ArrayInput
) -> np.ndarray:
    """The posterior probability that `first` wins a new game against `second`; they broadcast.

    Under `BlockDavidson` it is for a game on neutral ground that is not drawn.

    >>> float(win_probability([[0, 1], [0, 0]], [[0.5, 0.75], [0.25, 0.5]], 0, 1))
    0.625
    """
    draws, matrices = _with_matrices(tiers, win_probs)
    first = _as_players("first", first, draws.shape[1])
    second = _as_players("second", second, draws.shape[1])
    chances = (matrix[z[first], z[second]] for z, matrix in zip(draws, matrices, strict=True))
    return np.asarray(sum(chances) / len(draws))


def result_probabilities(
    tiers: ArrayInput,
    win_probs: ArrayInput,
    first: ArrayInput,
    second: ArrayInput,
    draw_weight: ArrayInput = 0.0,
    home_advantage: ArrayInput = 0.0,
    *,
    at_home: ArrayInput = True,
) -> np.ndarray:
    """The posterior probabilities that `first` wins, draws and loses a new game, on a last axis.

    :param draw_weight: that of `BlockDavidson`: one number, or one for each draw of `tiers`.
    :param home_advantage: likewise.
    :param at_home: whether `first` is at home, and not on neutral ground. It broadcasts.

    >>> result_probabilities([[0, 1]], [[0.5, 0.8], [0.2, 0.5]], 0, 1, 2.5).round(2).tolist()
    [0.4, 0.5, 0.1]
    """
    fit = _Fit.of(tiers, win_probs, draw_weight, home_advantage)
    first = _as_players("first", first, fit.tiers.shape[1])
    second = _as_players("second", second, fit.tiers.shape[1])
    return np.asarray(sum(fit.chances(first, second, np.asarray(at_home, bool))) / len(fit.tiers))


class _Fit(NamedTuple):
    """Draws of a model's parameters, all on one first axis."""

    tiers: np.ndarray
    matrices: np.ndarray
    draw_weights: np.ndarray
    home_advantages: np.ndarray

    @classmethod
    def of(
        cls,
        tiers: ArrayInput,
        win_probs: ArrayInput,
        draw_weight: ArrayInput = 0.0,
        home_advantage: ArrayInput = 0.0,
    ) -> "_Fit":
        draws, matrices = _with_matrices(tiers, win_probs)
        check_values("draw_weight", draw_weight, lambda x: x >= 0, "0 or more")
        numbers = []
        for name, values in {"draw_weight": draw_weight, "home_advantage": home_advantage}.items():
            if np.asarray(values).shape not in ((), np.asarray(tiers).shape[:-1]):
                raise ValueError(f"`{name}` must be one number, or one for each draw of `tiers`.")
            numbers.append(np.broadcast_to(np.asarray(values, float).ravel(), len(draws)))
        return cls(draws, matrices, *numbers)

    def chances(
        self, first: np.ndarray, second: np.ndarray, at_home: np.ndarray
    ) -> Iterator[np.ndarray]:
        """At each draw, the probabilities of a win, a draw and a loss, on a last axis."""
        for z, matrix, weight, advantage in zip(*self, strict=True):
            chances = matrix[z[first], z[second]]
            lift = np.exp(advantage * at_home / 2)
            yield np.stack(result_probs(chances, weight, lift), -1)


def new_player(
    tiers: ArrayInput,
    win_probs: ArrayInput,
    opponents: ArrayInput,
    wins: ArrayInput,
    total_count: ArrayInput = 1,
    *,
    concentration: ArrayInput = 1.0,
) -> np.ndarray:
    r"""The probability of each tier for a new player, from their games against known ones.

    .. math:: p(k) \propto E\Big[(n_k + \gamma_k)
        \prod_m P_{k z_m}^{y_m} (1 - P_{k z_m})^{g_m - y_m}\Big]

    Tier k has :math:`n_k` known players and the concentration :math:`\gamma_k`. Opponent m is in
    tier :math:`z_m`, and lost :math:`y_m` of :math:`g_m` games to the new player. The mean is over
    the draws, so up to Monte Carlo error this is what a refit with the new games would give. With a
    point estimate of the tiers and of the matrix, it is eq. 42 of Santi's draft on partially
    ordered Markov models.

    :param wins: the new player's wins against each opponent, out of `total_count`.
    :param concentration: the concentration of the `DirichletLabels` prior.

    >>> new_player([0, 1], [[0.5, 0.75], [0.25, 0.5]], opponents=[1], wins=[1]).round(2).tolist()
    [0.6, 0.4]
    """
    draws, matrices = _with_matrices(tiers, win_probs)
    opponents = np.atleast_1d(_as_players("opponents", opponents, draws.shape[1]))
    won, games = np.asarray(wins), np.asarray(total_count)
    shapes_fit = {won.shape, games.shape} <= {(), opponents.shape}
    if opponents.ndim > 1 or not shapes_fit:
        raise ValueError("`wins` and `total_count` must have one entry for each opponent.")
    won, games = np.broadcast_to(won, opponents.shape), np.broadcast_to(games, opponents.shape)
    check_values("total_count", games, lambda x: (x >= 0) & (x % 1 == 0), "whole and not negative")
    rule = "whole numbers from 0 to `total_count`"
    check_values("wins", won, lambda x: (x >= 0) & (x <= games) & (x % 1 == 0), rule)
    check_positive("concentration", concentration)

    sizes = np.stack([np.sum(draws == tier, axis=1) for tier in range(matrices.shape[-1])], axis=1)
    weights = sizes + np.asarray(concentration)
    # The axes are the draw, the new player's tier and the opponent.
    chances = np.take_along_axis(matrices, draws[:, None, opponents], axis=2)
    scores = np.log(weights / weights.sum(1, keepdims=True))
    scores += (xlogy(won, chances) + xlog1py(games - won, -chances)).sum(2)
    return np.exp(logsumexp(scores, axis=0) - logsumexp(scores))


class _LeftOut(NamedTuple):
    log_probs: np.ndarray  # of each pair's results, given all other pairs'
    min_ess: float  # the smallest effective sample size over the pairs


def _leave_one_out(matches: Matches, results: np.ndarray, fit: _Fit) -> _LeftOut:
    """Predict each pair's results from all other pairs', by importance sampling.

    Weighting each draw by 1 / p(pair | draw) takes the pair out of the posterior, and then p(pair |
    rest) = 1 / E[weight].
    """
    num_draws, num_players = fit.tiers.shape
    if num_players != matches.num_players:
        raise ValueError(f"The draws have {num_players} players, not {matches.num_players}.")
    log_sum = log_sum_of_squares = np.full(len(results), -np.inf)
    for chances in fit.chances(matches.first, matches.second, matches.at_home):
        log_weights = -xlogy(results, chances).sum(1)
        log_sum = np.logaddexp(log_sum, log_weights)
        log_sum_of_squares = np.logaddexp(log_sum_of_squares, 2 * log_weights)
    log_orders = gammaln(results.sum(1) + 1) - gammaln(results + 1).sum(1)
    ess = np.exp(2 * log_sum - log_sum_of_squares)
    return _LeftOut(log_orders + np.log(num_draws) - log_sum, float(ess.min()))


def compare(matches: Matches, fits: Mapping[Name, tuple[ArrayInput, ...]]) -> pd.DataFrame:
    """Rank fits by how well they predict each pair's games from all others, best first.

    This is leave-one-out cross-validation by plain importance sampling. The weights come in lumps,
    one for each pair of tiers, which the Pareto smoothing of `arviz.loo` fits badly. They are
    bounded if the prior has a `beta_max`.

    The columns are named as in ArviZ. `elpd` is the sum of the log predictive probabilities, and
    `elpd_diff` its shortfall from the best fit; `se` and `dse` are their standard errors. `min_ess`
    is the effective number of draws for the worst pair.

    :param fits: for each name, the draws of the tiers and of the win matrix, under any prior.
        Those of `draw_weight` and `home_advantage` may follow. Unless every fit allows drawn games,
        only the games that had a winner are predicted.

    >>> matches = Matches.from_table({"winner": ["a", "a"], "loser": ["b", "c"]})
    >>> compare(matches, {"one tier": ([[0, 0, 0]] * 200, [[0.5]])}).round(2)
              elpd   se  elpd_diff  dse  min_ess
    one tier -1.39  0.0        0.0  0.0    200.0
    """
    if not fits:
        raise ValueError("`fits` must name one or more pairs of draws, `(tiers, win_probs)`.")
    checked = {name: _Fit.of(*fit) for name, fit in fits.items()}
    games = np.array(matches.results)
    if not all(fit.draw_weights.all() for fit in checked.values()):
        games[:, 1] = 0
        checked = {x: fit._replace(draw_weights=0 * fit.draw_weights) for x, fit in checked.items()}
    results = {name: _leave_one_out(matches, games, fit) for name, fit in checked.items()}
    best = max((result.log_probs for result in results.values()), key=np.sum)
    root = np.sqrt(best.size)  # turns a standard deviation over pairs into the error of their sum
    rows = []
    for name, (log_probs, ess) in results.items():
        gap = best - log_probs
        rows.append([log_probs.sum(), root * log_probs.std(), gap.sum(), root * gap.std(), ess])
        if ess < _MIN_ESS:
            warnings.warn(
                f"The estimate for {name!r} is unreliable: one pair rests on {ess:.0f} effective "
                "draws. Take more draws, or if pairs have very many games, hold games out instead.",
                stacklevel=2,
            )
    table = pd.DataFrame(rows, list(results), ["elpd", "se", "elpd_diff", "dse", "min_ess"])
    return table.sort_values("elpd", ascending=False)
