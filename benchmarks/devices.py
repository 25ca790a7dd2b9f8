"""The code that a GPU runs: its steps in sequence, and the cost of many chains as one batch.

It needs no reference data, and runs on JAX's default device.
"""

from collections.abc import Callable
import json
import sys
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from benchmarks import harness, mixtures, own_models_data, ranking, records
from benchmarks.kernels import advance
from benchmarks.page import Cell, named_table
from benchmarks.sequential_steps import count_turns
from models import gene_function, small_networks, team_formation
from models.ranking import model as tiers
from numpyro_partitions._src.base.target import compiling_for
from numpyro_partitions._src.networks.command.inputs import simulate_teams, usual_terms
from numpyro_partitions._src.runs.chains import Chains, start_chains
from numpyro_partitions._src.teams.command.event import simulate_event
from numpyro_partitions._src.trees.command.model import simulate as simulate_trees
from numpyro_partitions.data import Matches
import numpyro_partitions.distributions as pdist
from numpyro_partitions.infer import AutoGibbs
from numpyro_partitions.terms import group

WARMUP, DRAWS, COUNTED_DRAWS = 40, 5, 2
ON_CPU = jax.default_backend() == "cpu"
MANY = 16 if ON_CPU else 256
METHOD = f"""
This runs the code that an accelerator gets, here on the device "{jax.devices()[0].device_kind}".
With JAX installed for a GPU, the same command times that GPU, with 256 chains. Times are wall
time, for {DRAWS} draws after {WARMUP} warm-up steps, so they are rough.

*Steps* is the number of times that any loop's body runs in one draw of one chain. Each must wait
for the one before, and a GPU takes some microseconds to start each of a step's operations, so this
number bounds its speed however many cores it has. The chains of a batch share their steps. "Cost
of a chain in the batch" is over that of a chain alone. On a CPU, which has no idle cores to fill, a
figure near or below 1 shows that batching wastes no work. Under NUTS a batch waits for its longest
trajectory, which after so short a warm-up can be very long. "Tenfold" is for one chain.
"""


def pair_evidence(n: int, pairs: np.ndarray, weights: np.ndarray) -> None:
    z = numpyro.sample("z", pdist.ESCNB(n, 1.0, 0.5))
    numpyro.sample("evidence", pdist.PairEvidence(z, pairs, weights, other=-6.0), obs=True)


def atoms(y: np.ndarray) -> None:
    z = numpyro.sample("z", pdist.MFM(len(y), dist.Poisson(2.0)).labelled(12))
    mu = numpyro.sample("mu", dist.Normal(0.0, 4.0).expand([12]).to_event(1))
    numpyro.sample("y", dist.Normal(mu[z]), obs=y)


def pair_data(n: int) -> tuple:
    first = np.arange(n - 1)
    weights = np.random.default_rng(0).normal(np.where(first % 2, -2.0, 9.0), 2.0)
    return n, np.stack([first, first + 1], axis=1), weights


def tie_model(n: int, ties: np.ndarray) -> None:
    z = numpyro.sample("z", pdist.CRP(n, 1.0))
    numpyro.sample("ties", pdist.CollapsedBlockBernoulli(z, ties), obs=True)


def tie_data(n: int) -> tuple:
    ties, _ = own_models_data.planted_ties(np.random.default_rng(0), n, 10 * n, num_blocks=4)
    return n, ties


def team_data(n: int) -> tuple:
    people, ties = simulate_event(0, n)
    terms = [group.num_groups(), group.tie(ties), group.same(people.language)]
    return [people.team.to_numpy()], [terms], np.full(3, 5.0), (2, 5)


def network_data(count: int) -> tuple:
    terms = usual_terms(directed=True, match=["gender"])
    return simulate_teams(0, count), terms, len(terms)


def tree_data(copies: int) -> tuple:
    forest = simulate_trees(0)
    return (forest[np.tile(np.arange(len(forest)), copies)],)


#: Each model, and its arguments at 1 or 10 times the size.
MODELS: dict[str, tuple[Callable, Callable[[int], tuple]]] = {
    "500 records, ESC": (records.model, lambda k: records.simulate(500 * k)[:2]),
    "500 records, pair evidence": (pair_evidence, lambda k: pair_data(500 * k)),
    "300 points, collapsed": (mixtures.collapsed, lambda k: (mixtures.points(300 * k),)),
    "300 points, `mu[z]`": (atoms, lambda k: (mixtures.points(300 * k),)),
    "300 nodes, collapsed blocks": (tie_model, lambda k: tie_data(300 * k)),
    "100 players": (
        tiers,
        lambda k: (Matches.from_table(ranking.league(100 * k, 4000 * k)[0]), 5, False),
    ),
    "20 people in teams": (team_formation.model, lambda k: team_data(20 * k)),
    "60 small networks": (small_networks.model, lambda k: network_data(60 * k)),
    "60 gene trees": (gene_function.model, tree_data),
}


def run(model: Callable, args: tuple, num_chains: int, warmup: int) -> tuple[Chains, float, float]:
    """The chains, their compile time, and the seconds of one draw of one chain."""
    kernel, began = AutoGibbs(model), time.perf_counter()
    starts = start_chains(kernel, jax.random.key(0), warmup, [None] * num_chains, args, {})
    chains = Chains(kernel, starts, args, {}, method="vectorized")
    chains.advance(0)
    compile_seconds = time.perf_counter() - began
    advance(chains, warmup)
    began = time.perf_counter()
    advance(chains, DRAWS)
    return chains, compile_seconds, (time.perf_counter() - began) / DRAWS / num_chains


def measure(name: str) -> dict[str, Cell]:
    model, make_args = MODELS[name]
    args, larger_args = make_args(1), make_args(10)
    with compiling_for("gpu"):
        chains, _, alone = run(model, args, 1, WARMUP)
        state = {field: x[0] for field, x in chains._states.items()}
        steps = count_turns(chains.steps, state, np.int32(COUNTED_DRAWS)) / COUNTED_DRAWS
        _, compile_seconds, in_batch = run(model, args, MANY, WARMUP)
        memory = harness.peak_megabytes()
        _, _, larger = run(model, larger_args, 1, WARMUP // 10)
    return {
        "Model": name,
        "Steps in a draw": steps,
        "A draw, ms": 1000 * alone,
        f"Cost of a chain in a batch of {MANY}": in_batch / alone,
        "Compile, s": compile_seconds,
        "Peak MB": memory,
        "Tenfold": larger / alone,
    }


def main() -> None:
    rows = []
    for name in MODELS:  # each in a process of its own, for its memory
        output = harness.run_python("-m", "benchmarks.devices", name).output
        rows.append(json.loads(output.splitlines()[-1]))
        print(rows[-1], flush=True)
    harness.report("devices", "The code for accelerators", METHOD, named_table(rows))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        if ON_CPU:
            harness.use_one_core()
        print(json.dumps(measure(sys.argv[1])))
    else:
        main()
