"""For each of JAX's operations, which entries of its operands some entries of its result need."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial
import math

from jax import Array, lax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.analysis.graph import Node
from numpyro_partitions._src.analysis.slicing import Request, Rule, Slicer, is_a_label, kept_shape
from numpyro_partitions._src.analysis.slicing_lookups import (
    dynamic_slice,
    gather,
    label_selected_by,
    scatter,
)
from numpyro_partitions._src.base.types import Shape
from numpyro_partitions._src.compiling.jaxprs import Params

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor
    ge gt igamma igammac integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg
    nextafter not or polygamma pow regularized_incomplete_beta rem round rsqrt select_n sign sin
    sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
_REDUCTIONS = """argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum""".split()  # noqa: SIM905
_ALONG_ONE_AXIS = "cumlogsumexp cummax cummin cumprod cumsum sort split".split()  # noqa: SIM905
#: Up to this size, a triangular matrix is inverted by steps that are written out.
_MAX_WRITTEN_OUT = 6


def _elementwise(slicer: Slicer, node: Node, request: Request) -> Node:
    of_operands = [request if operand.shape else () for operand in node.operands]
    if math.prod(kept_shape(node.shape, request)) > 1:
        return slicer.apply(node, request, of_operands)

    # Single entries lose their axes, so that two ways to write one index give one node.
    parts = list(map(slicer.part, node.operands, of_operands))
    if same := _unchanged_index(node, parts):
        return same
    return slicer.repeat(node, parts, ((),) * len(parts), (), {})


def _unchanged_index(node: Node, parts: Sequence[Node]) -> Node | None:
    """Indexing converts an index, and wraps it if it is negative. Neither changes a label."""
    first = parts[0]
    if node.operation == "convert_element_type" and first.operation == "label":
        is_wide_integer = jnp.dtype(node.params["new_dtype"]) in (jnp.int32, jnp.int64)
        return first if is_wide_integer else None
    if node.operation == "select_n" and first.operation == "lt":
        index, limit = first.operands
        if is_a_label(index) and limit.params.get("number") == 0:
            return parts[1]
    return None


def _broadcast(slicer: Slicer, node: Node, request: Request) -> Node:
    (operand,) = node.operands
    asked = tuple(request[axis] for axis in node.params["broadcast_dimensions"])
    shape = kept_shape(node.shape, request)
    part = slicer.part(operand, asked)
    if part.size == math.prod(shape):
        return part
    return slicer.apply(node, request, [asked], shape=shape)


def _iota(slicer: Slicer, node: Node, request: Request) -> Node:
    shape, dtype = kept_shape(node.shape, request), node.params["dtype"]
    index = request[node.params["dimension"]]
    if index is None:
        return slicer.apply(node, request, [], shape=shape)

    def compute(index: Array) -> Array:
        return jnp.full(shape, jnp.reshape(index, ()), dtype)

    return slicer.make("position", compute, [index], shape, {"dtype": dtype})


def _transpose(slicer: Slicer, node: Node, request: Request) -> Node:
    (operand,) = node.operands
    order = node.params["permutation"]
    asked = tuple(request[order.index(axis)] for axis in range(len(order)))
    num_long_axes = sum(length > 1 for length in kept_shape(node.shape, request))
    if num_long_axes <= 1:
        return slicer.part(operand, asked)
    return slicer.apply(node, request, [asked])


def _reshape(slicer: Slicer, node: Node, request: Request) -> Node | None:
    """Axes that are merged or split must be requested all together, or not at all."""
    (operand,) = node.operands
    if node.operation == "reshape" and node.params["dimensions"] is not None:
        return None
    asked: list[Node | None] = [None] * len(operand.shape)
    for old_axes, new_axes in _matching_axes(operand.shape, node.shape):
        indices = [index for axis in new_axes if (index := request[axis])]
        if not indices:
            continue
        if len(indices) < len(new_axes):
            return None
        flat = indices[0]
        for axis, index in zip(new_axes[1:], indices[1:], strict=True):
            flat = slicer.arithmetic(_scaled_and_shifted, flat, node.shape[axis], index)
        lengths = tuple(operand.shape[axis] for axis in old_axes)
        for axis, index in zip(old_axes, slicer.unravelled(flat, lengths), strict=True):
            asked[axis] = index
    return slicer.part(operand, tuple(asked))


def _scaled_and_shifted(index: Array, factor: Array, shift: Array) -> Array:
    return index * factor + shift


def _matching_axes(old: Shape, new: Shape) -> Iterator[tuple[list[int], list[int]]]:
    """Runs of axes that hold as many entries in both shapes. Axes of length 1 are left out."""
    old_axes = (axis for axis, length in enumerate(old) if length > 1)
    new_axes = (axis for axis, length in enumerate(new) if length > 1)
    for first in old_axes:
        old_run, new_run = [first], [next(new_axes)]
        while excess := math.prod(old[a] for a in old_run) - math.prod(new[a] for a in new_run):
            if excess > 0:
                new_run.append(next(new_axes))
            else:
                old_run.append(next(old_axes))
        yield old_run, new_run


def _slice(slicer: Slicer, node: Node, request: Request) -> Node:
    starts, limits = list(node.params["start_indices"]), list(node.params["limit_indices"])
    strides = node.params["strides"] or [1] * len(starts)
    asked = list(request)
    for axis, index in enumerate(request):
        if index is None:
            continue
        if (starts[axis], strides[axis]) != (0, 1):
            step, start = int(strides[axis]), int(starts[axis])
            asked[axis] = slicer.arithmetic(_scaled_and_shifted, index, step, start)
        starts[axis], limits[axis] = 0, 1
    bounds = {"start_indices": tuple(starts), "limit_indices": tuple(limits)}
    if kept_shape(node.operands[0].shape, tuple(asked)) == kept_shape(node.shape, request):
        return slicer.part(node.operands[0], tuple(asked))
    return slicer.apply(node, request, [tuple(asked)], **bounds)


def _reverse(slicer: Slicer, node: Node, request: Request) -> Node:
    asked = list(request)
    for axis in node.params["dimensions"]:
        if index := request[axis]:
            asked[axis] = slicer.arithmetic(jnp.subtract, node.shape[axis] - 1, index)
    return slicer.apply(node, request, [tuple(asked)])


def _with_whole_axes(request: Request, axes: Collection[int]) -> Request:
    """The request for an operand that has these axes besides those of the result."""
    rest = iter(request)
    return tuple(None if axis in axes else next(rest) for axis in range(len(request) + len(axes)))


def _at(request: Request, axis: int, index: Node) -> Request:
    return (*request[:axis], index, *request[axis + 1 :])


def _reduce(slicer: Slicer, node: Node, request: Request) -> Node:
    (operand,) = node.operands
    axes = node.params["axes"]
    asked = _with_whole_axes(request, axes)
    is_one_sum = node.operation == "reduce_sum" and len(axes) == 1
    if is_one_sum and (label := label_selected_by(slicer, operand, asked, axes[0])):
        asked = _at(asked, axes[0], label)
    return slicer.apply(node, request, [asked])


def _along_one_axis(slicer: Slicer, node: Node, request: Request) -> Node | None:
    axis = node.params.get("axis", node.params.get("dimension"))
    return None if request[axis] else slicer.apply(node, request, [request] * len(node.operands))


def _concatenate(slicer: Slicer, node: Node, request: Request) -> Node | None:
    axis = node.params["dimension"]
    index = request[axis]
    if index is None:
        return slicer.apply(node, request, [request] * len(node.operands))
    place = index.params.get("number")
    if place is None:
        return None
    for operand in node.operands:
        if place < operand.shape[axis]:
            return slicer.part(operand, _at(request, axis, slicer.number(place)))
        place -= operand.shape[axis]
    return None


def _stack(slicer: Slicer, node: Node, request: Request) -> Node | None:
    axis = node.params["axis"]
    index, asked = request[axis], request[:axis] + request[axis + 1 :]
    if index is None:
        return slicer.apply(node, request, [asked] * len(node.operands))
    place = index.params.get("number")
    return None if place is None else slicer.part(node.operands[place], asked)


def _unstack(slicer: Slicer, node: Node, request: Request) -> Node:
    return slicer.apply(node, request, [_with_whole_axes(request, [node.params["axis"]])])


def _tile(slicer: Slicer, node: Node, request: Request) -> Node:
    (operand,) = node.operands
    asked, repeats = list(request), list(node.params["reps"])
    for axis, index in enumerate(request):
        if index and repeats[axis] > 1:
            asked[axis], repeats[axis] = slicer.arithmetic(lax.rem, index, operand.shape[axis]), 1
    return slicer.apply(node, request, [tuple(asked)], reps=tuple(repeats))


def _pad(slicer: Slicer, node: Node, request: Request) -> Node | None:
    widths = node.params["padding_config"]
    if any(index and any(width) for index, width in zip(request, widths, strict=True)):
        return None
    return slicer.apply(node, request, [request, ()])


def _dot(slicer: Slicer, node: Node, request: Request) -> Node:
    """The result has the batch axes, then the left operand's other axes, then the right one's."""
    summed_axes, batch_axes = node.params["dimension_numbers"]
    of_free_axes = iter(request[len(batch_axes[0]) :])
    requests = []
    for operand, summed, batch in zip(node.operands, summed_axes, batch_axes, strict=True):
        asked: list[Node | None] = [None] * len(operand.shape)
        for axis in range(len(asked)):
            if axis in batch:
                asked[axis] = request[batch.index(axis)]
            elif axis not in summed:
                asked[axis] = next(of_free_axes)
        requests.append(tuple(asked))

    if len(summed_axes[0]) == 1:
        axes = [axis for (axis,) in summed_axes]
        labels = map(partial(label_selected_by, slicer), node.operands, requests, axes)
        if label := next(filter(None, labels), None):
            requests = [_at(asked, axis, label) for asked, axis in zip(requests, axes, strict=True)]
    return slicer.apply(node, request, requests)


def _cholesky(slicer: Slicer, node: Node, request: Request) -> Node | None:
    return None if any(request[-2:]) else slicer.apply(node, request, [request])


def _triangular_solve(slicer: Slicer, node: Node, request: Request) -> Node | None:
    """Matrices in a batch are treated apart, and so are the right-hand sides."""
    solved_axis = -2 if node.params["left_side"] else -1
    if request[solved_axis]:
        return None
    matrices, sides = node.operands
    of_matrices = (*request[:-2], None, None)
    if matrices.shape[-1] > _MAX_WRITTEN_OUT:
        return slicer.apply(node, request, [of_matrices, request])

    # The inverse is a step of its own, so that rows with the same matrix can share it.
    matrix_shape, shape = kept_shape(matrices.shape, of_matrices), kept_shape(sides.shape, request)
    invert = partial(_triangular_inverse, shape=matrix_shape, params=node.params)
    inverse = slicer.make(
        "inverse", invert, [slicer.part(matrices, of_matrices)], matrix_shape, node.params
    )

    def multiply(inverse: Array, sides: Array) -> Array:
        left, right = inverse, jnp.reshape(sides, shape)
        if not node.params["left_side"]:
            left, right = right, left
        return jnp.matmul(left, right, precision="highest")

    return slicer.make(
        "solution", multiply, [inverse, slicer.part(sides, request)], shape, node.params
    )


def _triangular_inverse(matrix: Array, shape: Shape, params: Params) -> Array:
    """By substitution. For small matrices, a call to LAPACK would take many times as long."""
    matrix = jnp.reshape(matrix, shape)
    lower = matrix if params["lower"] else matrix.swapaxes(-1, -2)
    rows: list[Array] = []
    for i, unit_row in enumerate(np.eye(shape[-1], dtype=matrix.dtype)):
        row = jnp.broadcast_to(unit_row, shape[:-1])
        for j, earlier in enumerate(rows):
            row -= lower[..., i, j, None] * earlier
        rows.append(row if params["unit_diagonal"] else row / lower[..., i, i, None])
    is_transposed = params["lower"] == params["transpose_a"]
    return jnp.stack(rows, -1 if is_transposed else -2)


RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(_REDUCTIONS, _reduce),
    **dict.fromkeys(_ALONG_ONE_AXIS, _along_one_axis),
    **dict.fromkeys(["scatter", "scatter-add", "scatter_add"], scatter),
    "broadcast_in_dim": _broadcast,
    "cholesky": _cholesky,
    "concatenate": _concatenate,
    "dot_general": _dot,
    "dynamic_slice": dynamic_slice,
    "gather": gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "squeeze": _reshape,
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
    "triangular_solve": _triangular_solve,
    "unstack": _unstack,
}
