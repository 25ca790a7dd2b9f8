"""Splits and merges of a few large clusters, on summed statistics.

Two items are drawn as *anchors*, with no regard to the partition. If they share a cluster, the move
proposes to split it: each anchor founds a side, and the other members are dealt one at a time, each
to a side in proportion to the side's size times the member's density given that side. If they do
not share one, it proposes to merge their clusters, and retraces the deal that would restore them.

The two proposals undo one another on the same anchors, and a merge is certain. So the Hastings
ratio of a split is the posterior odds of the two clusters against their union, over the probability
of the deal, and that of a merge is its inverse. For a labelled prior the new cluster takes a
uniform empty slot, which cancels that prior's probability of the placement.

The likelihood's part of those odds is summed during the deal, as each member's density given its
side less that given both sides. Whole clusters' densities are too large to subtract in float32.

Dahl and Newcomb (2022), *Sequentially allocated merge-split samplers for conjugate Bayesian
nonparametric models*.
"""

from typing import NamedTuple

import jax
from jax import Array, random
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.analysis.conditional import Conditional
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.loops import each_wanted, fused, put, take
from numpyro_partitions._src.base.partition import Factors
from numpyro_partitions._src.kernels.moves.factors import log_cluster
from numpyro_partitions._src.kernels.moves.statistics import SIZE, Statistics

#: A split gains the first two of three clusters, which are its sides, and loses their union.
_SPLIT_SIGNS = np.array([1, 1, -1], np.int32)
#: An anchor that is to be like the other is chosen among this many items.
_CANDIDATES = 8


class _Deal(NamedTuple):
    totals: Array  # [3, statistics]: of the two sides, and of their union
    with_second: Array  # for each item, whether it is on the second anchor's side
    log_prob: Array
    log_likelihood_ratio: Array  # of the two sides against their union


class Proposal(NamedTuple):
    labels: Array
    log_ratio: Array  # of Metropolis and Hastings, with the factors in place of the prior


def propose_split_or_merge(
    key: Array,
    labels: Array,
    anchors: Array,
    conditional: Conditional,
    factors: Factors,
    order: Array,
) -> Proposal:
    """Merge the clusters of the two anchors, or split their cluster by dealing it in `order`."""
    num_items = labels.size
    num_labels = conditional.num_slots or num_items
    statistics = Statistics(conditional)
    first, second = anchors
    uniforms = random.uniform(key, (num_items + 1,))  # the deal reads the first ones
    for_slot = uniforms[num_items]
    splitting = labels[first] == labels[second]

    # The labels of the two sides. In a split the second is an empty one.
    sizes = tally(labels, num_labels)
    num_clusters = jnp.sum(sizes > 0)
    if conditional.num_slots:
        empties_to_skip = for_slot * (num_labels - num_clusters)
        empty_label = jnp.argmax(jnp.cumsum(sizes == 0) > empties_to_skip)
    else:
        empty_label = jnp.argmin(sizes)
    first_label = labels[first]
    second_label = jnp.where(splitting, empty_label, labels[second]).astype(labels.dtype)

    deal = _deal(statistics, labels, first, second, order, uniforms)
    three_sizes = deal.totals[:, SIZE].astype(jnp.int32)
    clusters_when_merged = num_clusters - ~splitting
    log_open = factors.log_open[clusters_when_merged]
    log_prior_ratio = jnp.sum(_SPLIT_SIGNS * log_cluster(factors, three_sizes)) + log_open
    log_split_ratio = log_prior_ratio + deal.log_likelihood_ratio - deal.log_prob
    if (table := conditional.slot_log_probs) is not None:
        gains = table[:, second_label] - table[:, first_label]
        log_split_ratio += jnp.sum(gains, where=deal.with_second)
    log_ratio = jnp.where(splitting, log_split_ratio, -log_split_ratio)

    has_room = ~splitting | (num_clusters < num_labels)
    is_possible = (first != second) & has_room
    destination = jnp.where(splitting, second_label, first_label)
    proposed = jnp.where(is_possible & deal.with_second, destination, labels)
    return Proposal(proposed, jnp.where(is_possible, log_ratio, -jnp.inf))


