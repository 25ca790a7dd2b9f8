"""Computing a few entries of an array without the rest, by following them back through a graph.

A *request* gives an index for some axes of a node, and leaves the others whole. Each operation has
a rule that turns a request for its result into requests for its operands. So entry i of
`exp(mu)[z[group]]` becomes `exp(mu[z[group[i]]])`, which shows that it reads one label, and only
that label's entry of `mu`. The indices are nodes too, so what is shown holds for every i.

Where there is no rule, the whole array is computed and then indexed. If that array depends on the
labels, the proof ends. So a model may be refused the fast moves needlessly, but never gets them
wrongly.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
import itertools
import math

from jax import Array, lax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.analysis.graph import Node, bound, params_key, sources_of
from numpyro_partitions._src.base.types import Shape
from numpyro_partitions._src.compiling.jaxprs import Params

#: For each axis an index, which is a node with one entry, or None for the whole axis.
Request = tuple[Node | None, ...]
#: The requested entries of a node, or None if the rule does not cover the request.
Rule = Callable[["Slicer", Node, Request], Node | None]

#: These stand among a node's sources beside the names of sites.
ROW, LABEL = "<row>", "<label>"
#: How the names begin of the operations that may ask for a whole axis of items.
_COMBINING = ("arg", "cholesky", "dot", "dynamic", "reduce", "scatter", "slice", "triangular")


class MixedLabelsError(Exception):
    """The requested entries may depend on any number of labels. It names the operation."""


def kept_shape(shape: Shape, request: Request) -> Shape:
    """The shape of the requested entries, with length 1 on each axis that has an index."""
    return tuple(
        length if index is None else 1 for length, index in zip(shape, request, strict=True)
    )


def is_a_label(index: Node) -> bool:
    """Whether it is a label, or the lower or the higher of two."""
    if index.operation in ("min", "max"):
        return all(operand.operation == "label" for operand in index.operands)
    return index.operation == "label"


def as_index(array: Array) -> Array:
    return jnp.asarray(array, jnp.int32).reshape(())


class Slicer:
    """Builds *parts*: nodes that hold the requested entries in order, in any shape.

    :param site: the site whose entries are labels, if there is one.
    """

    def __init__(self, rules: Mapping[str, Rule], site: str | None, num_labels: int) -> None:
        self._rules = rules
        self._site = site
        self._num_labels = num_labels
        self._parts: dict[tuple[Node, Request], Node] = {}
        self._made: dict[Hashable, Node] = {}

    def part(self, node: Node, request: Request) -> Node:
        """The requested entries of a node. It raises `MixedLabelsError` if the proof ends."""
        pairs = zip(request, node.shape, strict=True)
        request = tuple(index if length > 1 else None for index, length in pairs)
        if (node, request) not in self._parts:
            self._parts[node, request] = self._find_part(node, request)
        return self._parts[node, request]

    def _find_part(self, node: Node, request: Request) -> Node:
        has_labels = self._site in node.sources
        if not has_labels and not any(request):
            return node
        if not node.size:
            shape = kept_shape(node.shape, request)
            zeros = partial(jnp.zeros, shape, node.dtype)
            return self.make("empty", zeros, [], shape, {"dtype": node.dtype})
        if node.operation == "site":
            return self._label_in(node, request) if has_labels else self._read(node, request)
        rule = self._rules.get(node.operation)
        try:
            part = self._by_rule(rule, node, request) if rule else None
        except MixedLabelsError as error:
            if not error.args and node.operation.startswith(_COMBINING):
                raise MixedLabelsError(node.operation) from None
            raise
        if part is None and has_labels:
            raise MixedLabelsError(node.operation)
        return part or self._indexed(node, request)

    def _by_rule(self, rule: Rule, node: Node, request: Request) -> Node | None:
        """If the rule covers only some of the indices, the others are applied to its result."""
        axes = [axis for axis, index in enumerate(request) if index]
        for num_later in range(max(len(axes), 1)):
            for later in itertools.combinations(axes, num_later):
                first = tuple(None if axis in later else x for axis, x in enumerate(request))
                part = rule(self, node, first)
                if part and not later:
                    return part
                if part:
                    shape = kept_shape(node.shape, first)
                    shaped = self.make("reshape", partial(jnp.reshape, shape=shape), [part], shape)
                    rest = tuple(x if axis in later else None for axis, x in enumerate(request))
                    return self._indexed(shaped, rest)
        return None

    def _label_in(self, labels: Node, request: Request) -> Node:
        (item,) = request
        if item is None and labels.size > 1:
            raise MixedLabelsError
        if item is not None and LABEL in item.sources:
            raise MixedLabelsError("gather")
        return self.label(item or self.number(0))

    def label(self, item: Node) -> Node:
        """The label of an item. It is an input of the parts."""
        new = Node("label", (), frozenset([LABEL]), params={"item": item})
        return self._made.setdefault(("label", item), new)

    def _read(self, site: Node, request: Request) -> Node:
        """Entries of a latent site. Those at a label are read in a step of their own."""
        at_labels = tuple(index if self.is_slot(index) else None for index in request)
        if not any(at_labels):
            return self._indexed(site, request)
        atom = self._indexed(site, at_labels, "atom")
        rest = tuple(None if self.is_slot(index) else index for index in request)
        return self._indexed(atom, rest) if any(rest) else atom

    def _indexed(self, node: Node, request: Request, name: str = "entries") -> Node:
        shape = kept_shape(node.shape, request)
        axes = tuple(axis for axis, index in enumerate(request) if index)

        def read(array: Array, *indices: Array) -> Array:
            starts = [jnp.int32(0)] * len(shape)
            for axis, index in zip(axes, indices, strict=True):
                starts[axis] = as_index(index)
            whole = jnp.reshape(array, node.shape)
            return lax.dynamic_slice(whole, starts, shape, allow_negative_indices=False)

        return self.make(name, read, [node, *filter(None, request)], shape, {"axes": axes})

    def make(
        self,
        name: str,
        compute: Callable[..., Array],
        operands: Sequence[Node],
        shape: Shape = (),
        params: Params | None = None,
    ) -> Node:
        """A new node, or an earlier one with the same name, operands, shape and `params`."""
        params = params or {}
        key = name, tuple(operands), shape, params_key(params)
        if key not in self._made:
            sources = sources_of(operands)
            self._made[key] = Node(name, shape, sources, tuple(operands), compute, params)
        return self._made[key]

    def apply(
        self, node: Node, request: Request, of_operands: Sequence[Request], /, **changes: object
    ) -> Node:
        """The node's own operation on parts of its operands, with `changes` to its settings."""
        pairs = list(zip(node.operands, of_operands, strict=True))
        parts = [self.part(operand, asked) for operand, asked in pairs]
        shapes = tuple(kept_shape(operand.shape, asked) for operand, asked in pairs)
        return self.repeat(node, parts, shapes, kept_shape(node.shape, request), changes)

    def repeat(
        self,
        node: Node,
        parts: Sequence[Node],
        shapes: tuple[Shape, ...],
        shape: Shape,
        changes: Params,
    ) -> Node:
        """The node's operation on parts that it sees in these `shapes`. The result has `shape`."""
        assert node.primitive is not None
        params = {**node.params, **changes}
        operation = partial(bound, node.primitive, params, node.position)

        def compute(*arrays: Array) -> Array:
            return operation(*map(_as_operand, arrays, parts, node.operands, shapes))

        settings = {**params, "_shapes": shapes, "_position": node.position}
        return self.make(node.operation, compute, parts, shape, settings)

    def number(self, value: int) -> Node:
        return self.make("constant", lambda: jnp.int32(value), [], params={"number": value})

    def arithmetic(self, function: Callable[..., Array], *terms: Node | int) -> Node:
        """An index that `function` computes from other indices and from integers."""
        operands = [self.number(term) if isinstance(term, int) else term for term in terms]

        def compute(*arrays: Array) -> Array:
            return function(*map(as_index, arrays))

        return self.make("index", compute, operands, params={"function": function})

    def is_slot(self, index: Node | None) -> bool:
        """Whether an index is exactly a label."""
        return index is not None and index.operation == "label"

    def is_within(self, index: Node, length: int) -> bool:
        """Whether an index is known to lie within an axis of this length."""
        return is_a_label(index) and length >= self._num_labels

    def clamped(self, index: Node, length: int) -> Node:
        if self.is_within(index, length):
            return index
        return self.arithmetic(jnp.clip, index, 0, length - 1)

    def unravelled(self, flat: Node, shape: Shape) -> list[Node]:
        """The index on each axis of the entry at a flat index."""
        indices = []
        for axis, length in enumerate(shape):
            stride = math.prod(shape[axis + 1 :])
            index = self.arithmetic(lax.div, flat, stride) if stride > 1 else flat
            indices.append(self.arithmetic(lax.rem, index, length) if axis else index)
        return indices


def _as_operand(array: Array, part: Node, operand: Node, shape: Shape) -> Array:
    """A part's array, in the shape and the type that an operation expects of this operand."""
    if part.operation == "label" and operand.dtype is not None:
        array = array.astype(operand.dtype)
    return array if np.shape(array) == shape else jnp.reshape(array, shape)
