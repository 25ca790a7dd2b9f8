"""Transitions of one gene function, which is gained or lost independently on each branch.

A *factor* ties a node to one above it through a table of transition probabilities. A node is
*used*, or informative, if it is a root or has an annotated leaf at or below it.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.mle.supports import distinct_rows
from numpyro_partitions._src.trees.forest import Forest, node_columns
from numpyro_partitions._src.trees.model import Layout, informative_nodes, log_of_probs
from numpyro_partitions._src.trees.schedule import FactorNodes

# Most paths to sparse annotations run through nodes with one informative child. Up to this many
# branches of such a path become one factor, and equal factors share one product of matrices.
_LONGEST_PATH = 8
#: Up to this many distinct paths, a loop over their branches costs more than the arithmetic.
_FEW_PATHS = 256
_DUPLICATION, _SPECIATION, _NO_BRANCH = range(3)

_Two: TypeAlias = tuple[jax.Array, jax.Array]


class _Paths(NamedTuple):
    """Paths up a tree. The arrays [branches, paths] list their branches from the bottom."""

    owner: np.ndarray  # [paths]: the row of the parameters that it uses
    event: np.ndarray  # at the top of each branch; _NO_BRANCH pads a short path
    length: np.ndarray | None  # None if each branch is one step


@lru_cache(maxsize=16)
def branch_layout(forest: Forest, annotated: bytes | None, shared: bool, rates: bool) -> Layout:
    """The nodes and factors that the likelihood needs.

    :param annotated: the mask of the annotated leaves, as bytes; None keeps every node.
    :param shared: whether all trees have the same gain and loss.
    :param rates: whether gain and loss are rates per unit of branch length.
    """
    parent, tree = node_columns(forest, "parent", "tree")
    used = informative_nodes(forest, annotated)
    if annotated is not None:
        used = _ends_of_paths(parent, used)
    bottom = np.flatnonzero(used & (parent >= 0))
    top, events, lengths = _climb(forest, bottom, used)
    owner = np.zeros_like(bottom) if shared else tree[bottom]
    paths, kind = _distinct(_Paths(owner, events, lengths if rates else None))
    factors = FactorNodes(top, bottom[:, None], kind)
    layout = Layout.of(forest, used, factors, partial(_log_tables, paths))
    return replace(layout, branch_tables=partial(_tables, paths))


def _climb(
    forest: Forest, bottom: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The next used node above each of `bottom`, and the events and lengths on the way."""
    parent, duplication, length = node_columns(forest, "parent", "duplication", "length")
    top = bottom
    climbing = np.ones(len(bottom), bool)
    events, lengths = [], []
    while True:
        event = np.where(duplication[parent[top]], _DUPLICATION, _SPECIATION)
        events.append(np.where(climbing, event, _NO_BRANCH))
        lengths.append(np.where(climbing, length[top], 0.0))
        top = np.where(climbing, parent[top], top)
        climbing = ~used[top]
        if not climbing.any():
            return top, np.array(events), np.array(lengths)


def _distinct(paths: _Paths) -> tuple[_Paths, np.ndarray]:
    """The distinct paths, and for each given path its position among them."""
    columns = [paths.owner, *paths.event]
    if paths.length is not None:
        columns += list(paths.length)
    # A dummy path at the end ensures that there is a table, even if no leaf is annotated.
    rows, kind = distinct_rows([np.append(column, [0]) for column in columns])
    (owner,), event, length = np.split(rows.T, [1, 1 + len(paths.event)])
    distinct = _Paths(
        owner.astype(np.int32), event.astype(np.int8), None if paths.length is None else length
    )
    return distinct, kind[:-1]


def _ends_of_paths(parent: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The used nodes that stay: roots, leaves, forks, and those that cut a long path."""
    children = np.bincount(parent[used & (parent >= 0)], minlength=len(parent))
    ends = used & ((children != 1) | (parent < 0))
    inner = np.flatnonzero(used & ~ends)
    branches_above: dict[int, int] = {}  # up to the next end; parents come before children
    for node, above in zip(inner.tolist(), parent[inner].tolist(), strict=True):
        branches = branches_above.get(above, 0) + 1
        if branches == _LONGEST_PATH:
            ends[node] = True
        else:
            branches_above[node] = branches
    return ends


def _log_tables(paths: _Paths, gain: jax.Array, loss: jax.Array) -> jax.Array:
    return log_of_probs(_tables(paths, gain, loss))


def _tables(paths: _Paths, gain: jax.Array, loss: jax.Array) -> jax.Array:
    """The transition probabilities [top's state, bottom's state, paths].

    Summing out the nodes within a path multiplies the matrices of its branches.
    """

    def per_branch(values: jax.Array) -> jax.Array:
        duplication, speciation = (values[paths.owner] if len(values) > 1 else values).T
        chosen = jnp.where(paths.event == _DUPLICATION, duplication, speciation)
        return jnp.where(paths.event == _NO_BRANCH, 0.0, chosen)

    gain, loss = per_branch(gain), per_branch(loss)
    if paths.length is not None:
        gain, loss = _probs_of_rates(gain, loss, paths.length.astype(gain.dtype))
    multiply = _multiply_in_pairs if len(paths.owner) <= _FEW_PATHS else _multiply_in_turn
    return multiply(gain, loss)


def _multiply_in_pairs(gain: jax.Array, loss: jax.Array) -> jax.Array:
    """Halve the number of matrices again and again, which saves the overhead of a loop."""
    # The padding to a power of two has no gain and no loss.
    padding = [(0, 2 ** (len(gain) - 1).bit_length() - len(gain)), (0, 0)]
    gain, loss = jnp.pad(gain, padding), jnp.pad(loss, padding)
    matrices = jnp.stack([1 - gain, gain, loss, 1 - loss], axis=1)
    while len(matrices) > 1:
        pairs = matrices.reshape(-1, 2, 2, 2, gain.shape[1])
        lower, upper = pairs[:, 0], pairs[:, 1]
        matrices = jnp.sum(upper[:, :, :, None] * lower[:, None], axis=2)
    return matrices.reshape(2, 2, -1)


def _multiply_in_turn(gain: jax.Array, loss: jax.Array) -> jax.Array:
    """The same product by a loop, whose gradient is several times quicker for many paths."""

    def multiply(below: _Two, branch: _Two) -> tuple[_Two, None]:
        from_absent, from_present = below
        gain, loss = branch
        above_absent = (1 - gain) * from_absent + gain * from_present
        above_present = loss * from_absent + (1 - loss) * from_present
        return (above_absent, above_present), None

    identity = jnp.eye(2, dtype=gain.dtype)[..., None]
    from_absent, from_present = jnp.broadcast_to(identity, (2, 2, gain.shape[1]))
    product, _ = jax.lax.scan(multiply, (from_absent, from_present), (gain, loss))
    return jnp.stack(product)


def _probs_of_rates(gain: jax.Array, loss: jax.Array, time: np.ndarray) -> _Two:
    """With rates a and b, a change has probability (its rate) (1 - exp(-(a + b) t)) / (a + b)."""
    total = (gain + loss) * time
    nonzero = jnp.where(total > 0, total, 1.0)  # keeps 0 / 0 out of the gradient
    effective_time = time * jnp.where(total > 0, -jnp.expm1(-nonzero) / nonzero, 1.0)
    return jnp.minimum(gain * effective_time, 1.0), jnp.minimum(loss * effective_time, 1.0)
