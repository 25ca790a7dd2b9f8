"""How many pairs of the table have each pattern, without comparing them all.

A pair's *pattern* is its level of agreement in each column. Every *candidate*, a pair that the
search for similar records found, is counted. A random sample stands for the other pairs, which are
far more numerous and nearly all unlike. Pairs with the same pattern are then treated together.
If there are very many patterns, a sample of the rare ones stands for the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from numpyro_partitions._src.linkage.comparing.patterns import DIFFERENCE, MISSING, NUM_LEVELS

#: Patterns are numbered by appending each column's level as a digit. After this many columns the
#: numbers are made small again, so that they cannot overflow.
_COLUMNS_AT_ONCE = 6
_DIGITS = 32
#: The census keeps about this many patterns at most, which bounds the cost of learning.
_MOST_PATTERNS = 30_000
_THINNING_STEP = 1.25


@dataclass(frozen=True)
class Distinct:
    """The distinct patterns of some pairs."""

    #: Each pattern's level in each column, as `[columns, patterns]`.
    levels: np.ndarray
    #: For each pair, the position of its pattern.
    of_pair: np.ndarray

    @classmethod
    def among(cls, levels: np.ndarray) -> "Distinct":
        numbers = np.zeros(levels.shape[1], np.int64)
        for start in range(0, len(levels), _COLUMNS_AT_ONCE):
            for row in levels[start : start + _COLUMNS_AT_ONCE]:
                numbers = numbers * _DIGITS + row
            numbers = pd.factorize(numbers)[0]
        example = np.zeros(numbers.max(initial=-1) + 1, int)
        example[numbers] = np.arange(numbers.size)
        return cls(levels[:, example], numbers.astype(np.int32))

    @classmethod
    def each(cls, levels: np.ndarray) -> "Distinct":
        """With one pair for each of these patterns."""
        return cls(levels, np.arange(levels.shape[1], dtype=np.int32))

    @classmethod
    def joined(cls, parts: Sequence["Distinct"]) -> "Distinct":
        """The pairs of all the parts, one after another."""
        together = cls.among(np.hstack([part.levels for part in parts]))
        stops = np.cumsum([part.levels.shape[1] for part in parts])
        renumbered = np.split(together.of_pair, stops[:-1])
        of_pairs = [numbers[part.of_pair] for numbers, part in zip(renumbered, parts, strict=True)]
        return cls(together.levels, np.concatenate(of_pairs))

    def of(self, pairs: np.ndarray | slice) -> "Distinct":
        """Some of the pairs, with only the patterns that they have."""
        of_pair = self.of_pair[pairs]
        is_used = np.zeros(self.levels.shape[1], bool)
        is_used[of_pair] = True
        renumbered = np.cumsum(is_used, dtype=np.int32) - 1
        return Distinct(self.levels[:, is_used], renumbered[of_pair])

    def counts(self) -> np.ndarray:
        """The number of pairs with each pattern."""
        counts = np.zeros(self.levels.shape[1], int)
        np.add.at(counts, self.of_pair, 1)  # `bincount` would copy them all to 64 bits
        return counts

    @cached_property
    def present(self) -> np.ndarray:
        """`[columns, patterns]`: whether both records have a value."""
        return self.levels != MISSING

    @cached_property
    def differences(self) -> np.ndarray:
        """`[columns, patterns]`: how far the values plainly differ; zero if one is missing."""
        return np.append(DIFFERENCE, [0])[self.levels]

    @cached_property
    def _indicators(self) -> sparse.csr_array:
        column, pattern = np.nonzero(self.present)
        cell = column * NUM_LEVELS + self.levels[column, pattern]
        shape = self.levels.shape[1], len(self.levels) * NUM_LEVELS
        return sparse.csr_array((np.ones(cell.size), (pattern, cell)), shape=shape)

    def total(self, table: np.ndarray) -> np.ndarray:
        """Each pattern's sum over its levels of `table[..., column, level]`: `[..., patterns]`."""
        flat = table.reshape(*table.shape[:-2], -1)
        return (self._indicators @ flat.T).T

    def tally(self, counts: np.ndarray) -> np.ndarray:
        """From `counts[..., pattern]`, the count of each level: `[..., columns, levels]`."""
        flat = (self._indicators.T @ counts.T).T
        return flat.reshape(*counts.shape[:-1], len(self.levels), NUM_LEVELS)

    def look_up(self, table: np.ndarray) -> np.ndarray:
        """`table[column, level]` for each `[column, pattern]`, and zero for missing cells."""
        padded = np.pad(table, [(0, 0), (0, 1)])
        return np.take_along_axis(padded, self.levels, axis=1)


@dataclass(frozen=True)
class Census:
    patterns: Distinct
    #: For each pattern, the number of candidates that have it, and the estimated number of other
    #: pairs that do. Both are multiplied by `stands_for`.
    candidates: np.ndarray
    others: np.ndarray
    #: One over the chance that each pattern had of being kept.
    stands_for: np.ndarray

    @classmethod
    def of(
        cls, candidates: Distinct, sample: Distinct, num_pairs: float, needed: np.ndarray
    ) -> "Census":
        """From the patterns of the candidates, and of a sample of the rest of `num_pairs` pairs.

        :param needed: the positions of candidates whose patterns must be kept.
        """
        patterns = Distinct.among(np.hstack([candidates.levels, sample.levels]))
        of_candidates, of_sample = np.split(patterns.of_pair, [candidates.levels.shape[1]])
        size = patterns.levels.shape[1]
        counts = np.bincount(of_candidates, candidates.counts(), size)
        sampled = np.bincount(of_sample, sample.counts(), size)
        others = sampled * max(num_pairs - counts.sum(), 0) / max(sampled.sum(), 1)

        chance = _chances_of_keeping(counts + sampled)
        chance[of_candidates[candidates.of_pair[needed]]] = 1
        kept = np.flatnonzero(np.random.default_rng(0).random(size) < chance)
        stands_for = 1 / chance[kept]
        kept_patterns = Distinct.each(patterns.levels[:, kept])
        return cls(kept_patterns, counts[kept] * stands_for, others[kept] * stands_for, stands_for)

    @cached_property
    def everything(self) -> np.ndarray:
        return self.candidates + self.others

    def positions(self, levels: np.ndarray) -> np.ndarray:
        """Where each of some patterns stands among those that were kept, or -1."""
        size = self.stands_for.size
        numbers = Distinct.among(np.hstack([self.patterns.levels, levels])).of_pair[size:]
        return np.where(numbers < size, numbers, -1)


def _chances_of_keeping(counts: np.ndarray) -> np.ndarray:
    """All 1 if there are few patterns. Otherwise the rare ones are kept in proportion to size."""
    sure = 1.0
    while np.minimum(counts / sure, 1).sum() > _MOST_PATTERNS:
        sure *= _THINNING_STEP
    return np.minimum(counts / sure, 1)
