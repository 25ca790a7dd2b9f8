"""Steps on a site that all clusters share, with the atoms following it.

In `intercept + mu[z]`, the data fix each sum far better than either part. A kernel that changes one
given the other then hardly moves. These steps keep the atoms' residuals instead (`weigher.py`), and
leave out the atoms of empty slots, which would hold back a site in the atoms' prior.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array, lax, random
from jax.flatten_util import ravel_pytree
import jax.numpy as jnp

from numpyro_partitions._src.analysis.program import Program, site_log_probs
from numpyro_partitions._src.base.types import Site, Values
from numpyro_partitions._src.kernels.joint.weigher import Weights
from numpyro_partitions._src.kernels.metropolis import best_acceptance_rate, is_accepted, select

#: A draw steps on this many of the shared numbers, which take turns.
_STEPS_PER_DRAW = 2
#: A log scale changes by its step's surplus of acceptance times a gain. After t steps, that is
#: `_FIRST_GAIN` times t to the minus `_FORGETTING`, but at most `_MOST_GAIN`.
_FIRST_GAIN, _FORGETTING, _MOST_GAIN = 5.0, 0.6, 1.5

#: New states, from all values, the sites at those, the old states, and whether this is turn 0.
Weigh = Callable[[Values, dict[str, Site], tuple[Weights, ...], Array], tuple[Weights, ...]]


class Shared(NamedTuple):
    sites: tuple[str, ...]
    #: The dependents of those sites that no weigher scores.
    scored: tuple[str, ...]


class Tuning(NamedTuple):
    log_scales: Array  # of the step on each shared number
    num_draws: Array  # so far
    is_warming_up: Array


class Walked(NamedTuple):
    values: Values  # of the shared sites
    states: tuple[Weights, ...]
    log_rest: Array  # of the sites that no weigher scores, with the Jacobians
    position: Array
    log_scales: Array


def weigh_and_walk(
    key: Array,
    program: Program,
    values: Values,
    shared: Shared,
    weigh: Weigh,
    states: tuple[Weights, ...],
    tuning: Tuning,
) -> Walked:
    """Weigh the present state in turn 0, and then step. One loop compiles faster than two."""
    position, unravel = ravel_pytree(program.unconstrain(values, shared.sites))
    position = position.astype(float)
    others = {name: value for name, value in values.items() if name not in shared.sites}
    size = max(position.size, 1)
    num_steps = min(position.size, _STEPS_PER_DRAW)

    def one_step(now: Walked, inputs: tuple[Array, Array, Array]) -> tuple[Walked, None]:
        turn, noise, slack = inputs
        is_first = turn == 0
        count = tuning.num_draws * num_steps + turn
        is_moved = ~is_first & (jnp.arange(position.size) == count % size)
        proposed = now.position + jnp.where(is_moved, jnp.exp(now.log_scales) * noise, 0.0)
        sites, log_terms = program.given(others).trace_unconstrained(unravel(proposed))
        log_terms += [site_log_probs(sites[name]).sum() for name in shared.scored]
        log_rest = jnp.array(log_terms, float).sum()
        own = {name: sites[name]["value"] for name in shared.sites}
        states = weigh(others | own, sites, now.states, is_first)

        log_ratio = jnp.where(log_rest < jnp.inf, log_rest - now.log_rest, -jnp.inf)
        for new, old in zip(states, now.states, strict=True):
            log_ratio += jnp.sum(new.log_weights - old.log_weights)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0.0)))
        gain = jnp.minimum(_MOST_GAIN, _FIRST_GAIN * (count / size) ** -_FORGETTING)
        surplus = chance - best_acceptance_rate(1)
        change = jnp.where(is_moved & tuning.is_warming_up, gain * surplus, 0.0)
        tried = Walked(own, states, log_rest, proposed, now.log_scales)
        kept = select(is_first | is_accepted(log_ratio, slack), tried, now)
        return kept._replace(log_scales=now.log_scales + change), None

    for_noise, for_tests = random.split(key)
    turns = jnp.arange(num_steps + 1)
    noise, slacks = (
        random.normal(for_noise, turns.shape),
        random.exponential(for_tests, turns.shape),
    )
    own = {name: values[name] for name in shared.sites}
    start = Walked(own, states, jnp.zeros(()), position, tuning.log_scales)
    walked, _ = lax.scan(one_step, start, (turns, noise, slacks))
    return walked
