"""A traced function as a graph of arrays, in which equal steps are one node.

JAX records a function as a list of operations, some of which call other such lists. Here the calls
are written out, and each array knows the latent sites from which it is computed.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
import itertools
import math
from typing import Any

import jax
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Primitive, Var
from jax.typing import DTypeLike
import numpy as np

from numpyro_partitions._src.base.types import NumpyOrJax, Shape
from numpyro_partitions._src.compiling.jaxprs import (
    CALLS,
    AnyJaxpr,
    Params,
    bind,
    called,
    opened,
    walk,
)

_serials = itertools.count()


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One array: an input of the function, a constant, or the result of an operation."""

    operation: str  # "site", "constant", or the name of what computes it
    shape: Shape
    sources: frozenset[str] = frozenset()  # the inputs on which it depends
    operands: tuple["Node", ...] = ()
    compute: Callable[..., NumpyOrJax] | None = None  # from the operands; None for an input
    params: Params = field(default_factory=dict)
    primitive: Primitive | None = None
    position: int = 0  # among the results of its operation
    dtype: DTypeLike | None = None  # known for the results of the function's own operations
    serial: int = field(default_factory=_serials.__next__)  # later than its operands' serials

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def sources_of(nodes: Iterable[Node]) -> frozenset[str]:
    return frozenset().union(*(node.sources for node in nodes))


def params_key(params: Params) -> Hashable:
    """Equal for equal settings. A setting that cannot be compared equals only itself."""

    def comparable(value: object) -> Hashable:
        try:
            hash(value)
        except TypeError:
            return id(value)
        return value

    return tuple((name, comparable(value)) for name, value in sorted(params.items()))


def bound(primitive: Primitive, params: Params, position: int, *operands: NumpyOrJax) -> Array:
    """The result at `position` of one of JAX's operations."""
    return bind(primitive, params, operands)[position]


def graph_of(function: AnyJaxpr, names: Sequence[str]) -> list[Node]:
    """The outputs of a function whose inputs are the latent sites with these names."""
    jaxpr, _ = opened(function)
    sites = [
        Node("site", shape_of(variable), frozenset([name]), params={"name": name})
        for name, variable in zip(names, jaxpr.invars, strict=True)
    ]
    return _Builder().outputs(function, sites)


def shape_of(variable: Var | Literal) -> Shape:
    return getattr(variable.aval, "shape", ())


class _Builder:
    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}

    def outputs(self, function: AnyJaxpr, inputs: Sequence[Node]) -> list[Node]:
        return walk(function, inputs, self._constant, self._results)

    def _results(self, equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        if equation.primitive.name in CALLS:
            return self.outputs(called(equation), operands)
        positions = range(len(equation.outvars))
        return [self._result(equation, tuple(operands), position) for position in positions]

    def _constant(self, value: NumpyOrJax) -> Node:
        is_number = np.ndim(value) == 0 and not isinstance(value, Array)
        number = np.asarray(value).item() if is_number else None
        key = (repr(number), jax.typeof(value)) if is_number else id(value)
        if key not in self._nodes:
            params = {"number": number}
            shape = np.shape(value)
            self._nodes[key] = Node("constant", shape, compute=lambda: value, params=params)
        return self._nodes[key]

    def _result(self, equation: JaxprEqn, operands: tuple[Node, ...], position: int) -> Node:
        primitive, params = equation.primitive, equation.params
        key = primitive, params_key(params), operands, position
        if key not in self._nodes:
            self._nodes[key] = Node(
                operation=primitive.name,
                shape=shape_of(equation.outvars[position]),
                sources=sources_of(operands),
                operands=operands,
                compute=partial(bound, primitive, params, position),
                params=params,
                primitive=primitive,
                position=position,
                dtype=getattr(equation.outvars[position].aval, "dtype", None),
            )
        return self._nodes[key]


def needed_for(outputs: Iterable[Node], given: Collection[Node] = ()) -> list[Node]:
    """The nodes that are not `given` but are needed for `outputs`, each after its operands."""
    found: set[Node] = set()
    waiting = list(outputs)
    while waiting:
        node = waiting.pop()
        if node not in found and node not in given:
            found.add(node)
            waiting += node.operands
    return sorted(found, key=lambda node: node.serial)


def frontier(outputs: Sequence[Node], sources: Collection[str]) -> list[Node]:
    """The last nodes on the way to `outputs` that depend on none of `sources`."""
    dependent = [node for node in needed_for(outputs) if not node.sources.isdisjoint(sources)]
    read = [*outputs, *(operand for node in dependent for operand in node.operands)]
    return [node for node in dict.fromkeys(read) if node.sources.isdisjoint(sources)]


def evaluate(
    outputs: Sequence[Node], given: Mapping[Node, Array], sites: Mapping[str, Array]
) -> list[Array]:
    """The arrays of `outputs`, from those of some nodes and from the values of the sites."""
    known: dict[Node, Any] = dict(given)
    for node in needed_for(outputs, given):
        if node.compute is None:
            known[node] = sites[node.params["name"]]
        else:
            known[node] = node.compute(*(known[operand] for operand in node.operands))
    return [known[node] for node in outputs]
