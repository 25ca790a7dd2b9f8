"""A small long run, which tests start in processes of their own."""

import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_partitions import distributions as pdist
from numpyro_partitions.infer import AutoGibbs
from numpyro_partitions.summary import sample_long
from tests.six_records import RECORDS, linkage

Y = np.array([-2.0, -1.8, 0.1, 2.0, 2.3])


def mixture(y, rate=2.0):
    alpha = numpyro.sample("alpha", dist.Gamma(2.0, rate))
    z = numpyro.sample("z", pdist.CRP(len(y), alpha))
    numpyro.sample("y", pdist.CollapsedNormal(z), obs=y)


def with_atoms(y):
    z = numpyro.sample("z", pdist.CRP(len(y), 1.0).labelled(5))
    mu = numpyro.sample("mu", dist.Normal(0.0, 2.0).expand([5]).to_event(1))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
    numpyro.sample("y", dist.Normal(mu[z], sigma), obs=y)


def run(y=Y, model=mixture, seed=0, **options):
    settings = {"num_warmup": 10, "num_samples": 40, "num_chains": 2, "max_kept": 8, **options}
    kernel = AutoGibbs(model, moves=["sequential"])
    return sample_long(kernel, jax.random.key(seed), y, progress_bar=False, **settings)


def distributed(address, process, folder):
    """Two processes with two devices each: two chains, whose blocks are each shared by two."""
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address,
        2,
        int(process),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )
    assert jax.device_count() == 4
    for chains in (1, 2):
        np.save(f"{folder}/{chains}-{process}.npy", blocked(chains, f"{folder}/{chains}.npz").draws)


def blocked(chains, checkpoint=None):
    kernel = AutoGibbs(linkage(records=RECORDS), moves=["blocked"], block_size=3, num_sweeps=2)
    settings = {"num_warmup": 10, "num_samples": 300, "max_kept": 300, "progress_bar": False}
    return sample_long(
        kernel, jax.random.key(0), num_chains=chains, checkpoint=checkpoint, **settings
    )


if __name__ == "__main__":
    if len(sys.argv) == 2:
        run(num_samples=10**7, checkpoint=sys.argv[1], checkpoint_seconds=0)
    else:
        distributed(*sys.argv[1:])
