"""A chain's state as plain arrays by name, which can be stacked, stored and restored."""

import jax
from jax import Array, random
import jax.numpy as jnp

from numpyro_partitions._src.kernels.nan_flags import NanFlags
from numpyro_partitions._src.kernels.state import AutoState

#: One or more chains' states, under the paths of their fields.
Packed = dict[str, Array]


class Packer:
    """Turns a state into named arrays and back. Random keys become their raw words."""

    def __init__(self, example: AutoState) -> None:
        leaves_with_paths, self._structure = jax.tree.flatten_with_path(example)
        leaves = {jax.tree_util.keystr(path): leaf for path, leaf in leaves_with_paths}
        self._names = list(leaves)
        self._generators = {
            name: random.key_impl(leaf)
            for name, leaf in leaves.items()
            if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        }
        nodes, _ = jax.tree.flatten_with_path(example, lambda node: isinstance(node, NanFlags))
        #: The kernels' flags of NaN densities, under the names of their arrays.
        self.nan_flags = {
            f"{jax.tree_util.keystr(path)}.seen": node
            for path, node in nodes
            if isinstance(node, NanFlags)
        }

    def pack(self, state: AutoState) -> Packed:
        packed = dict(zip(self._names, jax.tree.leaves(state), strict=True))
        for name in self._generators:
            packed[name] = random.key_data(packed[name])
        return packed

    def unpack(self, packed: Packed) -> AutoState:
        leaves = dict(packed)
        for name, generator in self._generators.items():
            leaves[name] = random.wrap_key_data(packed[name], impl=generator)
        return jax.tree.unflatten(self._structure, [leaves[name] for name in self._names])
