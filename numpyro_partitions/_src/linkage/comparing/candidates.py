"""The pairs that are compared in full, found with no rules from the user.

These pairs are the *candidates*. A search gives each record its first few. The *laws* are then
fitted to them: the distributions of a pair's *pattern* (its level of agreement in each column)
among matches and among non-matches. A pair that the laws make a likely match is a *strong link*,
and its records are *partners*. Where strong links show a large entity, the search looks further,
and adds the partners of each record's partners. No run's seed affects the candidates.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from numpyro_partitions._src.linkage.clock import Clock
from numpyro_partitions._src.linkage.comparing.census import Distinct
from numpyro_partitions._src.linkage.comparing.columns import CodedColumn
from numpyro_partitions._src.linkage.comparing.neighbours import NearestSearch, first_count
from numpyro_partitions._src.linkage.comparing.pair_space import (
    NO_PAIRS,
    PairSpace,
    as_pairs,
    batches,
    find,
    union,
)
from numpyro_partitions._src.linkage.comparing.partners import partners_of_partners
from numpyro_partitions._src.linkage.comparing.patterns import Batch, Comparer, Graders, Patterns
from numpyro_partitions._src.linkage.comparing.sorted_search import SortedSearch
from numpyro_partitions._src.linkage.data.conflicts import KNOWN_PAIRS, Rules
from numpyro_partitions._src.linkage.engines.local import Engine
from numpyro_partitions._src.linkage.learning.rivals import Rivals

#: Up to so many records, the search is for nearest neighbours, and beyond it by sorting. Sorting
#: needs cells that nearly agree, so it takes over later if there are few columns, or long text.
_MOST_FOR_NEAREST, _MOST_FOR_NEAREST_IN_TEXT = 30_000, 300_000
_FEW_COLUMNS = 3
#: A record whose neighbours are mostly likely matches gets this many times as many.
_FURTHER = 5
#: The limit on candidates is the greater of `MOST_PAIRS` and `MOST_PAIRS_PER_RECORD` per record.
MOST_PAIRS = 3_000_000
MOST_PAIRS_PER_RECORD = 60
_GROWTH_ROUNDS = 4
_NEGLIGIBLE_GROWTH = 0.002
_AUDITED_RECORDS = 300
_PAIRS_PER_TASK = 100_000
#: This is added to a level that was found by comparing two columns crosswise.
_CROSSWISE = 16


class Searched(NamedTuple):
    """What the first search finds."""

    keys: np.ndarray
    #: A few random records, and the set of pairs from a far wider search around them.
    audited: np.ndarray
    wider: np.ndarray


class Compared(NamedTuple):
    """A set of pairs with their patterns."""

    keys: np.ndarray
    #: The distinct patterns, `[columns, patterns]`, with `_CROSSWISE` added to some levels.
    marked_levels: np.ndarray
    of_pair: np.ndarray

    @classmethod
    def each(cls, keys: np.ndarray, patterns: Patterns) -> "Compared":
        """A few pairs in any order, each with a pattern of its own."""
        return cls(keys, _marked(patterns), np.arange(keys.size))

    @property
    def patterns(self) -> Distinct:
        """Without the marks, some of these may be equal."""
        return Distinct(self.marked_levels % _CROSSWISE, self.of_pair)

    def with_more(self, other: "Compared") -> "Compared":
        """The union with a set that has no pair in common with this one."""
        both = Distinct.joined([Distinct(x.marked_levels, x.of_pair) for x in (self, other)])
        own, added = np.split(both.of_pair, [self.keys.size])
        places = np.searchsorted(self.keys, other.keys)
        keys = np.insert(self.keys, places, other.keys)
        return Compared(keys, both.levels, np.insert(own, places, added))


#: From the candidates so far, the set of their strong links.
Judge: TypeAlias = Callable[[Compared], np.ndarray]


class Candidates:
    """Finds and compares the pairs of one table."""

    def __init__(
        self, columns: list[CodedColumn], rules: Rules, engine: Engine, clock: Clock
    ) -> None:
        self.columns, self.rules, self.engine, self._clock = columns, rules, engine, clock
        self.space = PairSpace(columns[0].codes.size, rules)
        self.limit = max(MOST_PAIRS, MOST_PAIRS_PER_RECORD * self.space.num_records)
        self.comparer = Comparer(columns)
        self._rival_keys: np.ndarray | None = None
        self._has_text = any(column.kind == "text" for column in columns)
        suits_sorting = len(columns) > _FEW_COLUMNS and not self._has_text
        most = _MOST_FOR_NEAREST if suits_sorting else _MOST_FOR_NEAREST_IN_TEXT
        self._is_large = self.space.num_records > most

    @cached_property
    def _nearest(self) -> NearestSearch:
        return NearestSearch(self.columns, self.space, self.engine)

    def leave_engine(self) -> None:
        """Go on in this process, so that a result outlives the workers that made it."""
        self.engine = Engine()
        vars(self).pop("_nearest", None)

    def search(self, wanted: np.ndarray) -> Searched:
        """The first pairs of the `wanted` records, and all known pairs."""
        audited = np.random.default_rng(0).permutation(wanted)[:_AUDITED_RECORDS]
        with self._clock.timing("sketching"):
            search = (
                SortedSearch(self.columns, self.space, self.engine)
                if self._is_large
                else self._nearest
            )
        with self._clock.timing("searching"):
            found, wider = search.first_pairs(wanted, audited)
        known = [self.space.set_of(self.rules.get(name, NO_PAIRS)) for name in KNOWN_PAIRS]
        return Searched(union([found, *known]), audited, wider)

    @property
    def has_rivals(self) -> bool:
        """Whether a pair's pattern also says how it compares with its records' other pairs."""
        return self._has_text and self.space.lists is not None and not self._is_large

    def meet_rivals(self, keys: np.ndarray) -> None:
        """Name the pairs that every pair is compared with, if the table has rivals."""
        if self.has_rivals and keys is not self._rival_keys:
            self._rival_keys = keys
            assert self.space.lists is not None
            rivals = Rivals(self._nearest.vectors, self.space.lists, as_pairs(keys))
            self.comparer = Comparer(self.columns, rivals)

    def compare(self, keys: np.ndarray) -> Compared:
        comparer = self.comparer
        tasks = (comparer.batch(as_pairs(keys[x])) for x in batches(keys.size, _PAIRS_PER_TASK))
        with self._clock.timing("indexing values"):
            graders = comparer.graders
        with self._clock.timing("comparing"):
            marked = Distinct.joined(list(self.engine.map(_marked_patterns, graders, tasks)))
        return Compared(keys, marked.levels, marked.of_pair)

    def grow(self, compared: Compared, judge: Judge) -> Compared:
        """Search further around the records that have many strong links, until little is new."""
        num_records = self.space.num_records
        count = first_count(num_records)
        for _ in range(_GROWTH_ROUNDS):
            strong = as_pairs(judge(compared))
            found = self.with_common_partner(strong)
            # Each pass of a sorted search gives a large entity other pairs, which is enough.
            if not self._is_large:
                num_links = np.bincount(strong.ravel(), minlength=num_records)
                crowded = np.flatnonzero(num_links > count / 2)
                count *= _FURTHER
                affordable = max(min(count, self.limit // max(crowded.size, 1)), 1)
                with self._clock.timing("searching"):
                    found = union([found, self._nearest.further(crowded, affordable)])
            new = found[find(found, compared.keys) < 0]
            room = max(self.limit - compared.keys.size, 0)
            compared = compared.with_more(self.compare(new[:room]))
            if new.size >= room or new.size <= _NEGLIGIBLE_GROWTH * compared.keys.size:
                break
        return compared

    def with_common_partner(self, strong: np.ndarray) -> np.ndarray:
        """The set of pairs of records that share a partner, given the strong links."""
        found = partners_of_partners(strong, self.space.num_records, self.limit, self.engine)
        return self.space.allowed(found)


def _marked_patterns(graders: Graders, batch: Batch) -> Distinct:
    return Distinct.among(_marked(graders.patterns(batch)))


def _marked(patterns: Patterns) -> np.ndarray:
    return patterns.levels + np.int8(_CROSSWISE) * patterns.swapped
