"""One short run in a new process, as a user would write it: `python -m benchmarks.first_run KIND`.

It prints the CPU seconds of its imports and of each call, and how many programs each call compiled.
Nothing of the package is imported for the NUTS baseline.
"""

import json
import sys
import time
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

SETTINGS = {"num_warmup": 100, "num_samples": 100, "num_chains": 1, "progress_bar": False}


def regression(x: np.ndarray, y: np.ndarray) -> None:
    intercept = numpyro.sample("intercept", dist.Normal())
    slope = numpyro.sample("slope", dist.Normal())
    numpyro.sample("y", dist.Normal(intercept + slope * x), obs=y)


def run_mcmc(kernel: object, *args: np.ndarray) -> None:
    mcmc = MCMC(kernel, **SETTINGS)
    mcmc.run(jax.random.key(0), *args)
    jax.block_until_ready(mcmc.get_samples())


def main(kind: str, seeds: list[int]) -> None:
    if kind != "nuts":
        from benchmarks.records import model, simulate
        from numpyro_partitions import infer

    warnings.filterwarnings("ignore", "Not converged")  # so short a run seldom has
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    found = {"imports": time.process_time(), "seconds": [], "programs": []}
    for seed in seeds:
        compiled.clear()
        start = time.process_time()
        if kind == "nuts":
            x, noise = np.random.default_rng(seed).normal(size=(2, 500))
            run_mcmc(NUTS(regression), x, x + noise)
        elif kind == "mcmc":
            run_mcmc(infer.AutoGibbs(model), *simulate(500, seed=seed)[:2])
        else:
            infer.sample(model, *simulate(500, seed=seed)[:2], key=seed, **SETTINGS)
        found["seconds"].append(time.process_time() - start)
        found["programs"].append(sum(compiled))
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1], [int(seed) for seed in sys.argv[2:]])
