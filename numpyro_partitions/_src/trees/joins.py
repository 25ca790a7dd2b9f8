"""The likelihood of one gene function, written as the joins of `serial_pruning`.

A label is the state of a leaf after one more branch, on which a gain is a false "present" and a
loss a false "absent". A root is the child of a *top* node, whose table holds the root's prior. So
the parameters enter only through a few tables, which many joins share.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.types import NumpyOrJax
from numpyro_partitions._src.mle.supports import distinct_rows
from numpyro_partitions._src.trees import serial_pruning
from numpyro_partitions._src.trees.forest import UNKNOWN
from numpyro_partitions._src.trees.schedule import Schedule
from numpyro_partitions._src.trees.serial_pruning import BLANK, NUM_GIVEN, Joins

#: The first table is the identity, for a child that is the product of some siblings' results.
_IDENTITY = 0


class _Child(NamedTuple):
    """One side of a join."""

    node: int  # `BLANK` for a leaf, until its label is known
    kind: int
    leaf: int  # its place among the labels, or -1


_NO_CHILD = _Child(BLANK, _IDENTITY, -1)
_NODE = _Child._fields.index("node")


def log_likelihoods(
    schedule: Schedule,
    leaves: np.ndarray,
    tables: jax.Array,
    mislabel: NumpyOrJax,
    root: NumpyOrJax,
    labels: jax.Array,
) -> jax.Array:
    """Each tree's log-likelihood, from a label for each node in `leaves`.

    :param tables: probabilities [parent's state, child's state, kinds] for the schedule's factors.
    """
    trees = np.arange(len(schedule.roots))
    is_real = schedule.tree < len(trees)
    parent, path = schedule.steps.parent[is_real], schedule.steps.kind[is_real]
    child, tree = schedule.steps.children[:, 0][is_real], schedule.tree[is_real]

    # An inner node gets an added last row of `mislabel`, with no errors.
    error_row = np.where(np.isin(child, leaves), tree % len(mislabel), len(mislabel))
    # A dummy pair at the end ensures that there is one, even if no leaf is annotated.
    pairs, pair = distinct_rows([np.append(path, [0]), np.append(error_row, [0])])
    paths, error_rows = pairs.T.astype(np.int32)
    errors = jnp.pad(mislabel, [(0, 1), (0, 0)])[error_rows]
    identity = jnp.eye(2, dtype=tables.dtype)[None]
    of_roots = jnp.broadcast_to(jnp.stack([1 - root, root], axis=1)[:, None], (len(root), 2, 2))
    all_tables = jnp.concatenate([identity, of_roots, _with_errors(tables[..., paths], errors)])
    all_tables = jnp.where(all_tables < 0, jnp.nan, all_tables)

    root_kinds, kinds = 1 + trees % len(root), 1 + len(root) + pair[:-1]
    factors = np.stack([parent, child, kinds], axis=1)
    sides, tops = _list_joins(factors, leaves, schedule.roots, root_kinds)
    nodes, kinds, leaf = np.moveaxis(sides, -1, 0)
    # The labels 0 and 1 are also the numbers of their given nodes.
    label = jnp.append(labels.astype(jnp.int32), UNKNOWN)[leaf % (len(leaves) + 1)]
    children = jnp.where(label == UNKNOWN, nodes, label)
    joins = Joins(children, jnp.asarray(kinds), jnp.asarray(tops))
    return serial_pruning.log_likelihoods(joins, all_tables)


def _with_errors(tables: jax.Array, errors: jax.Array) -> jax.Array:
    """Tables [kinds, parent's state, label], from those of true states and `errors` [kinds, 2]."""
    absent, present = tables[:, 0].T, tables[:, 1].T
    false_present, false_absent = errors[:, :1], errors[:, 1:]
    says_absent = absent * (1 - false_present) + present * false_absent
    says_present = absent * false_present + present * (1 - false_absent)
    return jnp.stack([says_absent, says_present], axis=-1)


def _list_joins(
    factors: np.ndarray, leaves: np.ndarray, roots: np.ndarray, root_kinds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The two sides [joins, 2, fields of `_Child`] of each join, and the top of each tree.

    :param factors: rows of [parent, child, kind], in which a node's own children come before it.
    """
    places = {leaf: place for place, leaf in enumerate(leaves.tolist())}
    waiting: dict[int, _Child] = {}  # for each parent, its only child so far or their product
    sides: list[tuple[_Child, _Child]] = []

    def join(left: _Child, right: _Child) -> _Child:
        sides.append((left, right))
        return _Child(NUM_GIVEN + len(sides) - 1, _IDENTITY, -1)

    def as_child(node: int, kind: int) -> _Child:
        if node in places:
            return _Child(BLANK, kind, places[node])
        below = waiting.pop(node, _NO_CHILD)
        if below.kind != _IDENTITY:  # an only child, whose own table must be applied first
            below = join(below, _NO_CHILD)
        return below._replace(kind=kind)

    for parent, node, kind in factors.tolist():
        child = as_child(node, kind)
        waiting[parent] = join(waiting[parent], child) if parent in waiting else child
    of_roots = map(as_child, roots.tolist(), root_kinds.tolist())
    tops = [join(root, _NO_CHILD).node for root in of_roots]
    return _by_height(np.array(sides, np.int32), np.array(tops))


def _by_height(sides: np.ndarray, tops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The joins in order of height, so that a step seldom waits for the result of the last."""
    heights = [0] * NUM_GIVEN
    for left, right in sides[..., _NODE].tolist():
        heights.append(1 + max(heights[left], heights[right]))
    order = np.argsort(heights, kind="stable")
    new_number = np.argsort(order).astype(np.int32)
    sides = sides[order[NUM_GIVEN:] - NUM_GIVEN]
    sides[..., _NODE] = new_number[sides[..., _NODE]]
    return sides, new_number[tops]
