"""The pairs of records that the rules leave open, and sets of them.

The rules say that an entity has at most one record from each *source*, such as a file, and that its
records agree on the *blocking* columns.
"""

import numpy as np

from numpyro_partitions._src.linkage.data.conflicts import Rules, differ_in_blocking, share_a_source

NO_PAIRS = np.zeros((0, 2), np.int64)
#: With more sources than this, each has too few records to be searched by itself.
_FEW_SOURCES = 4
#: The search for random pairs from different sources gives up after this many batches.
_MOST_BATCHES = 20


class PairSpace:
    """A set of pairs is an array `[pairs, 2]` with no repeats, and the smaller position first."""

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

    def keys(self, pairs: np.ndarray) -> np.ndarray:
        """One integer for each pair, whichever record comes first."""
        first, second = pairs.astype(np.int64, copy=False).T
        return np.minimum(first, second) * self.num_records + np.maximum(first, second)

    def positions(self, pairs: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Where each pair stands in the set `among`, or -1."""
        keys, wanted = self.keys(among), self.keys(pairs)
        if not keys.size:
            return np.full(wanted.size, -1)
        # A set is a few sorted runs, which a stable sort merges far sooner than a hash table fills.
        order = np.argsort(keys, kind="stable")
        places = np.searchsorted(keys[order], wanted).clip(max=keys.size - 1)
        found = order[places]
        return np.where(keys[found] == wanted, found, -1)

    def new(self, pairs: np.ndarray, known: np.ndarray = NO_PAIRS) -> np.ndarray:
        """The set of those of `pairs` that the rules allow, and that are not `known`."""
        keys = np.sort(self.keys(pairs))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        distinct = np.column_stack(np.divmod(keys, self.num_records))
        distinct = distinct[self._from_other_sources(distinct) & self._agree_on_blocking(distinct)]
        return distinct[self.positions(distinct, known) < 0]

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
        return ~share_a_source(self._sources[first], self._sources[second]) & (first != second)

    def _agree_on_blocking(self, pairs: np.ndarray) -> np.ndarray:
        first, second = pairs.T
        return ~differ_in_blocking(self._blocking[first], self._blocking[second])
