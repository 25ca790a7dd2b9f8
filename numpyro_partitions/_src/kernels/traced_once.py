"""Tracing a move once for all runs, where that is safe."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
from numpyro.distributions import Distribution

from numpyro_partitions._src.base.types import PyTree

Result = TypeVar("Result")


def traced_once(move: Callable[..., Result], *inputs: PyTree, **settings: Hashable) -> Result:
    """`move(*inputs, **settings)`, under `jax.jit` if all distributions in `inputs` are ours.

    JAX then keeps the trace for the next run. A user's own distribution is traced each time, since
    its methods may read a global that has changed, or need arrays that are not abstract.
    """
    nodes = jax.tree.leaves(inputs, is_leaf=lambda node: isinstance(node, Distribution))
    packages = {type(x).__module__.partition(".")[0] for x in nodes if isinstance(x, Distribution)}
    if packages <= {"numpyro_partitions"}:
        return _jitted(move, tuple(settings.items()), *inputs)
    return move(*inputs, **settings)


@jax.jit(static_argnums=(0, 1))
def _jitted(
    move: Callable[..., Result], settings: tuple[tuple[str, Hashable], ...], *inputs: PyTree
) -> Result:
    return move(*inputs, **dict(settings))
