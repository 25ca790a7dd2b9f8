"""Drawing a partition of a few things exactly, when its weight is a product over its clusters.

A subset is numbered by its bits. The total weight of a set's partitions is a sum over the cluster
that holds its last thing, times the total for the rest. That takes 3^n steps for n things, far
fewer than there are partitions.
"""

from functools import cache
from typing import NamedTuple

import numpy as np


@cache
def members_of_subsets(size: int) -> np.ndarray:
    """`[subsets, things]`: whether each subset has each thing."""
    return (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(bool)


class _Cuts(NamedTuple):
    """Every way to cut every set that ends with one thing, set by set."""

    cluster: np.ndarray  # which has that thing
    rest: np.ndarray
    starts: np.ndarray


@cache
def _cuts(last: int) -> _Cuts:
    earlier = np.arange(2**last)
    whole, rest = np.nonzero(earlier[:, None] & earlier == earlier)
    return _Cuts(2**last + whole - rest, rest, np.searchsorted(whole, earlier))


def draw_partitions(rng: np.random.Generator, log_weights: np.ndarray) -> np.ndarray:
    """For each row of `[rows, subsets]`, a partition: the first thing of each thing's cluster."""
    num_rows, num_subsets = log_weights.shape
    size = num_subsets.bit_length() - 1
    log_totals = np.zeros_like(log_weights)
    for last in range(size):
        cuts = _cuts(last)
        terms = log_weights[:, cuts.cluster] + log_totals[:, cuts.rest]
        log_totals[:, 2**last : 2 ** (last + 1)] = np.logaddexp.reduceat(terms, cuts.starts, axis=1)

    first_mates = np.zeros((num_rows, size), int)
    remaining = np.full(num_rows, num_subsets - 1)
    for last in reversed(range(size)):
        rows = np.flatnonzero(remaining >> last)
        left, clusters = remaining[rows, None], np.arange(2**last, 2 ** (last + 1))
        terms = log_weights[rows[:, None], clusters] + log_totals[rows[:, None], left & ~clusters]
        noisy = np.where(left & clusters == clusters, terms + rng.gumbel(size=terms.shape), -np.inf)
        chosen = clusters[noisy.argmax(axis=1)]
        members = members_of_subsets(size)[chosen]
        first_mates[rows] += members * members.argmax(axis=1, keepdims=True)
        remaining[rows] -= chosen
    return first_mates
