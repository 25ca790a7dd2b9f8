"""Kernels for continuous sites.

Both do the work that depends only on other sites, such as grouping the items by cluster, once for
each draw and not once for each step. Both report a NaN density only after warm-up, whose first
steps may be so long that sound models overflow.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import jax
from jax import Array, lax, random
from jax.flatten_util import ravel_pytree
import jax.numpy as jnp
from numpyro.infer.hmc import HMCState, hmc, momentum_generator
from numpyro.infer.hmc_util import euclidean_kinetic_energy

from numpyro_partitions._src.analysis.hoist import hoist
from numpyro_partitions._src.analysis.outline import Outline
from numpyro_partitions._src.analysis.program import Program, site_log_probs
from numpyro_partitions._src.base.types import Model, Values
from numpyro_partitions._src.compiling.form import unsealed_jit
from numpyro_partitions._src.kernels.gradient_scales import slot_axes, with_gradient_scales
from numpyro_partitions._src.kernels.metropolis import best_acceptance_rate, is_accepted, select
from numpyro_partitions._src.kernels.nan_flags import NanFlags, nan_sites
from numpyro_partitions._src.kernels.site_kernel import SiteKernel, State

#: The weight of warm-up's step t in the walk's shape is t to the minus this power.
_FORGETTING = 0.6
#: After a divergence, this many points are searched for a NaN density.
_NUM_PROBES = 16
_OPTIONS_OF_MASS = ("adapt_mass_matrix", "dense_mass", "inverse_mass_matrix")


class Continuous(SiteKernel[State]):
    """A kernel that moves a *position*: its sites' values, mapped to the whole real line."""

    def __init__(self, model: Model, outline: Outline, sites: Sequence[str]) -> None:
        super().__init__(model)
        self._sites = tuple(sites)
        self._dependents = outline.dependents(sites)
        self._is_moved_by_others = any(outline.bounded_by[name] - set(sites) for name in sites)

    def expect_changes(self, sites: Collection[str]) -> None:
        """Note that other moves change these sites too, and put their new values in the state."""
        self._is_moved_by_others |= not set(sites).isdisjoint(self._sites)

    def _position(self, program: Program, values: Values, stored: Values) -> Values:
        """Another kernel may have moved a site or its bounds, and so its position."""
        return program.unconstrain(values) if self._is_moved_by_others else stored

    def _log_terms(self, program: Program, example: Values) -> Callable[[Values], Array]:
        """The terms of a position's log density: one for each dependent, then the Jacobians."""

        def log_terms(position: Values) -> Array:
            sites, jacobians = program.trace_unconstrained(position)
            log_probs = [site_log_probs(sites[name]).sum() for name in self._dependents]
            return jnp.stack(log_probs + jacobians)

        return hoist(log_terms, example)

    def _nan_sites(self, terms: Array) -> Array:
        return nan_sites(terms)[: len(self._dependents)]

    def _values(self, program: Program, position: Values) -> Values:
        sites, _ = program.trace_unconstrained(position)
        return {name: sites[name]["value"] for name in self._sites}


class WalkState(NamedTuple):
    z: Values
    position: Values
    scale: Array  # a step is this matrix times standard normal numbers
    step: Array  # the number of draws so far
    rng_key: Array
    nans: NanFlags


class _Walker(NamedTuple):
    position: Array  # as one vector
    log_density: Array
    scale: Array


class RandomWalk(Continuous[WalkState]):
    """Metropolis steps whose covariance adapts during warm-up, for a few hyperparameters.

    The adaptation follows the acceptance rate, and so learns the shape of the conditional rather
    than of the marginal: Vihola (2012), *Robust adaptive Metropolis algorithm with coerced
    acceptance rate*.
    """

    def start(
        self, key: Array, num_warmup: int, values: Values | None, program: Program
    ) -> WalkState:
        assert values is not None
        self._num_warmup = num_warmup
        position = program.unconstrain(values)
        size = sum(x.size for x in position.values())
        nans = NanFlags.clear(self._sites, self._dependents)
        return WalkState(values, position, jnp.eye(size) / size, jnp.int32(0), key, nans)

    def step(self, key: Array, state: WalkState, program: Program) -> WalkState:
        position = self._position(program, state.z, state.position)
        log_terms = self._log_terms(program, position)
        is_warming_up = state.step < self._num_warmup
        vector, unravel = ravel_pytree(position)
        size = vector.size
        num_steps = 2 * size + 2

        def one_step(walker: _Walker, inputs: tuple[Array, Array, Array]) -> tuple[_Walker, Array]:
            turn, direction, slack = inputs
            # Turn 0 only scores the start, so that the density is compiled once.
            moves = turn > 0
            jump = jnp.sum(walker.scale * direction, axis=1)
            proposed = jnp.where(moves, walker.position + jump, walker.position)
            terms = log_terms(unravel(proposed))
            score = terms.sum()
            log_ratio = jnp.where(jnp.isfinite(score), score - walker.log_density, -jnp.inf)

            steps_so_far = 1.0 + state.step * num_steps + turn
            surplus = jnp.exp(jnp.minimum(log_ratio, 0.0)) - best_acceptance_rate(size)
            surplus *= moves & is_warming_up
            jump = proposed - walker.position
            scale = _adapted(walker.scale, direction, jump, surplus, steps_so_far)

            accepted = is_accepted(log_ratio, slack)
            kept = select(accepted, (proposed, score), (walker.position, walker.log_density))
            return _Walker(*kept, scale), self._nan_sites(terms)

        for_directions, for_tests = random.split(key)
        turns = jnp.arange(num_steps + 1)
        directions = random.normal(for_directions, (turns.size, size))
        slacks = random.exponential(for_tests, (turns.size,))
        walker = _Walker(vector, jnp.asarray(-jnp.inf), state.scale)
        walker, is_nan = lax.scan(one_step, walker, (turns, directions, slacks))
        nans = state.nans.with_seen(self._dependents, is_nan.any(0) & ~is_warming_up)
        position = unravel(walker.position)
        values = self._values(program, position)
        return WalkState(values, position, walker.scale, state.step + 1, key, nans)


