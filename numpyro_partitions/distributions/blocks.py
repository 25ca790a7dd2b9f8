"""How a likelihood keeps track of many small blocks of items during a blocked Gibbs sweep.

Arrays end in the axes `[items or slots, blocks]`. With blocks last, XLA's CPU code is vectorised
across them, which `vmap` does not achieve.
"""

from collections.abc import Callable
from typing import Protocol, Self

from jax import Array, lax
import jax.numpy as jnp

MAX_BLOCK_SIZE = 32


class Blocks(Protocol):
    """A pytree with the clusters of each block, in as many slots as the block has items.

    `item` is a position, the same in every block. `slot` is a boolean array `[slots, blocks]` that
    marks one slot in each block, or none where the item is frozen.
    """

    def log_predictive(self, item: Array) -> Array:
        """`[slots, blocks]`: the log likelihood gained by adding `item`, up to a constant."""

    def add(self, item: Array, slot: Array) -> Self:
        """Seat an item that has no slot."""

    def remove(self, item: Array, slot: Array) -> Self:
        """Take an item from its slot."""


def bit(item: Array) -> Array:
    """The mask that stands for one item of a block."""
    return jnp.uint32(1) << item.astype(jnp.uint32)


def fold(reduce: Callable[..., Array], x: Array) -> Array:
    """Reduce over items or slots, keeping the axis."""
    return reduce(x, axis=-2, keepdims=True).astype(x.dtype)


def pick(x: Array, slot: Array) -> Array:
    """The entry in each block's marked slot, keeping the axis."""
    return fold(jnp.sum, jnp.where(slot, x, 0))


def masks(related: Array) -> Array:
    """Turn booleans `[..., items, blocks]` into a bit mask for each block."""
    bits = bit(jnp.arange(related.shape[-2]))[:, None]
    return jnp.sum(jnp.where(related, bits, 0), axis=-2, dtype=jnp.uint32)


def sum_fields(term: Callable[..., Array], *by_field: Array) -> Array:
    """The sum of `term` over the first axis of its arguments, giving `[slots, blocks]`.

    Beyond a few fields, XLA vectorises this only as a loop.
    """
    if len(by_field[0]) <= 5:
        return term(*by_field).sum(0)
    start = jnp.zeros(by_field[-1].shape[-2:], by_field[-1].dtype)
    return lax.scan(lambda total, xs: (total + term(*xs), None), start, by_field)[0]
