"""Joint transitions of several functions and siblings, as an exponential family.

Elsewhere in this file, a *family* is a parent and those of its offspring that change together. A
node's *state* has one bit for each gene function, and `bits` [states, functions] lists them. A
*support* holds the distinct values of the terms over all joint states of a family's offspring, and
how many joint states have each value.
"""

from dataclasses import dataclass
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.mle.support_set import SupportSet, Tables
from numpyro_partitions._src.mle.supports import distinct_rows
from numpyro_partitions._src.trees.forest import Forest, node_columns, num_functions
from numpyro_partitions._src.trees.model import Layout, informative_nodes, state_bits
from numpyro_partitions._src.trees.schedule import FactorNodes
from numpyro_partitions._src.trees.terms import EVENTS, Term

#: The limit on the number of functions times the number of offspring in a family.
MAX_BITS = 12
_MAX_TABLE_CELLS = 2**26


@dataclass(frozen=True, eq=False)
class Families:
    """One support for each kind of family (an event and a size) and each state of its parent."""

    supports: SupportSet
    #: [states, states^offspring, kinds]: each transition's row, counted through all the supports;
    #: one past the last if it gives a state other than 0 to an offspring that is not there.
    rows: np.ndarray

    @classmethod
    def enumerate(cls, bits: np.ndarray, kinds: np.ndarray, terms: tuple[Term, ...]) -> "Families":
        """List the transitions. Each row of `kinds` is an index into EVENTS and a family size."""
        num_states = len(bits)
        _, sizes = kinds.T
        num_columns = num_states ** sizes.max()
        # One unit for each kind and, within it, each state of the parent.
        found = [
            _distinct_transitions(bits, parent, size, EVENTS[event], terms)
            for event, size in kinds
            for parent in bits
        ]
        longest = max(len(distinct) for distinct, _ in found)
        units = np.arange(len(found), dtype=np.int32)  # the same in both of JAX's precisions
        statistics = np.zeros((len(units), longest, len(terms)))
        log_counts = np.full((len(units), longest), -np.inf)
        rows = np.full((num_states, num_columns, len(kinds)), log_counts.size, np.int32)
        for unit, (distinct, row) in enumerate(found):
            statistics[unit, : len(distinct)] = distinct
            log_counts[unit, : len(distinct)] = np.log(np.bincount(row))
            kind, parent_state = divmod(unit, num_states)
            # Offspring that are not there are the last digits of a column, and must be 0.
            stride = num_columns // len(row)
            rows[parent_state, ::stride, kind] = unit * longest + row
        tables = Tables(statistics, log_counts, unit=units, table=units, times=np.ones(len(units)))
        return cls(SupportSet((tables,), len(units)), rows)

    def __call__(self, coef: jax.Array) -> jax.Array:
        """Log transition probabilities for each row of `coef` and, within it, each kind."""
        (tables,) = self.supports.stacks
        statistics = tables.statistics.astype(coef.dtype)
        log_probs = jnp.einsum("urk,ok->our", statistics, coef, precision="highest")
        log_probs -= self.supports.log_normalizers(coef[:, None])[..., None]
        flat = log_probs.reshape(len(coef), -1)
        flat = jnp.pad(flat, [(0, 0), (0, 1)], constant_values=-jnp.inf)  # the row past the last
        num_states, num_columns, _ = self.rows.shape
        return jnp.moveaxis(flat[:, self.rows], 0, 2).reshape(num_states, num_columns, -1)


def _distinct_transitions(
    bits: np.ndarray, parent: np.ndarray, size: int, event: str, terms: tuple[Term, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct statistics of all joint states of `size` offspring, and each state's row."""
    joint_states = np.indices([len(bits)] * size).reshape(size, -1).T
    offspring = bits[joint_states] == 1
    parents = np.broadcast_to(parent == 1, (len(offspring), len(parent)))
    return distinct_rows([term.evaluate(parents, offspring, event) for term in terms])


def family_sizes(forest: Forest, max_offspring: int | None) -> np.ndarray:
    """How many offspring of each node change together. It raises past `MAX_BITS`."""
    parent = forest.nodes["parent"].to_numpy()
    functions = num_functions(forest)
    sizes = np.bincount(parent[parent >= 0], minlength=len(parent))
    if max_offspring is not None:
        sizes[sizes > max_offspring] = 1
    if 2 * functions > MAX_BITS:
        raise ValueError(f"At most {MAX_BITS // 2} functions can be joint, not {functions}.")
    if functions * sizes.max() > MAX_BITS:
        raise ValueError(
            f"Functions x offspring can be at most {MAX_BITS}, but is {functions} x {sizes.max()} "
            f"at {forest.describe_node(int(sizes.argmax()))}. Use fewer functions, or pass "
            f"`max_offspring={MAX_BITS // functions}` or less: the offspring of larger families "
            "then change independently."
        )
    return sizes


@lru_cache(maxsize=16)
def family_layout(
    forest: Forest,
    annotated: bytes | None,
    shared: bool,
    terms: tuple[Term, ...],
    max_offspring: int | None,
) -> Layout:
    """The nodes and families that the likelihood needs.

    :param annotated: the mask of the annotated leaves, as bytes; None keeps every node.
    :param shared: whether all trees have the same coefficients.
    """
    tree, duplication = node_columns(forest, "tree", "duplication")
    sizes = family_sizes(forest, max_offspring)
    used = informative_nodes(forest, annotated)
    parent, children = _family_members(forest, sizes, used)

    event = np.where(duplication[parent], EVENTS.index("duplication"), EVENTS.index("speciation"))
    # A dummy family at the end ensures that there is a table, even if no leaf is annotated.
    kinds, kind = distinct_rows([np.append(event, [0]), np.append(sizes[parent], [1])])
    kind = kind[:-1]
    families = Families.enumerate(state_bits(forest), kinds.astype(int), terms)
    if not shared:
        num_cells = len(forest) * families.rows.size
        if num_cells > _MAX_TABLE_CELLS:
            raise ValueError(
                f"Coefficients for each tree need {num_cells:,} transition probabilities, and the "
                f"limit is {_MAX_TABLE_CELLS:,}. Share the coefficients, or use fewer functions or "
                "a smaller `max_offspring`."
            )
        kind = kind + len(kinds) * tree[parent]
    return Layout.of(forest, used, FactorNodes(parent, children, kind), families)


def _family_members(
    forest: Forest, sizes: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The parent of each family with a used child, and its used children, with -1 for others."""
    (above,) = node_columns(forest, "parent")
    child = np.argsort(above, kind="stable")[len(forest) :]  # by parent, and without the roots
    first_sibling = np.searchsorted(above[child], above[child])
    position = (np.arange(len(child)) - first_sibling) % sizes[above[child]]
    family = np.cumsum(position == 0)
    # A sibling with no annotation below it keeps its place, and is summed out there.
    keep = used[child]
    child, position = child[keep], position[keep]
    _, first, family = np.unique(family[keep], return_index=True, return_inverse=True)
    parent = above[child[first]]
    children = np.full((len(parent), sizes[parent].max(initial=1)), -1)
    children[family, position] = child
    return parent, children