def draw_anchors(key: Array, statistics: Statistics, seeks_alike: np.ndarray) -> Array:
    """`[proposals, 2]`: pairs of distinct items. A lone item is paired with itself.

    Two uniform items mostly lie in clusters that are too far apart to merge. So where
    `seeks_alike`, the second is chosen among a few, in proportion to how much likelier the first
    makes its data. Any choice is valid that does not depend on the partition.
    """
    num_items = len(statistics.rows)
    has_alike = seeks_alike.any()
    uniforms = random.uniform(key, (seeks_alike.size, 2 + _CANDIDATES))

    def below(limit: int, uniform: Array) -> Array:
        return jnp.minimum(uniform * limit, max(limit - 1, 0)).astype(jnp.int32)

    def one_pair(uniforms: Array, seeks_alike: Array) -> Array:
        for_first, for_choice, for_gaps = uniforms[0], uniforms[1], uniforms[2:]
        first = below(num_items, for_first)
        candidates = (first + 1 + below(num_items - 1, for_gaps)) % num_items
        if not has_alike:
            return jnp.stack([first, candidates[0]])
        first_row = statistics.rows[first]
        nobody_and_first = jnp.stack([jnp.zeros_like(first_row), first_row])
        for_each_total = jax.vmap(jax.vmap(statistics.log_gain, (None, 0)), (0, None))
        alone, with_first = for_each_total(nobody_and_first, statistics.rows[candidates])
        running = jnp.cumsum(jax.nn.softmax(with_first - alone))
        choice = jnp.argmax(running > for_choice)  # which is 0 if the weights are NaN
        return jnp.stack([first, candidates[jnp.where(seeks_alike, choice, 0)]])

    return jax.vmap(one_pair)(uniforms, jnp.asarray(seeks_alike))


def _deal(
    statistics: Statistics,
    labels: Array,
    first: Array,
    second: Array,
    order: Array,
    uniforms: Array,
) -> _Deal:
    """Deal at random if the anchors share a cluster, and otherwise as the items now are."""
    num_items = labels.size
    second_label = labels[second]
    splitting = labels[first] == second_label
    first_label = labels[first]

    def is_dealt(turn: Array, _: _Deal) -> Array:
        item = take(order, turn)
        label = take(labels, item)
        is_member = (label == first_label) | (label == second_label)
        return is_member & (item != first) & (item != second)

    def deal_one(turn: Array, deal: _Deal) -> _Deal:
        item = take(order, turn)
        row = take(statistics.rows, item)
        gains = jax.vmap(statistics.log_gain, (0, None))(deal.totals, row)
        first_score, second_score = jnp.log(deal.totals[:2, SIZE]) + gains[:2]
        log_odds = second_score - first_score
        drawn = take(uniforms, turn) < jax.nn.sigmoid(log_odds)
        with_second = jnp.where(splitting, drawn, take(labels, item) == second_label)
        joins = jnp.stack([~with_second, with_second, True])
        own_gain = jnp.where(with_second, gains[1], gains[0])
        log_prob = jax.nn.log_sigmoid(jnp.where(with_second, log_odds, -log_odds))
        return _Deal(
            totals=deal.totals + joins[:, None] * row,
            with_second=put(deal.with_second, item, with_second),
            log_prob=deal.log_prob + log_prob,
            log_likelihood_ratio=deal.log_likelihood_ratio + (own_gain - gains[2]),
        )

    first_row, second_row = statistics.rows[jnp.stack([first, second])]
    nobody_and_first = jnp.stack([jnp.zeros_like(first_row), first_row])
    alone, with_first = jax.vmap(statistics.log_gain, (0, None))(nobody_and_first, second_row)
    anchors = _Deal(
        totals=jnp.stack([first_row, second_row, first_row + second_row]),
        with_second=jnp.arange(num_items) == second,
        log_prob=jnp.zeros(()),
        log_likelihood_ratio=alone - with_first,
    )
    return fused(lambda: each_wanted(num_items, is_dealt, deal_one, anchors))
