"""The pairs of records that the rules leave open, and sets of them.

The rules say that an entity has at most one record from each *source*, such as a file, and that its
records agree on the *blocking* columns.

A pair's *key* is one integer that holds both its records' positions, the smaller first. A set of
pairs is a sorted array of distinct keys.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from numpyro_partitions._src.linkage.data.conflicts import Rules, differ_in_blocking, share_a_source

NO_PAIRS = np.zeros((0, 2), np.int32)
NO_KEYS = np.zeros(0, np.int64)
_POSITION_BITS = 32
#: Work on each of many pairs is done for this many at a time, which bounds its memory.
_PAIRS_AT_ONCE = 1_000_000
#: With more sources than this, each has too few records to be searched by itself.
_FEW_SOURCES = 4
#: The search for random pairs from different sources gives up after this many batches.
_MOST_BATCHES = 20


def as_keys(pairs: np.ndarray) -> np.ndarray:
    """The key of each of `[pairs, 2]`, whichever record comes first."""
    first, second = pairs.T
    keys = np.minimum(first, second).astype(np.int64)
    keys <<= _POSITION_BITS
    keys |= np.maximum(first, second)
    return keys


def as_pairs(keys: np.ndarray) -> np.ndarray:
    pairs = np.empty((keys.size, 2), np.int32)
    pairs[:, 0] = keys >> _POSITION_BITS
    pairs[:, 1] = keys.astype(np.int32)  # which drops the high bits
    return pairs


def union(parts: Iterable[np.ndarray]) -> np.ndarray:
    """The set of all these keys."""
    keys = np.concatenate([NO_KEYS, *parts])
    keys.sort()
    is_first = np.ones(keys.size, bool)
    is_first[1:] = keys[1:] != keys[:-1]
    return keys[is_first]


def find(keys: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Where each key stands in the set `among`, or -1."""
    if not among.size:
        return np.full(keys.size, -1)
    places = np.searchsorted(among, keys).clip(max=among.size - 1)
    return np.where(among[places] == keys, places, -1)


def batches(count: int, size: int = _PAIRS_AT_ONCE) -> Iterator[slice]:
    """Slices that cover so many things. There is at least one, even for none."""
    return (slice(start, start + size) for start in range(0, max(count, 1), size))


class PairSpace:
    def __init__(self, num_records: int, rules: Rules) -> None:
        no_columns = np.zeros((num_records, 0), np.int32)
        self.num_records = num_records
        self.num_pairs = num_records * (num_records - 1) // 2
        self._sources = rules.get("source", no_columns)
        self._blocking = rules.get("blocks", no_columns)

    @property
    def lists(self) -> np.ndarray | None:
        """Each record's source, if all come from two to four lists without duplicates."""
        for codes in self._sources.T:
            if codes.min() >= 0 and 1 <= codes.max() < _FEW_SOURCES:
                return codes
        return None

    def allowed(self, keys: np.ndarray) -> np.ndarray:
        """Those of the pairs that the rules leave open."""
        is_open = np.empty(keys.size, bool)
        for batch in batches(keys.size):
            pairs = as_pairs(keys[batch])
            is_open[batch] = self._from_other_sources(pairs) & self._agree_on_blocking(pairs)
        return keys[is_open]

    def set_of(self, pairs: np.ndarray) -> np.ndarray:
        """The set of those of `[pairs, 2]` that the rules leave open."""
        return self.allowed(union([as_keys(pairs)]))

    def random(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, float]:
        """About `count` random pairs from different sources, and how many such pairs there are.

        Pairs that differ in a blocking column are included. That column is compared like any other,
        since to agree on it is evidence of a match.
        """
        if self.num_pairs <= count:
            every = np.column_stack(np.triu_indices(self.num_records, 1))
            allowed = every[self._from_other_sources(every)]
            return allowed, float(len(allowed))
        parts: list[np.ndarray] = []
        while len(parts) < _MOST_BATCHES and sum(map(len, parts)) < count / 2:
            drawn = rng.integers(self.num_records, size=(count, 2))
            parts.append(drawn[self._from_other_sources(drawn)])
        allowed = np.concatenate(parts)
        share = len(allowed) / (count * len(parts))
        return allowed, share * self.num_records**2 / 2

    def _from_other_sources(self, pairs: np.ndarray) -> np.ndarray:
        first, second = pairs.T
        if not self._sources.size:
            return first != second
        return ~share_a_source(self._sources[first], self._sources[second]) & (first != second)

    def _agree_on_blocking(self, pairs: np.ndarray) -> np.ndarray:
        if not self._blocking.size:
            return np.ones(len(pairs), bool)
        first, second = pairs.T
        return ~differ_in_blocking(self._blocking[first], self._blocking[second])
