"""A log probability as a sum over *rows*, each of which reads the labels of one or two items.

In `Normal(mu[z[group]], 1)` a row is one observation, and reads its group's label. In
`Bernoulli(B[z[:, None], z])` it is one entry of the matrix, and reads two labels. The function of
one row is cut from the model's own computation (`slicing.py`), which also proves what it reads.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
import itertools
import math

import jax
from jax import Array
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.analysis.graph import (
    Node,
    evaluate,
    frontier,
    needed_for,
    sources_of,
)
from numpyro_partitions._src.analysis.slicing import LABEL, ROW, MixedLabelsError, Slicer, as_index
from numpyro_partitions._src.analysis.slicing_rules import RULES
from numpyro_partitions._src.base.types import Values
from numpyro_partitions._src.compiling.reusable import run_now

Axes = tuple[int, ...]

#: A row that seems to read more labels than this is not checked for reading the same ones again.
_MAX_READS = 16
_WITH_KINKS = ("abs", "clamp", "ge", "gt", "le", "lt", "max", "min", "sign")
_LOOKING_UP = ("atom", "entries", "gather")
#: The operations that keep the sum of an array, if they keep its size.
_KEEPING_SUMS = ("broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze")


@dataclass(frozen=True, eq=False)
class RowFunction:
    """The log probability of one row of a site."""

    output: Node
    row: Node  # the row's number
    num_rows: int
    #: For each item that a row reads, the nodes that stand for its label.
    ends: tuple[tuple[Node, ...], ...]

    @property
    def items(self) -> list[Node]:
        return [labels[0].params["item"] for labels in self.ends]

    def with_one_end(self) -> "RowFunction":
        """The same, for rows that are known to read one item's label in several places."""
        return replace(self, ends=(tuple(itertools.chain(*self.ends)),))

    def slot_axes(self) -> dict[str, Axes | None]:
        """For each site that the rows read, the axes that they index by their labels.

        It is None unless every read has one label of each end, on the same axes.
        """
        return slot_axes([self.output, *self.items], self.ends)

    def indexed_sites(self) -> frozenset[str]:
        """The latent sites from which an array is computed that the rows index by a label."""
        found: frozenset[str] = frozenset()
        for node in needed_for([self.output]):
            if node.operation in _LOOKING_UP and LABEL in sources_of(node.operands[1:]):
                found |= node.operands[0].sources
        return found - {ROW, LABEL}

    def may_have_kinks(self, sites: Collection[str]) -> bool:
        """Whether the slope in these sites may jump at a place that depends on a row's data."""
        steps = [node for node in needed_for([self.output]) if node.operation in _WITH_KINKS]
        return any(ROW in node.sources and not node.sources.isdisjoint(sites) for node in steps)

    def at(self, values: Values, rows: Array | None = None) -> "Rows":
        """These rows, by default all, with the work done that needs no label."""
        by_row = [node for node in frontier([self.output], [LABEL]) if ROW in node.sources]
        shared = frontier([self.output], [ROW, LABEL])
        known = dict(zip(shared, evaluate(shared, {}, values), strict=True))
        inputs = self.over_rows(by_row, values, rows)
        return Rows(self, known, by_row, inputs)

    def over_rows(self, nodes: Sequence[Node], values: Values, rows: Array | None) -> list[Array]:
        """Nodes that need no label, with a first axis for the rows."""
        if rows is None:
            rows = jnp.arange(self.num_rows, dtype=jnp.int32)
        return jax.vmap(lambda row: evaluate(nodes, {self.row: row}, values))(rows)

    def items_of_rows(self, values: Values) -> list[Array]:
        """For each end, the item of each row."""
        return list(map(jax.vmap(as_index), self.over_rows(self.items, values, None)))

    def data_of_rows(self) -> list[Array]:
        """All that tells one row from another, apart from its items. It has no latent value."""
        varying = self.output.sources - {ROW}
        nodes = [node for node in frontier([self.output], varying) if ROW in node.sources]
        return self.over_rows(nodes, {}, None)


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a site, at given values of the latent sites."""

    function: RowFunction
    known: dict[Node, Array]  # what all rows share
    input_nodes: list[Node]
    inputs: list[Array]  # what each row has of its own, with the rows on the first axis

    def log_prob(
        self, inputs: list[Array], slots: Sequence[Array], atoms: Sequence[Values] = ()
    ) -> Array:
        """The log probability of the row with these `inputs`, if its items are in these `slots`.

        :param atoms: values to use for what some sites hold at those slots. For two items, a second
            entry has what they hold at the two slots in the other order.
        """
        function = self.function
        given = self.known | dict(zip(self.input_nodes, inputs, strict=True))
        given |= given_slots([function.output], function.ends, slots, atoms)
        (log_probs,) = evaluate([function.output], given, {})
        return jnp.sum(log_probs, dtype=float)

    def log_probs(self, slots: Sequence[Array], atoms: Sequence[Values] = ()) -> Array:
        """Of each row, with all of them in the same slots."""
        in_slots = jax.vmap(self.log_prob, (0, None, None), axis_size=self.function.num_rows)
        return in_slots(self.inputs, slots, atoms)


def given_slots(
    outputs: Sequence[Node],
    ends: Sequence[Sequence[Node]],
    slots: Sequence[Array],
    atoms: Sequence[Values],
) -> dict[Node, Array]:
    """The arrays of the nodes that stand for labels and for atoms. See `Rows.log_prob`."""
    given: dict[Node, Array] = {}
    for labels, slot in zip(ends, slots, strict=True):
        given |= dict.fromkeys(labels, jnp.asarray(slot, jnp.int32))
    for node in needed_for(outputs) if atoms else ():
        if node.operation == "atom" and (name := node.operands[0].params["name"]) in atoms[0]:
            is_reversed = node.operands[1] not in ends[0]
            given[node] = jnp.reshape(atoms[is_reversed][name], node.shape)
    return given


def slot_axes(outputs: Sequence[Node], ends: Sequence[Sequence[Node]]) -> dict[str, Axes | None]:
    """See `RowFunction.slot_axes`."""
    end_of = {label: end for end, labels in enumerate(ends) for label in labels}
    found: dict[str, Axes | None] = {}
    for node in needed_for(outputs):
        for site in node.operands:
            if site.operation != "site":
                continue
            read_ends = sorted(end_of.get(index, -1) for index in node.operands[1:])
            is_atom = node.operation == "atom" and read_ends == list(range(len(ends)))
            axes = node.params["axes"] if is_atom else None
            name = site.params["name"]
            found[name] = axes if found.get(name, axes) == axes else None
    return found


def find_rows(log_probs: Node, site: str, num_labels: int) -> RowFunction:
    """The rows of a site's log probabilities, with an end for each place that reads a label.

    It raises `MixedLabelsError` if there is no way to cut them into rows.
    """
    failure = MixedLabelsError()
    for terms in _with_same_sum(log_probs):
        long_axes = [axis for axis, length in enumerate(terms.shape) if length > 1]
        found = []
        for count in range(len(long_axes) + 1):
            for axes in itertools.combinations(long_axes, count):
                try:
                    found.append(_rows_along(terms, axes, site, num_labels))
                except MixedLabelsError as error:
                    failure = error
        if found:
            # Of equally good ways the first has the longest rows, which share the most work.
            return max(found, key=_count_sites_read_by_label)
    raise failure


def _with_same_sum(node: Node) -> Iterator[Node]:
    """The node, and the arrays of which it is a sum, as in `factor("f", terms.sum())`."""
    while node.size:
        yield node
        keeps_sum = node.operation in _KEEPING_SUMS and node.operands[0].size == node.size
        is_real = node.dtype is not None and jnp.issubdtype(node.dtype, jnp.floating)
        if not is_real or not (keeps_sum or node.operation == "reduce_sum"):
            return
        (node,) = node.operands


def _rows_along(terms: Node, axes: Axes, site: str, num_labels: int) -> RowFunction:
    slicer = Slicer(RULES, site, num_labels)
    row = Node("row", (), frozenset([ROW]))
    lengths = tuple(terms.shape[axis] for axis in axes)
    indices = dict(zip(axes, slicer.unravelled(row, lengths), strict=True))
    try:
        output = slicer.part(terms, tuple(map(indices.get, range(len(terms.shape)))))
    except RecursionError:  # a Python loop of hundreds of steps
        raise MixedLabelsError from None
    labels = [node for node in needed_for([output]) if node.operation == "label"]
    ends = labels or [slicer.label(slicer.number(0))]
    return RowFunction(output, row, math.prod(lengths), tuple((label,) for label in ends))


def _count_sites_read_by_label(function: RowFunction) -> int:
    steps = needed_for([function.output])
    read_whole = {x for node in steps if node.operation != "atom" for x in node.operands}
    return sum(node.operation == "site" and node not in read_whole for node in steps)


def with_distinct_ends(function: RowFunction) -> RowFunction | None:
    """The same, with the ends joined that have the same item in every row.

    It is None if there are several, and their items are latent or are data that JAX is tracing.
    """
    if len(function.ends) == 1:
        return function
    if len(function.ends) > _MAX_READS or sources_of(function.items) - {ROW}:
        return None
    items = run_now(lambda: function.items_of_rows({}))
    if items is None:
        return None
    ends: dict[bytes, tuple[Node, ...]] = {}
    for labels, of_rows in zip(function.ends, items, strict=True):
        key = np.asarray(of_rows).tobytes()
        ends[key] = ends.get(key, ()) + labels
    return replace(function, ends=tuple(ends.values()))
