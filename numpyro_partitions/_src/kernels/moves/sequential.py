"""A sweep of the moves for a few large clusters, which work on summed statistics.

They need collapsed likelihoods, in which a cluster's density depends only on sums over its items.
"""

from collections.abc import Collection
from typing import NamedTuple

from jax import Array, lax, random
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.analysis.conditional import Conditional
from numpyro_partitions._src.base.grouping import order_by
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.partition import Factors
from numpyro_partitions._src.kernels.metropolis import is_accepted, select
from numpyro_partitions._src.kernels.moves.allocation import (
    Proposal,
    draw_anchors,
    propose_split_or_merge,
)
from numpyro_partitions._src.kernels.moves.factors import counts_from_size_one
from numpyro_partitions._src.kernels.moves.residual import Residual, SortedSizes
from numpyro_partitions._src.kernels.moves.sequential_gibbs import sequential_gibbs
from numpyro_partitions._src.kernels.moves.statistics import Statistics

NAMES = ("sequential", "allocated_split_merge")

#: A sweep makes at least this many proposals to split or merge.
_LEAST_PROPOSALS = 2
# If the factors are inexact, the test often refuses a new cluster of one item, so the number of
# clusters changes mainly by splits and merges. The more items there are, the longer single items
# take to do that work, and so the more proposals a sweep makes.
_ITEMS_PER_PROPOSAL, _MOST_PROPOSALS = 100, 8
#: Items are shuffled by sorting on this many random bits. Any order is valid, so ties do no harm.
_ORDER_BITS = 12


class _Scored(NamedTuple):
    labels: Array
    residual: Residual | None  # None if the factors are exact


def sweep(key: Array, labels: Array, conditional: Conditional, names: Collection[str]) -> Array:
    """Make each move of `NAMES` that `names` lists."""
    for_factors, for_items, for_splits = random.split(key, 3)
    counts = counts_from_size_one(labels, conditional.num_slots)
    factors = conditional.prior.factors(for_factors, counts, False)

    if "allocated_split_merge" in names:
        labels, residual = _split_and_merge(for_splits, labels, conditional, factors)
    else:
        residual = residual_if_inexact(labels, conditional, factors)
    if "sequential" in names:
        labels = sequential_gibbs(for_items, labels, conditional, factors, residual)
    return labels


def residual_if_inexact(
    labels: Array, conditional: Conditional, factors: Factors
) -> Residual | None:
    if factors.exact:
        return None
    sizes = tally(labels, conditional.num_slots or labels.size)
    return Residual.of(conditional.prior, factors, sizes)


def _seeks_alike(num_items: int, is_exact: bool) -> list[bool]:
    """For each proposal of a sweep, whether its anchors are to be alike, rather than uniform."""
    if is_exact:
        return [False] * _LEAST_PROPOSALS
    count = min(max(num_items // _ITEMS_PER_PROPOSAL, _LEAST_PROPOSALS), _MOST_PROPOSALS)
    return [False] + [True] * (count - 1)


def _split_and_merge(
    key: Array, labels: Array, conditional: Conditional, factors: Factors
) -> _Scored:
    for_order, for_anchors, for_proposals, for_tests = random.split(key, 4)
    order = order_by(random.uniform(for_order, labels.shape), _ORDER_BITS)

    def propose(key: Array, labels: Array, anchors: Array) -> Proposal:
        return propose_split_or_merge(key, labels, anchors, conditional, factors, order)

    def stay(key: Array, labels: Array, anchors: Array) -> Proposal:
        return Proposal(labels, jnp.zeros(()))

    def step(now: _Scored, inputs: tuple[Array, Array, Array, Array]) -> tuple[_Scored, None]:
        turn, key, anchors, slack = inputs
        if now.residual is None:
            new, log_ratio = propose(key, now.labels, anchors)
            return select(is_accepted(log_ratio, slack), _Scored(new, None), now), None
        # Turn 0 only scores the start, so that the prior is compiled once.
        new, log_ratio = lax.cond(turn == 0, stay, propose, key, now.labels, anchors)
        residual = residual_if_inexact(new, conditional, factors)
        assert residual is not None
        log_ratio += residual.value - now.residual.value
        accepted = (turn == 0) | is_accepted(log_ratio, slack)
        return select(accepted, _Scored(new, residual), now), None

    seeks_alike = _seeks_alike(labels.size, factors.exact)
    unscored = None
    if not factors.exact:
        unscored = Residual(SortedSizes.empty(labels.size), jnp.zeros(()))
        seeks_alike = [False, *seeks_alike]  # for turn 0
    turns = jnp.arange(len(seeks_alike))
    keys = random.split(for_proposals, turns.size)
    anchors = draw_anchors(for_anchors, Statistics(conditional), np.array(seeks_alike))
    slacks = random.exponential(for_tests, turns.shape)
    last, _ = lax.scan(step, _Scored(labels, unscored), (turns, keys, anchors, slacks))
    return last
