"""Ranked tiers with draws and a home advantage, beside Davidson's Bradley-Terry model."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple
import warnings

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from benchmarks import harness
from benchmarks.kernels import ess, time_kernel
from benchmarks.page import Cell, named_table
from models.ranking import model
from numpyro_partitions import infer
from numpyro_partitions.data import Matches
from numpyro_partitions.summary.ranking import result_probabilities

TEAMS, LEAGUES, HELD_OUT_SEASONS = 20, 12, 10
DRAW_WEIGHT, HOME_ADVANTAGE = 0.8, 0.45
PENALTIES, FOLDS = (0.25, 1.0, 4.0, 16.0), 5
METHOD = f"""
A season is {TEAMS * (TEAMS - 1)} games among {TEAMS} teams, which each meet at home and away. Games
follow Davidson's model with a draw weight of {DRAW_WEIGHT} and a home advantage of
{HOME_ADVANTAGE}. The teams' strengths, as log odds, are either three levels 0.8 apart, or are all
different and normal with a standard deviation of 0.65. The first suits tiers, and under the second
the Bradley-Terry model is the true one.

Each row is the mean over {LEAGUES} leagues. Both models are fitted to the first seasons and predict
{HELD_OUT_SEASONS} more. The log loss is for win, draw or loss, and lower is better. Ours is the
default model of `numpyro-partitions rank`, with the number of tiers inferred. The Bradley-Terry
model has the same draws and home advantage, and a ridge penalty that is chosen by {FOLDS}-fold
cross-validation. "No strengths" gives every game the shares of the three results so far. "Covered"
counts the leagues whose 95% interval holds the true draw weight, and the true home advantage.

