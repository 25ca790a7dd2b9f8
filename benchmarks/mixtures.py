"""A Dirichlet-process mixture against NumPyro's own samplers, and Lorenz priors against it."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
import multiprocessing
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS, DiscreteHMCGibbs
from numpyro.infer.util import initialize_model

from benchmarks import harness
from benchmarks.kernels import Timed, ess, time_kernel
from benchmarks.page import Row, figures, named_table
from models import mixture
from numpyro_partitions._src.mixtures.command.points import PENGUIN_MEASURES, load_penguins
import numpyro_partitions.distributions as pdist
from numpyro_partitions.infer import AutoGibbs

STICKS = 30


class Lengths(NamedTuple):
    """Each number of draws must be a multiple of its warm-up."""

    warmup: int
    draws: int
    larger_warmup: int  # on ten times the data
    larger_draws: int  # 0 to leave that run out


OURS = Lengths(500, 20_000, 200, 400)
GIBBS = Lengths(100, 300, 1, 1)
MARGINAL = Lengths(500, 3_000, 0, 0)
#: A smaller ESS is too uncertain to divide by.
LEAST_ESS = 100
METHOD = f"""
CPU time on one core, in float32. The mixture has 1,000 points from three unit normals, 4 apart,
under a Dirichlet process of mass 1 with a normal-inverse-gamma base. The baselines are NumPyro's
samplers, on that process's stick-breaking form: `DiscreteHMCGibbs` samples the labels, and
marginalised NUTS sums them out and draws them afterwards. They need a fixed number of components,
and get {STICKS}. Beyond those the prior leaves a weight of about e^-{STICKS - 1}, so all three
samplers have the same posterior for any practical purpose.

Each runs one chain. Effective draws are those of the number of occupied clusters, after warm-up.
The ratio is of effective draws per second. It is left out for an ESS under {LEAST_ESS}, which is
itself only a rough figure.

Tenfold compares the cost of a draw. That of `DiscreteHMCGibbs` is from one draw, and so is rough.
For marginalised NUTS it compares one gradient, which leaves out any growth in the number of steps.
Each sampler runs in a process of its own.

