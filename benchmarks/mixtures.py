"""Lorenz-IP draws, and a Dirichlet-process mixture against NumPyro's own samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS, DiscreteHMCGibbs

from benchmarks import harness
from benchmarks.harness import Row
from benchmarks.kernels import ess, time_kernel
import numpyro_partitions.distributions as pdist
from numpyro_partitions.infer import AutoGibbs

METHOD = """
CPU time on one core, in float32. The mixture has 1,000 points from three unit normals, 4 apart,
under a Dirichlet process of mass 1 with a normal-inverse-gamma base. The baselines truncate its
stick-breaking at 10 components: `DiscreteHMCGibbs` samples the labels, and marginalised NUTS sums
them out and draws them afterwards. Effective draws are those of the number of occupied clusters,
after warm-up. The baselines' chains are short, so their figures are rough. A sweep includes two
split-merge proposals. Lorenz-IP draws are TiDaL, with k = 4, in batches of 100,000.
"""
STICKS = 10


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


def main() -> None:
    harness.use_one_core()
    rows = []
    for n, recorded in (1000, 98.7), (1_000_000, 207.7):
        d = pdist.LorenzIP(n, np.array([4, 14, 32, 50]), 0.1)
        timing = harness.measure(lambda d=d: d.sample(jax.random.key(0), (100_000,)))
        peer = {
            "peer": recorded,
            "peer_name": "lorenzpartition, in the authors' talk",
            "recorded": True,
        }
        name, compiled = f"Lorenz-IP draw, n = {n:,}", timing.compile_seconds
        rows.append(Row(name, timing.seconds * 10, "µs", compile_seconds=compiled, **peer))

    def count(state: object) -> jax.Array:
        return occupied(state.z["z"])

    y, nuts = points(1000), NUTS(sticks)

    def draw_count(state: object) -> jax.Array:
        terms = nuts.postprocess_fn((y, True), {})(state.z)["terms"]
        return occupied(jax.random.categorical(jax.random.fold_in(state.rng_key, 7), terms))

    ours = time_kernel(AutoGibbs(collapsed), (y,), count, 500, 10_000)
    memory = harness.peak_megabytes()
    baselines = {
        "DiscreteHMCGibbs": time_kernel(
            DiscreteHMCGibbs(NUTS(sticks)), (y, False), count, 100, 400
        ),
        "marginalised NUTS": time_kernel(nuts, (y, True), draw_count, 200, 400),
    }
    rate = ess(ours.trace) / ours.seconds
    for name, run in baselines.items():
        more = {"higher_is_better": True, "compile_seconds": ours.compile_seconds}
        rows.append(
            Row("Effective draws", rate, "per s", ess(run.trace) / run.seconds, name, **more)
        )
        rows.append(Row("Mean number of clusters", ours.trace.mean(), "", run.trace.mean(), name))
    large = time_kernel(AutoGibbs(collapsed), (points(10_000),), count, 200, 400)
    cost, larger = (1e3 * run.seconds / len(run.trace) for run in (ours, large))
    rows.append(Row("Sweep, n = 1,000", cost, "ms", peak_megabytes=memory, tenfold=larger / cost))
    harness.report("mixtures", "Mixtures and Lorenz-IP", METHOD, rows)


if __name__ == "__main__":
    main()
