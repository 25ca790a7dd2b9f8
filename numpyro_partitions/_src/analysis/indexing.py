"""The operations of a jaxpr that take an index, and when such an index is too large.

JAX raises no error then. It clamps the index, drops the entry, or gives NaN or a row of zeros.
"""

from collections.abc import Sequence
import math
from typing import NamedTuple
import warnings

from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
import jax.numpy as jnp

from numpyro_partitions._src.analysis.graph import shape_of
from numpyro_partitions._src.base.checks import concrete


class Index(NamedTuple):
    """One index of an operation."""

    operand: int  # which operand holds it
    length: int  # of the axis that it indexes
    width: int = 1  # of the slice that starts at it
    coordinate: int | None = None  # its place on the operand's last axis, if that holds several


def indices_of(equation: JaxprEqn) -> list[Index]:
    """The indices of an operation. Most operations have none."""
    name, params = equation.primitive.name, equation.params
    if name == "gather" and not _fills_on_purpose(equation):
        shape, widths = shape_of(equation.invars[0]), params["slice_sizes"]
        axes = params["dimension_numbers"].start_index_map
        return [Index(1, shape[axis], widths[axis], place) for place, axis in enumerate(axes)]
    if name.startswith("scatter"):  # as in a segment sum
        shape = shape_of(equation.invars[0])
        axes = params["dimension_numbers"].scatter_dims_to_operand_dims
        return [Index(1, shape[axis], 1, place) for place, axis in enumerate(axes)]
    if name == "dynamic_slice":
        shape, widths = shape_of(equation.invars[0]), params["slice_sizes"]
        return [Index(1 + axis, shape[axis], widths[axis]) for axis in range(len(shape))]
    if name == "dynamic_update_slice":
        shape, widths = shape_of(equation.invars[0]), shape_of(equation.invars[1])
        return [Index(2 + axis, shape[axis], widths[axis]) for axis in range(len(shape))]
    if name == "clamp":
        return _indices_of_switch(equation)
    if name == "eq":
        return _indices_of_one_hot(equation)
    return []


def count_too_large(equation: JaxprEqn, index: Index, operands: Sequence[Array]) -> Array:
    """How many entries of an index lie beyond the end of their axis."""
    starts = jnp.asarray(operands[index.operand])
    if index.coordinate is not None:
        starts = starts[..., index.coordinate]
    count = jnp.sum(starts > index.length - index.width)
    if equation.primitive.name != "eq":
        return count
    compared_with = jnp.ravel(operands[1 - index.operand])
    is_one_hot = jnp.all(compared_with == jnp.arange(index.length).astype(compared_with.dtype))
    return jnp.where(is_one_hot, count, 0)


def warn_of_clamped_indices(traced: ClosedJaxpr) -> None:
    """Warn if square brackets hold a constant index that is too large, as `z[group]` may."""
    constants = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    for equation in traced.jaxpr.eqns:
        if equation.params.get("mode") != lax.GatherScatterMode.PROMISE_IN_BOUNDS:
            continue  # the model has said what lies beyond the end
        for index in indices_of(equation):
            operand = equation.invars[index.operand]
            if isinstance(operand, Literal) or operand not in constants:
                continue
            starts = concrete(constants[operand])
            if starts is None:
                continue
            largest = starts[..., index.coordinate].max(initial=0)
            if largest >= index.length > 0:
                warnings.warn(
                    f"The model reads entry {largest} of an array with {index.length} entries, "
                    "and JAX gives it the last entry instead. Indices start at 0, so subtract 1 "
                    "from codes that start at 1. If the index only pads rows that are masked, "
                    f"say so with `np.minimum(index, {index.length - 1})`.",
                    stacklevel=1,
                )


def _fills_on_purpose(gather: JaxprEqn) -> bool:
    """Whether the model says what lies beyond the end, as `jnp.take(mu, z, fill_value=0)` does."""
    if gather.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return False
    fill, dtype = gather.params["fill_value"], gather.outvars[0].aval.dtype  # type: ignore[attr-defined]
    if jnp.issubdtype(dtype, jnp.floating):
        return not math.isnan(fill)
    return jnp.issubdtype(dtype, jnp.signedinteger) and fill != jnp.iinfo(dtype).min


def _indices_of_switch(clamp: JaxprEqn) -> list[Index]:
    """`lax.switch` clamps its index to the last branch. `jnp.clip` uses other operations."""
    last = clamp.invars[2]
    if isinstance(last, Literal) and jnp.issubdtype(last.aval.dtype, jnp.integer):  # type: ignore[attr-defined]
        return [Index(1, int(last.val) + 1)]
    return []


def _indices_of_one_hot(comparison: JaxprEqn) -> list[Index]:
    """`one_hot` compares each index with every entry of a vector, which holds 0, 1, 2 and so on."""
    shapes = [shape_of(operand) for operand in comparison.invars]
    indices = []
    for operand in (0, 1):
        own, other = shapes[operand], shapes[1 - operand]
        length = math.prod(other)
        is_vector = length > 1 and length in other
        if is_vector and (not own or own[other.index(length)] == 1):
            indices.append(Index(operand, length))
    return indices
