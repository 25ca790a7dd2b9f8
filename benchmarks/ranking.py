"""Ranked tiers: the sweep, convergence, prediction and scale."""

from functools import partial
import json
from pathlib import Path
import re
import tempfile

import jax
from jax import lax, random
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from benchmarks import harness
from benchmarks.page import Row, figures
from models.ranking import model
from numpyro_partitions._src.ranking.sweep import Games, schedule, sweep
from numpyro_partitions.data import Matches, read_table
from numpyro_partitions.infer import AutoGibbs
from numpyro_partitions.summary.ranking import win_probability

METHOD = """
Times are CPU seconds. A sweep updates every label once, on one core. The author's figure is for a
whole iteration in R 4.2, so the row to compare it with is our whole iteration: a sweep, and the
moves of the matrix, its hyperparameters and whole tiers.

The fits are whole runs of `models/ranking.py`, with imports and compilation: 4 chains of 1,000
warm-up steps and 1,000 draws, or 200 of each for 10,000 players. R-hat and ESS are those of the
worst entry of the win matrix. "Gap" is the most by which two chains differ on a player's mean tier.
The run on 10,000 players is there to measure memory, and is too short to converge.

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


def time_sweep(title: str, m: Matches, repeats: int) -> Row:
    games = schedule(Games(m.first, m.second, m.wins, m.total_count - m.wins), m.num_players)
    matrix = jnp.asarray(0.5 + 0.08 * (np.arange(5) - np.arange(5)[:, None]))

    @jax.jit
    def run(labels: jax.Array, games: Games, matrix: jax.Array) -> tuple:
        keys = random.split(random.key(0, impl="philox4x32"), repeats)

        def step(labels: jax.Array, key: jax.Array) -> tuple:
            swept = sweep(key, labels, games, jnp.ones(5), matrix)
            return swept.labels, (swept.totals, swept.entropy)

        return lax.scan(step, labels, keys)

    timing = harness.measure(lambda: run(np.zeros(m.num_players, np.int32), games, matrix))
    milliseconds = 1000 * timing.seconds / repeats
    return Row(f"{title}: label sweep", milliseconds, "ms", compile_seconds=timing.compile_seconds)


def time_iteration(title: str, m: Matches, recorded: float) -> Row:
    kernel, arguments = AutoGibbs(model), ((m, 5, False), {})
    state = kernel.init(random.key(0), 0, None, *arguments)
    run = jax.jit(partial(lax.fori_loop, 0, 250, lambda _, s: kernel.sample(s, *arguments)))
    seconds, compiling, last = harness.measure(lambda: run(state))
    ours, peer = 1000 * seconds / int(last.block_states[0].turn), 1000 * recorded
    title = f"{title}: whole iteration"
    return Row(title, ours, "ms", peer, "the author's R", True, compile_seconds=compiling)


def fit(title: str, *arguments: str | Path) -> list[Row]:
    run = harness.run_python("models/ranking.py", *arguments)
    r_hat, ess = re.findall(r"R-hat (\S+), smallest ESS (\S+)\.", run.output)[0]
    gap = re.findall(r"by at most (\S+)\.", run.output)[0]
    return [
        Row(f"{title}: time", run.cpu_seconds, "s", peak_megabytes=run.peak_megabytes),
        Row(f"{title}: R-hat", r_hat),
        Row(f"{title}: ESS", float(ess)),
        Row(f"{title}: gap", gap),
        Row(f"{title}: effective draws", float(ess) / run.cpu_seconds, "per s"),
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


def large() -> list[Row]:
    title, (table, truth) = "10,000 players, 500,000 games", league(10_000, 500_000)
    rows = [time_sweep(title, Matches.from_table(table), 20)]
    with tempfile.TemporaryDirectory() as scratch:
        table.to_csv(f"{scratch}/games.csv", index=False)
        options = "--tiers=5", "--samples=200", f"--out={scratch}/tiers.csv"
        rows += fit(title, f"{scratch}/games.csv", *options)
        found = read_table(f"{scratch}/tiers.csv")
    given = found.filter(like="p_tier").to_numpy(float)
    right = given.argmax(1) == truth[found["player"].to_numpy(int)]
    rows.append(Row(f"{title}: mean probability of the likeliest tier", given.max(1).mean()))
    rows.append(Row(f"{title}: share of players for whom it is right", right.mean()))
    return rows


def main() -> None:
    harness.use_one_core()
    folder = harness.reference("ranking")
    timing = json.loads((folder / "expected.json").read_text())["timing"]["pomm_author"]
    simulated, arena = folder / "simulated_n100_k5.csv", folder / "chatbot_arena_2024.csv"
    title, matches = "100 players, 4,000 games", Matches.from_table(simulated)
    rows = [
        time_sweep(title, matches, 2000),
        time_iteration(title, matches, timing["cpu_seconds_per_sweep"]),
        *fit(title, simulated, "--tiers=5"),
        *held_out(folder),
        *fit("Chatbot Arena, 1.09 million votes, 5 tiers", arena, "--tiers=5"),
        *fit("Chatbot Arena, K inferred up to 10", arena),
        *large(),
    ]
    larger = time_sweep("", Matches.from_table(league(1000, 40_000)[0]), 200)
    rows[0].tenfold = larger.ours / rows[0].ours
    harness.report("ranking", "Ranked tiers", METHOD, figures(rows))


if __name__ == "__main__":
    main()
