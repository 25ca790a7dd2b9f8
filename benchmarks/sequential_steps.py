"""Counting the turns of all loops in a function. No processor can overlap them."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from numpyro_partitions._src.compiling.jaxprs import AnyJaxpr
from numpyro_partitions._src.compiling.replay import Replay

_BODIES = {"scan": "jaxpr", "while": "body_jaxpr"}


class _Loops:
    """Stands in for a `Form`, so that `Replay` goes into every operation that holds a loop."""

    def place_of(self, value: object) -> None:
        return None

    def has_data(self, equation: JaxprEqn) -> bool:
        inner = (step for jaxpr in jaxprs_in_params(equation.params) for step in jaxpr.eqns)
        return equation.primitive.name in _BODIES or any(map(self.has_data, inner))


class _Counting(Replay):
    def __init__(self) -> None:
        super().__init__(_Loops(), [])
        self.turns = 0
        self._bodies: set[int] = set()

    def _count(self) -> None:
        self.turns += 1

    def run(self, function: AnyJaxpr, *inputs: jax.Array) -> list[jax.Array]:
        if id(function) in self._bodies:
            jax.debug.callback(self._count)
        return super().run(function, *inputs)

    def _apply(self, equation: JaxprEqn, operands: list[jax.Array]) -> list[jax.Array]:
        if body := _BODIES.get(equation.primitive.name):
            self._bodies.add(id(equation.params[body]))
        return super()._apply(equation, operands)


def count_turns(function: Callable[..., Any], *args: Any) -> int:
    """The number of times that any loop's body runs in `function(*args)`."""
    traced, counting = jax.make_jaxpr(function)(*args), _Counting()
    options = {"xla_backend_optimization_level": 0}
    run = jax.jit(lambda inputs: counting.run(traced, *inputs), compiler_options=options)
    jax.block_until_ready(run(jax.tree.leaves(args)))
    jax.effects_barrier()
    return counting.turns
