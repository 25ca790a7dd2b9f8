"""The subcommand's Bayesian model. `models/small_networks.py` shows the same one to users."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from numpyro_partitions._src.networks.data import Networks
from numpyro_partitions._src.networks.design import Term
from numpyro_partitions._src.networks.distribution import ERGM


def model(networks: Networks, terms: list[Term], num_coef: int) -> None:
    """Each of several networks has its own first coefficient, its propensity to form ties."""
    coef = numpyro.sample("coef", dist.Normal(0.0, 2.5).expand([num_coef]).to_event(1))
    is_several = len(networks) > 1  # one network says nothing about a spread between networks
    spread = numpyro.sample("spread", dist.HalfNormal(1.0)) if is_several else 0.0
    with numpyro.plate("networks", len(networks)):
        deviation = numpyro.sample("deviation", dist.Normal(0.0, 1.0)) if is_several else 0.0
        is_first = jnp.arange(num_coef) == 0
        own = coef + jnp.outer(spread * deviation, is_first)
        numpyro.sample("ties", ERGM(networks, terms, own), obs=networks.adjacency)
