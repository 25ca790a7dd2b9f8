"""A proof that entry i of a function's output depends on label i alone, as in `mu[z]`.

JAX records a function as a jaxpr: a list of equations, each of which applies one operation to
earlier variables. We follow the labels through that list, and note for each variable along which
axis its entries correspond to the items. An operation that is not known here, or that combines
entries along that axis, ends the proof. So a model may be refused the fast moves needlessly, but
never gets them wrongly.
"""

from collections.abc import Callable, Sequence
import math
from typing import NamedTuple, Self

import jax
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from numpyro_partitions._src.base.types import Shape, Values
from numpyro_partitions._src.compiling.jaxprs import CALLS, called, opened

#: What is known of a variable: its item axis, None if it ignores the labels, or MIXED.
ItemAxis = int | None
#: One entry of the variable may depend on several labels.
MIXED = -1

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor
    ge gt igamma igammac integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg
    nextafter not or polygamma pow regularized_incomplete_beta rem round rsqrt select_n sign sin
    sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)


class LabelFunction(NamedTuple):
    """The jaxpr of a function with one output, whose first input is a label vector."""

    jaxpr: Jaxpr
    constants: Sequence[Array]  # the values of its `constvars`, such as the data

    @classmethod
    def trace(
        cls,
        function: Callable[[Array, Values], Array],
        labels: jax.ShapeDtypeStruct,
        others: dict[str, jax.ShapeDtypeStruct],
    ) -> Self:
        traced = jax.make_jaxpr(function)(labels, others)
        return cls(traced.jaxpr, traced.consts)


def item_axis(function: LabelFunction) -> int | None:
    """The axis of the output along which entry i depends on label i alone, if there is one."""
    num_other_inputs = len(function.jaxpr.invars) - 1
    (axis,) = _follow(function.jaxpr, [0] + [None] * num_other_inputs)
    return None if axis == MIXED else axis


def _follow(jaxpr: Jaxpr, input_axes: Sequence[ItemAxis]) -> list[ItemAxis]:
    """The item axis of each output, given that of each input."""
    known: dict[Var, ItemAxis] = dict(zip(jaxpr.invars, input_axes, strict=True))

    def axes_of(variables: Sequence[Var | Literal]) -> list[ItemAxis]:
        return [known.get(v) if isinstance(v, Var) else None for v in variables]

    for equation in jaxpr.eqns:
        axes = axes_of(equation.invars)
        if all(axis is None for axis in axes):
            continue
        if equation.primitive.name in CALLS:
            output_axes = _follow(opened(called(equation))[0], axes)
        else:
            output_axes = [_output_axis(equation, axes)] * len(equation.outvars)
        known.update(zip(equation.outvars, output_axes, strict=True))
    return axes_of(jaxpr.outvars)


def _output_axis(equation: JaxprEqn, axes: list[ItemAxis]) -> int:
    """The item axis of an operation's output. All operands that have one must agree on it."""
    if MIXED in axes:
        return MIXED
    if equation.primitive.name == "gather":
        return _through_gather(equation, *axes)
    results = {
        _through(equation, operand, axis) for operand, axis in enumerate(axes) if axis is not None
    }
    return results.pop() if len(results) == 1 else MIXED


def _through(equation: JaxprEqn, operand: int, axis: int) -> int:
    """Where the item axis of the operand at position `operand` ends up in the output."""
    name, params = equation.primitive.name, equation.params
    old_shape = shape_of(equation.invars[operand])
    new_shape = shape_of(equation.outvars[0])
    if name in ELEMENTWISE:
        return axis
    if name == "broadcast_in_dim":
        return params["broadcast_dimensions"][axis]
    if name == "transpose":
        return params["permutation"].index(axis)
    if name == "squeeze":
        return _after_dropping(axis, params["dimensions"])
    if name == "reshape" and params["dimensions"] is None:
        return _through_reshape(axis, old_shape, new_shape)
    if name.startswith(("reduce_", "argm")) and "axes" in params:
        return _after_dropping(axis, params["axes"])
    if name == "slice" or (name == "dynamic_slice" and operand == 0):
        keeps_every_item = old_shape[axis] == new_shape[axis]
        return axis if keeps_every_item else MIXED
    if name in ("concatenate", "split") or name.startswith("cum"):
        acts_along = params.get("dimension", params.get("axis"))
        return MIXED if axis == acts_along else axis
    if name == "dot_general":
        return _through_dot(equation, operand, axis)
    if name in ("cholesky", "triangular_solve"):
        return _through_matrix_operation(equation, operand, axis)
    return MIXED


def shape_of(variable: Var | Literal) -> Shape:
    return variable.aval.shape  # type: ignore[attr-defined]


def _after_dropping(axis: int, dropped: Sequence[int]) -> int:
    if axis in dropped:
        return MIXED
    return axis - sum(other < axis for other in dropped)


def _through_reshape(axis: int, old_shape: Shape, new_shape: Shape) -> int:
    """The axis survives as one of equal length that has as many entries before it."""
    entries_before = math.prod(old_shape[:axis])
    for new_axis, length in enumerate(new_shape):
        if length == old_shape[axis] and math.prod(new_shape[:new_axis]) == entries_before:
            return new_axis
    return MIXED


def _through_gather(equation: JaxprEqn, array_axis: ItemAxis, index_axis: ItemAxis) -> int:
    """`array[indices]`. Each output axis comes either from the indices or from the array."""
    numbers = equation.params["dimension_numbers"]
    output_axes = range(len(shape_of(equation.outvars[0])))
    from_indices = [axis for axis in output_axes if axis not in numbers.offset_dims]

    if array_axis is None:  # as in `mu[z]`
        # The last axis of the indices holds the coordinates of a single entry.
        if index_axis is None or index_axis >= len(from_indices):
            return MIXED
        return from_indices[index_axis]

    if array_axis in numbers.operand_batching_dims:  # each item looks in its own row
        position = numbers.operand_batching_dims.index(array_axis)
        paired_axis = numbers.start_indices_batching_dims[position]
        return from_indices[paired_axis] if index_axis in (None, paired_axis) else MIXED

    # Otherwise the indices must be fixed, and must leave the item axis whole, as in `x[:, 0]`.
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    position = _after_dropping(array_axis, dropped)
    is_whole = (
        equation.params["slice_sizes"][array_axis] == shape_of(equation.invars[0])[array_axis]
    )
    if index_axis is None and is_whole and position != MIXED:
        return numbers.offset_dims[position]
    return MIXED


def _through_dot(equation: JaxprEqn, operand: int, axis: int) -> int:
    """The output has the batch axes, then the left operand's other axes, then the right one's."""
    summed_axes, batch_axes = equation.params["dimension_numbers"]
    summed, batch = summed_axes[operand], batch_axes[operand]
    if axis in batch:
        return batch.index(axis)
    position = _after_dropping(axis, (*summed, *batch))
    if position == MIXED:
        return MIXED
    if operand == 0:
        return len(batch) + position
    axes_from_left = len(shape_of(equation.invars[0])) - len(summed)
    return axes_from_left + position


def _through_matrix_operation(equation: JaxprEqn, operand: int, axis: int) -> int:
    """Matrices in a batch are treated apart, and so are the right-hand sides of a solve."""
    num_axes = len(shape_of(equation.invars[operand]))
    if axis < num_axes - 2:
        return axis
    if operand == 1:
        axis_of_sides = num_axes - 1 if equation.params["left_side"] else num_axes - 2
        if axis == axis_of_sides:
            return axis
    return MIXED
