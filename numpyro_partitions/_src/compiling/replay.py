"""Running a traced function again, with its data taken from arguments."""

from collections.abc import Sequence
from functools import partial

import jax
from jax import Array, lax
from jax.extend.core import JaxprEqn

from numpyro_partitions._src.base.types import NumpyOrJax
from numpyro_partitions._src.compiling.form import Form
from numpyro_partitions._src.compiling.jaxprs import (
    AnyJaxpr,
    ScanLayout,
    bind,
    called,
    opened,
    walk,
)


class Replay:
    """Runs the function of a `Form`, with `data` in place of the form's own."""

    def __init__(self, form: Form, data: Sequence[Array]) -> None:
        self._form = form
        self._data = data

    def run(self, function: AnyJaxpr, *inputs: Array) -> list[Array]:
        def apply(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
            with equation.ctx.manager:
                return self._apply(equation, operands)

        return walk(function, inputs, self._constant, apply)

    def _constant(self, value: NumpyOrJax) -> Array:
        place = self._form.place_of(value)
        return value if place is None else self._data[place]  # type: ignore[return-value]

    def _apply(self, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        """An operation with data inside it is traced again, and any other is repeated as it is."""
        primitive, params = equation.primitive, equation.params
        if not self._form.has_data(equation):
            return bind(primitive, params, operands)
        if primitive.name == "scan":
            return self._scan(equation, operands)
        if primitive.name == "while":
            return self._while(equation, operands)
        if primitive.name == "cond":
            choice, *inputs = operands
            branches = [partial(self.run, branch) for branch in params["branches"]]
            return lax.switch(choice, branches, *inputs)
        return self.run(called(equation), *operands)

    def _scan(self, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        layout = ScanLayout.of(equation)
        fixed, start, sliced = layout.split(operands)

        def step(carried: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
            outputs = self.run(called(equation), *fixed, *carried, *slices)
            return outputs[: layout.num_carried], outputs[layout.num_carried :]

        options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        return jax.tree.leaves(lax.scan(step, start, sliced, **options))

    def _while(self, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        params = equation.params
        test, _ = opened(params["cond_jaxpr"])
        is_batched = test.outvars[0].aval.ndim > 0  # type: ignore[attr-defined]
        for_test, rest = operands[: params["cond_nconsts"]], operands[params["cond_nconsts"] :]
        for_step, start = rest[: params["body_nconsts"]], rest[params["body_nconsts"] :]

        def goes_on(carried: list[Array]) -> Array:
            (answer,) = self.run(params["cond_jaxpr"], *for_test, *carried)
            return answer

        def step(carried: list[Array]) -> list[Array]:
            stepped = self.run(params["body_jaxpr"], *for_step, *carried)
            if not is_batched:
                return stepped
            # Under `vmap` each member has its own answer, and those that are done must stay.
            answers = goes_on(carried)
            pairs = zip(stepped, carried, strict=True)
            return [_select_members(answers, new, old) for new, old in pairs]

        return lax.while_loop(lambda carried: goes_on(carried).any(), step, start)


def _select_members(chosen: Array, if_true: Array, if_false: Array) -> Array:
    """`jnp.where`, for a condition on the first axes."""
    everywhere = lax.broadcast_in_dim(chosen, if_true.shape, range(chosen.ndim))
    return lax.select(everywhere, if_true, if_false)
