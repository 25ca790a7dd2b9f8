"""Reading a *jaxpr*, which is the list of operations that JAX records when it traces a function."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from numpyro_partitions._src.base.types import NumpyOrJax

T = TypeVar("T")
#: JAX has one class for both from version 0.11.
AnyJaxpr = ClosedJaxpr | Jaxpr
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
