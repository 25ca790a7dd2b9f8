"""Small components need no chain: all their partitions are listed, weighed, and drawn from."""

from functools import cache
from typing import NamedTuple

import numpy as np

from numpyro_partitions._src.base.enumeration import enumerate_partitions
from numpyro_partitions._src.base.pairwise import PairScores
from numpyro_partitions._src.linkage.sampling.local_rules import LocalRules

#: Lower log weights are raised to this, since `exp` is slow where it underflows.
_LEAST_LOG = -600.0


class _Partitions(NamedTuple):
    """All partitions of a few records. A component's pairs are in the order of `triu_indices`."""

    leaders: np.ndarray  # [partitions, records]: the first record of each one's cluster
    shared_sizes: np.ndarray  # [partitions, pairs]: the size of the pair's cluster; 0 if parted
    sizes: np.ndarray  # [partitions, records]: the clusters' sizes, and then zeros


@cache
def _partitions(size: int) -> _Partitions:
    labels = enumerate_partitions(size)
    together = labels[:, :, None] == labels[:, None, :]
    first, second = np.triu_indices(size, 1)
    shared_sizes = together[:, first, second] * together.sum(axis=2)[:, first]
    sizes = np.sum(labels[:, :, None] == np.arange(size), axis=1)
    return _Partitions(together.argmax(axis=2), shared_sizes, sizes)


class SmallComponents(NamedTuple):
    """A part's components of one size. Each one's records are consecutive."""

    records: np.ndarray  # [components, size]
    listed: np.ndarray  # [components, pairs]: the position among the part's pairs, or -1
    is_allowed: np.ndarray  # [partitions, components]

    @classmethod
    def of(cls, records: np.ndarray, pairs: np.ndarray, rules: LocalRules) -> "SmallComponents":
        num_components, size = records.shape
        start, stop = records[0, 0], records[-1, -1] + 1
        own = np.flatnonzero((pairs[:, 0] >= start) & (pairs[:, 0] < stop))
        component, places = np.divmod(pairs[own] - start, size)
        listed = np.full((num_components, size, size), -1, np.int32)
        listed[component[:, 0], places[:, 0], places[:, 1]] = own

        first, second = np.triu_indices(size, 1)
        ends = records[:, first], records[:, second]
        joins = _partitions(size).shared_sizes.T > 0
        is_broken = (rules.apart(*ends) @ joins) | (rules.together(*ends) @ ~joins)
        return cls(records, listed[:, first, second], ~is_broken.T)

    def log_likelihoods(self, terms: np.ndarray, scores: PairScores) -> np.ndarray:
        """`[partitions, components]`, given the terms of the part's pairs and its other scores."""
        partitions = _partitions(self.records.shape[1])
        scale, offset = np.asarray(scores.scale), np.asarray(scores.offset)
        pair_terms = np.append(terms, scores.other)[self.listed]
        pair_scales = np.where(partitions.shared_sizes > 0, scale[partitions.shared_sizes], 0)
        # Not `@`, whose library would start threads that then spin.
        totals = np.einsum("cp,qp->qc", pair_terms, pair_scales)
        offsets = offset[partitions.sizes].sum(axis=1, keepdims=True)
        return np.ascontiguousarray(np.where(self.is_allowed, totals + offsets, -np.inf))

    def draw(
        self,
        rng: np.random.Generator,
        log_likelihoods: np.ndarray,
        log_size_weights: np.ndarray,
        num_draws: int,
    ) -> np.ndarray:
        """Independent draws `[draws, records]`, each record labelled by its cluster's first."""
        partitions = _partitions(self.records.shape[1])
        log_weights = log_likelihoods + log_size_weights[partitions.sizes].sum(
            axis=1, keepdims=True
        )
        log_weights -= log_weights.max(axis=0)
        cumulative = np.cumsum(
            np.exp(np.maximum(log_weights, _LEAST_LOG)) * self.is_allowed, axis=0
        )
        levels = rng.random((num_draws, 1, len(self.records))) * cumulative[-1]
        chosen = np.sum(cumulative <= levels, axis=1, dtype=np.uint8)
        return (self.records[:, :1] + partitions.leaders[chosen]).reshape(num_draws, -1)
