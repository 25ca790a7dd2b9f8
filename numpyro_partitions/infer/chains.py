"""Several chains stepped together on a mesh of devices, which may span processes."""

import math
from typing import Any

import jax
from jax import lax, random
from jax.experimental import multihost_utils
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
import numpy as np

from numpyro_partitions.infer.auto import AutoGibbs
from numpyro_partitions.infer.moves.blocked import AXIS


def make_mesh(num_chains: int) -> Mesh:
    """As many devices as possible take different chains; the rest share those chains' blocks."""
    devices = np.array(jax.devices())
    return Mesh(devices.reshape(math.gcd(num_chains, devices.size), -1), ("chains", AXIS))


def _is_key(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


class Chains:
    """The chains' states, held as plain arrays by name so that they can be stored and restored."""

    def __init__(self, kernel: AutoGibbs, starts: list[Any], args: tuple, kwargs: dict) -> None:
        paths, tree = jax.tree.flatten_with_path(starts[0])
        kinds = {jax.tree_util.keystr(path): _is_key(x) and random.key_impl(x) for path, x in paths}

        def pack(state: Any) -> dict[str, Any]:
            leaves = (random.key_data(x) if _is_key(x) else x for x in jax.tree.leaves(state))
            return dict(zip(kinds, leaves, strict=True))

        def unpack(arrays: dict[str, Any]) -> Any:
            leaves = [
                random.wrap_key_data(arrays[name], impl=impl) if impl else arrays[name]
                for name, impl in kinds.items()
            ]
            return jax.tree.unflatten(tree, leaves)

        def step(arrays: dict[str, Any]) -> tuple[dict[str, Any], tuple]:
            state = kernel.sample(unpack(arrays), args, kwargs)
            return pack(state), (kernel.postprocess_fn(args, kwargs)(state.z), state.diverging)

        mesh, spec = make_mesh(len(starts)), PartitionSpec("chains")
        self._sharding = NamedSharding(mesh, spec)
        self._step = jax.jit(
            jax.shard_map(
                lambda arrays: lax.map(step, arrays),
                mesh=mesh,
                in_specs=spec,
                out_specs=spec,
                check_vma=False,
            )
        )
        self.restore(jax.tree.map(lambda *x: np.stack(x), *map(pack, starts)))

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self._state = {
            name: jax.make_array_from_callback(x.shape, self._sharding, x.__getitem__)
            for name, x in arrays.items()
        }

    def state(self) -> dict[str, np.ndarray]:
        return _fetch(self._state)

    def step(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """One draw from each chain, and whether it diverged. Every process gets all of them."""
        self._state, draws = self._step(self._state)
        return _fetch(draws)


def _fetch(arrays: Any) -> Any:
    if jax.process_count() > 1:
        return multihost_utils.process_allgather(arrays, tiled=True)
    return jax.device_get(arrays)
