"""The rules for operations that read or write at an index, as `mu[z]` does."""

from collections.abc import Sequence

from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.analysis.graph import Node
from numpyro_partitions._src.analysis.slicing import (
    MixedLabelsError,
    Request,
    Slicer,
    as_index,
    is_a_label,
)

#: These give zero where an operand is zero.
_KEEPING_ZEROS = ("broadcast_in_dim", "convert_element_type", "mul")


def gather(slicer: Slicer, node: Node, request: Request) -> Node | None:
    """`array[indices]`. Each axis of the result comes either from the indices or from the array.

    The last axis of the indices holds the coordinates at which one window of the array starts.
    """
    array, indices = node.operands
    numbers, widths = node.params["dimension_numbers"], node.params["slice_sizes"]
    of_windows = [index for axis, index in enumerate(request) if axis not in numbers.offset_dims]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept_axes = [axis for axis in range(len(array.shape)) if axis not in dropped]

    within: list[Node | None] = [None] * len(array.shape)
    for axis, result_axis in zip(kept_axes, numbers.offset_dims, strict=True):
        within[axis] = request[result_axis]
    is_whole = [width == length for width, length in zip(widths, array.shape, strict=True)]
    if any(index and not whole for index, whole in zip(within, is_whole, strict=True)):
        return None
    # Along a batching axis, each window is taken from its own row of the array.
    paired = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    for axis, indices_axis in paired:
        within[axis] = of_windows[indices_axis]

    lengths = indices.shape[:-1]
    is_one_window = all(index or n == 1 for index, n in zip(of_windows, lengths, strict=True))
    is_simple = all(whole or width == 1 for whole, width in zip(is_whole, widths, strict=True))
    if is_one_window and is_simple:
        return _one_window(slicer, node, of_windows, within)
    narrowed = tuple(1 if index else width for index, width in zip(within, widths, strict=True))
    return slicer.apply(node, request, [tuple(within), (*of_windows, None)], slice_sizes=narrowed)


def _one_window(
    slicer: Slicer, node: Node, which: Sequence[Node | None], within: Sequence[Node | None]
) -> Node:
    """One window of a `gather`, whose coordinates become a request for the array."""
    array, indices = node.operands
    numbers, widths = node.params["dimension_numbers"], node.params["slice_sizes"]
    asked = list(within)
    for axis, width in enumerate(widths):
        if width == 1 and axis not in numbers.operand_batching_dims:
            asked[axis] = slicer.number(0)

    unsure: dict[Node, int] = {}  # coordinates that may be out of range, and how many are valid
    for place, axis in enumerate(numbers.start_index_map):
        coordinate = slicer.part(indices, (*which, slicer.number(place)))
        num_starts = array.shape[axis] - widths[axis] + 1
        if widths[axis] == 1:
            asked[axis] = slicer.clamped(coordinate, num_starts)
        if not slicer.is_within(coordinate, num_starts):
            unsure[coordinate] = min(num_starts, unsure.get(coordinate, num_starts))

    window = _window(slicer, array, tuple(asked))
    if node.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP or not unsure:
        return window
    fill, limits = node.params["fill_value"], tuple(unsure.values())

    def filled(window: Array, *coordinates: Array) -> Array:
        starts = jnp.stack([as_index(coordinate) for coordinate in coordinates])
        is_inside = jnp.all((starts >= 0) & (starts < jnp.array(limits)))
        return jnp.where(is_inside, window, jnp.asarray(fill, jnp.result_type(window)))

    settings = {"fill": repr(fill), "limits": limits}
    return slicer.make("filled", filled, [window, *unsure], window.shape, settings)


def _window(slicer: Slicer, array: Node, request: Request) -> Node:
    """`B[minimum(k, l), maximum(k, l)]` is read as `B[k, l]` or `B[l, k]`, which are atoms."""
    sorted_ = {x.operation: x for x in request if x and x.operation != "label" and is_a_label(x)}
    if len(sorted_) < 2 or set(sorted_["min"].operands) != set(sorted_["max"].operands):
        return slicer.part(array, request)

    def if_sorted_as(lower: Node, higher: Node) -> Node:
        labels: dict[Node | None, Node] = {sorted_["min"]: lower, sorted_["max"]: higher}
        return slicer.part(array, tuple(labels.get(index, index) for index in request))

    def choose(first: Array, second: Array, in_order: Array, swapped: Array) -> Array:
        return jnp.where(first <= second, in_order, jnp.reshape(swapped, jnp.shape(in_order)))

    first, second = sorted_["min"].operands
    windows = if_sorted_as(first, second), if_sorted_as(second, first)
    return slicer.make("either", choose, [first, second, *windows], windows[0].shape)


def dynamic_slice(slicer: Slicer, node: Node, request: Request) -> Node | None:
    array, *starts = node.operands
    triples = zip(request, node.shape, array.shape, strict=True)
    if any(index and width != length for index, width, length in triples):
        return None
    widths = tuple(1 if index else width for index, width in zip(request, node.shape, strict=True))
    return slicer.apply(node, request, [request, *[()] * len(starts)], slice_sizes=widths)


def scatter(slicer: Slicer, node: Node, request: Request) -> Node | None:
    """`array.at[indices].set(updates)`, on axes that every update covers whole."""
    array, indices, updates = node.operands
    numbers = node.params["dimension_numbers"]
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    kept_axes = [axis for axis in range(len(array.shape)) if axis not in dropped]
    axis_in_updates = dict(zip(kept_axes, numbers.update_window_dims, strict=True))

    of_updates: list[Node | None] = [None] * len(updates.shape)
    for axis, index in enumerate(request):
        if index is None:
            continue
        if axis in dropped or updates.shape[axis_in_updates[axis]] != array.shape[axis]:
            return None
        of_updates[axis_in_updates[axis]] = index
    return slicer.apply(node, request, [request, (None,) * len(indices.shape), tuple(of_updates)])


def label_selected_by(slicer: Slicer, node: Node, request: Request, axis: int) -> Node | None:
    """The label, if the node is zero along `axis` except at a label, as `one_hot(z) * x` is.

    A sum along that axis then has one term, and is a look-up.
    """
    if not _may_be_one_hot(node):
        return None
    anywhere = Node("probe", ())
    try:
        part = slicer.part(node, (*request[:axis], anywhere, *request[axis + 1 :]))
    except MixedLabelsError:
        return None
    label = _label_compared(part, anywhere)
    return label if label and slicer.is_within(label, node.shape[axis]) else None


def _may_be_one_hot(node: Node) -> bool:
    """A quick look, without which nested sums would each be followed many times."""
    if node.operation in (*_KEEPING_ZEROS, "gather", "reshape", "squeeze", "transpose"):
        return any(map(_may_be_one_hot, node.operands))
    return node.operation == "eq"


def _label_compared(part: Node, index: Node) -> Node | None:
    """What must equal `index` for the part not to be zero."""
    if part.operation in _KEEPING_ZEROS:
        found = (_label_compared(operand, index) for operand in part.operands)
        return next(filter(None, found), None)
    if part.operation == "eq":
        for one, other in (part.operands, part.operands[::-1]):
            if _without_conversions(other).operands == (index,):
                is_position = _without_conversions(other).operation == "position"
                return _without_conversions(one) if is_position else None
    return None


def _without_conversions(part: Node) -> Node:
    while part.operation == "convert_element_type" and part.params["new_dtype"].itemsize >= 4:
        (part,) = part.operands
    return part
