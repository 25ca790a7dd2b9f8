"""Simulated categorical records, and the ESC models that the benchmarks fit to them."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_partitions.distributions as pdist


def model(records: np.ndarray, probs: np.ndarray) -> None:
    n, fields = records.shape
    r = numpyro.sample("r", dist.Gamma(1.0, 1.0))
    p = numpyro.sample("p", dist.Beta(2.0, 2.0))
    z = numpyro.sample("z", pdist.ESCNB(n, r, p))
    beta = numpyro.sample("beta", dist.Beta(1.0, 50.0).expand([fields]).to_event(1))
    numpyro.sample("x", pdist.DistortedCategorical(z, probs, beta), obs=records)


def fixed(records: np.ndarray, probs: np.ndarray) -> None:
    z = numpyro.sample("z", pdist.ESCNB(len(records), 6.0, 0.25))
    numpyro.sample("x", pdist.DistortedCategorical(z, probs, 0.05), obs=records)


def simulate(n: int, sizes: tuple[int, ...] = (10,) * 5, seed: int = 0) -> tuple[np.ndarray, ...]:
    """Records, their fields' probabilities, and their entities, as in scenario 1."""
    rng = np.random.default_rng(seed)
    entity = rng.permutation(np.repeat(np.arange(n * 2 // 5), np.tile([1, 2, 3, 4], n // 10)))
    truth, noise = (rng.integers(sizes, size=(n, len(sizes))) for _ in range(2))
    records = np.where(rng.random(truth.shape) < 0.05, noise, truth[entity])
    probs = (np.arange(max(sizes)) < np.c_[list(sizes)]) / np.c_[list(sizes)]
    return records.astype(np.int32), probs, entity
