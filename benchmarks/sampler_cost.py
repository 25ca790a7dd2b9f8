"""What a sampler costs to compile, and how its steps grow with the data."""

from typing import NamedTuple

import jax
from numpyro.infer.hmc import HMCState
from numpyro.infer.mcmc import MCMCKernel

from benchmarks import harness


class Cost(NamedTuple):
    compile_seconds: float  # with the start of the chain
    step_seconds: float  # of one leapfrog step for NUTS, and of one draw for any other kernel


def cost(kernel: MCMCKernel, arguments: tuple, num_draws: int) -> Cost:
    """From the first draws of warm-up. Use a new process, so that nothing is compiled already."""

    def draw(state: object, _: None) -> tuple:
        state = kernel.sample(state, arguments, {})
        return state, state.num_steps if isinstance(state, HMCState) else 1

    def prepare() -> tuple:
        start = kernel.init(jax.random.key(0), num_draws, None, arguments, {})
        run = jax.jit(lambda state: jax.lax.scan(draw, state, length=num_draws))
        return start, run.lower(start).compile()

    compile_seconds, (start, run) = harness.cpu_time(prepare)
    seconds, (_, steps) = harness.cpu_time(lambda: run(start))
    return Cost(compile_seconds, seconds / int(steps.sum()))
