"""The Metropolis chain of an exponential random partition model (ERPM).

`chain_proposals` says what the moves are. Here they are scored and carried out. A move looks only
at the groups that it changes. Each of those groups is a *hand*, numbered from 0, and the *pool*
lists their members. A *mover* is a person whose hand changes. A *score* is a log weight: the
coefficients times the statistics.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax import Array, lax, random
from jax.custom_batching import sequential_vmap
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.labels import canonical
from numpyro_partitions._src.base.loops import fused, put, take
from numpyro_partitions._src.base.target import for_cpu
from numpyro_partitions._src.teams.chain_proposals import MOVES, GroupProposal, Pool, Proposer
from numpyro_partitions._src.teams.chain_random import Purpose, Stream
from numpyro_partitions._src.teams.chain_state import (
    NOBODY,
    ROW,
    SIZE,
    LinkedGroups,
    link_members,
    read_labels,
    repeat,
)
from numpyro_partitions._src.teams.design import GroupDesign, GroupFunction, on_group

T = TypeVar("T")


def in_turn(function: Callable[[], T]) -> T:
    """`function()`, made so that on a CPU an enclosing `vmap` runs the batch one call at a time.

    Loops whose lengths differ between the calls are slow when batched.
    """
    if not for_cpu():
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    run = sequential_vmap(lambda inputs: jax.core.eval_jaxpr(traced.jaxpr, inputs))
    return jax.tree.unflatten(jax.tree.structure(shapes), run(list(traced.consts)))


class _Chain:
    """Scores the change of a move, with a fast path for each part that a term can have."""

    def __init__(
        self, design: GroupDesign, coef: Array, moves: Sequence[str], extra: GroupFunction | None
    ) -> None:
        self.design = design
        self.limits = design.limits
        self.coef = coef
        self.extra = extra
        self.proposer = Proposer(design.limits, moves)

        # A "whole" term is a function of a sum over all groups, such as the mean squared size. Its
        # change depends on that sum, which the state therefore keeps in `totals`.
        self.whole = design.having("finish")
        additive = np.delete(np.arange(coef.size), self.whole)
        self.size_weights = jnp.sum(design.size_table[:, additive] * coef[additive], axis=1)
        self.whole_table = jnp.asarray(design.size_table[:, self.whole], float)

        pairs = zip(design.having("of_pair"), design.pair_matrices(), strict=True)
        weighted = [coef[j] * matrix for j, matrix in pairs]
        self.pair_weights = sum(weighted[1:], weighted[0]).ravel() if weighted else None

    def load(self, labels: Array) -> LinkedGroups:
        """The state for an allowed partition whose K groups have the labels 0 to K - 1."""
        groups, following = link_members(labels, self.limits.max_groups)

        def count_groups(person: Array, count: Array) -> Array:
            return jnp.maximum(count, take(labels, person) + 1)

        def add_group(row: Array, totals: Array) -> Array:
            return totals + take(self.whole_table, take(groups, row)[SIZE])

        num_groups = repeat(labels.size, count_groups, jnp.int32(0))
        totals = jnp.zeros(self.whole.size)
        if self.whole.size:
            totals = repeat(num_groups, add_group, totals)
        pool = jnp.zeros((self.proposer.pool_size, 3), jnp.int32)
        movers = jnp.zeros(self.proposer.pool_size, jnp.int32)
        members = jnp.zeros(self.limits.max_size + 1, jnp.int32)
        return LinkedGroups(groups, following, num_groups, totals, pool, movers, members)

    def move(self, stream: Stream, state: LinkedGroups) -> LinkedGroups:
        """One Metropolis-Hastings step. Groups that it leaves alone cancel from the ratio."""
        proposal = self.proposer.propose(stream, state)
        pool = self.proposer.hand_out(stream, state, proposal)
        old, new = proposal.old_sizes, proposal.new_sizes
        members, totals = state.members, state.totals

        log_ratio = jnp.sum(self.size_weights[new] - self.size_weights[old])
        if self.pair_weights is not None:
            log_ratio += self._pair_change(pool, proposal.num_people)
        if self.extra or self.design.having("of_members").size:
            change, members = self._member_change(pool, proposal, members)
            log_ratio += change
        if self.whole.size:
            totals += jnp.sum(self.whole_table[new] - self.whole_table[old], axis=0)
            after = self._whole_score(totals, proposal.new_num_groups)
            log_ratio += after - self._whole_score(state.totals, state.num_groups)
        log_ratio += self.proposer.log_hastings(proposal, state.num_groups)
        accept = proposal.valid & (log_ratio > jnp.log(stream.uniform(Purpose.ACCEPTANCE)))

        groups, following = self._relink(state, proposal, pool, accept)
        num_groups = jnp.where(accept, proposal.new_num_groups, state.num_groups)
        totals = jnp.where(accept, totals, state.totals)
        return LinkedGroups(groups, following, num_groups, totals, pool.rows, pool.movers, members)

    def _pair_change(self, pool: Pool, num_people: Array) -> Array:
        """The scores of the pairs that come together, less the scores of the pairs that part.

        Every such pair includes a mover, so it is enough to pair each mover with the whole pool.
        """

        def add_mover(index: Array, total: Array) -> Array:
            person, old_hand, new_hand = take(pool.rows, take(pool.movers, index))

            def add_pair(place: Array, total: Array) -> Array:
                other, other_old, other_new = take(pool.rows, place)
                sign = (other_new == new_hand).astype(float) - (other_old == old_hand)
                weight = take(self.pair_weights, person * self.limits.num_items + other)
                # A pair of movers is met twice, so each meeting counts a half.
                return total + sign * weight * jnp.where(other_old == other_new, 1.0, 0.5)

            return repeat(num_people, add_pair, total)

        return repeat(pool.num_movers, add_mover, jnp.zeros(()))

    def _group_score(self, members: Array, present: Array) -> Array:
        score = self.extra(members, present) if self.extra else jnp.zeros(())
        used = self.design.having("of_members")
        if used.size:
            values = self.design.member_values(members, present)
            score += sum(self.coef[j] * value for j, value in zip(used, values, strict=True))
        return score

    def _member_change(
        self, pool: Pool, proposal: GroupProposal, members: Array
    ) -> tuple[Array, Array]:
        """The scores of the new groups less those of the old, and the scratch space `members`."""

        # The turns go through the old hands, and then through the new ones.
        def add_group(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total, members = carry
            is_old = turn < proposal.taken

            def collect(place: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
                members, size = found
                person, old_hand, new_hand = take(pool.rows, place)
                is_member = jnp.where(is_old, old_hand == turn, new_hand == turn - proposal.taken)
                # Every person is written at `size`, which advances only for a member of this hand.
                # So the next write replaces anyone else.
                return put(members, size, person), size + is_member

            members, size = repeat(proposal.num_people, collect, (members, jnp.int32(0)))
            value = on_group(self._group_score, self.limits, members, 0, size)
            return total + jnp.where(is_old, -value, value), members

        num_turns = proposal.valid * (proposal.taken + proposal.given)
        return repeat(num_turns, add_group, (jnp.zeros(()), members))

    def _whole_score(self, totals: Array, num_groups: Array) -> Array:
        score = jnp.zeros(())
        for j, total in zip(self.whole, totals, strict=True):
            score += self.coef[j] * self.design.terms[j].finish(jnp, total, num_groups)
        return score

    def _relink(
        self, state: LinkedGroups, proposal: GroupProposal, pool: Pool, accept: Array
    ) -> tuple[Array, Array]:
        """The `groups` and `following` after the move, or as they were unless it is accepted."""

        def prepend(place: Array, lists: tuple[Array, Array]) -> tuple[Array, Array]:
            following, first_members = lists
            person, _, hand = take(pool.rows, place)
            following = put(following, person, take(first_members, hand))
            return following, jnp.where(self.proposer.hands == hand, person, first_members)

        start = state.following, jnp.full_like(proposal.old_sizes, NOBODY)
        following, first_members = repeat(accept * proposal.num_people, prepend, start)

        def store(hand: Array, groups: Array) -> Array:
            group = jnp.stack([take(first_members, hand), take(proposal.new_sizes, hand)])
            return put(groups, take(proposal.picked, hand)[ROW], group)

        def fill_gap_with_last_group(_: Array, groups: Array) -> Array:
            emptied = take(proposal.picked, proposal.taken - 1)[ROW]
            return put(groups, emptied, take(groups, state.num_groups - 1))

        groups = repeat(accept * proposal.given, store, state.groups)
        loses_a_group = accept & (proposal.given < proposal.taken)
        return repeat(loses_a_group, fill_gap_with_last_group, groups), following


def run_chain(
    design: GroupDesign,
    coef: Array,
    key: Array,
    labels: Array,
    num_steps: Array | int,
    moves: Sequence[str] = MOVES,
    extra: GroupFunction | None = None,
) -> Array:
    """The partition after `num_steps` proposals, starting from `labels`.

    `labels` must be within the design's limits. The K groups of the result have the labels 0 to K -
    1, in no particular order.

    :param extra: a further log weight for each group. It gets the group's members, padded to a
        fixed length, and a mask of the entries that are not padding.
    """
    chain = _Chain(design, lax.stop_gradient(coef), moves, extra)
    offset, mask = random.bits(key, (2,), jnp.uint32)
    labels = canonical(labels)

    def step(turn: Array, state: LinkedGroups) -> LinkedGroups:
        return chain.move(Stream.of_move(turn, offset, mask), state)

    def loop() -> Array:
        return read_labels(repeat(num_steps, step, chain.load(labels)))

    return in_turn(lambda: fused(loop))