In the second table, a sweep of our sampler includes two proposals to split or merge. The Lorenz
mixtures are compared with the same mixtures under a CRP. Both priors are those of
`models/mixture.py`, which expect three clusters, and each chain has {OURS.draws:,} draws. Effective
draws are the fewest of three traces: the number of clusters, the entropy of their sizes and the
largest size. The penguins have that script's likelihood, and the other two have the one above. The
overlapping points are from two unit normals, 2.6 apart. Lorenz-IP draws are TiDaL, with k = 4, in
batches of 100,000.
"""


def collapsed(y: np.ndarray) -> None:
    z = numpyro.sample("z", pdist.CRP(len(y), 1.0))
    numpyro.sample("y", pdist.CollapsedNormal(z, 0.0, 0.1, 2.0, 1.0), obs=y)


def sticks(y: np.ndarray, marginal: bool) -> None:
    breaks = numpyro.sample("breaks", dist.Beta(1.0, 1.0).expand([STICKS - 1]).to_event(1))
    weights = jnp.append(breaks, 1.0) * jnp.cumprod(jnp.append(1.0, 1 - breaks))
    with numpyro.plate("components", STICKS):
        scale = jnp.sqrt(numpyro.sample("variance", dist.InverseGamma(2.0, 1.0)))
        loc = numpyro.sample("loc", dist.Normal(0.0, scale / np.sqrt(0.1)))
    if marginal:
        terms = jnp.log(weights) + dist.Normal(loc, scale).log_prob(y[:, None])
        numpyro.factor("y", jax.nn.logsumexp(numpyro.deterministic("terms", terms), axis=1).sum())
        return
    with numpyro.plate("points", len(y)):
        z = numpyro.sample("z", dist.Categorical(weights))
        numpyro.sample("y", dist.Normal(loc[z], scale[z]), obs=y)


def occupied(labels: jax.Array) -> jax.Array:
    return jnp.sum(jnp.bincount(labels, length=labels.size) > 0)


def points(n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal(rng.choice([-4.0, 0.0, 4.0], n, p=[0.5, 0.3, 0.2]))


def count(state: object) -> jax.Array:
    return occupied(state.z["z"])


def traces(state: object) -> jax.Array:
    """The number of clusters, the entropy of their sizes, and the largest size."""
    labels = state.z["z"]
    sizes = jnp.bincount(labels, length=labels.size)
    entropy = jax.scipy.special.entr(sizes / labels.size).sum()
    return jnp.stack([jnp.sum(sizes > 0), entropy, sizes.max()])


def on_a_line(y: np.ndarray, prior: str, clusters: float, gini: float) -> None:
    z = numpyro.sample("z", mixture.partition_prior(prior, len(y), clusters, gini))
    numpyro.sample("y", pdist.CollapsedNormal(z, 0.0, 0.1, 2.0, 1.0), obs=y)


def penguins(copies: int) -> np.ndarray:
    table = load_penguins()[PENGUIN_MEASURES].dropna()
    return np.tile(table.to_numpy(float), (copies, 1))


def separate_points(copies: int) -> np.ndarray:
    return points(1000 * copies)


def overlapping_points(copies: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal(rng.choice([-1.3, 1.3], 300 * copies))


MIXTURES = {
    "342 penguins": (mixture.model, penguins),
    "1,000 points": (on_a_line, separate_points),
    "300 overlapping points": (on_a_line, overlapping_points),
}

# A sampler takes a multiple of its data's size, a length of warm-up and a number of draws.
Sampler = Callable[[int, int, int], Timed]


def our_sampler(copies: int, warmup: int, draws: int) -> Timed:
    return time_kernel(AutoGibbs(collapsed), (separate_points(copies),), count, warmup, draws)


def discrete_hmc_gibbs(copies: int, warmup: int, draws: int) -> Timed:
    kernel = DiscreteHMCGibbs(NUTS(sticks))
    return time_kernel(kernel, (separate_points(copies), False), count, warmup, draws)


def marginalised_nuts(copies: int, warmup: int, draws: int) -> Timed:
    nuts, args = NUTS(sticks), (separate_points(copies), True)

    def draw_count(state: object) -> jax.Array:
        terms = nuts.postprocess_fn(args, {})(state.z)["terms"]
        return occupied(jax.random.categorical(jax.random.fold_in(state.rng_key, 7), terms))

    return time_kernel(nuts, args, draw_count, warmup, draws)


def gradient_seconds(copies: int) -> float:
    """The cost of one gradient of the marginalised model."""
    model = initialize_model(jax.random.key(0), sticks, model_args=(separate_points(copies), True))
    gradient = jax.jit(jax.grad(model.potential_fn))
    return harness.measure(lambda: gradient(model.param_info.z), repeats=101).seconds


def under_prior(name: str, prior: str, copies: int, warmup: int, draws: int) -> Timed:
    model, data = MIXTURES[name]
    return time_kernel(AutoGibbs(model), (data(copies), prior, 3.0, 0.25), traces, warmup, draws)


class Measured(NamedTuple):
    run: Timed
    peak_megabytes: float
    tenfold: float | None

    @property
    def milliseconds(self) -> float:
        return 1e3 * self.run.seconds / len(self.run.trace)

    def row(self, title: str, figure: float, unit: str) -> Row:
        row = Row(title, figure, unit, compile_seconds=self.run.compile_seconds)
        row.peak_megabytes, row.tenfold = self.peak_megabytes, self.tenfold
        return row


def measure_here(sampler: Sampler, lengths: Lengths) -> Measured:
    harness.use_one_core()
    run = sampler(1, lengths.warmup, lengths.draws)
    memory = harness.peak_megabytes()
    if not lengths.larger_draws:
        return Measured(run, memory, None)
    larger = sampler(10, lengths.larger_warmup, lengths.larger_draws)
    tenfold = (larger.seconds / lengths.larger_draws) / (run.seconds / lengths.draws)
    return Measured(run, memory, tenfold)


def measure(sampler: Sampler, lengths: Lengths) -> Measured:
    """Run in a new process, so that the peak of memory is this sampler's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure_here, sampler, lengths).result()


