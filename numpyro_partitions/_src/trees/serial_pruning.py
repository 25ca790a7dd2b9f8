"""Felsenstein's pruning for two states, one join at a time, which suits a CPU.

A node's *inside* is the probability of all labels below it, in each of its states. A *join* makes a
new node from two *children*: it sums each child's inside over a table [2, 2] of probabilities, and
multiplies the results. Nodes 0 to 2 are given, and join j makes node 3 + j.

Logarithms would cost more than all the rest. So an inside is a *mantissa* times two to an integer
*exponent*. One exponent serves both states, unless they are too far apart for that, as below a node
with hundreds of like leaves. The pass is then made again with an exponent for each state.
"""

from collections.abc import Callable
from functools import partial
import math
from typing import NamedTuple, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import sequential_vmap
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.loops import fused, put, stored, take

T = TypeVar("T")

#: The given nodes: a leaf that is labelled absent, one labelled present, and one with no label.
ABSENT, PRESENT, BLANK = range(3)
_GIVEN = np.array([[1, 0], [0, 1], [1, 1]])
NUM_GIVEN = len(_GIVEN)
#: The exponent of a probability of zero. The sum of a few of these still fits 32 bits.
_OF_ZERO = -(2**28)


class Joins(NamedTuple):
    children: Array  # [joins, 2]: earlier nodes. Only the given ones may be used twice.
    kinds: Array  # [joins, 2]: the table of each child
    tops: Array  # [trees]: the nodes whose inside in state 0 is a tree's likelihood


class _Scaled(NamedTuple):
    """The numbers mantissa * 2 ** exponent."""

    mantissa: Array
    exponent: Array


#: For each child, its table times its inside: [parent's state, child's state]. Each row may have
#: its own scale, since the pass down needs only the shares within a row.
_Terms = tuple[Array, Array]


def _power_of_two(exponent: Array, like: Array) -> Array:
    """2 ** exponent, made from its bits; 0 below the range of `like`'s type."""
    info = jnp.finfo(like.dtype)
    biased = jnp.maximum(exponent + (info.maxexp - 1), 0).astype(f"int{info.bits}")
    return lax.bitcast_convert_type(biased << info.nmant, like.dtype)


def _exponent_of(x: Array) -> Array:
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), f"int{info.bits}")
    biased = (bits >> info.nmant) & (2**info.nexp - 1)
    return biased.astype(jnp.int32) - (info.maxexp - 1)


def _row_sums(terms: Array) -> Array:
    return terms[:, 0] + terms[:, 1]


def _join_with_one_exponent(tables: list[Array], insides: list[_Scaled]) -> tuple[_Scaled, _Terms]:
    left, right = (table * inside.mantissa for table, inside in zip(tables, insides, strict=True))
    product = stored(_row_sums(left) * _row_sums(right))
    shift = _exponent_of(product[0] + product[1])
    exponent = insides[0].exponent + insides[1].exponent + shift
    return _Scaled(product * _power_of_two(-shift, product), exponent), (left, right)


def _join_with_two_exponents(tables: list[Array], insides: list[_Scaled]) -> tuple[_Scaled, _Terms]:
    def align(table: Array, inside: _Scaled) -> _Scaled:
        """Give each row the largest exponent of its terms that are not zero."""
        terms = table * inside.mantissa
        exponents = jnp.where(terms > 0, inside.exponent, _OF_ZERO)
        largest = jnp.maximum(exponents[:, 0], exponents[:, 1])
        return _Scaled(stored(terms * _power_of_two(exponents - largest[:, None], terms)), largest)

    def normalized(sums: Array, exponent: Array) -> _Scaled:
        shift = _exponent_of(sums)
        return _Scaled(sums * _power_of_two(-shift, sums), jnp.maximum(exponent + shift, _OF_ZERO))

    left, right = map(align, tables, insides)
    # The product of two tiny sums could underflow, so one is scaled up first.
    first = normalized(_row_sums(left.mantissa), left.exponent)
    product = first.mantissa * _row_sums(right.mantissa)
    return normalized(product, first.exponent + right.exponent), (left.mantissa, right.mantissa)


class _Upward(NamedTuple):
    inside: _Scaled  # of every node
    terms: _Terms  # of every join
    latest: _Scaled  # the inside of the latest node
    least: Array  # for each state, the least mantissa of a join


