"""Models as users write them, each with simulated data and its true clusters."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_partitions.distributions as pdist

SLOTS, BLOCKS = 20, 10


class Problem(NamedTuple):
    model: Callable[..., None]
    args: tuple
    truth: np.ndarray


def labels(num_items: int, num_slots: int = SLOTS) -> jnp.ndarray:
    return numpyro.sample("z", pdist.CRP(num_items, 1.0).labelled(num_slots))


def atoms(name: str, prior: dist.Distribution) -> jnp.ndarray:
    with numpyro.plate("slots", SLOTS):
        return numpyro.sample(name, prior)


def velocities(rng: np.random.Generator, copies: int = 1, unit: float = 1.0) -> Problem:
    def model(y: np.ndarray) -> None:
        z = labels(len(y))
        mu = atoms("mu", dist.Normal(20_000 / unit, 10_000 / unit))
        sigma = numpyro.sample("sigma", dist.HalfNormal(3000 / unit))
        numpyro.sample("y", dist.Normal(mu[z], sigma), obs=y)

    truth = np.repeat([0, 1, 2], copies * np.array([10, 60, 12]))
    y = rng.normal(np.array([9700, 21_000, 33_000])[truth], 1000)
    return Problem(model, (y / unit,), truth)


def student(rng: np.random.Generator, copies: int = 1) -> Problem:
    def model(y: np.ndarray) -> None:
        z = labels(len(y))
        mu = atoms("mu", dist.Normal(0.0, 10.0))
        sigma = numpyro.sample("sigma", dist.HalfNormal(5.0))
        numpyro.sample("y", dist.StudentT(4.0, mu[z], sigma), obs=y)

    truth = rng.integers(4, size=1000 * copies)
    y = np.array([-6.0, 0.0, 5.0, 11.0])[truth] + rng.standard_t(4, truth.size)
    return Problem(model, (y,), truth)


def gamma(rng: np.random.Generator, copies: int = 1) -> Problem:
    def model(y: np.ndarray) -> None:
        z = labels(len(y))
        shape, rate = atoms("shape", dist.Exponential(0.02)), atoms("rate", dist.Exponential(0.2))
        numpyro.sample("y", dist.Gamma(shape[z], rate[z]), obs=y)

    truth = rng.integers(3, size=1000 * copies)
    y = rng.gamma(np.array([4, 30, 80])[truth], 1 / np.array([4, 5, 4])[truth])
    return Problem(model, (y,), truth)


def dirichlet(rng: np.random.Generator, copies: int = 1) -> Problem:
    def model(y: np.ndarray) -> None:
        z = labels(len(y))
        concentration = atoms("concentration", dist.LogNormal(np.ones(5), 1.5).to_event(1))
        numpyro.sample("y", dist.Dirichlet(concentration[z]), obs=y)

    truth = rng.integers(3, size=1000 * copies)
    amounts = rng.gamma(np.array([[20, 3, 3, 3, 3], [3, 20, 3, 8, 3], [2, 2, 10, 2, 10]])[truth])
    return Problem(model, (amounts / amounts.sum(1, keepdims=True),), truth)


def groups(rng: np.random.Generator, copies: int = 1) -> Problem:
    num_groups, num_rows = 300 * copies, 10_000 * copies

    def model(group: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        z = labels(num_groups)
        intercept = numpyro.sample("intercept", dist.Normal(0.0, 2.0))
        slope = numpyro.sample("slope", dist.Normal(0.0, 2.0))
        effect = atoms("effect", dist.Normal(0.0, 2.0))
        numpyro.sample("y", dist.Poisson(jnp.exp(intercept + slope * x + effect[z[group]])), obs=y)

    truth = rng.integers(3, size=num_groups)
    more_rows = rng.choice(num_groups, num_rows - num_groups, p=rng.dirichlet(np.ones(num_groups)))
    group = rng.permutation(np.append(np.arange(num_groups), more_rows))
    x = rng.normal(size=num_rows)
    return Problem(model, (group, x, rng.poisson(np.exp(truth[group] + 0.3 * x))), truth)


def observe_ties(z: jnp.ndarray, ties: np.ndarray) -> None:
    chances = numpyro.sample("B", dist.Beta(1.0, 1.0).expand([BLOCKS, BLOCKS]).to_event(2))
    chances = jnp.triu(chances) + jnp.triu(chances, 1).T
    is_upper = np.triu(np.ones(ties.shape, bool), 1)
    numpyro.sample("ties", dist.Bernoulli(chances[z[:, None], z]).mask(is_upper), obs=ties)


def block_matrix(rng: np.random.Generator, copies: int = 1) -> Problem:
    def model(ties: np.ndarray) -> None:
        observe_ties(labels(len(ties), BLOCKS), ties)

    truth = rng.integers(4, size=round(200 * copies**0.5))  # the data are the pairs
    chances = np.where(truth[:, None] == truth, 0.5, 0.05)
    return Problem(model, (np.triu(rng.random(chances.shape) < chances, 1).astype(int),), truth)


def planted_ties(
    rng: np.random.Generator, num_nodes: int, num_ties: int, num_blocks: int
) -> tuple[np.ndarray, np.ndarray]:
    """An edge list in which most ties stay within a block, and the nodes' blocks."""
    truth = np.arange(num_nodes) % num_blocks
    sources, targets = rng.integers(num_nodes, size=(2, 2 * num_ties))
    stays_within = rng.random(sources.size) < 0.7
    targets = np.where(stays_within, targets - truth[targets] + truth[sources], targets)
    pairs = np.unique(np.sort(np.column_stack([sources, targets])[sources != targets]), axis=0)
    return rng.permutation(pairs)[:num_ties], truth


def sparse_blocks(rng: np.random.Generator, copies: int = 1) -> Problem:
    num_nodes = 5000 * copies

    def model(ties: np.ndarray) -> None:
        z = numpyro.sample("z", pdist.CRP(num_nodes, 1.0))
        numpyro.sample("ties", pdist.CollapsedBlockBernoulli(z, ties), obs=True)

    ties, truth = planted_ties(rng, num_nodes, 10 * num_nodes, num_blocks=10)
    return Problem(model, (ties,), truth)


def regressions(rng: np.random.Generator, copies: int = 1) -> Problem:
    def model(design: np.ndarray, y: np.ndarray) -> None:
        z = numpyro.sample("z", pdist.CRP(len(y), 1.0))
        numpyro.sample("y", pdist.CollapsedRegression(z, design, precision=0.01, rate=0.2), obs=y)

    truth = rng.integers(3, size=1000 * copies)
    design = np.column_stack([np.ones(truth.size), rng.uniform(-2, 2, truth.size)])
    lines = np.array([[0.0, 2.0], [1.0, -1.5], [-4.0, 0.3]])
    return Problem(model, (design, rng.normal((design * lines[truth]).sum(1), 0.3)), truth)


PROBLEMS = {
    "82 velocities in km/s": velocities,
    "The same in 1,000 km/s": partial(velocities, unit=1000.0),
    "Student-t mixture, 1,000 points": student,
    "Gamma mixture, 1,000 points": gamma,
    "Dirichlet mixture, 1,000 points": dirichlet,
    "300 groups, 10,000 counts": groups,
    "`B[z[:, None], z]`, 200 nodes": block_matrix,
    "Collapsed blocks, 5,000 nodes, 50,000 ties": sparse_blocks,
    "Collapsed regressions, 1,000 points": regressions,
}
