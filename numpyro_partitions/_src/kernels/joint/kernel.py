"""The *joint moves* of one partition: those that change its labels and other sites together.

The other kernels each update their own sites given all the rest. `AutoGibbs` makes these moves
before them, and hands each changed value to the kernel that holds it. A draw

1. writes each atom as a residual of a Gaussian that is fitted to its cluster (`weigher.py`),
2. steps on the sites that all clusters share (`shared.py`),
3. tries splits and merges (`split_merge.py`),
4. steps on each atom in use, and draws every other atom from its prior.

A fit starts from *references*, which are atoms that the chain had in warm-up and which then stay
fixed. It may not start from the present atoms, or a move could not be undone by its reverse.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from jax import Array, lax, random
import jax.numpy as jnp
from numpyro.util import identity

from numpyro_partitions._src.analysis.atoms import Atoms, FoundAtoms
from numpyro_partitions._src.analysis.conditional import (
    ItemTerm,
    cluster_conditional,
    item_rows,
    slot_table,
)
from numpyro_partitions._src.analysis.outline import Outline
from numpyro_partitions._src.analysis.partition_use import PartitionUse
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.analysis.rows import RowFunction
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.types import Site, Values
from numpyro_partitions._src.kernels.joint.attempts import anchor_probs, split_and_merge
from numpyro_partitions._src.kernels.joint.networks import CellAtoms, CollapsedCells, FixedCells
from numpyro_partitions._src.kernels.joint.plain import CollapsedClusters, FixedSlots
from numpyro_partitions._src.kernels.joint.search import Search
from numpyro_partitions._src.kernels.joint.shared import Shared, Tuning, weigh_and_walk
from numpyro_partitions._src.kernels.joint.slot_atoms import SlotAtoms
from numpyro_partitions._src.kernels.joint.split_merge import Scored, SplitMerge
from numpyro_partitions._src.kernels.joint.weigher import AtomWeigher, Weigher, Weights
from numpyro_partitions._src.kernels.metropolis import select


class References(NamedTuple):
    of_slots: Array | None
    of_pairs: Array | None


class JointState(NamedTuple):
    """What warm-up has learnt. Checkpoints store these fields by name."""

    step: Array
    references: References
    log_scales: Array  # of the steps on the shared numbers
    #: For each item, the sum over warm-up of one over the size of its cluster.
    loneliness: Array
    search: Search


class JointMoves:
    """The joint moves of the partition `use.site`."""

    def __init__(
        self, outline: Outline, use: PartitionUse, atoms: FoundAtoms, shared: Sequence[str]
    ) -> None:
        self.use = use
        self.atoms = atoms
        weighed = {*atoms.sites, *use.dependents} - {use.site}
        scored = tuple(name for name in outline.dependents(shared) if name not in weighed)
        self.shared = Shared(tuple(shared), scored)
        #: All that the moves change.
        self.sites = (use.site, *atoms.sites, *shared)
        # The search returns only `sites` to an earlier state, which might put others out of bounds.
        bounds = [by for name, by in outline.bounded_by.items() if name not in self.sites]
        self._may_search = all(by.isdisjoint(self.sites) for by in bounds)
        self._has_rivals = len(outline.labels) > 1
        assert use.max_clusters is not None
        self._num_slots = use.max_clusters

    def explain(self) -> str:
        changed = ", ".join([self.use.site, *self.atoms.sites])
        line = f"{changed}: splits and merges"
        if self.shared.sites:
            line += f", and joint steps with {', '.join(self.shared.sites)}"
        return f"{line}."

    def start(self, program: Program, values: Values, num_warmup: int) -> JointState:
        of_slots, of_pairs, _ = self.atoms
        num_items = self.use.num_items
        references = References(
            jnp.zeros((num_items, of_slots.size)) if of_slots else None,
            jnp.zeros(of_pairs.size) if of_pairs else None,
        )
        num_shared = sum(x.size for x in program.unconstrain(values, self.shared.sites).values())
        own_values = {name: values[name] for name in self.sites}
        search = Search.start(own_values, num_warmup if self._may_search else 0)
        return JointState(
            jnp.int32(0), references, jnp.zeros(num_shared), jnp.zeros(num_items), search
        )

    def step(
        self, key: Array, state: JointState, program: Program, values: Values, num_warmup: int
    ) -> tuple[JointState, Values]:
        """The next state, and the new values of `sites`, given those of all latent sites."""
        for_blanks, for_shared, for_empty, for_splits, for_atoms = random.split(key, 5)
        search, is_warming_up = state.search, state.step < num_warmup
        values = search.resumed(values)
        labels = values[self.use.site]
        references = select(is_warming_up, self._references(program, values), state.references)
        make_weighers = partial(self._weighers, item_rows(self.use, program), references)

        def weigh(
            values: Values, sites: dict[str, Site], states: tuple[Weights, ...], is_first: Array
        ) -> tuple[Weights, ...]:
            # The search puts every atom at its mode, where its residual is zero.
            everywhere, keeps_atoms = jnp.ones(self._num_slots, bool), is_first & ~search.is_on
            pairs = zip(make_weighers(values, sites), states, strict=True)
            return tuple(own.weigh(state, labels, everywhere, keeps_atoms) for own, state in pairs)

        weighers = make_weighers(values, program.trace(values))
        blanks = tuple(own.blank(for_blanks, program) for own in weighers)
        tuning = Tuning(state.log_scales, state.step, is_warming_up)
        walked = weigh_and_walk(for_shared, program, values, self.shared, weigh, blanks, tuning)
        values = values | walked.values

        sites = program.trace(values)
        weighers = make_weighers(values, sites)
        prior = cluster_conditional(self.use, sites).prior
        moves = SplitMerge(prior, weighers, self._num_slots, anchor_probs(state.loneliness))
        pairs = zip(random.split(for_empty, len(weighers)), weighers, walked.states, strict=True)
        states = [self._with_fresh_residuals(*x, labels, search.is_on) for x in pairs]
        scored = Scored(labels, moves.log_prior(labels), tuple(states))

        def record(search: Search) -> Search:
            score = walked.log_rest + _log_evidence(weighers, scored)
            return search.having_seen(values, score, self._count(labels))

        search = lax.cond(search.is_on, record, identity, search)
        scored, is_stuck = split_and_merge(for_splits, moves, scored, search, state.step)
        values = self._with_new_atoms(for_atoms, program, values, weighers, scored)

        labels = scored.labels
        is_learning = is_warming_up & ~search.is_on
        loneliness = state.loneliness + is_learning / tally(labels, self._num_slots)[labels]
        count = self._count(labels)
        search = search.advanced(state.step, count, is_stuck, num_warmup, self._has_rivals)
        state = JointState(state.step + 1, references, walked.log_scales, loneliness, search)
        return state, {name: values[name] for name in self.sites}

    def _count(self, labels: Array) -> Array:
        return jnp.sum(tally(labels, self._num_slots) > 0, dtype=jnp.int32)

    def _references(self, program: Program, values: Values) -> References:
        labels = values[self.use.site]
        of_slots, of_pairs, _ = self.atoms

        def positions(atoms: Atoms) -> Array:
            return jnp.nan_to_num(atoms.positions(program, values), posinf=0.0, neginf=0.0)

        return References(
            SlotAtoms.references_for(positions(of_slots), labels) if of_slots else None,
            CellAtoms.references_for(positions(of_pairs), labels) if of_pairs else None,
        )

    def _weighers(
        self,
        rows: dict[str, RowFunction],
        references: References,
        values: Values,
        sites: dict[str, Site],
    ) -> list[Weigher]:
        """One for each kind of likelihood. The first is the one that knows most about splits."""
        use, num_slots = self.use, self._num_slots
        of_slots, of_pairs, _ = self.atoms
        weighers: list[Weigher] = [CollapsedCells(sites[x]["fn"], num_slots) for x in use.by_cell]
        pair_terms = list(use.by_pair.values())
        if of_pairs and references.of_pairs is not None:
            weighers.append(CellAtoms(pair_terms, of_pairs, values, references.of_pairs, num_slots))
        elif pair_terms:
            weighers.append(FixedCells(pair_terms, values, num_slots))

        terms = [ItemTerm.of(own, values, use.num_items, num_slots) for own in rows.values()]
        if of_slots and references.of_slots is not None:
            weighers.append(SlotAtoms(terms, of_slots, values, references.of_slots))
        elif terms:
            weighers.append(FixedSlots(slot_table(terms)))
        if use.by_cluster:
            weighers.append(CollapsedClusters(cluster_conditional(use, sites)))
        return weighers

    def _with_fresh_residuals(
        self, key: Array, weigher: Weigher, state: Weights, labels: Array, is_search: Array
    ) -> Weights:
        """A split needs residuals for the atoms that it brings into use."""
        if not isinstance(weigher, AtomWeigher) or state.residuals is None:
            return state
        is_kept = weigher.in_use(tally(labels, self._num_slots) > 0) | is_search
        fresh = random.normal(key, state.residuals.shape)
        return state._replace(residuals=jnp.where(is_kept[:, None], state.residuals, fresh))

    def _with_new_atoms(
        self, key: Array, program: Program, values: Values, weighers: list[Weigher], scored: Scored
    ) -> Values:
        values = values | {self.use.site: scored.labels}
        is_occupied = tally(scored.labels, self._num_slots) > 0
        for weigher, state in zip(weighers, scored.states, strict=True):
            if not isinstance(weigher, AtomWeigher):
                continue
            key, for_steps, for_prior = random.split(key, 3)
            state = weigher.stepped(for_steps, state, scored.labels, is_occupied)
            assert state.gaussians is not None and state.residuals is not None
            stepped = weigher.as_sites(state.gaussians.point(state.residuals))
            atoms, is_empty = weigher.atoms, weigher.is_empty(is_occupied)
            values |= {x: atoms.where(x, ~is_empty, stepped[x], values[x]) for x in stepped}
            values |= atoms.redrawn(for_prior, program, values, is_empty)
        return values


def _log_evidence(weighers: Sequence[Weigher], scored: Scored) -> Array:
    """About the log posterior of all partitions that are like this one."""
    log_weights = jnp.stack([state.log_weights.sum() for state in scored.states]).sum()
    if len(weighers) == 1:
        log_weights += weighers[0].log_ambiguity(scored.states[0], scored.labels)
    return scored.log_prior + log_weights
