"""The weights of a likelihood whose rows each read one slot's atom, as in `Normal(mu[z], 1)`.

One cluster is treated at a time, on its own rows. What depends on its atom alone, such as a log
gamma function or a Cholesky factor, is computed once for a chunk of rows and not for each.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
from jax import Array, lax, random
import jax.numpy as jnp

from numpyro_partitions._src.analysis.atoms import Atoms
from numpyro_partitions._src.analysis.conditional import ItemTerm
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.grouping import Members, members_by_label
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.loops import each_wanted, fused, put, take
from numpyro_partitions._src.base.target import for_cpu
from numpyro_partitions._src.base.types import Values
from numpyro_partitions._src.kernels.joint.gaussian import (
    Derivatives,
    Gaussian,
    approximate,
    derivatives,
)
from numpyro_partitions._src.kernels.joint.weigher import AtomWeigher, Cut, Mix, Weights

T = TypeVar("T")

#: On a CPU a site's rows are taken in about this many chunks, of a length between these bounds.
_NUM_CHUNKS = 4
_SHORTEST_CHUNK, _LONGEST_CHUNK = 64, 1024
#: A first guess at a split looks this far from the cluster's atom towards the anchor's.
_GLANCE = 0.2
#: Clusters with a larger atom seldom overlap, so they get few proposals unless fits are cheap. The
#: cost of a fit is counted as the rows times the square of the atom's size.
_SMALL_ATOM, _CHEAP_FIT = 4, 30_000
#: For a larger atom only the squares of its scores are summed, and not their products.
_MAX_PAIRED_SCORES = 8


class _Sums(NamedTuple):
    """Over a cluster's rows."""

    value: Array
    gradient: Array
    precision: Array
    squared_scores: Array  # the sum of the outer product of each row's gradient with itself


