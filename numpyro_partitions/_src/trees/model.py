"""Annotated trees, whatever their transitions: likelihood, prediction and simulation.

Bit f of a node's *state* says whether it has gene function f. A *label* is a leaf's annotation: 1
for present, 0 for absent and -1 for unknown. A *factor* ties a parent to some of its children
through a table of transition probabilities.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.target import for_cpu
from numpyro_partitions._src.base.types import NumpyOrJax
from numpyro_partitions._src.trees import joins, pruning
from numpyro_partitions._src.trees.forest import UNKNOWN, Forest, node_columns, num_functions
from numpyro_partitions._src.trees.schedule import FactorNodes, Schedule

# Label probabilities are floored at the smallest float to this power, far below rounding.
_FLOOR_POWER = 0.4
_PRESENT = 1  # on an axis of [absent, present]


class Parameters(NamedTuple):
    """One set of parameters, each with a first axis of one row or one per tree."""

    transitions: tuple[NumpyOrJax, ...]  # gain and loss, or the coefficients
    mislabel: NumpyOrJax  # [rows, 2]
    root: NumpyOrJax  # [rows]

    @classmethod
    def of(cls, values: Sequence[NumpyOrJax]) -> "Parameters":
        *transitions, mislabel, root = values
        return cls(tuple(transitions), mislabel, root)


class LeafPlaces(NamedTuple):
    """An index into `forest.annotations`."""

    tree: np.ndarray
    column: np.ndarray


@dataclass(frozen=True, eq=False)
class Layout:
    """The nodes of a forest that a computation needs, and the factors that join them."""

    schedule: Schedule
    log_tables: Callable[..., jax.Array]  # makes the factors' tables from the parameters
    bits: np.ndarray  # [states, functions]
    rows: np.ndarray  # [nodes]: each node's row in `forest.nodes`
    leaves: np.ndarray  # the positions of the leaves among those nodes
    places: LeafPlaces  # where those leaves are in `forest.annotations`
    #: Makes the tables without logarithms, if each factor has two states and one child.
    branch_tables: Callable[..., jax.Array] | None = None

    @classmethod
    def of(
        cls,
        forest: Forest,
        used: np.ndarray,
        factors: FactorNodes,
        log_tables: Callable[..., jax.Array],
    ) -> "Layout":
        """From a mask of `forest.nodes`, and factors whose nodes are rows of that table."""
        tree, is_leaf = node_columns(forest, "tree", "leaf")
        rows = np.flatnonzero(used)
        # Number the used nodes from 0. The last entry keeps the -1 of a missing child.
        number = np.append(np.cumsum(used) - 1, [-1])
        renumbered = FactorNodes(number[factors.parent], number[factors.children], factors.kind)
        bits = state_bits(forest)
        nodes_per_factor = 1 + factors.children.shape[1]
        schedule = Schedule.of(renumbered, tree[rows], cells=len(bits) ** nodes_per_factor)

        leaves = np.flatnonzero(is_leaf[rows]).astype(np.int32)
        trees, columns = (
            axis[used[is_leaf]].astype(np.int32) for axis in np.nonzero(forest.is_leaf)
        )
        return cls(schedule, log_tables, bits, rows, leaves, LeafPlaces(trees, columns))


class Prediction(NamedTuple):
    """Predictions for the nodes and leaves of a layout. Each has a last axis of functions."""

    nodes: jax.Array  # the probability of the function, given all annotations
    held_out: jax.Array  # that probability at each leaf, with the leaf's own annotation hidden
    density: jax.Array  # the probability of the hidden annotation, given the others


def state_bits(forest: Forest) -> np.ndarray:
    """Which functions each state has."""
    count = num_functions(forest)
    states = np.arange(2**count)
    return ((states[:, None] >> np.arange(count)) & 1).astype(np.int32)


def informative_nodes(forest: Forest, annotated: bytes | None) -> np.ndarray:
    """Which nodes are roots or lie on a path to an annotated leaf.

    The other nodes can be left out, as a subtree with no annotation sums to 1 over its states.

    :param annotated: a mask of the leaves, as bytes so that it can key a cache. None gives all
        nodes.
    """
    parent, is_leaf = node_columns(forest, "parent", "leaf")
    if annotated is None:
        return np.ones(len(parent), bool)
    used = (parent < 0).tolist()
    above = parent.tolist()
    for node in np.flatnonzero(is_leaf)[np.frombuffer(annotated, bool)].tolist():
        while not used[node]:
            used[node] = True
            node = above[node]
    return np.array(used)


def log_of_probs(probs: jax.Array) -> jax.Array:
    """A logarithm whose zeros put no NaN into the gradient of other parameters."""
    return jnp.where(probs == 0, -jnp.inf, jnp.log(jnp.where(probs == 0, 1.0, probs)))


def _label_probs(layout: Layout, mislabel: NumpyOrJax, labels: jax.Array) -> jax.Array:
    """The probability [2, leaves, functions] of each label if the function is absent or present."""
    own = mislabel[layout.places.tree] if len(mislabel) > 1 else mislabel
    false_present, false_absent = own.T[..., None]
    absent = jnp.where(labels == 1, false_present, 1 - false_present)
    present = jnp.where(labels == 1, 1 - false_absent, false_absent)
    return jnp.where(labels == UNKNOWN, 1.0, jnp.stack([absent, present]))


def _per_state(layout: Layout, values: jax.Array) -> jax.Array:
    """Sum values [2, n, functions] over the functions of each state."""
    absent, present = values
    parts = (
        jnp.where(bit[:, None], present[:, f], absent[:, f]) for f, bit in enumerate(layout.bits.T)
    )
    return sum(parts, jnp.zeros((), values.dtype))


def _evidence(layout: Layout, label_probs: jax.Array, root: NumpyOrJax) -> jax.Array:
    """The log weight [states, nodes] of each state: a leaf's labels, or a root's prior."""
    roots = layout.schedule.roots
    states, functions = layout.bits.shape
    prior = jnp.broadcast_to(jnp.stack([1 - root, root])[..., None], (2, len(roots), functions))
    evidence = jnp.zeros((states, len(layout.rows)), label_probs.dtype)
    evidence = evidence.at[:, layout.leaves].add(_per_state(layout, log_of_probs(label_probs)))
    return evidence.at[:, roots].add(_per_state(layout, log_of_probs(prior)))


@partial(jax.jit, static_argnums=0)
def log_likelihoods(layout: Layout, parameters: Parameters, labels: jax.Array) -> jax.Array:
    """Each tree's log-likelihood, from the `labels` [leaves, functions] of the layout's leaves."""
    transitions, mislabel, root = parameters
    if layout.branch_tables and for_cpu():
        tables = layout.branch_tables(*transitions)
        schedule, leaves = layout.schedule, layout.leaves
        return joins.log_likelihoods(schedule, leaves, tables, mislabel, root, labels[:, 0])
    evidence = _evidence(layout, _label_probs(layout, mislabel, labels), root)
    return pruning.log_likelihoods(layout.schedule, evidence, layout.log_tables(*transitions))


@partial(jax.jit, static_argnums=0)
def predict(layout: Layout, parameters: Parameters, labels: jax.Array) -> Prediction:
    """Predict from one pass up the forest and one down.

    A label enters its leaf's posterior as one factor, so dividing by that factor leaves it out.
    """
    transitions, mislabel, root = parameters
    # With a floor, the division also works where no label can be wrong.
    floor = jnp.finfo(mislabel.dtype).tiny ** _FLOOR_POWER
    label_probs = jnp.maximum(_label_probs(layout, mislabel, labels), floor)
    evidence = _evidence(layout, label_probs, root)
    states = pruning.posteriors(layout.schedule, evidence, layout.log_tables(*transitions))
    # [2, nodes, functions]: the probability that the function is absent, and that it is present.
    lacks, has = 1 - layout.bits, layout.bits
    given_all = jnp.stack([states[..., None] * mask[:, None] for mask in (lacks, has)]).sum(1)
    # Dividing gives p(state | other labels) / p(this label | other labels).
    divided = given_all[:, layout.leaves] / label_probs
    return Prediction(
        nodes=given_all[_PRESENT],
        held_out=divided[_PRESENT] / divided.sum(0),
        density=1 / divided.sum(0),
    )


@partial(jax.jit, static_argnums=0)
def draw_labels(layout: Layout, parameters: Parameters, uniforms: jax.Array) -> jax.Array:
    """Labels [leaves, functions] of a layout of all nodes, from uniforms [nodes, 1 + functions]."""
    transitions, mislabel, root = parameters
    schedule, functions = layout.schedule, layout.bits.shape[1]
    # No tree is a lone leaf, so roots and leaves use different uniforms.
    root_has = uniforms[schedule.roots, 1:] < root[:, None]
    at_root = root_has @ 2 ** np.arange(functions)
    states = pruning.draw_states(schedule, at_root, layout.log_tables(*transitions), uniforms[:, 0])
    truth = jnp.asarray(layout.bits)[states[layout.leaves]]
    one_if_absent, one_if_present = _label_probs(layout, mislabel, jnp.ones_like(truth))
    is_one = uniforms[layout.leaves, 1:] < jnp.where(truth, one_if_present, one_if_absent)
    return is_one.astype(jnp.int8)
