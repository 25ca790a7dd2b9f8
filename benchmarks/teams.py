"""ERPMs on the hackathon data: moves, maximum likelihood and the posterior."""

from collections.abc import Callable
import json
import re
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import init_to_value
import pandas as pd

from benchmarks import harness, release
from benchmarks.page import Row, figures
from benchmarks.sampler_cost import cost
from models.team_formation import model
from numpyro_partitions._src.kernels.moves import general
from numpyro_partitions._src.teams.chain import run_chain
from numpyro_partitions._src.teams.command.event import PRIOR_SD
from numpyro_partitions.data import read_table
from numpyro_partitions.distributions import ERPM
from numpyro_partitions.infer import AutoGibbs, fit_erpm
from numpyro_partitions.terms import group

METHOD = """
The data are a generated hackathon: 60 people in 14 teams of 2 to 5, with 22 acquaintance ties. The
seven terms are `num_groups`, `sizes_squared`, `tie`, `diff` of age and three `same`. The 600 people
are ten copies of them. Times are CPU seconds, on one core except for the script.

A move is one proposal of the default mixture at the reference MLE, accepted or not; this includes
proposals that break the size limits, which cost little. The baseline is this package's general
move, which recomputes every statistic. The fit's time includes compilation and the log-likelihood.
The reference MLE comes from a separate long simulation.

The posterior is `models/team_formation.py` with its defaults: 4 chains of 200 warm-up steps and
1,500 draws. Its time is that of the whole script, with imports, compilation, the MLE and checks.
The baseline is the released script on the released package. "Compile" is that of one chain, and
"Tenfold" is for a draw early in warm-up; the default inner chain of 600 people is 100 times as
long. The memory of the moves and of the fit is the peak of the process so far, with imports.

The R figures are for ERPM 0.2.0.9000 on one thread of a busy machine. Its fit was sized to about
four minutes, and had not converged by then.
"""
R = {"peer_name": "ERPM", "recorded": True}


def hackathon(copies: int = 1) -> tuple[np.ndarray, list[group.Term]]:
    folder = harness.reference("erpm")
    people, pairs = (read_table(folder / f"hackathon_{part}.csv") for part in ("nodes", "ties"))
    ties = np.zeros((60, 60))
    ties[pairs.i - 1, pairs.j - 1] = ties[pairs.j - 1, pairs.i - 1] = 1
    people = pd.concat([people.assign(team=people.team + 100 * c) for c in range(copies)])
    terms = [group.num_groups(), group.sizes_squared(), group.tie(np.kron(np.eye(copies), ties))]
    terms += [
        group.diff(people.age),
        *(group.same(people[c]) for c in ("language", "level", "major")),
    ]
    return pd.factorize(people.team)[0], terms


def rate(run: Callable, steps: int, *arguments: object) -> tuple[float, float]:
    """Moves per second, and the seconds of compilation."""
    compiled = jax.jit(run)
    timing = harness.measure(lambda: compiled(jax.random.key(0), *arguments))
    return steps / timing.seconds, timing.compile_seconds


def moves(recorded: dict) -> list[Row]:
    coef, steps = jnp.array(recorded["reference_mle"]["coef"]), 2_000_000

    def chain(copies: int) -> tuple[float, float]:
        labels, terms = hackathon(copies)
        design = ERPM(len(labels), terms, coef, 2, 5).design
        return rate(lambda key, c, z: run_chain(design, c, key, z, steps), steps, coef, labels)

    small, compile_small = chain(1)
    memory_small = harness.peak_megabytes()
    large, compile_large = chain(10)
    memory_large = harness.peak_megabytes()
    largest, _ = chain(100)
    labels, terms = hackathon()
    weight = ERPM(60, terms, coef, 2, 5).log_weight
    baseline, _ = rate(
        lambda key, z: general.metropolis(key, z, weight, None, {general.reallocate: 10_000}),
        10_000,
        labels.astype(np.int32),
    )
    peer = recorded["estimate_ERPM"]["steps_per_cpu_second"]
    speed = {"unit": "per s", "higher_is_better": True}
    of_60 = {"compile_seconds": compile_small, "peak_megabytes": memory_small}
    of_60["tenfold"] = small / large
    of_600 = {"compile_seconds": compile_large, "peak_megabytes": memory_large}
    of_600["tenfold"] = large / largest
    return [
        Row("Moves, 60 people", small, peer=peer, **R, **speed, **of_60),
        Row("Moves, 60 people", small, peer=baseline, peer_name="general move", **speed, **of_60),
        Row("Moves, 600 people", large, **speed, **of_600),
    ]


