"""Ranked tiers: the sweep, convergence, prediction and scale."""

from functools import partial
import json
from pathlib import Path
import re
import tempfile
from typing import NamedTuple

import jax
from jax import lax, random
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from benchmarks import harness
from benchmarks.kernels import time_kernel
from benchmarks.page import Row, figures
from models.ranking import model
from numpyro_partitions._src.ranking.games import Games
from numpyro_partitions._src.ranking.laws import Binomial
from numpyro_partitions._src.ranking.sweep import schedule, sweep
from numpyro_partitions.data import Matches, read_table
from numpyro_partitions.infer import AutoGibbs, LabelGibbs
from numpyro_partitions.summary.ranking import win_probability

LARGE_LEAGUE = 10_000, 500_000  # players and games
LARGE_SAMPLES = 400
METHOD = f"""
Times are CPU seconds. A sweep updates every label once, on one core. The author's figure is for a
whole iteration in R 4.2, so the row to compare it with is our whole iteration: a sweep, and the
moves of the matrix, its hyperparameters and whole tiers.

The fits are whole runs of `models/ranking.py`, with imports and compilation: 4 chains of 1,000
warm-up steps and 1,000 draws, or {LARGE_SAMPLES} of each for 10,000 players. R-hat and ESS are
those of the worst entry of the win matrix. "Gap" is the most by which two chains differ on a
player's mean tier.

A fit's time includes compilation; the column gives that of one chain, measured apart. Tenfold
compares a few sweeps or draws with those on ten times the players and the games.

The held-out log loss is the mean over the 1,719 matches of ATP 2017, each predicted from the other
four of five folds, with the script's default priors. Bradley-Terry's ridge penalty of 2 was the
best of five on these same folds.
"""


def league(num_players: int, num_games: int) -> tuple[pd.DataFrame, np.ndarray]:
    rng = np.random.default_rng(0)
    tiers = rng.integers(5, size=num_players)
    first = rng.integers(num_players, size=num_games)
    second = (first + rng.integers(1, num_players, size=num_games)) % num_players
    won = rng.random(num_games) < 0.5 + 0.08 * (tiers[second] - tiers[first])
    winner, loser = np.where(won, [first, second], [second, first])
    return pd.DataFrame({"winner": winner, "loser": loser}), tiers


def ten_times(m: Matches) -> Matches:
    """Ten copies of the players and their games. A pair's second player is from any copy."""
    copies = np.repeat(np.arange(10), len(m.first))
    other_copies = (copies + np.tile(np.arange(len(m.first)), 10)) % 10
    first = np.tile(m.first, 10) + m.num_players * copies
    second = np.tile(m.second, 10) + m.num_players * other_copies
    players = pd.RangeIndex(10 * m.num_players)
    return Matches(players, first, second, np.tile(m.wins, 10), np.tile(m.total_count, 10))


def time_sweeps(m: Matches, repeats: int) -> harness.Timing:
    games = schedule(Games(m.first, m.second, m.wins, m.total_count - m.wins), m.num_players)
    matrix = jnp.asarray(0.5 + 0.08 * (np.arange(5) - np.arange(5)[:, None]))

    @jax.jit
    def run(labels: jax.Array, games: Games, matrix: jax.Array) -> tuple:
        keys = random.split(random.key(0, impl="philox4x32"), repeats)

        def step(labels: jax.Array, key: jax.Array) -> tuple:
            swept = sweep(key, labels, games, jnp.ones(5), Binomial().log_ratios(matrix))
            return swept.labels, (swept.totals, swept.entropy)

        return lax.scan(step, labels, keys)

    timing = harness.measure(lambda: run(np.zeros(m.num_players, np.int32), games, matrix))
    return timing._replace(seconds=timing.seconds / repeats)


