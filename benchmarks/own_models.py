"""Models that users write themselves: whether default chains agree, and NumPyro alone."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
import multiprocessing
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS, DiscreteHMCGibbs, HMCGibbs

from benchmarks import harness
from benchmarks.kernels import Timed, advance, ess, time_kernel
from benchmarks.own_models_data import (
    BLOCKS,
    PROBLEMS,
    SLOTS,
    atoms,
    block_matrix,
    observe_ties,
    student,
)
from benchmarks.page import Cell, named_table
from numpyro_partitions import infer, summary
from numpyro_partitions._src.runs.chains import Chains, start_chains

WARMUP = 500
METHOD = f"""
The models and their simulated data are in `benchmarks/own_models_data.py`. Each has a CRP of mass
1, on {SLOTS} slots for a mixture with atoms and on {BLOCKS} for the matrix `B`.

The first table runs `infer.sample` with its defaults in a new process, on both cores: four chains,
each from its own draw of the prior. Wall time includes compiling. R-hat is the largest, and ESS the
least, over the label-free traces and the shared parameters. The adjusted Rand index, or ARI,
compares the point estimate with the true clusters. It is 1 if they are equal, and clusters that
overlap keep it below that. Tenfold compares the cost of a draw, after a shorter warm-up.

The second table runs one chain on one core, after {WARMUP} draws of warm-up. The other samplers use
NumPyro alone, on the stick-breaking form of the same prior, cut off at as many components as we
have slots. Marginalised NUTS sums the labels out, which a block model does not allow. The
hand-written Gibbs sweep runs inside `HMCGibbs`, and draws the labels from their exact conditionals.
Effective draws are the fewest of three traces: the number of clusters, the entropy of their sizes,
and `sigma` or the chance of a tie between the first two nodes. A trace that never changes is left
out, which favours a chain that is stuck. `DiscreteHMCGibbs` runs the whole model for each item and
slot, so it gets a short run, and its ESS is rough. The other samplers have no move that reorders
the sticks, which may be why their mean numbers of clusters differ from ours and from one another.
"""


def in_new_process(function: Callable[..., Any], *args: object) -> Any:
    """So that the peak of memory, and what has been compiled, are the function's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def default_run(name: str) -> dict[str, Cell]:
    model, args, truth = PROBLEMS[name](np.random.default_rng(0))
    began = time.perf_counter()
    result = infer.sample(model, *args, progress_bar=False)
    seconds, memory = time.perf_counter() - began, harness.peak_megabytes()
    table = result.convergence.table
    sigma = result.draws.get("sigma")
    return {
        "Model": name,
        "Wall time, s": seconds,
        "R-hat": f"{table['r_hat'].max():.3f}",
        "ESS": table["ess"].min(),
        "ARI": f"{summary.adjusted_rand(result.point_estimate(), truth):.2f}",
        "Mean of `sigma`": None if sigma is None else float(sigma.mean()),
        "Peak MB": memory,
    }


def draw_costs(name: str) -> dict[str, Cell]:
    harness.use_one_core()
    compile_seconds, seconds = {}, {}
    for copies, warmup, draws in [(1, 200, 200), (10, 100, 40)]:
        model, args, _ = PROBLEMS[name](np.random.default_rng(0), copies)

        def prepare(model: Callable = model, args: tuple = args, warmup: int = warmup) -> Chains:
            kernel = infer.AutoGibbs(model)
            starts = start_chains(kernel, jax.random.key(0), warmup, [None], args, {})
            chains = Chains(kernel, starts, args, {})
            chains.advance(0)
            return chains

        compile_seconds[copies], chains = harness.cpu_time(prepare)
        advance(chains, warmup)
        spent, _ = harness.cpu_time(lambda chains=chains, draws=draws: advance(chains, draws))
        seconds[copies] = spent / draws
    return {
        "Compile, s": compile_seconds[1],
        "A draw, ms": 1e3 * seconds[1],
        "Tenfold": seconds[10] / seconds[1],
    }


def stick_weights(count: int) -> jax.Array:
    breaks = numpyro.sample("breaks", dist.Beta(1.0, 1.0).expand([count - 1]).to_event(1))
    return jnp.append(breaks, 1.0) * jnp.cumprod(jnp.append(1.0, 1 - breaks))


def weights_of(values: dict[str, jax.Array]) -> jax.Array:
    count = values["breaks"].size + 1
    return numpyro.handlers.substitute(stick_weights, values)(count)


def student_terms(y: np.ndarray, weights: jax.Array, mu: jax.Array, sigma: jax.Array) -> jax.Array:
    return jnp.log(weights) + dist.StudentT(4.0, mu, sigma).log_prob(y[:, None])


def student_sticks(y: np.ndarray, is_marginal: bool) -> None:
    weights = stick_weights(SLOTS)
    mu = atoms("mu", dist.Normal(0.0, 10.0))
    sigma = numpyro.sample("sigma", dist.HalfNormal(5.0))
    if is_marginal:
        numpyro.factor("y", jax.nn.logsumexp(student_terms(y, weights, mu, sigma), 1).sum())
        return
    with numpyro.plate("points", len(y)):
        z = numpyro.sample("z", dist.Categorical(weights))
        numpyro.sample("y", dist.StudentT(4.0, mu[z], sigma), obs=y)


