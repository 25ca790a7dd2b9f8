"""Expected losses in the form that the search needs.

The losses are the variation of information (VI), Binder's loss, and the approximation to VI of Wade
and Ghahramani (2018), which they call a lower bound. Up to a constant and a factor, each is a sum
over the estimate's clusters of a *cost* that depends on that cluster alone: a cost of its size,
less a *reward* for agreeing with the draws.

Below, m is the cluster's size, and its *members* are its items. The *link* p_ij is the share of
draws that join items i and j. An *overlap* is the number of items that two clusters share.

=========  ===============  ==================================================================
Loss       Cost of size     Reward
=========  ===============  ==================================================================
VI         m log m          the mean over draws of 2 x log x, summed over its overlaps x with
                            the draw's clusters
Binder     t m (m - 1) / 2  the sum of p over its pairs; t is the p above which a link pays
VI bound   m log m          the sum over its members i of 2 log(sum over its members j of p_ij)
=========  ===============  ==================================================================
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from numpyro_partitions._src.posterior.cluster_tables import (
    PairValues,
    Table,
    above_diagonal,
    entry_rows,
    own_entries,
    sum_by_cluster,
    with_data,
)

#: Up to this many clusters, dense tables are quicker.
FEW_CLUSTERS = 32
#: The label of an item that has no cluster yet.
UNPLACED = -1
#: Under VI, one call scores at most `_MERGES_PER_CLUSTER` merges for each cluster exactly, plus
#: `_SPARE_MERGES`. It takes those with the highest upper bound on their gain.
_MERGES_PER_CLUSTER, _SPARE_MERGES = 4, 16


class Candidate(NamedTuple):
    """A partition that the search considers, with what the loss knows of it."""

    labels: np.ndarray  # 0, 1, ... without gaps, or `UNPLACED`
    sizes: np.ndarray
    costs: np.ndarray  # of each cluster
    members: sparse.csc_array  # [clusters, items], 1 where the item is in the cluster
    table: Table  # what the loss has summed over each cluster's members

    @property
    def num_clusters(self) -> int:
        return self.sizes.size

    @property
    def cost(self) -> float:
        return self.costs.sum()


class ItemRewards(NamedTuple):
    elsewhere: Table  # [items, clusters]: what the item would add to each other cluster's reward
    at_home: np.ndarray  # what the item adds to its own cluster's reward


class Loss(ABC):
    """A loss for partitions of a fixed set of items."""

    size_cost: np.ndarray  # for the sizes from 0 to one more than the number of items
    work: int  # roughly the operations in the dearest sweep so far

    @property
    def num_items(self) -> int:
        return self.size_cost.size - 2

    def evaluate(self, labels: np.ndarray) -> Candidate:
        """The candidate with these labels, after closing the gaps in them."""
        is_placed = labels >= 0
        sizes = np.bincount(labels[is_placed])
        new_label = np.cumsum(sizes > 0, dtype=np.int32) - 1
        labels = np.append(new_label, np.int32(UNPLACED))[labels]  # -1 reads the last entry
        sizes = sizes[sizes > 0]
        column_ends = np.append(np.int32(0), np.cumsum(is_placed, dtype=np.int32))
        entries = (np.ones(column_ends[-1]), labels[is_placed], column_ends)
        members = sparse.csc_array(entries, shape=(sizes.size, labels.size))
        table, rewards = self.tabulate(labels, members)
        return Candidate(labels, sizes, self.size_cost[sizes] - rewards, members, table)

    @abstractmethod
    def tabulate(self, labels: np.ndarray, members: sparse.csc_array) -> tuple[Table, np.ndarray]:
        """The candidate's table, and each cluster's reward."""

    @abstractmethod
    def item_rewards(self, candidate: Candidate) -> ItemRewards:
        """What each item adds, or would add, to the reward of a cluster."""

    @abstractmethod
    def merge_rewards(self, candidate: Candidate) -> PairValues:
        """Pairs of clusters that may be worth merging, and what each merge adds to the reward."""

    @abstractmethod
    def restricted(self, items: np.ndarray) -> "Loss":
        """The same loss for clusters made of these items alone."""

    def merge_costs(self, sizes: np.ndarray, pairs: PairValues) -> np.ndarray:
        """What merging each pair of clusters adds to the cost of sizes."""
        one, other = sizes[pairs.first], sizes[pairs.second]
        return self.size_cost[one + other] - self.size_cost[one] - self.size_cost[other]


def _size_times_log(num_items: int) -> np.ndarray:
    size = np.arange(num_items + 2)
    return size * np.log(np.maximum(size, 1))


def _pairs_in_size(num_items: int) -> np.ndarray:
    size = np.arange(num_items + 2)
    return size * (size - 1) / 2


class OverlapLoss(Loss):
    """VI or Binder's loss, from the overlaps of clusters with the draws' distinct subsets.

    A *subset* is a cluster of two or more items that occurs in some draw. A candidate's table is
    `[subsets, clusters]`: the number of items that are in both.

    :param subsets: `[items, subsets]`, 1 where the item belongs.
    :param shares: the share of the draws that have each subset.
    :param threshold: None for VI. For Binder's loss, the probability above which a link pays.
    """

    def __init__(
        self, subsets: sparse.csr_array, shares: np.ndarray, threshold: float | None
    ) -> None:
        self.subsets = subsets
        self.by_subset = subsets.T.tocsr()
        self.shares = shares
        self.threshold = threshold
        self.work = 2 * subsets.nnz
        num_items = subsets.shape[0]
        if threshold is None:
            self.size_cost = _size_times_log(num_items)
            self.overlap_reward = 2 * self.size_cost
        else:
            self.overlap_reward = _pairs_in_size(num_items)
            self.size_cost = threshold * self.overlap_reward
        self.reward_of_one_more = np.diff(self.overlap_reward)

    def tabulate(self, labels: np.ndarray, members: sparse.csc_array) -> tuple[Table, np.ndarray]:
        if members.shape[0] <= FEW_CLUSTERS:
            overlaps = (self.by_subset @ members.T.toarray(order="C")).astype(np.intp)
            return overlaps, np.einsum("s,sk->k", self.shares, self.overlap_reward[overlaps])
        overlaps = self.by_subset @ members.T
        overlaps.data = overlaps.data.astype(np.int32)
        # Large subsets that meet many clusters make a sweep far dearer than their size suggests.
        clusters_met = np.diff(overlaps.indptr).astype(np.int64)
        subset_sizes = np.diff(self.by_subset.indptr)
        self.work = max(self.work, int(clusters_met @ subset_sizes))
        return overlaps, self.shares @ with_data(overlaps, self.overlap_reward[overlaps.data])

    def _weighted(self, values: np.ndarray, overlaps: Table) -> Table:
        """Look each overlap up in `values`, and weight it by its subset's share of the draws."""
        if isinstance(overlaps, np.ndarray):
            return values[overlaps] * self.shares[:, None]
        shares = np.repeat(self.shares, np.diff(overlaps.indptr))
        return with_data(overlaps, values[overlaps.data] * shares)

    def item_rewards(self, candidate: Candidate) -> ItemRewards:
        elsewhere = self.subsets @ self._weighted(self.reward_of_one_more, candidate.table)
        reward_of_last = np.append([0], self.reward_of_one_more)
        staying = self._weighted(reward_of_last, candidate.table)
        if not isinstance(staying, np.ndarray):
            staying = staying.copy()
            staying.eliminate_zeros()  # most overlaps are of one item
        return ItemRewards(elsewhere, own_entries(self.subsets @ staying, candidate.labels))

    def merge_rewards(self, candidate: Candidate) -> PairValues:
        overlaps = sparse.csr_array(candidate.table)
        sizes = np.arange(self.reward_of_one_more.size, dtype=float)
        if self.threshold is not None:
            # Merging clusters that overlap a subset in x and y items joins x y more of its pairs.
            return above_diagonal(overlaps.T @ self._weighted(sizes, overlaps))

        # Under VI, merging overlaps of x and y items adds at most 4 log(2) sqrt(x y) to the reward.
        # That bound rules most pairs of clusters out at once.
        roots = np.sqrt(sizes)
        overlap_roots = with_data(overlaps, roots[overlaps.data])
        pairs = above_diagonal(overlap_roots.T @ self._weighted(roots, overlaps))
        most_gain = 4 * np.log(2) * pairs.values - self.merge_costs(candidate.sizes, pairs)
        most_scored = _MERGES_PER_CLUSTER * candidate.num_clusters + _SPARE_MERGES
        hopeful = np.argsort(-most_gain)[: min(np.sum(most_gain > 0), most_scored)]
        first, second = pairs.first[hopeful], pairs.second[hopeful]

        by_cluster = overlaps.T.tocsr()
        merged = by_cluster[first] + by_cluster[second]
        merged_rewards = with_data(merged, self.overlap_reward[merged.data]) @ self.shares
        rewards = self.size_cost[candidate.sizes] - candidate.costs
        return PairValues(first, second, merged_rewards - rewards[first] - rewards[second])

    def restricted(self, items: np.ndarray) -> Loss:
        subsets = self.subsets[items]
        kept = np.flatnonzero(np.bincount(subsets.indices) > 1)
        return OverlapLoss(subsets[:, kept], self.shares[kept], self.threshold)