def sweep_row(title: str, m: Matches, repeats: int) -> Row:
    timing = time_sweeps(m, repeats)
    return Row(
        f"{title}: label sweep",
        1000 * timing.seconds,
        "ms",
        compile_seconds=timing.compile_seconds,
        peak_megabytes=harness.peak_megabytes(),
        tenfold=time_sweeps(ten_times(m), repeats // 10).seconds / timing.seconds,
    )


def time_draws(kernel: AutoGibbs | LabelGibbs, args: tuple, draws: int) -> tuple[float, float]:
    """The seconds of one draw, and those of compilation."""
    timed = time_kernel(kernel, args, lambda state: state.z["alpha"], draws, draws)
    return timed.seconds / draws, timed.compile_seconds


def iteration_row(title: str, m: Matches, recorded: float) -> Row:
    def time_iteration(m: Matches) -> tuple[float, float]:
        return time_draws(LabelGibbs(model, num_sweeps=1), (m, 5, False), 1000)

    seconds, compiling = time_iteration(m)
    row = Row(f"{title}: whole iteration", 1000 * seconds, "ms", 1000 * recorded, "the author's R")
    row.recorded, row.compile_seconds, row.peak_megabytes = (
        True,
        compiling,
        harness.peak_megabytes(),
    )
    row.tenfold = time_iteration(ten_times(m))[0] / seconds
    return row


class Fit(NamedTuple):
    title: str
    file: str | Path
    tiers: int | None  # None to infer their number, up to the script's limit of 10
    few_draws: int  # for the figures that are measured apart from the script
    options: tuple[str, ...] = ()

    def run_script(self) -> harness.Run:
        tiers = [f"--tiers={self.tiers}"] if self.tiers else []
        return harness.run_python("models/ranking.py", self.file, *tiers, *self.options)

    def rows(self, run: harness.Run) -> list[Row]:
        r_hat, ess = re.findall(r"R-hat (\S+), smallest ESS (\S+)\.", run.output)[0]
        gap = re.findall(r"by at most (\S+)\.", run.output)[0]
        matches, setting = Matches.from_table(self.file), (self.tiers or 10, self.tiers is None)
        seconds, compiling = time_draws(AutoGibbs(model), (matches, *setting), self.few_draws)
        larger, _ = time_draws(AutoGibbs(model), (ten_times(matches), *setting), self.few_draws)
        with_costs = partial(
            Row,
            compile_seconds=compiling,
            peak_megabytes=run.peak_megabytes,
            tenfold=larger / seconds,
        )
        return [
            with_costs(f"{self.title}: time", run.cpu_seconds, "s"),
            Row(f"{self.title}: R-hat", r_hat),
            Row(f"{self.title}: ESS", float(ess)),
            Row(f"{self.title}: gap", gap),
            with_costs(f"{self.title}: effective draws", float(ess) / run.cpu_seconds, "per s"),
        ]


def bradley_terry(winner: np.ndarray, loser: np.ndarray, size: int) -> np.ndarray:
    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        lead = x[winner] - x[loser]
        pull = np.bincount(winner, expit(-lead), size) - np.bincount(loser, expit(-lead), size)
        return x @ x - log_expit(lead).sum(), 2 * x - pull

    return minimize(loss, np.zeros(size), jac=True, method="L-BFGS-B").x


def held_out(folder: Path) -> list[Row]:
    table = read_table(folder / "atp_2017_folds.csv")
    whole = Matches.from_table(table)
    winner, loser = whole.index(table["winner"]), whole.index(table["loser"])
    tests = [table["fold"].to_numpy() == fold for fold in range(5)]
    # One row for each match, with no games in those held out, lets the folds share a compilation.
    kept = 1 - np.array(tests, np.int32)
    peer = 0.0
    for test in tests:
        x = bradley_terry(winner[~test], loser[~test], whole.num_players)
        peer -= log_expit(x[winner[test]] - x[loser[test]]).sum() / len(table)

    def log_loss(size: int, infer_count: bool) -> float:
        def sample(games: jax.Array) -> dict[str, jax.Array]:
            mcmc = MCMC(AutoGibbs(model), num_warmup=500, num_samples=1500, progress_bar=False)
            matches = Matches(whole.players, winner, loser, games, games)
            mcmc.run(random.key(0), matches, size, infer_count)
            return mcmc.get_samples()

        draws = jax.device_get(lax.map(sample, kept))
        folds = zip(draws["tiers"], draws["win_probs"], tests, strict=True)
        chances = [win_probability(z, p, winner[test], loser[test]) for z, p, test in folds]
        return -np.log(np.concatenate(chances)).mean()

    return [
        Row(
            f"ATP 2017, {name}: held-out log loss",
            f"{log_loss(*case):.4f}",
            "",
            peer,
            "Bradley-Terry",
        )
        for name, case in {"5 tiers": (5, False), "K inferred": (10, True)}.items()
    ]


def accuracy(title: str, found: pd.DataFrame, truth: np.ndarray) -> list[Row]:
    given = found.filter(like="p_tier").to_numpy(float)
    right = given.argmax(1) == truth[found["player"].to_numpy(int)]
    return [
        Row(f"{title}: mean probability of the likeliest tier", given.max(1).mean()),
        Row(f"{title}: share of players for whom it is right", right.mean()),
    ]


def all_rows(folder: Path, scratch: Path) -> list[Row]:
    timing = json.loads((folder / "expected.json").read_text())["timing"]["pomm_author"]
    arena, games, out = (
        folder / "chatbot_arena_2024.csv",
        scratch / "games.csv",
        scratch / "out.csv",
    )
    table, truth = league(*LARGE_LEAGUE)
    table.to_csv(games, index=False)
    large_title = "{:,} players, {:,} games".format(*LARGE_LEAGUE)
    small = Fit("100 players, 4,000 games", folder / "simulated_n100_k5.csv", 5, 200)
    given = Fit("Chatbot Arena, 1.09 million votes, 5 tiers", arena, 5, 200)
    inferred = Fit("Chatbot Arena, K inferred up to 10", arena, None, 200)
    large = Fit(large_title, games, 5, 4, (f"--samples={LARGE_SAMPLES}", f"--out={out}"))
    # A new process starts with its parent's peak of memory, so the scripts run first.
    runs = {fit: fit.run_script() for fit in (small, given, inferred, large)}

    matches = Matches.from_table(small.file)
    return [
        sweep_row(small.title, matches, 2000),
        iteration_row(small.title, matches, timing["cpu_seconds_per_sweep"]),
        *small.rows(runs[small]),
        *held_out(folder),
        *given.rows(runs[given]),
        *inferred.rows(runs[inferred]),
        sweep_row(large.title, Matches.from_table(table), 20),
        *large.rows(runs[large]),
        *accuracy(large.title, read_table(out), truth),
    ]


def main() -> None:
    harness.use_one_core()
    with tempfile.TemporaryDirectory() as scratch:
        rows = all_rows(harness.reference("ranking"), Path(scratch))
    harness.report("ranking", "Ranked tiers", METHOD, figures(rows))


if __name__ == "__main__":
    main()
