"""Gene trees with annotated leaves, as arrays."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.checks import check_count, check_values
from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax, Shape
from numpyro_partitions._src.mle.fit_result import Seed
from numpyro_partitions._src.trees.labelled_input import annotations_in_order

#: The annotation of a leaf about which nothing is known, and of padding.
UNKNOWN = -1
_NAMES_SHOWN = 3  # the most names that a message lists


class Tree(NamedTuple):
    """One rooted tree. Each array has an entry per node, in preorder: parents before children."""

    name: str
    parent: np.ndarray  # -1 at the root
    duplication: np.ndarray  # whether the node is a gene duplication rather than a speciation
    length: np.ndarray  # of the branch above; NaN if not given
    labels: np.ndarray  # the node's name, or ""

    @property
    def leaves(self) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.parent[1:], minlength=len(self.parent)) == 0)


class Forest:
    """Independent annotated trees. Make one with `read_trees` or `Forest.simulate`.

    A tree with annotations of several functions is listed once for each, unless `joint` has put
    them together. Select trees by name, as in ``forest["PTHR11258"]``, by a list of names, or by
    any NumPy index, as in ``forest[forest.num_leaves > 50]``.

    :ivar names: the name of each tree.
    :ivar functions: the function of each tree; ``[trees, functions]`` after `joint`.
    :ivar num_leaves: the number of leaves of each tree.
    :ivar annotations: ``[trees, most leaves]``, with the leaves in the file's order: 1 for present,
        0 for absent, and -1 for unknown and for padding. `joint` adds an axis of functions.

    >>> Forest.simulate(3, 10)
    Forest(3 trees, 30 leaves, 0 annotations)
    """

    def __init__(
        self, trees: Sequence[Tree], functions: ArrayInput, annotations: ArrayInput | None = None
    ) -> None:
        if not len(trees):
            raise ValueError("A forest needs at least one tree, but none was given or selected.")
        self.trees = tuple(trees)
        self.names = np.array([tree.name for tree in trees], object)
        self.functions = np.array(functions, object)
        self.num_leaves = np.array([len(tree.leaves) for tree in trees])
        #: Which places of `annotations` are leaves and not padding.
        self.is_leaf = np.arange(self.num_leaves.max()) < self.num_leaves[:, None]
        self.shape = (*self.is_leaf.shape, *self.functions.shape[1:])
        if annotations is None:
            annotations = np.full(self.shape, UNKNOWN, np.int8)
        annotations = in_order(self, annotations)
        if np.asarray(annotations).ndim > len(self.shape):
            raise ValueError(f"Annotations need the shape {self.shape}: pass one draw.")
        self.annotations = self.checked(annotations)
        self.annotations.flags.writeable = False

    @classmethod
    def simulate(
        cls, num_trees: int, num_leaves: ArrayInput, *, duplication: float = 0.2, seed: Seed = 0
    ) -> "Forest":
        """Random binary trees of the Yule shape, with exponential branch lengths of mean 1.

        :param num_leaves: one number, or one for each tree.
        :param duplication: the probability that an internal node is a duplication.
        """
        check_values("duplication", duplication, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")
        rng = np.random.default_rng(seed)
        sizes = np.broadcast_to(np.asarray(num_leaves), check_count("num_trees", num_trees))
        trees = [
            _yule_tree(f"tree{number}", check_count("num_leaves", size, 2), duplication, rng)
            for number, size in enumerate(sizes, 1)
        ]
        return cls(trees, ["function"] * len(trees))

    def with_annotations(self, annotations: ArrayInput) -> "Forest":
        """The same trees with other annotations, such as a draw. NaN also means unknown.

        A data frame is matched by its labels: its rows to the trees, and its columns to the leaves.
        """
        return Forest(self.trees, self.functions, annotations)

    def joint(self, functions: Sequence[str] | int) -> "Forest":
        """Each tree once, with several functions on a last axis, for `JointTreeAnnotations`.

        :param functions: their names. A tree with annotations of only some of them has the rest
            unknown. Or a number, which selects the trees that have exactly that number of
            functions, and takes each tree's functions in sorted order.
        """
        if self.functions.ndim > 1:
            raise ValueError("The forest is joint already.")
        if isinstance(functions, str) or not np.ndim(functions):
            count = check_count("functions", functions)
            chosen = [own for own in self._rows_by_function() if len(own) == count]
            names = [sorted(own) for own in chosen]
        else:
            wanted = np.array(functions, object).tolist()
            if not wanted or len(set(wanted)) < len(wanted):
                raise ValueError(f"Name at least one function, and each only once, not {wanted}.")
            chosen = self._rows_by_function(wanted)
            names = [wanted] * len(chosen)
        if not chosen:
            raise ValueError(f"No tree has the functions asked for ({functions}). See `functions`.")

        first_rows = [next(iter(own.values())) for own in chosen]
        shape = len(chosen), self.num_leaves[first_rows].max(), len(names[0])
        values = np.full(shape, UNKNOWN, np.int8)
        for tree, own in enumerate(chosen):
            for place, function in enumerate(names[tree]):
                if function in own:
                    values[tree, :, place] = self.annotations[own[function], : values.shape[1]]
        return Forest([self.trees[row] for row in first_rows], names, values)

    def _rows_by_function(self, wanted: list[str] | None = None) -> list[dict[str, int]]:
        """For each tree that has a wanted function, the row in which each such function stands."""
        rows: dict[str, dict[str, int]] = {}
        for row, (name, function) in enumerate(zip(self.names, self.functions, strict=True)):
            if wanted is None or function in wanted:
                rows.setdefault(name, {})[function] = row
        return list(rows.values())

    @cached_property
    def nodes(self) -> pd.DataFrame:
        """Every node, tree by tree in preorder.

        ``tree`` is a position in the forest, ``parent`` a row of this table or -1, and ``length``
        that of the branch above.
        """
        trees = self.trees
        position = np.repeat(np.arange(len(self)), [len(tree.parent) for tree in trees])
        parent_in_tree = np.concatenate([tree.parent for tree in trees])
        is_root = parent_in_tree < 0
        first_row = np.flatnonzero(is_root)[position]
        parent = np.where(is_root, -1, first_row + parent_in_tree)
        columns = {
            "tree": position,
            "name": np.concatenate([tree.labels for tree in trees]),
            "parent": parent,
            "leaf": np.bincount(parent[~is_root], minlength=len(parent)) == 0,
            "duplication": np.concatenate([tree.duplication for tree in trees]),
            "length": np.concatenate([tree.length for tree in trees]),
        }
        return pd.DataFrame(columns)

    def describe_node(self, row: int) -> str:
        """A row of `nodes` in words, for messages."""
        node = self.nodes.iloc[row]
        if node["name"]:
            place = f"{'leaf' if node['leaf'] else 'node'} {node['name']!r}"
        else:
            first = row + self.nodes["leaf"].to_numpy()[row:].argmax()
            place = f"a node above leaf {self.nodes['name'][first]!r}"
        return f"{place} of tree {self.names[node['tree']]!r}"

    def check_shape(self, shape: Shape) -> None:
        """Raise unless an array of this shape ends in that of `annotations`."""
        if shape[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"The annotations have shape {shape}, but must end in {self.shape}: one padded row "
                "per tree, as in `forest.annotations`."
            )

    def checked(self, annotations: ArrayInput) -> np.ndarray:
        """Annotations of these trees as int8, with any batch axes, or an error."""
        values = np.nan_to_num(np.asarray(annotations), nan=UNKNOWN)
        self.check_shape(values.shape)
        if not (valid := self.is_valid(values)).all():
            first_wrong = np.argwhere(~valid)[0]
            tree, leaf, *_ = first_wrong[-len(self.shape) :]  # without the batch axes
            own, value = self.trees[tree], values[~valid][0]
            if leaf >= self.num_leaves[tree]:
                raise ValueError(
                    f"Tree {own.name!r} has {self.num_leaves[tree]} leaves, but its row holds "
                    f"{value} beyond them. Pad with -1."
                )
            raise ValueError(
                f"Leaf {own.labels[own.leaves[leaf]]!r} of tree {own.name!r} is annotated {value}. "
                "Use 1 for present, 0 for absent and -1 for unknown."
            )
        return values.astype(np.int8)

    def is_valid(self, values: NumpyOrJax) -> NumpyOrJax:
        """Whether each entry, of a NumPy or JAX array, may stand in its place."""
        leaf = self.is_leaf if self.functions.ndim == 1 else self.is_leaf[..., None]
        return (values == UNKNOWN) | (((values == 0) | (values == 1)) & leaf)

    def _rows_named(self, name: str) -> np.ndarray:
        if not (rows := np.flatnonzero(self.names == name)).size:
            known = list(dict.fromkeys(self.names))
            raise ValueError(
                f"No tree is named {name!r}. Choose from `forest.names`: {first_names(known)}."
            )
        return rows

    def __len__(self) -> int:
        return len(self.trees)

    def __getitem__(
        self, index: str | int | slice | Sequence[str] | Sequence[int] | np.ndarray
    ) -> "Forest":
        names = np.atleast_1d(np.asarray(index, object))
        if names.size and all(isinstance(name, str) for name in names):
            index = np.concatenate([self._rows_named(name) for name in names])
        rows = np.atleast_1d(np.arange(len(self))[index])  # type: ignore[index]
        values = self.annotations[rows, : self.num_leaves[rows].max(initial=0)]
        return Forest([self.trees[row] for row in rows], self.functions[rows], values)

    def __repr__(self) -> str:
        joint = f", {num_functions(self)} functions each" if self.functions.ndim > 1 else ""
        return (
            f"Forest({len(self):,} trees{joint}, {self.num_leaves.sum():,} leaves, "
            f"{np.sum(self.annotations != UNKNOWN):,} annotations)"
        )


def num_functions(forest: Forest) -> int:
    """How many functions change together on each tree: one, unless the forest is joint."""
    return forest.functions.shape[1] if forest.functions.ndim > 1 else 1


def entry_labels(forest: Forest) -> pd.MultiIndex:
    """The name and the function of each tree; of a joint forest, its first function."""
    functions = forest.functions.reshape(len(forest), -1)[:, 0]
    return pd.MultiIndex.from_arrays([forest.names, functions])


def in_order(forest: Forest, annotations: ArrayInput) -> ArrayInput:
    """Annotations from pandas in the forest's order, and any others as they are."""
    if not isinstance(annotations, pd.Series | pd.DataFrame):
        return annotations
    leaves = [tree.labels[tree.leaves] for tree in forest.trees]
    return annotations_in_order(annotations, entry_labels(forest), leaves)


