"""How a likelihood keeps track of many small blocks of items during a blocked Gibbs sweep.

The sweep (`kernels/moves/blocked.py`) cuts the items into blocks, and reassigns items only within
their own block. A likelihood takes part by giving a `Blocks`. The other functions here serve the
likelihoods of records, whose data have several columns, or *fields*.

Arrays end in the axes `[items or slots, blocks]`. With blocks last, XLA's CPU code is vectorised
across them, which `vmap` does not achieve.
"""

from collections.abc import Callable
from functools import reduce
import math
from typing import NamedTuple, Protocol, Self

from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.base.loops import stored

#: A set of a block's items is held as the bits of one uint32.
MAX_BLOCK_SIZE = 32
#: The likelihoods of records refuse an observed value that is less probable than this. One more
#: record then multiplies a field's marginal likelihood by at most its inverse; see `sum_logs`.
RAREST = 1e-12

_BITS_OF_ROOT_HALF = 0x3F3504F3  # sqrt(1/2) as a float32
_MANTISSA_BITS = 23


class Blocks(Protocol):
    """A pytree with the clusters of each block, in as many slots as the block has items.

    `item` is a position, the same in every block. `slot` is a boolean array `[slots, blocks]` that
    marks one slot in each block, or none in a block where the item may not move, because its
    cluster reaches outside the block. Adding or removing the item must then change nothing.
    """

    def log_predictive(self, item: Array) -> Array:
        """`[slots, blocks]`: the log likelihood gained by adding `item` to each slot.

        A term that is the same for all slots of a block may be left out.
        """

    def add(self, item: Array, slot: Array) -> Self:
        """Seat an item that has no slot."""

    def remove(self, item: Array, slot: Array) -> Self:
        """Take an item from its slot."""


def bit(item: Array) -> Array:
    """The mask that stands for one item of a block."""
    return jnp.uint32(1) << item.astype(jnp.uint32)


def reduce_in_block(reduction: Callable[..., Array], x: Array) -> Array:
    """Reduce over items or slots, keeping the axis and, even in float64 mode, the type."""
    options = {"dtype": x.dtype} if reduction is jnp.sum else {}
    return reduction(x, axis=-2, keepdims=True, **options)


def pick(x: Array, slot: Array) -> Array:
    """The entry in each block's marked slot, keeping the axis."""
    return reduce_in_block(jnp.sum, jnp.where(slot, x, 0))


def pack_bits(related: Array) -> Array:
    """Turn booleans `[..., items, blocks]` into a bit mask for each block."""
    bits = bit(jnp.arange(related.shape[-2]))[:, None]
    return jnp.sum(jnp.where(related, bits, 0), axis=-2, dtype=jnp.uint32)


def unrolled_reduce(combine: Callable[[Array, Array], Array], x: Array, axis: int = 0) -> Array:
    """Reduce over a short axis term by term, which XLA vectorises better than a reduction."""
    return reduce(combine, (lax.index_in_dim(x, i, axis, False) for i in range(x.shape[axis])))


def log32(x: Array) -> Array:
    """The log of float32 numbers above 1e-38, to rounding error. Zero gives -88, not -inf.

    On short rows XLA's own log is a library call for each entry, which costs ten times as much.
    """
    # Write x as 2^exponent times a mantissa between sqrt(1/2) and sqrt(2).
    bits = lax.bitcast_convert_type(x, jnp.int32) - _BITS_OF_ROOT_HALF
    exponent = (bits >> _MANTISSA_BITS).astype(jnp.float32)
    mantissa_bits = (bits & ((1 << _MANTISSA_BITS) - 1)) + _BITS_OF_ROOT_HALF
    mantissa = lax.bitcast_convert_type(mantissa_bits, jnp.float32)
    # log(mantissa) = 2 artanh(s), whose series converges quickly as |s| < 0.18.
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    series = s * (2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9)))))
    return exponent * math.log(2) + series


def sum_logs(ratios: Array) -> Array:
    """The sum of logs over the first axis, with one logarithm for the product of each three.

    The ratios are the factors by which a record changes each field's marginal likelihood. They are
    at most 1 / `RAREST`, so a product of three fits in float32. One that underflows counts as
    exp(-88), which still leaves its slot next to no chance.
    """
    groups = (ratios[start : start + 3] for start in range(0, len(ratios), 3))
    return reduce(jnp.add, (log32(unrolled_reduce(jnp.multiply, group)) for group in groups))


class ClusterMarginals(NamedTuple):
    """Clusters as bit masks, with the log of each one's marginal likelihood in each field."""

    members: Array  # [slots, blocks]
    logs: Array  # [fields, slots, blocks]

    @classmethod
    def empty(cls, num_fields: int, shape: tuple[int, ...]) -> Self:
        """Empty slots, in the shape `[slots, blocks]`."""
        return cls(jnp.zeros(shape, jnp.uint32), jnp.zeros((num_fields, *shape), "float32"))

    def of(self, slot: Array) -> "ClusterMarginals":
        return ClusterMarginals(pick(self.members, slot), pick(self.logs, slot))

    def set(self, slot: Array, members: Array, logs: Array) -> "ClusterMarginals":
        logs = stored(logs)  # or XLA computes them again for each slot
        return ClusterMarginals(
            jnp.where(slot, members, self.members), jnp.where(slot, logs, self.logs)
        )