def lorenz_against_crp(name: str) -> list[Row]:
    rows = []
    for title, prior in {"CRP": "dp", "Lorenz": "lorenz"}.items():
        measured = measure(partial(under_prior, name, prior), OURS)
        rate = min(map(ess, measured.run.trace.T)) / measured.run.seconds
        rows.append(measured.row(f"{title} mixture, {name}: effective draws", rate, "per s"))
    crp, lorenz = rows
    lorenz.peer, lorenz.peer_name, lorenz.higher_is_better = crp.ours, "ours under the CRP", True
    return rows


def samplers_table(samplers: dict[str, Measured]) -> str:
    ours = samplers["Ours"].run
    our_rate = ess(ours.trace) / ours.seconds
    rows = []
    for name, (run, peak_megabytes, tenfold) in samplers.items():
        effective = ess(run.trace)
        rate = effective / run.seconds
        has_ratio = run is not ours and effective >= LEAST_ESS
        cells = {
            "Sampler": name,
            "Draws": len(run.trace),
            "CPU, s": run.seconds,
            "ESS": effective,
            "ESS per s": rate,
            "Ours is times better": our_rate / rate if has_ratio else None,
            "Mean clusters": run.trace.mean(),
            "Its standard error": f"{run.trace.std() / np.sqrt(max(effective, 1)):.2f}",
            "Compile, s": run.compile_seconds,
            "Peak MB": peak_megabytes,
            "Tenfold": tenfold,
        }
        rows.append(cells)
    return named_table(rows)


def lorenz_draw(n: int, recorded_microseconds: float) -> Row:
    batch = 100_000

    def time_draws(n: int) -> harness.Timing:
        sizes = pdist.LorenzIP(n, np.array([4, 14, 32, 50]), 0.1)
        return harness.measure(lambda: sizes.sample(jax.random.key(0), (batch,)))

    timing = time_draws(n)
    return Row(
        f"Lorenz-IP draw, n = {n:,}",
        1e6 * timing.seconds / batch,
        "µs",
        recorded_microseconds,
        "lorenzpartition, in the authors' talk",
        recorded=True,
        compile_seconds=timing.compile_seconds,
        peak_megabytes=harness.peak_megabytes(),
        tenfold=time_draws(10 * n).seconds / timing.seconds,
    )


def main() -> None:
    harness.use_one_core()
    samplers = {
        "Ours": measure(our_sampler, OURS),
        "`DiscreteHMCGibbs`": measure(discrete_hmc_gibbs, GIBBS),
        "Marginalised NUTS": measure(marginalised_nuts, MARGINAL),
    }
    ours = samplers["Ours"]
    rows = [ours.row("Sweep, n = 1,000", ours.milliseconds, "ms")]
    for name in MIXTURES:
        rows += lorenz_against_crp(name)
    # This process computes last, since a new one starts with its parent's peak of memory.
    rows += [lorenz_draw(1000, 98.7), lorenz_draw(1_000_000, 207.7)]
    gradient_growth = gradient_seconds(10) / gradient_seconds(1)
    samplers["Marginalised NUTS"] = samplers["Marginalised NUTS"]._replace(tenfold=gradient_growth)
    tables = samplers_table(samplers), figures(rows)
    harness.report("mixtures", "Mixtures and Lorenz-IP", METHOD, *tables)


if __name__ == "__main__":
    main()
