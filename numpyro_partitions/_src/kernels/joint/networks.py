"""The weights of likelihoods on pairs of items, and where a network suggests to split a cluster."""

from collections.abc import Callable, Sequence

import jax
from jax import Array, lax, random
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.analysis.atoms import Atoms
from numpyro_partitions._src.analysis.pair_terms import PairTerm
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.ties import TIE, Cells, TieLikelihood, Ties
from numpyro_partitions._src.base.types import Values
from numpyro_partitions._src.kernels.joint.gaussian import Gaussian, approximate, derivatives
from numpyro_partitions._src.kernels.joint.weigher import AtomWeigher, Cut, Mix, Weigher, Weights
from numpyro_partitions._src.kernels.metropolis import select_members
from numpyro_partitions._src.kernels.moves.pair_rates import PairRates, TermAtValues

#: Each step of the power method multiplies by the matrix of ties twice.
_POWER_STEPS = 8
#: In this share of guesses, ties count against their direction with the opposite sign.
_SHARE_BY_DIRECTION = 0.25
_MANY_ENTRIES = 10_000


class _Network(Weigher):
    """The `cells` of its state hold, first, the total strength of the ties between two slots."""

    ties: Ties
    #: For each kind of entry, a number that is larger for a stronger tie.
    strengths: Array
    may_be_directed = True

    @property
    def mix(self) -> Mix:
        """A guided split passes many times over all ties, and a large network seldom needs one."""
        if self.ties.kinds.size > _MANY_ENTRIES:
            return Mix(proposals=2, guided=0.1, tilted=0.3, alone=0.6)
        return Mix(proposals=3, guided=0.3, tilted=0.3, alone=0.4)

    def first_sides(self, key: Array, state: Weights, cut: Cut) -> Array:
        """By the sign of the direction in which the members' ties differ most.

        That is the leading singular vector of their rows of ties, centred. Dealing the members one
        by one would not do, since in a sparse network the first ones have no ties to each other.
        """
        ties = self.ties
        num_items = cut.members.size
        by_direction = self.may_be_directed & (random.uniform(key) < _SHARE_BY_DIRECTION)
        signs = jnp.where(by_direction & (ties.end_kinds % 2 == 1), -1.0, 1.0)
        entries = signs * ties.end_weights * self.strengths[ties.end_kinds // 2]

        def multiply(turn: Array, vector: Array) -> Array:
            mean = jnp.sum(vector, where=cut.members) / cut.members.sum()
            vector = jnp.where(turn % 2 == 0, jnp.where(cut.members, vector - mean, 0.0), vector)
            vector /= jnp.abs(vector).max()
            return jax.ops.segment_sum(entries * vector[ties.partners], ties.owners, num_items)

        vector = lax.fori_loop(0, 2 * _POWER_STEPS, multiply, cut.is_anchor.astype(float))
        vector -= jnp.sum(vector, where=cut.members) / cut.members.sum()
        return vector * vector[cut.anchor] > 0

    def distances(self, state: Weights, sizes: Array) -> Array:
        """Between the clusters' densities of ties to each cluster, with the noise of counts."""
        assert state.cells is not None
        totals = state.cells[0]
        pairs = sizes[:, None] * (sizes.astype(float) - jnp.eye(sizes.size))
        if self.may_be_directed:
            totals += totals.T
        else:
            totals *= 1 + jnp.eye(sizes.size)
        densities = totals / jnp.maximum(pairs, 1)
        roots = 2 * jnp.sign(densities) * jnp.sqrt(jnp.abs(densities) * sizes)
        products = roots @ roots.T
        return jnp.abs(jnp.diag(products)[:, None] + jnp.diag(products) - 2 * products)


class CollapsedCells(_Network):
    """A likelihood whose rates are integrated out, so that its weights are exact."""

    def __init__(self, likelihood: TieLikelihood, num_slots: int) -> None:
        self.likelihood = likelihood
        self.num_slots = num_slots
        self.ties = likelihood.ties
        self.strengths = (jnp.arange(2) == TIE).astype(float)
        self.may_be_directed = likelihood.directed

    def blank(self, key: Array, program: Program) -> Weights:
        zeros = jnp.zeros((self.num_slots, self.num_slots))
        return Weights(zeros, cells=jnp.stack([zeros, zeros]))

    def weigh(
        self, state: Weights, labels: Array, is_changed: Array, keeps_atoms: Array
    ) -> Weights:
        cells = self.likelihood._cells(labels, self.num_slots)
        return Weights(self.likelihood._log_marginals(cells), cells=jnp.stack(cells))

    def log_odds(self, state: Weights, labels: Array, slots: Array) -> Array:
        assert state.cells is not None
        logs = self.likelihood._mean_logs(Cells(*state.cells))
        return PairRates.of_likelihood(self.likelihood, *logs).log_odds(labels, slots)


class FixedCells(_Network):
    """Sites on pairs whose parameters the joint moves leave as they are."""

    def __init__(self, terms: Sequence[PairTerm], values: Values, num_slots: int) -> None:
        self.values = values
        self.num_slots = num_slots
        self.terms = [TermAtValues(term, values, num_slots) for term in terms]
        self.ties = self.terms[0].ties
        self.strengths = jnp.nan_to_num(self._find_strengths(), posinf=0.0, neginf=0.0)

    def _find_strengths(self) -> Array:
        """How much likelier a row is within a slot than between two."""
        return self.terms[0].of_kinds(0, 0) - self.terms[0].of_kinds(0, 1)

    def _strength_totals(self, labels: Array) -> Array:
        ties = self.ties
        weights = ties.weights * self.strengths[ties.kinds]
        as_one_kind = ties._replace(kinds=jnp.zeros_like(ties.kinds), weights=weights)
        return as_one_kind.totals(labels, 1, self.num_slots)

    def blank(self, key: Array, program: Program) -> Weights:
        zeros = jnp.zeros((self.num_slots, self.num_slots))
        return Weights(zeros, cells=zeros[None])

    def weigh(
        self, state: Weights, labels: Array, is_changed: Array, keeps_atoms: Array
    ) -> Weights:
        log_probs = jnp.stack([term.of_cells(labels)({}) for term in self.terms]).sum(0)
        return Weights(log_probs, cells=self._strength_totals(labels))

    def log_odds(self, state: Weights, labels: Array, slots: Array) -> Array:
        return self._log_odds({}, labels, slots)

    def _log_odds(self, atoms: Values, labels: Array, slots: Array) -> Array:
        rates = [PairRates.of_term(term, atoms) for term in self.terms]
        return jnp.stack([own.log_odds(labels, slots) for own in rates]).sum(0)


class CellAtoms(FixedCells, AtomWeigher):
    """Sites on pairs that read an atom for two slots, as in `Bernoulli(B[z[:, None], z])`.

    A row may read both `B[k, l]` and `B[l, k]`, so the two are one atom here, with k <= l. For
    k = l its second half is a standard normal that means nothing.

    :param references: the position of one entry, from which every fit starts.
    """

    def __init__(
        self,
        terms: Sequence[PairTerm],
        atoms: Atoms,
        values: Values,
        references: Array,
        num_slots: int,
    ) -> None:
        self.atoms = atoms
        self.references = references
        self._decoder = atoms.decoder(values)
        super().__init__(terms, values, num_slots)
        self.lower, self.higher = np.triu_indices(num_slots)
        self.atom_of_cell = np.zeros((num_slots, num_slots), np.int32)
        self.atom_of_cell[self.lower, self.higher] = np.arange(self.lower.size)
        self.atom_of_cell[self.higher, self.lower] = np.arange(self.lower.size)

    @staticmethod
    def references_for(positions: Array, labels: Array) -> Array:
        is_occupied = tally(labels, len(positions)) > 0
        is_used = jnp.triu(is_occupied[:, None] & is_occupied)
        return jnp.mean(positions, (0, 1), where=is_used[..., None])

    def _find_strengths(self) -> Array:
        """How fast a row's log probability rises with its atom, from the reference."""

        def of_kinds(position: Array) -> Array:
            atom, _ = self._decoder(position, [jnp.int32(0), jnp.int32(1)])
            return self.terms[0].of_kinds(0, 1, [atom, atom])

        _, slopes = jax.jvp(of_kinds, (self.references,), (jnp.ones_like(self.references),))
        return slopes

    def blank(self, key: Array, program: Program) -> Weights:
        by_cell = self.atoms.positions(program, self.values)
        first_half, second_half = by_cell[self.lower, self.higher], by_cell[self.higher, self.lower]
        is_diagonal = (self.lower == self.higher)[:, None]
        second_half = jnp.where(is_diagonal, random.normal(key, second_half.shape), second_half)
        positions = jnp.concatenate([first_half, second_half], -1)
        zeros = jnp.zeros_like(positions)
        cells = jnp.zeros((1, self.num_slots, self.num_slots))
        return Weights(zeros[:, 0], Gaussian.standard(positions), zeros, cells)

    def in_use(self, is_occupied: Array) -> Array:
        return is_occupied[self.lower] & is_occupied[self.higher]

    def is_empty(self, is_occupied: Array) -> Array:
        return ~(is_occupied[:, None] & is_occupied)

    def _decode(self, positions: Array) -> tuple[Values, Array]:
        """`[slots, slots, ...]`: each cell's values, and its log prior."""
        first_half, second_half = jnp.split(positions[self.atom_of_cell], 2, -1)
        is_lower = np.tri(self.num_slots, k=-1, dtype=bool)
        by_cell = jnp.where(is_lower[..., None], second_half, first_half)
        return jax.vmap(jax.vmap(self._decoder))(by_cell, list(jnp.indices(is_lower.shape)))

    def as_sites(self, positions: Array) -> Values:
        by_cell, _ = self._decode(positions)
        return {x: self.atoms.as_site(x, by_cell[x], self.values[x].shape) for x in by_cell}

    def log_densities(self, labels: Array) -> Callable[[Array, Array], Array]:
        of_terms = [term.of_cells(labels) for term in self.terms]

        def of_all(positions: Array, is_wanted: Array) -> Array:
            atoms, by_cell = self._decode(positions)
            for of_cells in of_terms:
                by_cell += of_cells(atoms)
            of_nothing = jax.scipy.stats.norm.logpdf(positions[:, self.atoms.size :]).sum(-1)
            is_diagonal = self.lower == self.higher
            second_half = jnp.where(is_diagonal, of_nothing, by_cell[self.higher, self.lower])
            return by_cell[self.lower, self.higher] + second_half

        return of_all

    def weigh(
        self, state: Weights, labels: Array, is_changed: Array, keeps_atoms: Array
    ) -> Weights:
        is_used = self.in_use(tally(labels, self.num_slots) > 0)
        is_wanted = is_used & (is_changed[self.lower] | is_changed[self.higher])
        of_all = self.log_densities(labels)

        def log_densities(positions: Array) -> Array:
            return of_all(positions, is_wanted)

        starts = jnp.tile(self.references, (self.lower.size, 2))
        gaussians = approximate(lambda x: derivatives(log_densities, x), starts, is_wanted)
        old = state._replace(cells=None)
        new = select_members(
            is_wanted, self.reweighed(old, gaussians, log_densities, keeps_atoms), old
        )
        log_weights = jnp.where(is_used, new.log_weights, 0.0)
        return new._replace(log_weights=log_weights, cells=self._strength_totals(labels))

    def log_odds(self, state: Weights, labels: Array, slots: Array) -> Array:
        assert state.gaussians is not None
        atoms, _ = self._decode(state.gaussians.centre)
        return self._log_odds(atoms, labels, slots)
