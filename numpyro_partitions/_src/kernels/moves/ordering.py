"""Random orders of the items, in which items that are likely to share a cluster are close.

A *field* is a column of the data, and an item's *code* is its category there. An order sorts the
items by their codes, with the fields taken in random order. It depends on the data and on *hints*,
which are partitions drawn during warm-up. It does not depend on the current partition, so once the
hints are fixed, the moves that follow the order need no correction for it.
"""

from typing import NamedTuple

import jax
from jax import Array, lax, random
import jax.numpy as jnp

from numpyro_partitions._src.analysis.conditional import Conditional
from numpyro_partitions._src.base.grouping import order_by
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.loops import stored

#: With this probability an order is *shallow*: it uses only some of the fields, perhaps none, so
#: that any two items can be adjacent.
_SHALLOW = 0.1
#: With this probability an order is *hinted*: it keeps together the clusters of earlier draws.
_HINTED = 0.75
#: A hinted order uses at most this many of the earlier draws.
_DRAWS_AT_ONCE = 8
#: Each item gets a position in [0, 1). The sort reads log2(n) of its bits, plus this many.
_SPARE_BITS = 8
_FLOAT32_BITS = 24


class Fields(NamedTuple):
    """Each item's code in each field, and the stretch of [0, 1) that the code takes up.

    A stretch is as wide as the share of the items that have its code. All are `[fields, items]`.
    """

    codes: Array
    starts: Array
    widths: Array


def describe_fields(conditional: Conditional) -> Fields:
    """The `match_codes` of all likelihoods, or one constant field if none has any."""
    num_items = conditional.prior.num_items
    offered = [likelihood.match_codes(data) for likelihood, data in conditional.observed]
    tables = [codes for codes in offered if codes is not None]
    if not tables:
        tables = [jnp.zeros((num_items, 1), jnp.int32)]
    return _with_stretches(jnp.concatenate(tables, axis=1).T.astype(jnp.int32))


@jax.jit
def _with_stretches(codes: Array) -> Fields:
    _, num_items = codes.shape

    def stretches(codes: Array) -> tuple[Array, Array]:
        # A missing value, -1, becomes 0. Codes above the number of items may share a stretch.
        codes = (codes + 1) % (num_items + 1)
        counts = tally(codes, num_items + 1)
        counts_before = jnp.cumsum(counts) - counts
        return counts_before[codes] / num_items, counts[codes] / num_items

    starts, widths = jax.vmap(stretches)(codes)
    return Fields(codes, starts, widths)


def random_order(key: Array, fields: Fields, earlier_draws: Array | None = None) -> Array:
    """Sort by the fields, taken in random order, and break ties at random.

    :param earlier_draws: fixed partitions `[draws, items]`, in which each cluster's label is the
        index of one of its items. Their clusters tend to be kept together.
    """
    num_fields, num_items = fields.codes.shape
    uniforms = stored(random.uniform(key, (num_items + num_fields + 4,), jnp.float32))
    for_ties, for_fields, others = jnp.split(uniforms, [num_items, num_items + num_fields])
    for_draws, for_members, for_kind, for_depth = others
    field_order = jnp.argsort(for_fields)

    def nest(turn: Array, positions: Array) -> Array:
        """Shrink the positions into the stretches of one more field, as in arithmetic coding."""
        field = field_order[turn]
        return (fields.starts[field] + fields.widths[field] * positions).astype(jnp.float32)

    some_fields = (for_depth * num_fields).astype(jnp.int32)
    depth = jnp.where(for_kind < _SHALLOW, some_fields, num_fields)
    positions = lax.fori_loop(0, depth, nest, for_ties)

    if earlier_draws is not None:

        def follow_hosts(positions: Array) -> Array:
            return positions[_hosts(earlier_draws, for_draws, for_members)]

        # `for_kind` is high here and low above, so no order is both shallow and hinted.
        positions = lax.cond(for_kind > 1 - _HINTED, follow_hosts, lambda x: x, positions)
    return order_by(positions, min(_FLOAT32_BITS, num_items.bit_length() + _SPARE_BITS))


def _hosts(earlier_draws: Array, for_draws: Array, for_members: Array) -> Array:
    """For each item, the item whose position it takes.

    One draw is the *base*. Each of its clusters goes to the position of a random one of its items.
    But if any of a few other draws joins the cluster to a larger cluster of the base, it goes to
    the position of the larger cluster.
    """
    num_draws, num_items = earlier_draws.shape
    items = jnp.arange(num_items, dtype=jnp.int32)
    first_draw = (for_draws * num_draws).astype(jnp.int32)
    chosen = (first_draw + jnp.arange(min(num_draws, _DRAWS_AT_ONCE))) % num_draws
    draws = stored(earlier_draws[chosen])
    base, others = draws[0], draws[1:]

    # A cluster's random item is its last one after all indices are rotated by a random amount.
    rotated = (items + (for_members * num_items).astype(jnp.int32)) % num_items
    rotation = rotated[0]
    last_rotated = jnp.zeros_like(items).at[base].max(rotated)
    member_of_cluster = stored((last_rotated - rotation) % num_items)

    # In another draw, an item's label is the index of an item in the same cluster. So that draw
    # joins the base clusters of those two items.
    own_cluster = jnp.broadcast_to(base, others.shape)
    joined_cluster = base[others]
    weight = stored(tally(base, num_items) * 2.0 + rotated / num_items)  # by size, then at random
    own_is_lighter = weight[own_cluster] < weight[joined_cluster]
    lighter = jnp.where(own_is_lighter, own_cluster, joined_cluster)
    heavier = jnp.where(own_is_lighter, joined_cluster, own_cluster)
    movers = jnp.where(own_cluster == joined_cluster, num_items, lighter)  # n is dropped
    destination = items.at[movers].set(heavier, mode="drop")
    # The destination may itself have moved.
    return member_of_cluster[destination[destination[base]]]
