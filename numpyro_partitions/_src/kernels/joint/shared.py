"""Steps on a site that all clusters share, with the atoms following it.

In `intercept + mu[z]`, the data fix each sum far better than either part. A kernel that changes one
given the other then hardly moves. These steps keep the atoms' residuals instead (`weigher.py`), and
leave out the atoms of empty slots, which would hold back a site in the atoms' prior.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax import Array, lax, random
from jax.flatten_util import ravel_pytree
import jax.numpy as jnp

from numpyro_partitions._src.analysis.program import Program, site_log_probs
from numpyro_partitions._src.base.types import Site, Values
from numpyro_partitions._src.kernels.joint.weigher import Weigher, Weights
from numpyro_partitions._src.kernels.metropolis import best_acceptance_rate, is_accepted, select

#: A draw steps on this many of the shared numbers, which take turns.
_STEPS_PER_DRAW = 2
#: The weighers, given the values of all sites and the sites of the model's run at those.
MakeWeighers = Callable[[Values, dict[str, Site]], Sequence[Weigher]]


class Shared(NamedTuple):
    sites: tuple[str, ...]
    #: The dependents of those sites that no weigher scores.
    scored: tuple[str, ...]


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
    weigh: Callable[[Values, dict[str, Site], tuple[Weights, ...], Array], tuple[Weights, ...]],
    states: tuple[Weights, ...],
    log_scales: Array,
    step: Array,
    is_warming_up: Array,
) -> Walked:
    """Weigh the present state, and then make the steps. One loop does both, to compile less.

    :param weigh: new states, from values, sites, old states and whether this is the first turn.
    """
    position, unravel = ravel_pytree(program.unconstrain(values, shared.sites))
    position = position.astype(float)
    others = {name: value for name, value in values.items() if name not in shared.sites}
    num_steps = min(position.size, _STEPS_PER_DRAW)

    def one_step(now: Walked, inputs: tuple[Array, Array, Array]) -> tuple[Walked, None]:
        turn, noise, slack = inputs
        is_first = turn == 0
        count = step * num_steps + turn
        is_moved = ~is_first & (jnp.arange(position.size) == count % max(position.size, 1))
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
        gain = jnp.minimum(1.5, 5 * (count / max(position.size, 1)) ** -0.6)
        change = jnp.where(is_moved & is_warming_up, gain * (chance - best_acceptance_rate(1)), 0.0)
        tried = Walked(own, states, log_rest, proposed, now.log_scales)
        kept = select(is_first | is_accepted(log_ratio, slack), tried, now)
        return kept._replace(log_scales=now.log_scales + change), None

    for_noise, for_tests = random.split(key)
    turns = jnp.arange(num_steps + 1)
    inputs = (
        turns,
        random.normal(for_noise, turns.shape),
        random.exponential(for_tests, turns.shape),
    )
    own = {name: values[name] for name in shared.sites}
    walked, _ = lax.scan(one_step, Walked(own, states, jnp.zeros(()), position, log_scales), inputs)
    return walked