The second table is for one chain on one core, on one season. Effective draws are the fewest among
the draw weight, the home advantage and the number of tiers. Tenfold compares a draw with one on ten
times the pairs.
"""
STRENGTHS: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "Three levels": lambda rng: 0.8 * rng.integers(3, size=TEAMS),
    "All different": lambda rng: rng.normal(0.0, 0.65, TEAMS),
}


class Season(NamedTuple):
    home: np.ndarray
    away: np.ndarray
    outcome: np.ndarray  # 0, 1 or 2 for a home win, a draw or an away win

    def matches(self) -> Matches:
        result = np.array(list("HDA"))[self.outcome]
        table = {"home": self.home, "away": self.away, "result": result}
        return Matches.from_table(table, players=range(self.home.max() + 1))

    def only(self, kept: np.ndarray) -> "Season":
        return Season(*(column[kept] for column in self))

    def log_loss(self, log_probs: np.ndarray) -> float:
        return -log_probs[np.arange(len(self.outcome)), self.outcome].mean()


def log_chances(parameters: np.ndarray, home: np.ndarray, away: np.ndarray) -> np.ndarray:
    """The parameters are the strengths, the log of the draw weight, and the home advantage."""
    lead = parameters[home] - parameters[away] + parameters[-1]
    return log_softmax(np.stack([lead / 2, 0 * lead + parameters[-2], -lead / 2], 1), axis=1)


def true_parameters(strengths: np.ndarray) -> np.ndarray:
    return np.append(strengths, [np.log(DRAW_WEIGHT), HOME_ADVANTAGE])


def play(rng: np.random.Generator, strengths: np.ndarray, seasons: int) -> Season:
    home, away = np.tile(np.nonzero(~np.eye(len(strengths), dtype=bool)), seasons)
    chances = np.exp(log_chances(true_parameters(strengths), home, away))
    return Season(home, away, rng.multinomial(1, chances).argmax(1))


def fit_with_penalty(games: Season, penalty: float) -> np.ndarray:
    observed = np.eye(3)[games.outcome]

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        log_probs = log_chances(x, games.home, games.away)
        win, draw, lose = (np.exp(log_probs) - observed).T
        pull = (win - lose) / 2
        by_team = np.bincount(games.home, pull, TEAMS) - np.bincount(games.away, pull, TEAMS)
        slope = np.append(by_team + penalty * x[:TEAMS], [draw.sum(), pull.sum()])
        return penalty * x[:TEAMS] @ x[:TEAMS] / 2 - np.sum(observed * log_probs), slope

    return minimize(loss, np.zeros(TEAMS + 2), jac=True, method="L-BFGS-B").x


def bradley_terry(games: Season, rng: np.random.Generator) -> np.ndarray:
    folds = rng.permutation(len(games.home)) % FOLDS

    def loss_in_fold(penalty: float, fold: int) -> float:
        fitted, test = (
            fit_with_penalty(games.only(folds != fold), penalty),
            games.only(folds == fold),
        )
        return test.log_loss(log_chances(fitted, test.home, test.away))

    best = min(
        PENALTIES, key=lambda penalty: sum(map(partial(loss_in_fold, penalty), range(FOLDS)))
    )
    return fit_with_penalty(games, best)


def one_league(kind: str, seasons: int, seed: int) -> dict[str, float]:
    rng = np.random.default_rng(seed)
    strengths = STRENGTHS[kind](rng)
    games, test = play(rng, strengths, seasons), play(rng, strengths, HELD_OUT_SEASONS)
    settings = {"num_warmup": 300, "num_samples": 300, "num_chains": 2, "progress_bar": False}
    draws = infer.sample(model, games.matches(), 10, True, key=seed, **settings).get_samples()
    weight, advantage = draws["draw_weight"], draws["home_advantage"]
    pairs = test.home, test.away
    ours = result_probabilities(draws["tiers"], draws["win_probs"], *pairs, weight, advantage)
    shares = np.bincount(games.outcome) / len(games.outcome)

    def covers(values: np.ndarray, truth: float) -> bool:
        return bool(0.025 < np.mean(values < truth) < 0.975)

    return {
        "ours": test.log_loss(np.log(ours)),
        "peer": test.log_loss(log_chances(bradley_terry(games, rng), *pairs)),
        "none": -np.log(shares[test.outcome]).mean(),
        "truth": test.log_loss(log_chances(true_parameters(strengths), *pairs)),
        "weight": covers(weight, DRAW_WEIGHT),
        "advantage": covers(advantage, HOME_ADVANTAGE),
    }


def prediction_row(kind: str, seasons: int) -> dict[str, Cell]:
    leagues = [one_league(kind, seasons, seed) for seed in range(LEAGUES)]
    found = {name: np.array([league[name] for league in leagues]) for name in leagues[0]}
    gap = found["ours"] - found["peer"]
    return {
        "Strengths": kind,
        "Seasons fitted": seasons,
        "Ours": f"{found['ours'].mean():.4f}",
        "Bradley-Terry": f"{found['peer'].mean():.4f}",
        "Ours less that": f"{gap.mean():+.4f} ± {gap.std(ddof=1) / LEAGUES**0.5:.4f}",
        "No strengths": f"{found['none'].mean():.4f}",
        "The truth": f"{found['truth'].mean():.4f}",
        "Covered": f"{found['weight'].sum()} and {found['advantage'].sum()}",
    }


def cost_row() -> dict[str, Cell]:
    def record(state: object) -> list:
        return [state.z[name] for name in ("draw_weight", "home_advantage", "num_tiers")]

    def timed(teams: int, draws: int) -> tuple:
        rng = np.random.default_rng(0)
        matches = play(rng, 0.8 * rng.integers(3, size=teams), 1).matches()
        return time_kernel(infer.AutoGibbs(model), (matches, 10, True), record, 200, draws)

    run, memory = timed(TEAMS, 2000), harness.peak_megabytes()
    larger = timed(round(TEAMS * 10**0.5), 200)
    return {
        "Model": "One season, up to 10 tiers",
        "A draw, ms": 1000 * run.seconds / 2000,
        "ESS per CPU s": min(map(ess, run.trace)) / run.seconds,
        "Compile, s": run.compile_seconds,
        "Peak MB": memory,
        "Tenfold": (larger.seconds / 200) / (run.seconds / 2000),
    }


def main() -> None:
    harness.use_one_core()
    warnings.filterwarnings("ignore", "Not converged")  # two short chains are enough for a mean
    cost = cost_row()
    rows = [prediction_row(kind, seasons) for kind in STRENGTHS for seasons in (1, 5)]
    title = "Ranked tiers with draws"
    harness.report("draws", title, METHOD, named_table(rows), named_table([cost]))


if __name__ == "__main__":
    main()
