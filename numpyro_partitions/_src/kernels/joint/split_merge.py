"""Splitting a cluster or merging two, with their atoms.

A split chooses an item, the *anchor*, and sends it to an empty slot with some of its cluster mates.
The merge that undoes it chooses that slot, the slot to join, and the anchor among its members. The
atoms follow the labels through their residuals (`weigher.py`). Each side of the test counts the
probability of its choices. The mates are dealt in one of three ways:

- *Guided* dealing follows Jain and Neal (2007), *Splitting and merging components of a nonconjugate
  Dirichlet process mixture model*. A few rounds of fitting and dealing lead to a *launch state*,
  and one more round makes the proposal. It finds clusters that the data tell apart.
- *Tilted* dealing (`tilting.py`) makes clusters that overlap, whose members no guide could predict.
- The anchor goes *alone*, as an outlier may.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
from jax import Array, lax, random
import jax.numpy as jnp

from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.loops import stored
from numpyro_partitions._src.base.partition import ExchangeablePartition, distinct_sizes
from numpyro_partitions._src.kernels.joint.tilting import Tilting, log_chances
from numpyro_partitions._src.kernels.joint.weigher import Cut, Weigher, Weights
from numpyro_partitions._src.kernels.metropolis import select

GUIDED, TILTED, ALONE = range(3)
#: No item is dealt to a side with greater certainty than this.
_MAX_LOG_ODDS = 15.0
# The stages of a proposal, each of which weighs one partition. Between `_SEEDED` and `_SPLIT` lie
# the rounds that refine the launch state.
_MERGED, _SEEDED, _SPLIT, _DONE = 0, 1, 5, 6


class Scored(NamedTuple):
    labels: Array
    log_prior: Array  # of the partition, whatever its slots
    states: tuple[Weights, ...]  # one for each weigher

    def log_gain_over(self, other: "Scored") -> Array:
        """The log ratio of the weights."""
        pairs = zip(self.states, other.states, strict=True)
        return jnp.stack([jnp.sum(a.log_weights - b.log_weights) for a, b in pairs]).sum()


class Attempt(NamedTuple):
    """What kind of move to propose."""

    splits: Array
    dealing: Array  # `GUIDED`, `TILTED` or `ALONE`
    slack: Array  # a merge is given up early if its log ratio cannot be above minus this
    is_sharp: Array  # whether every item goes to its better side, which is no valid move


class Proposal(NamedTuple):
    scored: Scored
    log_gain: Array  # of the weights; minus infinity if the proposal is impossible
    log_ratio: Array  # of Metropolis and Hastings


class _Deal(NamedTuple):
    sides: Array  # for each item, whether it goes with the anchor
    log_prob: Array  # of a split's dealing these sides or, in a merge, the present ones


class _Launch(NamedTuple):
    stage: Array
    deal: _Deal
    proposed: Scored


class SplitMerge(NamedTuple):
    """The first weigher guesses at splits, and says which clusters are alike."""

    prior: ExchangeablePartition
    weighers: Sequence[Weigher]
    num_slots: int
    anchor_probs: Array  # any probabilities that do not depend on the partition

    def log_prior(self, labels: Array) -> Array:
        counts = tally(tally(labels, self.num_slots) - 1, labels.size)
        return self.prior.log_weight_of_sizes(*distinct_sizes(counts))

    def propose(self, key: Array, now: Scored, attempt: Attempt) -> Proposal:
        for_cut, for_stages = random.split(key)
        splits, dealing = attempt.splits, attempt.dealing
        merge_probs = self._merge_probs(now)
        cut, is_possible = self._choose(for_cut, now.labels, merge_probs, splits)
        is_alone = jnp.sum(now.labels == cut.slots[1]) == 1
        is_possible &= splits | is_alone | (dealing != ALONE)
        log_choices_now = self._log_choices(now.labels, merge_probs, cut)

        def advance(launch: _Launch) -> _Launch:
            stage, deal, proposed = launch
            scored = self._scored(now, cut, deal.sides & (stage != _MERGED))
            proposed = select((stage == _MERGED) | (stage == _SPLIT), scored, proposed)
            # The dealing can only lower a merge's ratio.
            log_ratio = scored.log_gain_over(now) + scored.log_prior - now.log_prior
            has_hope = ~attempt.is_sharp & (log_ratio - log_choices_now > -attempt.slack)
            goes_on = splits | (stage > _MERGED) | has_hope

            own_key = random.fold_in(for_stages, stage)
            tilts = goes_on & (stage == _MERGED) & (dealing == TILTED)
            refines = (stage > _SEEDED) & (stage < _SPLIT)
            deal = lax.switch(
                jnp.select([tilts, stage == _SEEDED, refines], [1, 2, 3], 0),
                [
                    lambda: launch.deal,
                    lambda: self._tilted(own_key, now, scored, cut, splits),
                    lambda: self._guessed(own_key, scored, cut),
                    lambda: self._refined(own_key, now, scored, cut, attempt),
                ],
            )

            following = jnp.where(dealing == GUIDED, stage + 1, jnp.maximum(stage + 1, _SPLIT))
            is_done = ~goes_on | (~splits & (following == _SPLIT))
            return _Launch(jnp.where(is_done, _DONE, following), deal, proposed)

        # Only a tilted split needs the merged cluster, which is the present one.
        first_of_split = jnp.array([_SEEDED, _MERGED, _SPLIT], jnp.int32)[dealing]
        first = jnp.where(is_possible, jnp.where(splits, first_of_split, _MERGED), _DONE)
        start = _Launch(first, _Deal(cut.is_anchor, jnp.zeros(())), now)
        _, deal, proposed = lax.while_loop(lambda launch: launch.stage < _DONE, advance, start)

        log_choices_after = self._log_choices(proposed.labels, self._merge_probs(proposed), cut)
        of_choices = jnp.where(
            splits, log_choices_after - deal.log_prob, deal.log_prob - log_choices_now
        )
        log_gain = proposed.log_gain_over(now)
        log_prior_ratio = proposed.log_prior - now.log_prior
        leaves_some = ~splits | jnp.any(proposed.labels == cut.slots[0])
        # A tilt's density can pass 1. Both directions refuse that, so that the bound above holds.
        is_possible &= leaves_some & (log_prior_ratio > -jnp.inf) & (deal.log_prob <= 0)
        log_gain = jnp.where(is_possible & ~jnp.isnan(log_gain), log_gain, -jnp.inf)
        return Proposal(proposed, log_gain, log_gain + log_prior_ratio + of_choices)

    def _scored(self, now: Scored, cut: Cut, sides: Array) -> Scored:
        first, second = cut.slots
        labels = jnp.where(cut.members, jnp.where(sides, second, first), now.labels)
        is_changed = (tally(cut.slots, self.num_slots) > 0) & jnp.any(labels != now.labels)
        pairs = zip(self.weighers, now.states, strict=True)
        states = [own.weigh(state, labels, is_changed, jnp.array(False)) for own, state in pairs]
        return Scored(labels, self.log_prior(labels), tuple(states))

    def _merge_probs(self, scored: Scored) -> Array:
        """`[slots, slots]`: the probability that a merge moves the first cluster to the second.

        Half of it goes to clusters that nearly repeat another. The rest is shared equally by the
        clusters, each of which joins its nearest about half the time, and otherwise any.
        """
        sizes = tally(scored.labels, self.num_slots)
        is_option = (sizes[:, None] > 0) & (sizes > 0) & ~jnp.eye(self.num_slots, dtype=bool)
        distances = self.weighers[0].distances(scored.states[0], sizes)
        distances = jnp.where(is_option & ~jnp.isnan(distances), distances, jnp.inf)
        by_likeness = jnp.sqrt(sizes[:, None]) / (1 + distances) ** 2
        is_nearest = distances == distances.min(1, keepdims=True)
        by_cluster = is_option * (is_nearest + 1 / jnp.sum(sizes > 0))
        weights = by_cluster / by_cluster.sum() + jnp.nan_to_num(by_likeness / by_likeness.sum())
        return weights / weights.sum()

    def _choose(
        self, key: Array, labels: Array, merge_probs: Array, splits: Array
    ) -> tuple[Cut, Array]:
        """The cut, and whether there is one.

        A split takes any empty slot with equal probability, just as a labelled prior places a new
        cluster. The two cancel, so the ratio has the prior of the partition alone.
        """
        for_slot, for_anchor, for_partner = random.uniform(key, (3,))
        sizes = tally(labels, self.num_slots)
        second = _pick(for_slot, jnp.where(splits, sizes == 0, merge_probs.sum(1)))
        anchor = _pick(for_anchor, jnp.where(splits, self.anchor_probs, labels == second))
        first = jnp.where(splits, labels[anchor], _pick(for_partner, merge_probs[second]))
        can_split = (sizes[second] == 0) & (sizes[first] > 1)
        is_possible = jnp.where(splits, can_split, jnp.sum(sizes > 0) > 1)
        members = (labels == first) | (labels == second)
        return Cut(members, anchor, jnp.stack([first, second])), is_possible

    def _log_choices(self, split_labels: Array, merge_probs: Array, cut: Cut) -> Array:
        """The log probability that a merge chooses this cut, less that a split does."""
        first, second = cut.slots
        of_merge = merge_probs[second, first] / jnp.sum(split_labels == second)
        return jnp.log(of_merge / self.anchor_probs[cut.anchor])

    def _tilted(self, key: Array, now: Scored, merged: Scored, cut: Cut, splits: Array) -> _Deal:
        for_spread, for_deal = random.split(key)
        scores = self.weighers[0].scores(merged.states[0], cut)
        tilting = Tilting.of(for_spread, scores, cut.members & ~cut.is_anchor)
        sides, log_prob = tilting.deal(for_deal, splits, now.labels == cut.slots[1])
        return _Deal(sides | cut.is_anchor, log_prob)

    def _guessed(self, key: Array, seeded: Scored, cut: Cut) -> _Deal:
        sides = self.weighers[0].first_sides(key, seeded.states[0], cut)
        return _Deal(sides | cut.is_anchor, jnp.zeros(()))

    def _refined(
        self, key: Array, now: Scored, scored: Scored, cut: Cut, attempt: Attempt
    ) -> _Deal:
        """Deal every item again, given the fits of both sides."""
        first_size, second_size = tally(scored.labels, self.num_slots)[cut.slots]
        log_odds = jnp.where(attempt.is_sharp, 0.0, jnp.log(second_size / first_size))
        for weigher, state in zip(self.weighers, scored.states, strict=True):
            log_odds += weigher.log_odds(state, scored.labels, cut.slots)
        # An empty side has kept an earlier fit, on which a launch state must not depend.
        is_known = (first_size > 0) & ~jnp.isnan(log_odds)
        log_odds = jnp.where(is_known, log_odds.clip(-_MAX_LOG_ODDS, _MAX_LOG_ODDS), 0.0)

        sides = jnp.where(
            attempt.is_sharp, 0.5, stored(random.uniform(key, log_odds.shape))
        ) < jax.nn.sigmoid(log_odds)
        scored_sides = jnp.where(attempt.splits, sides, now.labels == cut.slots[1])
        log_probs = log_chances(log_odds, scored_sides)
        return _Deal(sides | cut.is_anchor, jnp.sum(log_probs, where=cut.members & ~cut.is_anchor))


def _pick(uniform: Array, weights: Array) -> Array:
    """An index, drawn in proportion to its weight."""
    running = jnp.cumsum(weights.astype(float))
    has_passed = (running > uniform * running[-1]) & (weights > 0)
    index = jnp.where(has_passed.any(), jnp.argmax(has_passed), jnp.argmax(weights))
    return index.astype(jnp.int32)
