"""Settings of JAX that suit a script. Importing the package changes none of them."""

import numpyro

from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.compiling.store import STORE


def configure(num_chains: int = 1, *, x64: bool = False, cache: bool = True) -> None:
    """Let NumPyro's `MCMC` run chains in parallel on a CPU, and choose the precision.

    Call it first, before JAX computes anything. :func:`sample` runs chains in parallel without it.

    :param num_chains: JAX gets this many CPU devices, one for each chain.
    :param x64: compute in float64.
    :param cache: False stops this package from keeping compiled code on disk, as does
        `JAX_ENABLE_COMPILATION_CACHE=false`. The code holds none of the model's arrays.
    """
    numpyro.set_host_device_count(check_count("num_chains", num_chains))
    if x64:
        numpyro.enable_x64()
    STORE.is_wanted = cache