def _adapted(scale: Array, direction: Array, jump: Array, surplus: Array, count: Array) -> Array:
    """Lengthen the steps if the last was too easily accepted, and shorten them otherwise.

    :param surplus: its chance of acceptance, less the wanted rate.
    :param count: the number of steps so far.
    """
    # Vihola's update changes the variance along the last direction by the factor 1 + gain surplus.
    gain = jnp.minimum(1.0, direction.size * count**-_FORGETTING)
    stretch = jnp.sqrt(1 + gain * surplus) - 1
    scale += stretch * jnp.outer(jump, direction) / jnp.sum(direction**2)
    # On many items the conditional narrows a hundredfold as the first clusters form, so all
    # directions also change together, with a gain that starts high and falls slowly.
    common_gain = jnp.minimum(0.5, 3 * count**-0.5)
    return scale * jnp.exp(common_gain * surplus)


class NoUTurnState(NamedTuple):
    z: Values
    inner: HMCState
    diverging: Array
    rng_key: Array
    nans: NanFlags


class NoUTurn(Continuous[NoUTurnState]):
    """NumPyro's NUTS. Unlike `NUTS` inside `Gibbs`, it allows bounds that depend on other sites.

    :param by_label: the sites that labels index, which need a mass matrix of another kind.
    """

    def __init__(
        self,
        model: Model,
        outline: Outline,
        sites: Sequence[str],
        options: Mapping[str, object],
        by_label: Collection[str] = (),
    ) -> None:
        super().__init__(model, outline, sites)
        self._options = {"adapt_mass_matrix": not by_label, **options}
        is_left_to_us = options.keys().isdisjoint(_OPTIONS_OF_MASS)
        self._slot_axes = {x: slot_axes(outline, x) for x in by_label if is_left_to_us}

    def start(
        self, key: Array, num_warmup: int, values: Values | None, program: Program
    ) -> NoUTurnState:
        assert values is not None
        self._num_warmup = num_warmup
        # The potential changes with the other sites, so each step is given it as an argument.
        begin, self._advance = hmc(potential_fn_gen=lambda potential: potential, algo="NUTS")

        def stand_in(position: Values) -> Array:
            """`step` computes the real energy and gradient, so any potential will do here."""
            vector, _ = ravel_pytree(position)
            return jnp.sum(vector**2)

        position = program.unconstrain(values)
        inner = begin(position, num_warmup, model_args=(stand_in,), rng_key=key, **self._options)
        nans = NanFlags.clear(self._sites, self._dependents)
        return NoUTurnState(values, inner, jnp.array(False), key, nans)

    def step(self, key: Array, state: NoUTurnState, program: Program) -> NoUTurnState:
        position = self._position(program, state.z, state.inner.z)
        log_terms = self._log_terms(program, position)

        @unsealed_jit
        def potential(position: Values) -> Array:
            # A density is infinite where a value has underflowed to a pole, as that of Beta(0.2, 1)
            # at 0. NUTS would accept such a point, and never leave it.
            log_density = log_terms(position).sum()
            return jnp.where(log_density == jnp.inf, jnp.inf, -log_density)

        energy, gradient = jax.value_and_grad(potential)(position)
        inner = state.inner._replace(
            z=position, potential_energy=energy, z_grad=gradient, rng_key=key
        )
        inner = self._advance(inner, (potential,))
        inner = inner._replace(rng_key=state.inner.rng_key)  # `key` may be of another type
        if self._slot_axes:
            inner = with_gradient_scales(inner, self._slot_axes, self._num_warmup)
        is_nan = self._probe(random.fold_in(key, _NUM_PROBES), position, inner, log_terms)
        nans = state.nans.with_seen(self._dependents, is_nan)
        return NoUTurnState(self._values(program, inner.z), inner, inner.diverging, key, nans)

    def _probe(
        self, key: Array, start: Values, after: HMCState, log_terms: Callable[[Values], Array]
    ) -> Array:
        """Which dependents are NaN near `start`, if the trajectory from there diverged.

        NumPyro counts a NaN as a divergence, and does not say where it was. So this scores random
        points that such a trajectory could have reached in a straight line.
        """
        tuning = after.adapt_state
        duration = tuning.step_size * after.num_steps
        velocity_of = jax.grad(euclidean_kinetic_energy, argnums=1)

        def score_a_point(turn: Array, is_nan: Array) -> Array:
            momentum = momentum_generator(start, tuning.mass_matrix_sqrt, random.fold_in(key, turn))
            velocity = velocity_of(tuning.inverse_mass_matrix, momentum)
            point = jax.tree.map(lambda x, v: x + duration * v, start, velocity)
            return is_nan | self._nan_sites(log_terms(point))

        count = jnp.where(after.diverging & (after.i > self._num_warmup), _NUM_PROBES, 0)
        return lax.fori_loop(0, count, score_a_point, jnp.zeros(len(self._dependents), bool))
