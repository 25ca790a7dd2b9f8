"""Doing once the part of a log density that does not depend on the sites being updated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import jax
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

Argument = TypeVar("Argument")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Hoisted(Generic[Argument, Result]):
    """What remains of a function, once the steps that ignore its argument have been done."""

    remaining: Jaxpr
    fixed_values: list[Array]
    result_shapes: Result

    def __call__(self, argument: Argument) -> Result:
        inputs = [*self.fixed_values, *jax.tree.leaves(argument)]
        outputs = jax.core.eval_jaxpr(self.remaining, [], *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.result_shapes), outputs)


def hoist(function: Callable[[Argument], Result], example: Argument) -> Hoisted[Argument, Result]:
    """An equal function, whose steps that ignore the argument have been done here and now.

    XLA does not reliably move such work out of a loop, and grouping the items by cluster costs
    far more than the rest of a likelihood. `example` gives the shapes of the argument.
    """
    traced, result_shapes = jax.make_jaxpr(function, return_shape=True)(example)
    whole = traced.jaxpr

    # A step varies if it reads the argument or the output of a step that varies. One with an
    # effect, such as printing, must be repeated too.
    varying_variables = set(whole.invars)
    fixed_steps, varying_steps = [], []
    for step in whole.eqns:
        if varying_variables.isdisjoint(_variables(step.invars)) and not step.effects:
            fixed_steps.append(step)
        else:
            varying_steps.append(step)
            varying_variables.update(step.outvars)

    read_later = [variable for step in varying_steps for variable in _variables(step.invars)]
    read_later += _variables(whole.outvars)
    handed_on = [v for v in dict.fromkeys(read_later) if v not in varying_variables]

    fixed_part = _part(whole, whole.constvars, handed_on, fixed_steps)
    varying_part = _part(whole, [*handed_on, *whole.invars], whole.outvars, varying_steps)
    fixed_values = jax.core.eval_jaxpr(fixed_part, [], *traced.consts)
    return Hoisted(varying_part, fixed_values, result_shapes)


def _variables(operands: Sequence[Var | Literal]) -> list[Var]:
    return [operand for operand in operands if isinstance(operand, Var)]


def _part(
    whole: Jaxpr, inputs: Sequence[Var], outputs: Sequence[Var | Literal], steps: list[JaxprEqn]
) -> Jaxpr:
    debug_info = whole.debug_info._replace(arg_names=None, result_paths=None)
    return Jaxpr([], inputs, outputs, steps, whole.effects, debug_info)
