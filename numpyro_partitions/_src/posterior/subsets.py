"""The distinct clusters that occur in any draw.

Draws repeat most of their small clusters, so a list of the distinct ones is far smaller than the
draws. To tell them from the clusters of one partition, they are called *subsets*. The draws must
come from `as_draws`, since labels are used as array indices.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from numpyro_partitions._src.posterior.draws import cluster_ids


class Subsets(NamedTuple):
    """The distinct clusters of two or more items."""

    members: sparse.csr_array  # [items, subsets], 1 where the item belongs
    counts: np.ndarray  # the number of draws that have each subset


def distinct_subsets(draws: np.ndarray) -> Subsets:
    """List the subsets, reading each one's items from the first draw that has it."""
    num_items = draws.shape[-1]
    all_codes = _subset_codes(draws)
    member_items, member_subsets = [], []
    num_read, highest_seen = 0, -1
    for ids in cluster_ids(draws):
        is_shared = np.bincount(ids.ravel()) > 1
        codes = all_codes[num_read : num_read + is_shared.sum()]
        num_read += codes.size

        # Codes rise in order of first appearance, so a code above all earlier ones is a new subset.
        highest = np.maximum.accumulate(np.append([highest_seen], codes))
        highest_seen = highest[-1]
        new_subset_of_id = np.full(is_shared.size, -1, np.int32)
        new_subset_of_id[is_shared] = np.where(codes > highest[:-1], codes, -1)

        new_subsets = new_subset_of_id[ids.ravel()]
        entries = np.flatnonzero(new_subsets >= 0)
        member_items.append((entries % num_items).astype(np.int32))
        member_subsets.append(new_subsets[entries])

    rows, columns = np.concatenate(member_items), np.concatenate(member_subsets)
    shape = (num_items, highest_seen + 1)
    members = sparse.csr_array((np.ones(rows.size), (rows, columns)), shape=shape)
    return Subsets(members, np.bincount(all_codes))


def _subset_codes(draws: np.ndarray) -> np.ndarray:
    """A number for each cluster of two or more items in each draw, equal for equal clusters.

    Clusters are compared by a sum of random 64-bit tags, one for each item. Two different clusters
    have the same sum with probability 2^-64, which is ignored.
    """
    num_items = draws.shape[-1]
    tags = np.random.default_rng(0).integers(2**64, size=num_items, dtype=np.uint64)
    hashes = []
    for ids in cluster_ids(draws):
        sizes = np.bincount(ids.ravel())
        sums = np.zeros(sizes.size, np.uint64)
        np.add.at(sums, ids.ravel(), np.tile(tags, len(ids)))
        hashes.append(sums[sizes > 1])
    codes, _ = pd.factorize(np.concatenate(hashes), size_hint=num_items)
    return codes
