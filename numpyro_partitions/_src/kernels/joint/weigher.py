"""What the joint moves ask of a likelihood: the weight of a partition, with its atoms following it.

An atom is written as a *residual* of the Gaussian that approximates its conditional. That Gaussian
depends on the labels and the other sites, and never on any atom's present value. So a move may
change the labels and keep the residuals, and the atoms then follow to where the new clusters want
them. The density of (labels, residuals) is the prior of the labels, times a standard normal density
for each residual, times a *weight* for each atom in use: its true density over the Gaussian's. An
atom that is not in use has been integrated out.

If the Gaussians were exact, the weights would be those of a collapsed likelihood.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array, lax, random
import jax.numpy as jnp

from numpyro_partitions._src.analysis.atoms import Atoms
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.types import Values
from numpyro_partitions._src.kernels.joint.gaussian import Gaussian
from numpyro_partitions._src.kernels.metropolis import is_accepted, select_members

#: A draw makes this many steps on each atom, and one more for every `_SIZE_PER_STEP` numbers in it.
_LEAST_STEPS = 4
_SIZE_PER_STEP = 4
#: The length of a step is random, down to this share of the longest.
_SHORTEST_STEP = 0.05
_BEST_WALK_LENGTH = 2.4  # in standard deviations, for one dimension


class Weights(NamedTuple):
    """A likelihood's state at one partition."""

    log_weights: Array  # they are subtracted one by one, so that what is unchanged cancels exactly
    gaussians: Gaussian | None = None
    residuals: Array | None = None
    cells: Array | None = None  # what a network needs to remember of each pair of slots


class Cut(NamedTuple):
    """Some items that are being divided between two slots."""

    members: Array  # for each item, whether it is one of them
    anchor: Array  # an item that goes to the second slot
    slots: Array

    @property
    def is_anchor(self) -> Array:
        return jnp.arange(self.members.size) == self.anchor


class Mix(NamedTuple):
    """The splits and merges that a draw tries, and the share of each way to deal them."""

    proposals: int
    guided: float
    tilted: float
    alone: float


class Weigher:
    """A likelihood at given values of the other sites. This base class has no atoms."""

    @property
    def mix(self) -> Mix:
        raise NotImplementedError

    def blank(self, key: Array, program: Program) -> Weights:
        """A state that holds the present atoms, and has not been weighed."""
        raise NotImplementedError

    def weigh(
        self, state: Weights, labels: Array, is_changed: Array, keeps_atoms: Array
    ) -> Weights:
        """The state for new labels, which differ at most in the slots where `is_changed`.

        :param keeps_atoms: whether the atoms stay where they are, in place of their residuals.
        """
        raise NotImplementedError

    def log_odds(self, state: Weights, labels: Array, slots: Array) -> Array:
        """For each item, about how much likelier its data are in the second slot than the first."""
        raise NotImplementedError

    def first_sides(self, key: Array, state: Weights, cut: Cut) -> Array:
        """A guess at the items that belong with the anchor, which is now alone in its slot."""
        raise NotImplementedError

    def scores(self, state: Weights, cut: Cut) -> Array:
        """`[any, items]`: numbers of unit variance that say how the merged members differ."""
        return jnp.zeros((0, cut.members.size))

    def distances(self, state: Weights, sizes: Array) -> Array:
        """`[slots, slots]`: the squared distance of two clusters, in one item's noise."""
        raise NotImplementedError

    def log_ambiguity(self, state: Weights, labels: Array) -> Array:
        """About the log number of labellings that suit the same atoms as well as these labels."""
        return jnp.zeros(())


class AtomWeigher(Weigher):
    """A likelihood with atoms. The first axis of its state runs over those."""

    atoms: Atoms
    values: Values

    def in_use(self, is_occupied: Array) -> Array:
        """For each atom, whether all its slots are occupied."""
        raise NotImplementedError

    def log_densities(self, labels: Array) -> Callable[[Array, Array], Array]:
        """The function from all positions, and which are wanted, to their log densities."""
        raise NotImplementedError

    def as_sites(self, positions: Array) -> Values:
        """The values of the atoms' sites."""
        raise NotImplementedError

    def is_empty(self, is_occupied: Array) -> Array:
        """Which entries of the sites have an empty slot, with an axis for each slot."""
        raise NotImplementedError

    def reweighed(
        self,
        state: Weights,
        gaussians: Gaussian,
        log_densities: Callable[[Array], Array],
        keeps_atoms: Array,
    ) -> Weights:
        """The state under new Gaussians."""
        assert state.gaussians is not None and state.residuals is not None
        of_old_atoms = gaussians.residual(state.gaussians.point(state.residuals))
        of_old_atoms = jnp.where(jnp.isfinite(of_old_atoms), of_old_atoms, 0.0)
        residuals = jnp.where(keeps_atoms, of_old_atoms, state.residuals)
        log_weights = _log_weights(gaussians, residuals, log_densities)
        return state._replace(log_weights=log_weights, gaussians=gaussians, residuals=residuals)

    def stepped(self, key: Array, state: Weights, labels: Array, is_occupied: Array) -> Weights:
        """Metropolis steps on the residual of each atom in use, each with a test of its own.

        The first step proposes a fresh residual, which is all that a good Gaussian needs. The
        others keep part of the old one or walk from it, which works in long tails too.
        """
        gaussians, residuals = state.gaussians, state.residuals
        assert gaussians is not None and residuals is not None
        count, size = residuals.shape
        is_used = self.in_use(is_occupied)
        of_all = self.log_densities(labels)

        def step(
            now: tuple[Array, Array], inputs: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], None]:
            residuals, log_weights = now
            turn, noise, length, slack = inputs
            walks = turn % 2 == 1
            # Every second walk is shorter still, for a density that ends at a hard bound.
            length = jnp.select([turn == 0, turn % 4 == 3], [1.0, length**2], length)[:, None]
            by_walk = residuals + 2 * _BEST_WALK_LENGTH / size**0.5 * length * noise
            by_mixing = jnp.sqrt(1 - length**2) * residuals + length * noise
            proposed = jnp.where(walks, by_walk, by_mixing)
            new_weights = _log_weights(gaussians, proposed, lambda x: of_all(x, is_used))
            # Mixing leaves the standard normal unchanged, and a walk does not.
            log_normal_ratio = jnp.sum(residuals**2 - proposed**2, -1) / 2
            log_ratio = new_weights - log_weights + jnp.where(walks, log_normal_ratio, 0.0)
            accepted = is_used & is_accepted(log_ratio, slack)
            return select_members(accepted, (proposed, new_weights), now), None

        turns = jnp.arange(_LEAST_STEPS + size // _SIZE_PER_STEP)
        for_noise, for_lengths, for_tests = random.split(key, 3)
        noise = random.normal(for_noise, (turns.size, count, size))
        lengths = _SHORTEST_STEP ** random.uniform(for_lengths, (turns.size, count))
        slacks = random.exponential(for_tests, (turns.size, count))
        start = residuals, state.log_weights
        (residuals, log_weights), _ = lax.scan(step, start, (turns, noise, lengths, slacks))
        return state._replace(residuals=residuals, log_weights=log_weights)


def _log_weights(
    gaussians: Gaussian, residuals: Array, log_densities: Callable[[Array], Array]
) -> Array:
    log_weights = log_densities(gaussians.point(residuals)) - gaussians.log_density(residuals)
    # A density is infinite where a value is rounded onto a pole, as that of Beta(0.2, 1) at 0.
    return jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf)
