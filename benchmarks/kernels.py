"""Timing an MCMC kernel, with compilation, warm-up and sampling kept apart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax
import numpy as np
from numpyro.diagnostics import effective_sample_size

from benchmarks.harness import cpu_time
from numpyro_partitions._src.runs.chains import Chains, start_chains
from numpyro_partitions.infer import AutoGibbs


class Timed(NamedTuple):
    compile_seconds: float  # of the start and of the sampling loop
    seconds: float  # of the draws after warm-up
    trace: Any


def time_kernel(
    kernel: Any, args: tuple, record: Callable[[Any], Any], warmup: int, draws: int
) -> Timed:
    """Run one chain. `draws` must be a multiple of `warmup`, so that one loop serves both."""

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, args, {})
        return state, record(state)

    def prepare() -> tuple[Any, Any]:
        state = kernel.init(jax.random.key(0), warmup, None, args, {})
        loop = jax.jit(lambda s: lax.scan(step, s, length=warmup))
        return state, loop.lower(state).compile()

    compile_seconds, (state, loop) = cpu_time(prepare)
    state, seconds, parts = jax.block_until_ready(loop(state))[0], 0.0, []
    for _ in range(draws // warmup):
        spent, (state, part) = cpu_time(lambda state=state: loop(state))
        seconds += spent
        parts.append(part)
    return Timed(compile_seconds, seconds, jax.tree.map(lambda *x: np.concatenate(x), *parts))


def time_chains(
    kernel: AutoGibbs, args: tuple, record: Callable[[Any], Any], warmup: int, draws: int
) -> Timed:
    """Run one chain as `infer.sample` does. `record` is given arrays `[chains, draws, ...]`."""

    def prepare() -> Chains:
        starts = start_chains(kernel, jax.random.key(0), warmup, [None], args, {})
        chains = Chains(kernel, starts, args, {})
        chains.advance(0)
        return chains

    compile_seconds, chains = cpu_time(prepare)
    advance(chains, warmup, record)
    seconds, parts = cpu_time(lambda: advance(chains, draws, record))
    return Timed(compile_seconds, seconds, np.concatenate(parts, axis=1))


def advance(chains: Chains, count: int, record: Callable[[Any], Any] = len) -> list:
    """Make `count` draws, and record each batch of them."""
    sizes = [min(chains.max_steps, count - done) for done in range(0, count, chains.max_steps)]
    return [record(chains.advance(size).values) for size in sizes]


def ess(trace: Any) -> float:
    """Effective draws of one chain; zero if it never moved."""
    trace = np.asarray(trace, float)
    return float(effective_sample_size(trace[None])) if np.ptp(trace) else 0.0