class SlotAtoms(AtomWeigher):
    """:param references: for each item a position, from whose mean a cluster's fit starts."""

    def __init__(
        self, terms: Sequence[ItemTerm], atoms: Atoms, values: Values, references: Array
    ) -> None:
        self.terms = terms
        self.atoms = atoms
        self.values = values
        self.references = references
        self._decoder = atoms.decoder(values)
        self.num_slots = terms[0].num_slots
        self._may_have_kinks = any(term.rows.function.may_have_kinks(atoms.axes) for term in terms)

    @property
    def mix(self) -> Mix:
        size, num_rows = self.atoms.size, sum(x.rows.function.num_rows for x in self.terms)
        if size > _SMALL_ATOM and num_rows * size**2 > _CHEAP_FIT:
            return Mix(proposals=2, guided=0.1, tilted=0.4, alone=0.5)
        return Mix(proposals=6, guided=0.1, tilted=0.75, alone=0.15)

    @staticmethod
    def references_for(positions: Array, labels: Array) -> Array:
        return positions[labels]

    def blank(self, key: Array, program: Program) -> Weights:
        positions = self.atoms.positions(program, self.values)
        zeros = jnp.zeros_like(positions)
        return Weights(zeros[:, 0], Gaussian.standard(positions), zeros)

    def in_use(self, is_occupied: Array) -> Array:
        return is_occupied

    def is_empty(self, is_occupied: Array) -> Array:
        return ~is_occupied

    def as_sites(self, positions: Array) -> Values:
        by_slot, _ = jax.vmap(self._decode)(positions, jnp.arange(self.num_slots))
        return {x: self.atoms.as_site(x, by_slot[x], self.values[x].shape) for x in by_slot}

    def _decode(self, position: Array, slot: Array) -> tuple[Values, Array]:
        return self._decoder(position, [slot])

    def _members(self, labels: Array) -> list[Members]:
        return [members_by_label(term.of_rows(labels), self.num_slots) for term in self.terms]

    def weigh(
        self, state: Weights, labels: Array, is_changed: Array, keeps_atoms: Array
    ) -> Weights:
        members = self._members(labels)
        sizes = tally(labels, self.num_slots)
        starts = jax.ops.segment_sum(self.references, labels, self.num_slots) / sizes[:, None]
        is_wanted = is_changed & (sizes > 0)

        def refit(slot: Array, state: Weights) -> Weights:
            def derive(positions: Array) -> Derivatives:
                return self._derivatives(positions, slot, members)

            def log_density(positions: Array) -> Array:
                return self._log_density(positions[0], slot, members)[None]

            gaussian = approximate(derive, take(starts, slot)[None], jnp.ones(1, bool))
            own = jax.tree.map(lambda x: x[None], take(state, slot))
            own = self.reweighed(own, gaussian, log_density, keeps_atoms)
            return put(state, slot, take(own, 0))

        def refit_all() -> Weights:
            return each_wanted(self.num_slots, lambda slot, _: take(is_wanted, slot), refit, state)

        state = fused(refit_all)
        return state._replace(log_weights=jnp.where(sizes > 0, state.log_weights, 0.0))

    def log_densities(self, labels: Array) -> Callable[[Array, Array], Array]:
        members = self._members(labels)

        def of_all(positions: Array, is_wanted: Array) -> Array:
            def score(slot: Array, found: Array) -> Array:
                return put(found, slot, self._log_density(take(positions, slot), slot, members))

            zeros = jnp.zeros(self.num_slots)
            return fused(
                lambda: each_wanted(
                    self.num_slots, lambda slot, _: take(is_wanted, slot), score, zeros
                )
            )

        return of_all

    def _log_density(self, position: Array, slot: Array, members: Sequence[Members]) -> Array:
        _, log_prior = self._decode(position, slot)
        return self._summed(lambda of_chunk: of_chunk(position).sum(), log_prior, slot, members)

    def _derivatives(
        self, positions: Array, slot: Array, members: Sequence[Members]
    ) -> Derivatives:
        """For a batch of one."""
        (position,) = positions
        matrix = jnp.zeros((position.size, position.size))
        zeros = _Sums(jnp.zeros(()), jnp.zeros_like(position), matrix, matrix)
        of_chunks = partial(_sums, position=position, wants_scores=self._may_have_kinks)
        sums = self._summed(of_chunks, zeros, slot, members)
        precision = sums.precision
        # A kink, as in Laplace's distribution, hides its curvature from second derivatives. Near
        # the mode, the squared gradients of the rows measure the same thing.
        if self._may_have_kinks:
            has_kink = jnp.sum(precision * jnp.eye(position.size), -1) == 0
            precision = jnp.where(has_kink[:, None] & has_kink, sums.squared_scores, precision)
        prior = derivatives(lambda x: self._decode(x[0], slot)[1][None], positions)
        return jax.tree.map(jnp.add, prior, Derivatives(sums.value, sums.gradient, precision))

    def _summed(
        self,
        function: Callable[[Callable[[Array], Array]], T],
        start: T,
        slot: Array,
        members: Sequence[Members],
    ) -> T:
        """The sum of `function` over the chunks of a slot's rows.

        It is given the function from a position to the log probability of each row of the chunk.
        """
        total = start
        for term, own in zip(self.terms, members, strict=True):
            total = self._summed_over_term(function, total, slot, term, own)
        return total

    def _summed_over_term(
        self,
        function: Callable[[Callable[[Array], Array]], T],
        start: T,
        slot: Array,
        term: ItemTerm,
        members: Members,
    ) -> T:
        length = _chunk_length(members.order.size)
        first, stop = take(members.starts, slot), take(members.starts, slot + 1)

        def add_chunk(chunk: Array, total: T) -> T:
            places = first + chunk * length + jnp.arange(length, dtype=jnp.int32)
            # The padding repeats a member, so that it brings no NaN into a gradient.
            rows = members.order[jnp.minimum(places, stop - 1)]
            inputs = [x[rows] for x in term.rows.inputs]

            def of_chunk(position: Array) -> Array:
                atom, _ = self._decode(position, slot)
                of_rows = jax.vmap(term.rows.log_prob, (0, None, None), axis_size=length)
                return jnp.where(places < stop, of_rows(inputs, [slot], [atom]), 0.0)

            return jax.tree.map(jnp.add, total, function(of_chunk))

        return lax.fori_loop(0, (stop - first + length - 1) // length, add_chunk, start)

    def _column(self, position: Array, slot: Array) -> Array:
        """Each item's log likelihood under one atom."""
        atom, _ = self._decode(position, slot)
        return jnp.stack([term.log_probs(slot, [atom]) for term in self.terms]).sum(0)

    def _table(self, positions: Array, slots: Array) -> Array:
        """`[slots, items]`."""
        return lax.map(lambda inputs: self._column(*inputs), (positions, slots))

    def log_odds(self, state: Weights, labels: Array, slots: Array) -> Array:
        assert state.gaussians is not None
        first, second = self._table(state.gaussians.centre[slots], slots)
        return second - first

    def first_sides(self, key: Array, state: Weights, cut: Cut) -> Array:
        """The items that gain, as the anchor does, if the atom moves a little its way."""
        assert state.gaussians is not None
        of_rest, of_anchor = state.gaussians.centre[cut.slots]
        nearby = of_rest + _GLANCE * (of_anchor - of_rest)
        before, after = self._table(jnp.stack([of_rest, nearby]), cut.slots)
        gains = after - before
        # A low threshold halves the cluster, and a high one picks out a small group at its edge.
        return gains > random.uniform(key) ** 2 * jnp.abs(gains[cut.anchor])

    def scores(self, state: Weights, cut: Cut) -> Array:
        """The gradient of each item's log likelihood, in standard deviations of the atom."""
        assert state.gaussians is not None
        slot = cut.slots[0]
        gaussian = take(state.gaussians, slot)

        def along(direction: Array) -> Array:
            return jax.jvp(lambda x: self._column(x, slot), (gaussian.centre,), (direction,))[1]

        return jax.vmap(along, 1)(gaussian.root) * jnp.sqrt(cut.members.sum())

    def distances(self, state: Weights, sizes: Array) -> Array:
        assert state.gaussians is not None
        residuals = jax.vmap(state.gaussians.residual)(state.gaussians.centre)
        return jnp.sum(residuals**2, -1) / sizes

    def log_ambiguity(self, state: Weights, labels: Array) -> Array:
        assert state.gaussians is not None
        table = self._table(state.gaussians.centre, jnp.arange(self.num_slots))
        sizes = tally(labels, self.num_slots)[:, None]
        scores = jnp.where((sizes > 0) & ~jnp.isnan(table), table + jnp.log(sizes), -jnp.inf)
        own_scores = jnp.take_along_axis(scores, labels[None], 0)[0]
        return jnp.sum(jax.nn.logsumexp(scores, 0) - own_scores)


def _chunk_length(num_rows: int) -> int:
    if not for_cpu():
        return num_rows
    wanted = min(max(num_rows // _NUM_CHUNKS, _SHORTEST_CHUNK), _LONGEST_CHUNK)
    return min(wanted, num_rows)


def _sums(of_chunk: Callable[[Array], Array], position: Array, wants_scores: bool) -> _Sums:
    def total(position: Array) -> tuple[Array, Array]:
        log_probs = of_chunk(position)
        return log_probs.sum(), log_probs

    def along(direction: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        return jax.jvp(jax.grad(total, has_aux=True), (position,), (direction,))

    (gradient, log_probs), (changes, scores) = jax.vmap(along, out_axes=(None, 0))(
        jnp.eye(position.size)
    )
    if not wants_scores:
        squared_scores = jnp.zeros_like(changes)
    elif position.size > _MAX_PAIRED_SCORES:
        squared_scores = jnp.sum(scores**2, -1) * jnp.eye(position.size)
    else:
        squared_scores = jnp.sum(scores[:, None] * scores, -1)
    return _Sums(log_probs.sum(), gradient, -changes, squared_scores)