def block_sticks(ties: np.ndarray) -> None:
    weights = stick_weights(BLOCKS)
    with numpyro.plate("nodes", len(ties)):
        z = numpyro.sample("z", dist.Categorical(weights))
    observe_ties(z, ties)


def student_labels(y: np.ndarray, key: jax.Array, values: dict[str, jax.Array]) -> jax.Array:
    terms = student_terms(y, weights_of(values), values["mu"], values["sigma"])
    return jax.random.categorical(key, terms)


def block_labels(
    ties: np.ndarray, key: jax.Array, z: jax.Array, values: dict[str, jax.Array]
) -> jax.Array:
    chances = jnp.triu(values["B"]) + jnp.triu(values["B"], 1).T
    present = jnp.asarray(ties + ties.T, float)
    absent = 1 - present - jnp.eye(len(ties))
    log_present, log_absent = jnp.log(chances), jnp.log1p(-chances)
    noise = jnp.log(weights_of(values)) + jax.random.gumbel(key, (len(ties), BLOCKS))

    def update(node: jax.Array, z: jax.Array) -> jax.Array:
        scores = present[node] @ log_present[z] + absent[node] @ log_absent[z]
        return z.at[node].set(jnp.argmax(scores + noise[node]))

    return jax.lax.fori_loop(0, len(ties), update, z)


def run_sampler(problem: str, sampler: str, warmup: int, draws: int) -> tuple[Timed, float, float]:
    """The run, its peak of memory, and the ARI of its last draw."""
    harness.use_one_core()
    is_mixture = problem == "student"
    model, (data,), truth = (student if is_mixture else block_matrix)(np.random.default_rng(0))
    sticks = student_sticks if is_mixture else block_sticks
    args = (data, sampler == "Marginalised NUTS") if is_mixture else (data,)

    def by_hand(rng_key: jax.Array, gibbs_sites: dict, hmc_sites: dict) -> dict[str, jax.Array]:
        if is_mixture:
            return {"z": student_labels(data, rng_key, hmc_sites)}
        return {"z": block_labels(data, rng_key, gibbs_sites["z"], hmc_sites)}

    if sampler == "Ours":
        kernel, args = infer.AutoGibbs(model), (data,)
    elif sampler == "Marginalised NUTS":
        kernel = NUTS(sticks)
    elif sampler == "`DiscreteHMCGibbs`":
        kernel = DiscreteHMCGibbs(NUTS(sticks))
    else:
        kernel = HMCGibbs(NUTS(sticks), by_hand, ["z"])

    def record(state: Any) -> tuple[jax.Array, jax.Array]:
        values = state.z if sampler == "Ours" else kernel.postprocess_fn(args, {})(state.z)
        z = values.get("z")
        if z is None:
            z = student_labels(data, jax.random.fold_in(state.rng_key, 7), values)
        sizes = jnp.bincount(z, length=SLOTS)
        entropy = jax.scipy.special.entr(jnp.sort(sizes) / z.size).sum()
        shared = values["sigma"] if is_mixture else values["B"][z[:2].min(), z[:2].max()]
        return jnp.stack([jnp.sum(sizes > 0), entropy, shared]), z

    run = time_kernel(kernel, args, record, warmup, draws)
    traces, labels = run.trace
    agreement = summary.adjusted_rand(labels[-1], truth)
    return run._replace(trace=traces), harness.peak_megabytes(), agreement


COMPARED = {
    ("student", "Student-t"): {
        "Ours": (WARMUP, 10_000),
        "Marginalised NUTS": (WARMUP, 2000),
        "Hand-written Gibbs": (WARMUP, 20_000),
        "`DiscreteHMCGibbs`": (100, 200),
    },
    ("blocks", "200 nodes"): {
        "Ours": (WARMUP, 10_000),
        "Hand-written Gibbs": (WARMUP, 5000),
        "`DiscreteHMCGibbs`": (50, 50),
    },
}


def comparison() -> list[dict[str, Cell]]:
    rows = []
    for (problem, title), samplers in COMPARED.items():
        rates = {}
        for sampler, lengths in samplers.items():
            run, memory, agreement = in_new_process(run_sampler, problem, sampler, *lengths)
            effective = min(filter(None, map(ess, run.trace.T)))
            rates[sampler] = effective / run.seconds
            cells = {
                "Model": title,
                "Sampler": sampler,
                "Draws": len(run.trace),
                "CPU, s": run.seconds,
                "ESS": effective,
                "ESS per s": rates[sampler],
                "Ours is times better": None
                if sampler == "Ours"
                else rates["Ours"] / rates[sampler],
                "Mean clusters": float(run.trace[:, 0].mean()),
                "ARI of the last draw": f"{agreement:.2f}",
                "Compile, s": run.compile_seconds,
                "Peak MB": memory,
            }
            print(cells, flush=True)
            rows.append(cells)
    return rows


def main() -> None:
    defaults = []
    for name in PROBLEMS:
        defaults.append(in_new_process(default_run, name) | in_new_process(draw_costs, name))
        print(defaults[-1], flush=True)
    tables = named_table(defaults), named_table(comparison())
    harness.report("own_models", "Models of your own", METHOD, *tables)


if __name__ == "__main__":
    main()
