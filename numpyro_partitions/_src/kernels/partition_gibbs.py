"""The kernel for one partition site."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from jax import Array, lax, random
import jax.numpy as jnp

from numpyro_partitions._src.analysis.conditional import Conditional, conditional_at
from numpyro_partitions._src.analysis.group_checks import warn_of_odd_groups
from numpyro_partitions._src.analysis.outline import Outline, outline_model
from numpyro_partitions._src.analysis.partition_use import PartitionUse, find_use
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.blocks import MAX_BLOCK_SIZE
from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.base.labels import canonical
from numpyro_partitions._src.base.types import Model, PyTree, Site, Values
from numpyro_partitions._src.kernels.calls import Call
from numpyro_partitions._src.kernels.hints import Hints
from numpyro_partitions._src.kernels.move_choice import (
    ALL_MOVES,
    FAST,
    GENERAL,
    NEIGHBOURS,
    PARALLEL,
    SEQUENTIAL,
    TIES,
    UNBLOCKED,
    Names,
    default_moves,
    valid_moves,
)
from numpyro_partitions._src.kernels.moves import (
    along_ties,
    general,
    neighbours,
    parallel,
    sequential,
    unblocked,
)
from numpyro_partitions._src.kernels.moves.ordering import describe_fields
from numpyro_partitions._src.kernels.moves.pair_graph import PairGraph
from numpyro_partitions._src.kernels.moves.pair_rates import TermAtValues
from numpyro_partitions._src.kernels.nan_flags import NanFlags
from numpyro_partitions._src.kernels.site_kernel import SiteKernel
from numpyro_partitions._src.kernels.start import Starter, init_near_mean
from numpyro_partitions._src.kernels.traced_once import traced_once

#: A blocked sweep moves an item only within its block, so a draw makes several, on other blocks.
_PARALLEL_SWEEPS = 4


class PartitionState(NamedTuple):
    z: Values
    rng_key: Array
    guides: Hints | None = None  # checkpoints store the hints under this name
    nans: NanFlags | None = None  # None if the moves score only whole clusters


class PartitionGibbs(SiteKernel[PartitionState]):
    """Updates one partition site, alone or inside :class:`numpyro.infer.Gibbs`.

    It takes the fastest moves that the model's structure proves valid; see :meth:`explain`.

    :param moves: names of the moves to make instead: "unblocked", "blocked", "split_merge",
        "chaperones" and "detach" for many small clusters; "sequential" and "allocated_split_merge"
        for a few large ones; "neighbour_gibbs" and "neighbour_split_merge" for evidence on
        candidate pairs; "along_ties" for block models; "reallocate" and "redeal" for any model.
    :param num_sweeps: sweeps over the items in each draw; by default 4 if blocked, otherwise 1.
    :param block_size: items in a block, from 2 to 32. It affects speed, never the posterior.
    :param proposals: your own moves, each `f(key, labels) -> (labels, log q(back) - log q(forth))`.
        Each is made 10 times a draw, and accepted by the model's own density.
    """

    def __init__(
        self,
        model: Model,
        *,
        moves: Sequence[str] | None = None,
        num_sweeps: int | None = None,
        block_size: int = 16,
        proposals: Sequence[general.UserProposal] = (),
    ) -> None:
        super().__init__(model)
        self._proposals = tuple(proposals) if isinstance(proposals, Sequence) else (proposals,)
        if not all(map(callable, self._proposals)):
            raise ValueError("`proposals` must be functions of a key and the labels.")
        self._asked = None if moves is None else _checked_moves(moves, bool(self._proposals))
        self._num_sweeps = None if num_sweeps is None else check_count("num_sweeps", num_sweeps)
        self._block_size = check_count("block_size", block_size, minimum=2)
        if block_size > MAX_BLOCK_SIZE:
            raise ValueError(f"`block_size` must be at most {MAX_BLOCK_SIZE}, not {block_size}.")
        self._planned: Program | None = None
        self._plans_itself = False

    def plan(self, program: Program, outline: Outline, site: str) -> PartitionUse:
        """Choose the moves for `site`."""
        use = find_use(program, outline, site)
        warn_of_odd_groups(site, use.num_items, use.by_item, outline.masked)
        valid = valid_moves(use)
        if invalid := [move for move in self._asked or () if move not in valid]:
            because = f", because {use.obstacle.cause}" if use.obstacle else ""
            raise ValueError(
                f"The moves {invalid} do not apply to site '{site}'{because}. Choose among {valid}."
            )
        self._use = use
        self._moves = default_moves(use) if self._asked is None else self._asked
        self._planned = program
        return use

    def _makes_any(self, moves: Names) -> bool:
        return any(move in moves for move in self._moves)

    @property
    def _makes_fast_moves(self) -> bool:
        return self._makes_any(FAST)

    @property
    def _makes_general_moves(self) -> bool:
        return self._makes_any(GENERAL) or bool(self._proposals)

    @property
    def starts_alone(self) -> bool:
        """Whether singletons are the start to use. Blocked moves join faster than they separate."""
        return self._use.full_support and self._makes_any(PARALLEL + UNBLOCKED + NEIGHBOURS)

    def explain(self) -> str:
        """The moves that the last run made, and why."""
        if self._planned is None:
            raise RuntimeError("The moves depend on the model's arguments. Run the kernel first.")
        use = self._use
        proofs = [f"'{name}' factorises over clusters" for name in use.by_cluster]
        proofs += [f"'{name}' factorises over pairs of clusters" for name in use.by_cell]
        proofs += [f"'{name}' factorises over items" for name in use.by_item]
        proofs += [f"'{name}' factorises over pairs of items" for name in use.by_pair]
        reason = " and ".join(proofs) or "no other site depends on it"
        if use.obstacle:
            reason = f"{use.obstacle.cause}. For the fast moves, {use.obstacle.cure}"
        speed = "fast" if self._makes_fast_moves else "general"
        own_names = [getattr(proposal, "__name__", "a proposal") for proposal in self._proposals]
        names = ", ".join([*self._moves, *own_names])
        return f"{use.site}: {speed} moves ({names}), because {reason}."

    def start(
        self, key: Array, num_warmup: int, values: Values | None, program: Program
    ) -> PartitionState:
        key, for_start = random.split(key)
        # `AutoGibbs` has made the plan and found a start. On its own, the kernel does both.
        if not values or not program.is_same_call(self._planned):
            values = self._plan_and_find_start(for_start, values, program)
        self._num_warmup = num_warmup
        labels = jnp.asarray(values[self._use.site], jnp.int32)
        hints = Hints.start(labels.size, num_warmup) if self._makes_any(PARALLEL) else None
        use = self._use
        scores_sites = use.rows or self._makes_general_moves
        nans = NanFlags.clear([use.site], use.dependents) if scores_sites else None
        return PartitionState({use.site: self._tidy(labels)}, key, hints, nans)

    def _plan_and_find_start(self, key: Array, given: Values | None, program: Program) -> Values:
        own = outline_model(program)  # the other kernels' sites count as observed here
        if len(own.shapes) != 1 or not own.labels:
            raise ValueError(
                f"PartitionGibbs updates one partition site, but it was given {[*own.shapes]}. "
                "Use `AutoGibbs(model)`, or give each other site a kernel in `Gibbs`."
            )
        (site,) = own.labels
        whole = program.unconditioned()
        self.plan(whole, outline_model(whole), site)
        self._plans_itself = True
        alone = [site] if self.starts_alone else []
        return Starter(program, own, init_near_mean, alone)(key, given)

    def _tidy(self, labels: Array) -> Array:
        """Number the clusters by first appearance, unless their slots have a meaning."""
        return labels if self._use.num_slots else canonical(labels)

    def step(self, key: Array, state: PartitionState, program: Program) -> PartitionState:
        self._follow_arguments(program)
        use, hints, nans = self._use, state.guides, state.nans
        labels = state.z[use.site]
        for_fast, for_general = random.split(key)
        if hints is not None:
            hints = hints.learn(labels, self._num_warmup)
        moves = self._moves
        if use.by_pair and self._plans_itself and not program.is_same_call(self._planned):
            # The list of ties is that of the plan. `AutoGibbs` compiles again for new arguments,
            # but this kernel alone is not told of them under `jit_model_args`.
            moves = GENERAL
        elif self._makes_fast_moves:
            sites = program.trace({use.site: labels})
            conditional = conditional_at(use, program, sites)
            if nans is not None and use.by_item:
                conditional, nans = self._rule_out_nan_slots(conditional, nans, labels, program)
            if self._makes_any(TIES):
                labels, nans = self._sweeps_along_ties(for_fast, labels, conditional, sites, nans)
            else:
                labels = self._fast_sweeps(for_fast, labels, conditional, hints)
        if self._makes_general_moves or moves is GENERAL:
            labels, is_nan = self._general_steps(for_general, labels, program, moves)
            if nans is not None:
                nans = nans.with_seen(use.dependents, is_nan)
        return state._replace(z={use.site: labels}, guides=hints, nans=nans)

    def _follow_arguments(self, program: Program) -> None:
        """Plan again for new arguments. NumPyro's `Gibbs` continues a run without a `start`."""
        if not program.is_same_call(self._planned) and not Call(program).is_traced:
            whole = program.unconditioned()
            self.plan(whole, outline_model(whole), self._use.site)

    def _rule_out_nan_slots(
        self, conditional: Conditional, nans: NanFlags, labels: Array, program: Program
    ) -> tuple[Conditional, NanFlags]:
        """Keep each item out of the slots where its log probability is NaN, and flag the site."""
        table, sites = conditional.slot_log_probs, tuple(self._use.by_item)
        assert table is not None
        is_nan = jnp.isnan(table)

        def find_sites() -> Array:
            # The table is a sum over the sites, so they are scored apart at its first NaN.
            item, slot = jnp.unravel_index(jnp.argmax(is_nan), is_nan.shape)
            moved = labels.at[item].set(slot.astype(labels.dtype))
            return jnp.isnan(program.log_probs(self._use.site, moved, sites))

        found = lax.cond(is_nan.any(), find_sites, lambda: jnp.zeros(len(sites), bool))
        table = jnp.where(is_nan, -jnp.inf, table)
        return replace(conditional, slot_log_probs=table), nans.with_seen(sites, found)

    def _fast_sweeps(
        self, key: Array, labels: Array, conditional: Conditional, hints: Hints | None
    ) -> Array:
        for_unblocked, for_parallel, for_sequential, for_neighbours = random.split(key, 4)
        if self._makes_any(UNBLOCKED):
            count = self._num_sweeps or 1
            inputs = for_unblocked, labels, conditional
            labels = traced_once(unblocked.unblocked_gibbs, *inputs, num_sweeps=count)
        if self._makes_any(PARALLEL):
            count = self._num_sweeps or _PARALLEL_SWEEPS
            options = parallel.SweepOptions(self._moves, count, self._block_size, self._num_warmup)
            inputs = for_parallel, labels, conditional
            fields = describe_fields(conditional)
            labels = traced_once(parallel.sweeps, *inputs, fields, hints, options=options)
        if self._makes_any(SEQUENTIAL):
            labels = self._repeat(sequential.sweep, for_sequential, labels, conditional)
        if self._makes_any(NEIGHBOURS):
            graph = PairGraph.of(conditional.observed)
            prior = conditional.prior
            labels = self._repeat(neighbours.sweep, for_neighbours, labels, prior, graph)
        return self._tidy(labels)

    def _sweeps_along_ties(
        self,
        key: Array,
        labels: Array,
        conditional: Conditional,
        sites: dict[str, Site],
        nans: NanFlags | None,
    ) -> tuple[Array, NanFlags | None]:
        use = self._use
        assert use.max_clusters is not None
        values = {name: sites[name]["value"] for name in use.shapes}
        terms = [TermAtValues(term, values, use.max_clusters) for term in use.by_pair.values()]
        likelihoods = [sites[name]["fn"] for name in use.by_cell]

        def once(labels: Array, key: Array) -> tuple[Array, list[Array]]:
            return along_ties.sweep(key, labels, conditional, terms, likelihoods)

        keys = random.split(key, self._num_sweeps or 1)
        labels, saw_nan = lax.scan(once, self._tidy(labels), keys)
        if nans is not None:
            nans = nans.with_seen(tuple(use.by_pair), jnp.array([x.any() for x in saw_nan]))
        return self._tidy(labels), nans

    def _repeat(
        self, sweep: Callable[..., Array], key: Array, labels: Array, *inputs: PyTree
    ) -> Array:
        def once(labels: Array, key: Array) -> tuple[Array, None]:
            return traced_once(sweep, key, self._tidy(labels), *inputs, names=self._moves), None

        labels, _ = lax.scan(once, labels, random.split(key, self._num_sweeps or 1))
        return labels

    def _general_steps(
        self, key: Array, labels: Array, program: Program, moves: Names
    ) -> tuple[Array, Array]:
        use = self._use

        def log_probs(labels: Array) -> Array:
            return program.log_probs(use.site, labels, use.dependents)

        steps = general.steps_per_draw(
            moves,
            self._proposals,
            use.num_items,
            num_sweeps=self._num_sweeps or 1,
            beside_fast_moves=self._makes_fast_moves,
        )
        return general.metropolis(key, labels, log_probs, use.num_slots, steps)


def _checked_moves(moves: Sequence[str], has_proposals: bool) -> Names:
    names = (moves,) if isinstance(moves, str) else tuple(moves)
    has_nothing_to_do = not names and not has_proposals
    if has_nothing_to_do or any(name not in ALL_MOVES for name in names):
        raise ValueError(f"`moves` must name one or more of {ALL_MOVES}, not {moves}.")
    return names
