"""Reading a *jaxpr*, which is the list of operations that JAX records when it traces a function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var

from numpyro_partitions._src.base.types import NumpyOrJax

T = TypeVar("T")
#: JAX has one class for both from version 0.11.
AnyJaxpr = ClosedJaxpr | Jaxpr
#: An operation's settings, as JAX stores them. Their types differ from one operation to the next.
Params = Mapping[str, Any]
#: The operations that only call a function.
CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


def opened(function: AnyJaxpr) -> tuple[Jaxpr, Sequence[NumpyOrJax]]:
    """The operations, and the arrays that the function closed over."""
    if isinstance(function, ClosedJaxpr):
        return function.jaxpr, function.consts
    return function, ()


def called(equation: JaxprEqn) -> AnyJaxpr:
    """The function that a call, such as one of `jit`, runs."""
    params = equation.params
    return next(params[name] for name in ("jaxpr", "call_jaxpr", "call") if name in params)


def bind(primitive: Primitive, params: Params, operands: Sequence[NumpyOrJax]) -> list[Array]:
    """The results of one of JAX's operations."""
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def walk(
    function: AnyJaxpr,
    inputs: Sequence[T],
    constant: Callable[[NumpyOrJax], T],
    apply: Callable[[JaxprEqn, list[T]], Sequence[T]],
) -> list[T]:
    """The function's outputs, if `apply` gives each operation's results from its operands."""
    jaxpr, constants = opened(function)
    known = dict(zip(jaxpr.constvars, map(constant, constants), strict=False))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(operand: Var | Literal) -> T:
        return known[operand] if isinstance(operand, Var) else constant(operand.val)

    for equation in jaxpr.eqns:
        results = apply(equation, [read(operand) for operand in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(output) for output in jaxpr.outvars]


class ScanLayout(NamedTuple):
    """The operands of a `scan` are the fixed ones, the carried ones, and those that it slices."""

    num_fixed: int
    num_carried: int

    @classmethod
    def of(cls, equation: JaxprEqn) -> "ScanLayout":
        """Read from the shapes, since versions of JAX store these counts in different ways."""
        body, _ = opened(called(equation))

        def count_unsliced(outer: Sequence, inner: Sequence) -> int:
            return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

        num_carried = count_unsliced(equation.outvars, body.outvars)
        return cls(count_unsliced(equation.invars, body.invars) - num_carried, num_carried)

    def split(self, operands: list[T]) -> tuple[list[T], list[T], list[T]]:
        first_sliced = self.num_fixed + self.num_carried
        fixed, carried = operands[: self.num_fixed], operands[self.num_fixed : first_sliced]
        return fixed, carried, operands[first_sliced:]
