"""The ways to step several chains at once: in threads, as one batch, or on a mesh of devices."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
import math
import os
from typing import Any

import jax
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
import numpy as np

from numpyro_partitions._src.base.target import default_device, for_cpu
from numpyro_partitions._src.base.types import PyTree
from numpyro_partitions._src.compiling.reusable import Reusable
from numpyro_partitions._src.compiling.setting import compiler_options
from numpyro_partitions._src.kernels.moves.blocked import AXIS
from numpyro_partitions._src.runs.packing import Packed

#: From one chain's state and a number of steps, to its next state and its draws.
Steps = Callable[[Packed, Array], PyTree]
#: The same for all chains, which are on the first axis of NumPy arrays.
Engine = Callable[[dict[str, np.ndarray], np.int32], PyTree]

METHODS = ("auto", "parallel", "sequential", "vectorized")


def make_engine(steps: Steps, num_chains: int, method: str, shares_blocks: bool) -> Engine:
    """The engine for one of `METHODS`.

    :param shares_blocks: whether a CPU's spare devices are to divide a chain's blocked sweep.
    """
    if method == "sequential":
        return _in_threads(steps, num_threads=1)
    if method == "vectorized":
        return _as_batch(steps)
    if for_cpu():
        has_spare_devices = shares_blocks and jax.device_count() > num_chains
        if has_spare_devices or jax.process_count() > 1:
            return _on_mesh(steps, num_chains)
        return _in_threads(steps, min(num_chains, _count_cores()))
    return _on_mesh(steps, num_chains) if jax.device_count() > 1 else _as_batch(steps)


def _count_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _in_threads(steps: Steps, num_threads: int) -> Engine:
    """Compiled code releases Python's lock, so threads that call it use a core each."""
    compiled = Reusable(steps)
    # A new thread would not see settings that were made in a `with` block.
    is_wide, device = jax.config.values["jax_enable_x64"], default_device()

    def advance(states: dict[str, np.ndarray], count: np.int32) -> PyTree:
        num_chains = len(next(iter(states.values())))
        by_chain = [{name: x[chain] for name, x in states.items()} for chain in range(num_chains)]
        run = compiled.prepare(by_chain[0], count)

        def one_chain(state: dict[str, Any]) -> PyTree:
            with jax.enable_x64(is_wide), jax.default_device(device):
                return jax.device_get(run(state, count))

        with ThreadPoolExecutor(num_threads) as pool:
            results = list(pool.map(one_chain, by_chain))
        return jax.tree.map(lambda *chains: np.stack(chains), *results)

    return advance


def _as_batch(steps: Steps) -> Engine:
    compiled = Reusable(jax.vmap(steps, in_axes=(0, None)))
    return lambda states, count: jax.device_get(compiled(states, count))


def _on_mesh(steps: Steps, num_chains: int) -> Engine:
    """As many devices as possible take different chains; the rest share those chains' blocks."""
    devices = np.array(jax.devices())
    num_groups = math.gcd(num_chains, devices.size)
    mesh = Mesh(devices.reshape(num_groups, -1), ("chains", AXIS))
    by_chain, everywhere = PartitionSpec("chains"), PartitionSpec()

    def on_one_device(states: Packed, count: Array) -> PyTree:
        if for_cpu():
            return lax.map(lambda state: steps(state, count), states)
        return jax.vmap(steps, in_axes=(0, None))(states, count)

    on_all_devices = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(by_chain, everywhere),
        out_specs=by_chain,
        check_vma=False,
    )
    compiled = jax.jit(on_all_devices, compiler_options=compiler_options())

    def spread(array: np.ndarray) -> Array:
        sharding = NamedSharding(mesh, by_chain)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    def advance(states: dict[str, np.ndarray], count: np.int32) -> PyTree:
        results = compiled(jax.tree.map(spread, states), count)
        if jax.process_count() > 1:
            return multihost_utils.process_allgather(results, tiled=True)
        return jax.device_get(results)

    return advance