def _pass_up(joins: Joins, tables: Array, one_exponent: bool) -> _Upward:
    join = _join_with_one_exponent if one_exponent else _join_with_two_exponents
    num_joins = len(joins.children)

    # A step leaves its result for the next to write, because XLA copies an array that a step reads
    # before it writes.
    def step(turn: Array, found: _Upward) -> _Upward:
        inside = put(found.inside, NUM_GIVEN + turn - 1, found.latest)
        own_tables = [take(tables, kind) for kind in take(joins.kinds, turn)]
        below = [take(inside, child) for child in take(joins.children, turn)]
        result, terms = join(own_tables, below)
        least = jnp.minimum(found.least, result.mantissa)
        return _Upward(inside, put(found.terms, turn, terms), result, least)

    # Any padding would do, but under jax 0.10 the loop was measured to be slower after zeros.
    padding = [(0, num_joins), (0, 0)]
    mantissas = jnp.pad(jnp.asarray(_GIVEN, tables.dtype), padding, constant_values=1)
    exponents = jnp.zeros(len(mantissas) if one_exponent else mantissas.shape, jnp.int32)
    given = _Scaled(mantissas, exponents)
    no_terms = jnp.zeros((num_joins, 2, 2), tables.dtype)
    blank = take(given, BLANK)
    start = _Upward(given, (no_terms, no_terms), blank, blank.mantissa)
    end = lax.fori_loop(0, num_joins, step, start)
    return end._replace(inside=put(end.inside, len(mantissas) - 1, end.latest))


def _log_at_tops(joins: Joins, mantissas: Array, exponents: Array) -> Array:
    exponent = exponents[joins.tops].astype(mantissas.dtype)
    return jnp.log(mantissas[joins.tops, 0]) + math.log(2) * exponent


def _up_for_any_range(joins: Joins, tables: Array) -> tuple[Array, _Terms]:
    inside, terms, _, _ = _pass_up(joins, tables, one_exponent=False)
    return _log_at_tops(joins, inside.mantissa, inside.exponent[:, 0]), terms


def _up_quickly(joins: Joins, tables: Array) -> tuple[Array, _Terms]:
    inside, terms, _, least = fused(lambda: _pass_up(joins, tables, one_exponent=True))
    # Beside mantissas above this, any term that underflows is far below rounding.
    least_mantissa = jnp.finfo(tables.dtype).tiny ** 0.5
    return lax.cond(
        jnp.all(least >= least_mantissa),
        lambda: (_log_at_tops(joins, *inside), terms),
        lambda: fused(lambda: _up_for_any_range(joins, tables)),
    )


def _down(joins: Joins, tables: Array, terms: _Terms, weights: Array) -> Array:
    """How often each cell of the tables is expected to be used, times its tree's weight."""
    num_joins = len(joins.children)

    def step(back: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        posterior, uses = carry
        turn = num_joins - 1 - back
        of_parent = stored(take(posterior, NUM_GIVEN + turn))
        children, kinds = take(joins.children, turn), take(joins.kinds, turn)
        for child, kind, own in zip(children, kinds, take(terms, turn), strict=True):
            sums = _row_sums(own)
            cells = stored(of_parent / jnp.where(sums > 0, sums, 1))[:, None] * own
            posterior = put(posterior, child, cells[0] + cells[1])
            uses = put(uses, kind, take(uses, kind) + cells)
        return posterior, uses

    def start_tree(tree: Array, posterior: Array) -> Array:
        return put(posterior, take(joins.tops, tree), take(weights, tree) * _GIVEN[ABSENT])

    posterior = jnp.zeros((NUM_GIVEN + num_joins, 2), tables.dtype)
    posterior = lax.fori_loop(0, len(weights), start_tree, posterior)
    _, uses = lax.fori_loop(0, num_joins, step, (posterior, jnp.zeros_like(tables)))
    return uses


def _down_quickly(joins: Joins, tables: Array, terms: _Terms, weights: Array) -> Array:
    return fused(lambda: _down(joins, tables, terms, weights))


def _unbatched(quick: Callable[..., T], plain: Callable[..., T]) -> Callable[..., T]:
    """`quick`, run for one member of a batch at a time, with the derivatives of its equal `plain`.

    Only second derivatives of the likelihood need those.
    """
    function = jax.custom_jvp(sequential_vmap(quick))
    function.defjvp(partial(jax.jvp, plain))
    return function


@jax.custom_vjp
def log_likelihoods(joins: Joins, tables: Array) -> Array:
    """The log of each tree's sum over all states. Its gradient takes one pass down.

    :param tables: [kinds, parent's state, child's state], with rows that sum to 1.
    """
    total, _ = _forward(joins, tables)
    return total


def _forward(joins: Joins, tables: Array) -> tuple[Array, tuple[Joins, Array, _Terms]]:
    total, terms = _unbatched(_up_quickly, _up_for_any_range)(joins, tables)
    return total, (joins, tables, terms)


def _backward(kept: tuple[Joins, Array, _Terms], weights: Array) -> tuple[None, Array]:
    joins, tables, terms = kept
    uses = _unbatched(_down_quickly, _down)(joins, tables, terms, weights)
    return None, uses / jnp.where(tables == 0, 1, tables)


log_likelihoods.defvjp(_forward, _backward)
