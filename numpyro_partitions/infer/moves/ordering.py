"""Random orders of the items in which likely matches are close. They ignore the partition."""

from typing import NamedTuple

import jax
from jax import Array, lax, random
import jax.numpy as jnp

from numpyro_partitions.infer.moves.target import Target
from numpyro_partitions.partitions.grouping import order_by
from numpyro_partitions.partitions.labels import tally

#: How often an order uses only a random number of fields, so that any two items can meet.
_SHALLOW = 0.1


class Fields(NamedTuple):
    """Each item's code in each field, and the stretch of [0, 1) that the code takes up."""

    codes: Array  # [fields, n]
    starts: Array
    widths: Array


def describe(target: Target) -> Fields:
    n = target.prior.num_items
    found = [d.match_codes(value) for d, value in target.likelihoods]
    columns = [codes for codes in found if codes is not None] or [jnp.zeros((n, 1), jnp.int32)]
    codes = jnp.concatenate(columns, axis=1).T.astype(jnp.int32)

    def stretches(codes: Array) -> tuple[Array, Array]:
        codes = (codes + 1) % (n + 1)
        counts = tally(codes, n + 1)
        return (jnp.cumsum(counts) - counts)[codes] / n, counts[codes] / n

    return Fields(codes, *jax.vmap(stretches)(codes))


def random_order(key: Array, fields: Fields) -> Array:
    """Sort by the fields, taken in random order, and break ties at random.

    Nested stretches turn a row of codes into one number, as in arithmetic coding.
    """
    count, n = fields.codes.shape
    uniforms = random.uniform(key, (n + count + 2,), jnp.float32)
    shallow, depth = uniforms[-2] < _SHALLOW, uniforms[-1] * count
    ranked = jnp.argsort(uniforms[n:-2])

    def prepend(step: Array, position: Array) -> Array:
        field = ranked[step]
        nested = fields.starts[field] + fields.widths[field] * position
        return nested.astype(jnp.float32)

    used = jnp.where(shallow, depth.astype(jnp.int32), count)
    return order_by(lax.fori_loop(0, used, prepend, uniforms[:n]), min(24, n.bit_length() + 8))