def fit(recorded: dict) -> list[Row]:
    wanted, peer = recorded["reference_mle"], recorded["estimate_ERPM"]
    seconds, found = harness.cpu_time(lambda: fit_erpm(*hackathon(), 2, 5))
    memory = harness.peak_megabytes()

    def distance(coef: list[float]) -> float:
        return np.max(np.abs(np.subtract(coef, wanted["coef"])) / wanted["se"])

    ratio = found.diagnostics["convergence_ratios"].abs().max()
    peer_ratio = np.abs(peer["convergence_ratios_reported"]).max()
    ours, reference = f"{found.log_likelihood:.2f}", f"{wanted['loglik']:.2f}"
    return [
        Row("Fit: time", seconds, "s", peer["cpu_seconds"], peak_megabytes=memory, **R),
        Row(
            "Fit: largest distance from the reference, in SE",
            distance(found.coef),
            "",
            distance(peer["coef"]),
            **R,
        ),
        Row("Fit: largest convergence ratio", ratio, "", peer_ratio, **R),
        Row("Fit: log-likelihood", ours, "", reference, "a long simulation", recorded=True),
        Row("Fit: its Monte Carlo standard error", f"{found.log_likelihood_se:.2f}"),
    ]


def exact() -> list[Row]:
    ages = np.random.default_rng(0).integers(18, 40, 16)
    cases = {
        "size terms, 1,000 people": (1000, group.sum_log_factorials(), None),
        "16 people, sizes 1 to 5": (16, group.diff(ages), 5),
        "16 people, any sizes": (16, group.diff(ages), None),
    }

    def row(title: str, n: int, term: group.Term, most: int | None) -> Row:
        def total(coef: jax.Array) -> jax.Array:
            return ERPM(n, [group.num_groups(), term], coef, 1, most).log_normalizer()

        both = jax.jit(jax.value_and_grad(total))
        timing = harness.measure(lambda: both(jnp.array([0.1, 0.1])))
        title = f"Exact normaliser and gradient: {title}"
        return Row(title, 1e3 * timing.seconds, "ms", compile_seconds=timing.compile_seconds)

    return [row(title, *case) for title, case in cases.items()]


def recorded_figures() -> dict:
    return json.loads((harness.reference("erpm") / "expected.json").read_text())["hackathon"]


def print_costs() -> None:
    """The exchange algorithm's seconds of compilation, and its cost on ten times the people."""
    harness.use_one_core()
    coef = np.array(recorded_figures()["reference_mle"]["coef"])

    def of(copies: int, num_draws: int) -> tuple[float, float]:
        kernel = AutoGibbs(model, init_strategy=init_to_value(values={"coef": coef}))
        labels, terms = hackathon(copies)
        return cost(kernel, ([labels], [terms], np.full(coef.size, PRIOR_SD), (2, 5)), num_draws)

    (compile_seconds, small), (_, large) = of(1, 20), of(10, 1)
    print(compile_seconds, large / small)


class Posterior(NamedTuple):
    """What a run of the script says."""

    seconds: float
    effective: float
    r_hat: str
    autocorrelation: str

    @classmethod
    def of(cls, run: harness.Run) -> "Posterior":
        table = run.output.split("n_eff")[1].split("After")[0].strip().splitlines()[1:]
        effective, r_hat = np.array([line.split()[-2:] for line in table], float).T
        memory = re.findall(r"largest autocorrelation is (\S+)", run.output)[0]
        return cls(run.cpu_seconds, effective.min(), f"{r_hat.max():.2f}", memory)


def posterior(*options: str) -> list[Row]:
    people, ties = (harness.reference("erpm") / f"hackathon_{x}.csv" for x in ("nodes", "ties"))
    arguments = "models.team_formation", people, "--ties", ties, *options
    run = harness.run_python("-m", *arguments)
    ours, old = Posterior.of(run), Posterior.of(release.run_module(*arguments))
    costs = harness.run_python("-m", "benchmarks.teams", "costs").output
    compile_seconds, tenfold = map(float, costs.split())

    def row(title: str, ours: float | str, old: float | str, unit: str = "", **more: object) -> Row:
        return Row(f"Posterior: {title}", ours, unit, old, release.NAME, **more)

    of_sampler = {"compile_seconds": compile_seconds, "tenfold": tenfold}
    of_sampler["peak_megabytes"] = run.peak_megabytes
    rates = ours.effective / ours.seconds, old.effective / old.seconds
    return [
        row("effective draws", *rates, "per s", higher_is_better=True, **of_sampler),
        row("time", ours.seconds, old.seconds, "s", **of_sampler),
        row("smallest effective sample size", ours.effective, old.effective),
        row("largest R-hat", ours.r_hat, old.r_hat),
        row(
            "largest autocorrelation across the inner chain",
            ours.autocorrelation,
            old.autocorrelation,
        ),
    ]


def main() -> None:
    harness.use_one_core()
    recorded = recorded_figures()
    # First, since a child's peak memory counts that of the process which started it.
    sampled = posterior()
    rows = [*fit(recorded), *moves(recorded), *exact(), *sampled]
    harness.report("teams", "Exponential random partition models", METHOD, figures(rows))


if __name__ == "__main__":
    print_costs() if sys.argv[1:] == ["costs"] else main()
