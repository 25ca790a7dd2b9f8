"""Running a jaxpr on trial labels, while recording what its watches see.

The *record* is an array with a row for each watch. It is handed from step to step, into loops and
branches too, and keeps the largest numbers that each watch has seen.
"""

from collections.abc import Sequence

from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, Var
import jax.numpy as jnp

from numpyro_partitions._src.analysis.indexing import count_too_large
from numpyro_partitions._src.analysis.label_flow import Routine, Step, Watch
from numpyro_partitions._src.compiling.jaxprs import ScanLayout

#: The outputs of some steps, and the record after them.
Outcome = tuple[list[Array], Array]


def blank_record(num_watches: int) -> Array:
    """The record before any step. A watch in a branch that is not taken keeps these values."""
    return jnp.full((num_watches, 2), -jnp.inf, float)


def run(routine: Routine, inputs: Sequence[Array], record: Array) -> Outcome:
    jaxpr = routine.closed.jaxpr
    values = dict(zip(jaxpr.constvars, routine.closed.consts, strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[Array]:
        return [values[v] if isinstance(v, Var) else v.val for v in variables]

    for step in routine.steps:
        equation = step.equation
        if equation.outvars:  # a step with no output only prints or warns
            outputs, record = _run_step(step, read(equation.invars), record)
            values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars), record


def _run_step(step: Step, operands: list[Array], record: Array) -> Outcome:
    equation = step.equation
    if step.inner:
        run_inner = _CONTROL_FLOW.get(equation.primitive.name, _run_call)
        return run_inner(step, operands, record)
    if step.drops_signs:
        operands = [_without_sign(operand) for operand in operands]
    for watch in step.watches:
        seen = _look(watch, equation, operands).astype(record.dtype)
        record = record.at[watch.row].max(seen)
    return _apply(equation, operands), record


def _without_sign(operand: Array) -> Array:
    is_real = jnp.issubdtype(jnp.result_type(operand), jnp.floating)
    return jnp.abs(operand) if is_real else operand


def _apply(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    outputs = equation.primitive.bind(*operands, **equation.params)
    return outputs if equation.primitive.multiple_results else [outputs]


def _look(watch: Watch, equation: JaxprEqn, operands: list[Array]) -> Array:
    """The number of indices that are too large, or the output's maximum and negated minimum."""
    if watch.lookup is not None:
        return count_too_large(equation, watch.lookup, operands)
    (output,) = _apply(equation, operands)
    both_signs = jnp.stack([output.ravel(), -output.ravel()])
    return both_signs.max(axis=1, where=jnp.isfinite(both_signs), initial=-jnp.inf)


def _run_call(step: Step, operands: list[Array], record: Array) -> Outcome:
    return run(step.inner[0], operands, record)


def _run_cond(step: Step, operands: list[Array], record: Array) -> Outcome:
    choice, *inputs = operands
    branches = [lambda branch=branch: run(branch, inputs, record) for branch in step.inner]
    return lax.switch(choice, branches)


def _run_scan(step: Step, operands: list[Array], record: Array) -> Outcome:
    params = step.equation.params
    layout = ScanLayout.of(step.equation)
    fixed, first, scanned = layout.split(operands)
    num_carried = layout.num_carried

    def one_turn(state: Outcome, entries: list[Array]) -> tuple[Outcome, list[Array]]:
        carried, record = state
        outputs, record = run(step.inner[0], [*fixed, *carried, *entries], record)
        return (outputs[:num_carried], record), outputs[num_carried:]

    (last, record), stacked = lax.scan(
        one_turn, (first, record), scanned, params["length"], params["reverse"]
    )
    return [*last, *stacked], record


def _run_while(step: Step, operands: list[Array], record: Array) -> Outcome:
    test, body = step.inner
    params = step.equation.params
    for_test, others = operands[: params["cond_nconsts"]], operands[params["cond_nconsts"] :]
    for_body, first = others[: params["body_nconsts"]], others[params["body_nconsts"] :]
    if test.closed.out_avals[0].shape:  # type: ignore[attr-defined]
        # Under `vmap` each entry stops at its own time, which only JAX's own loop can do.
        return _apply(step.equation, operands), record

    def goes_on(state: Outcome) -> Array:
        carried, record = state
        (answer,), _ = run(test, [*for_test, *carried], record)
        return answer

    def one_turn(state: Outcome) -> Outcome:
        carried, record = state
        return run(body, [*for_body, *carried], record)

    return lax.while_loop(goes_on, one_turn, (first, record))


_CONTROL_FLOW = {"cond": _run_cond, "scan": _run_scan, "while": _run_while}