def node_columns(forest: Forest, *names: str) -> list[np.ndarray]:
    """Columns of `forest.nodes`, as arrays."""
    return [forest.nodes[name].to_numpy() for name in names]


def first_names(names: list[str]) -> str:
    """The start of a list, for messages."""
    shown = ", ".join(names[:_NAMES_SHOWN])
    return f"{shown} and more" if len(names) > _NAMES_SHOWN else shown


def _yule_tree(name: str, num_leaves: int, duplication: float, rng: np.random.Generator) -> Tree:
    """Under Yule's process, each node divides its leaves between two children uniformly."""
    parent: list[int] = []
    is_leaf = []
    pending = [(-1, num_leaves)]  # a node's parent, and how many leaves lie below the node
    while pending:
        above, size = pending.pop()
        node = len(parent)
        parent.append(above)
        is_leaf.append(size == 1)
        if size > 1:
            left = int(rng.integers(1, size))
            pending += [(node, size - left), (node, left)]
    leaf = np.array(is_leaf)
    labels = np.where(leaf, np.char.add("gene", np.cumsum(leaf).astype(str)), "")
    duplications = ~leaf & (rng.random(len(leaf)) < duplication)
    lengths = rng.exponential(size=len(leaf))
    return Tree(name, np.array(parent), duplications, lengths, labels.astype(object))