class DenseBinder(Loss):
    """Binder's loss from a dense matrix of link probabilities, which is quicker for few items.

    A candidate's table is `[items, clusters]`: the sum of the item's links to the members. That
    includes its link to itself, which is 1.
    """

    def __init__(self, links: np.ndarray, threshold: float) -> None:
        self.links = links
        self.threshold = threshold
        self.work = links.size // 2
        self.size_cost = threshold * _pairs_in_size(len(links))

    def tabulate(self, labels: np.ndarray, members: sparse.csc_array) -> tuple[Table, np.ndarray]:
        table = sum_by_cluster(self.links, members)
        links_to_mates = own_entries(table, labels) - 1
        return table, members @ links_to_mates / 2  # each pair is met from both ends

    def item_rewards(self, candidate: Candidate) -> ItemRewards:
        return ItemRewards(candidate.table, own_entries(candidate.table, candidate.labels) - 1)

    def merge_rewards(self, candidate: Candidate) -> PairValues:
        return above_diagonal(candidate.members @ candidate.table)

    def restricted(self, items: np.ndarray) -> Loss:
        return DenseBinder(self.links[np.ix_(items, items)], self.threshold)


class LowerBound(Loss):
    """Wade and Ghahramani's approximation to VI, from dense or sparse link probabilities.

    A candidate's table is as in `DenseBinder`.
    """

    def __init__(self, links: Table) -> None:
        self.links = links
        self.work = 4 * links.size
        self.size_cost = _size_times_log(links.shape[0])

    def tabulate(self, labels: np.ndarray, members: sparse.csc_array) -> tuple[Table, np.ndarray]:
        table = sum_by_cluster(self.links, members)
        return table, 2 * (members @ np.log(_links_at_home(table, labels)))

    def item_rewards(self, candidate: Candidate) -> ItemRewards:
        # An item changes its own summand, and that of each item whose cluster it joins or leaves.
        table, labels = candidate.table, candidate.labels
        at_home = _links_at_home(table, labels)
        for_members = sum_by_cluster(self._log_changes(labels, at_home), candidate.members)
        for_itself = np.log1p(table) if isinstance(table, np.ndarray) else table.log1p()
        staying = np.log(at_home) - own_entries(for_members, labels)
        return ItemRewards(2 * (for_members + for_itself), 2 * staying)

    def _log_changes(self, labels: np.ndarray, at_home: np.ndarray) -> Table:
        """`[i, j]`: the change in log(`at_home[i]`) as j joins the cluster of i, or leaves it."""
        if isinstance(self.links, np.ndarray):
            changes = self.links / at_home[:, None]
            np.fill_diagonal(changes, 0)
            are_mates = (labels[:, None] == labels) & (labels >= 0)
            np.negative(changes, out=changes, where=are_mates)
            return np.log1p(changes, out=changes)
        rows = entry_rows(self.links)
        columns = self.links.indices
        changes = self.links.data / at_home[rows] * (rows != columns)
        are_mates = (labels[rows] == labels[columns]) & (labels[rows] >= 0)
        changes[are_mates] *= -1
        return with_data(self.links, np.log1p(changes))

    def merge_rewards(self, candidate: Candidate) -> PairValues:
        at_home = _links_at_home(candidate.table, candidate.labels)
        one_way = candidate.members @ np.log1p(candidate.table * (1 / at_home[:, None]))
        return above_diagonal(2 * (one_way + one_way.T))

    def restricted(self, items: np.ndarray) -> Loss:
        return LowerBound(self.links[items][:, items])


def _links_at_home(table: Table, labels: np.ndarray) -> np.ndarray:
    """The sum of each item's links within its cluster, which is 1 or more."""
    return np.maximum(own_entries(table, labels), 1)
