"""Grouping and ordering long integer arrays. XLA's general sort is several times slower."""

from typing import NamedTuple

import jax
from jax import Array, lax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.loops import fused, put, take
from numpyro_partitions._src.base.target import for_cpu

# Odd constants with well-spread bits, from the golden ratio and from MurmurHash3.
_FIRST_MIXER, _SECOND_MIXER = np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B)
_SALT_STEP = np.uint32(0x632BE5AB)
_WORD_BITS = 32
_NOT_FOUND = -1


class Members(NamedTuple):
    """Those with label k are `order[starts[k] : starts[k + 1]]`, in their own order."""

    order: Array
    starts: Array


def members_by_label(labels: Array, num_labels: int) -> Members:
    counts = tally(labels, num_labels)
    starts = jnp.pad(jnp.cumsum(counts, dtype=jnp.int32), (1, 0))
    if not for_cpu():
        return Members(jnp.argsort(labels, stable=True).astype(jnp.int32), starts)

    def place(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, ends = state
        label = take(labels, index)
        ends = put(ends, label, take(ends, label) + 1)
        return put(order, take(ends, label) - 1, index), ends

    blank = jnp.zeros(labels.size, jnp.int32)
    order, _ = fused(lambda: lax.fori_loop(0, labels.size, place, (blank, starts)))
    return Members(order, starts)


class _Race(NamedTuple):
    salt: Array  # changes the hash from one round to the next
    first: Array


@jax.jit
def first_equal(a: Array, b: Array) -> Array:
    """For each entry, the flat index of the first entry with the same pair (a, b).

    Pairs race for the cells of a hash table, and the lowest index wins. Equal pairs meet in one
    cell, and those that lose to a different pair try again under another hash.
    """
    a, b = (x.astype(jnp.uint32).ravel() for x in jnp.broadcast_arrays(a, b))
    index = jnp.arange(a.size, dtype=jnp.int32)
    last = a.size - 1
    table_bits = a.size.bit_length() + 1

    def race(state: _Race) -> _Race:
        mixed = (a + state.salt) * _FIRST_MIXER
        mixed = ((mixed ^ (mixed >> 15)) + b) * _SECOND_MIXER
        cell = (mixed >> (_WORD_BITS - table_bits)).astype(jnp.int32)
        is_racing = state.first < 0
        table = jnp.full(1 << table_bits, last, jnp.int32)
        winner = table.at[cell].min(jnp.where(is_racing, index, last))[cell]
        is_found = is_racing & (a[winner] == a) & (b[winner] == b)
        return _Race(state.salt + _SALT_STEP, jnp.where(is_found, winner, state.first))

    start = _Race(jnp.uint32(0), jnp.full_like(index, _NOT_FOUND))
    return lax.while_loop(lambda state: jnp.any(state.first < 0), race, start).first


def order_by(position: Array, bits: int) -> Array:
    """The order of numbers in [0, 1) by their first `bits` binary digits, with ties by index.

    Each pass of this radix sort packs some digits and an index into one integer.
    """
    n = position.size
    index_bits = max(n - 1, 1).bit_length()
    keys = jnp.minimum(position * 2.0**bits, 2.0**bits - 1).astype(jnp.uint32)
    index = jnp.arange(n, dtype=jnp.uint32)
    order = index.astype(jnp.int32)
    for shift in range(0, bits, _WORD_BITS - index_bits):
        packed = ((keys[order] >> shift) << index_bits) | index
        sorted_index = lax.sort(packed, is_stable=False) & ((1 << index_bits) - 1)
        order = order[sorted_index]
    return order
