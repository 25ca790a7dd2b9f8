"""The random generator that the kernels use on a CPU.

It is SplitMix64: Steele, Lea and Flood (2014), *Fast splittable pseudorandom number generators*. A
key is a 64-bit number, and the number at position i is a hash of the key plus i times a constant.
Positive positions give random bits, and negative ones give new keys.

The hash has eight operations, where Threefry and Philox have about a hundred. The compiler copies
it into each use of a random number, so with those it would be half of a kernel's code.
"""

import math

import jax
from jax import Array, random
from jax.extend.random import define_prng_impl
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.target import for_cpu
from numpyro_partitions._src.base.types import Shape

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
#: Each round of the hash shifts by this many bits, and then multiplies by this factor.
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_LAST_SHIFT = np.uint64(31)
_WORD_BITS = np.uint64(32)


def quick_key(key: Array) -> Array:
    """The key for SplitMix64 on a CPU. An accelerator keeps the key's own generator."""
    if not for_cpu():
        return key
    return random.wrap_key_data(random.key_data(key)[:2], impl=SPLIT_MIX)


def key_like(example: Array, key: Array) -> Array:
    """A key of the same type as `example`, made from `key`. A state must keep its keys' types."""
    words = jnp.resize(random.key_data(key), random.key_data(example).shape)
    if jnp.issubdtype(example.dtype, jax.dtypes.prng_key):
        return random.wrap_key_data(words, impl=random.key_impl(example))
    return words


def _hash(key: Array, position: Array) -> Array:
    """64 random bits for each position. JAX holds a key as two 32-bit words."""
    high, low = key[0].astype(jnp.uint64), key[1].astype(jnp.uint64)
    bits = (high << _WORD_BITS | low) + position * _GOLDEN_RATIO
    for shift, factor in _ROUNDS:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> _LAST_SHIFT)


def _count(shape: Shape) -> Array:
    return jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)


def _as_words(bits: Array) -> Array:
    shifts = jax.lax.iota(jnp.uint64, 2)[::-1] * _WORD_BITS
    return (bits[..., None] >> shifts).astype(jnp.uint32)


def _seed(seed: Array) -> Array:
    with jax.enable_x64():
        return _as_words(seed.astype(jnp.uint64))


def _fold_in(key: Array, data: Array | int) -> Array:
    with jax.enable_x64():
        negative = ~jnp.asarray(data, jnp.uint32).astype(jnp.uint64)  # -1 - data
        return _as_words(_hash(key, negative))


def _split(key: Array, shape: Shape) -> Array:
    return _fold_in(key, _count(shape))


def _bits(key: Array, width: int, shape: Shape) -> Array:
    with jax.enable_x64():
        bits = _hash(key, _count(shape).astype(jnp.uint64) + np.uint64(1))
        return (bits >> np.uint64(64 - width)).astype(f"uint{width}")


SPLIT_MIX = define_prng_impl(
    key_shape=(2,),
    seed=_seed,
    split=_split,
    random_bits=_bits,
    fold_in=_fold_in,
    name="split_mix",
    tag="smix",
)
