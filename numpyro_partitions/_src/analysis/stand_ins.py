"""Trying out part of a model before its latent values, or even its data, are known."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, random
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.types import NumpyOrJax
from numpyro_partitions._src.compiling.reusable import run_now

Result = TypeVar("Result")


def stand_in(like: Array | jax.ShapeDtypeStruct, rng: np.random.Generator) -> np.ndarray:
    """An array that suits most uses: unequal numbers between 0 and 1, or else ones."""
    if jnp.issubdtype(like.dtype, jnp.floating):
        return np.asarray(rng.uniform(0.1, 0.9, like.shape), like.dtype)
    return np.ones(like.shape, like.dtype)


def run_on_stand_ins(function: Callable[[], Result]) -> Result:
    """`function()` as NumPy arrays, with stand-ins for any traced data that it reads."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    rng = np.random.default_rng(0)

    def known(constant: Array) -> NumpyOrJax:
        if not isinstance(constant, jax.core.Tracer):
            return constant
        if jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                key = random.key(0, impl=random.key_impl(constant))
                return jnp.broadcast_to(key, constant.shape)
        if jnp.issubdtype(constant.dtype, jnp.integer):
            return np.zeros(constant.shape, constant.dtype)  # an index that is always in range
        return stand_in(constant, rng)

    constants = [known(constant) for constant in traced.consts]
    outputs = jax.device_get(run_now(lambda: jax.core.eval_jaxpr(traced.jaxpr, constants)))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
