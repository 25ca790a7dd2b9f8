"""A pair's pattern: the level at which its two records agree in each column."""

from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_partitions._src.linkage.comparing.columns import CodedColumn
from numpyro_partitions._src.linkage.comparing.comparisons import Grader, Name
from numpyro_partitions._src.linkage.learning import rivals

#: Levels below `EQUAL` are those of the column's comparison.
EQUAL = 7
#: From this level on, two values are plainly alike.
ALIKE = 5
MISSING = 8
#: The number of levels for cells that are both present. `MISSING` comes after them.
NUM_LEVELS = 8
#: By level, how far two values count as plainly different.
DIFFERENCE = np.array([1, 1, 0.5, 0, 0, 0, 0, 0])
_CODE_BITS = 32
_CODE_MASK = (1 << _CODE_BITS) - 1


class Patterns(NamedTuple):
    """Both arrays are `[columns, pairs]`."""

    levels: np.ndarray
    #: Whether the column was compared with another column of the second record.
    swapped: np.ndarray


class _Swap(NamedTuple):
    """Two columns that share some values, with both coded in one list of values."""

    positions: tuple[int, int]
    #: For each of the two columns, the place in that list of each of its codes, and then -1.
    recoded: tuple[np.ndarray, np.ndarray]
    comparison: Grader


class Graders(NamedTuple):
    """All that comparing needs but the records. It holds the columns' distinct values."""

    by_column: list[Grader]
    swaps: list[_Swap]

    def patterns(self, batch: "Batch") -> Patterns:
        rows = list(map(_levels, self.by_column, batch.first, batch.second))
        levels = np.stack([*rows, *batch.other_levels])
        patterns = Patterns(levels, np.zeros(levels.shape, bool))
        for swap in self.swaps:
            _try_crosswise(swap, batch, patterns)
        return patterns


class Batch(NamedTuple):
    """Pairs to compare, as the codes `[columns, pairs]` of their two records."""

    first: np.ndarray
    second: np.ndarray
    other_levels: list[np.ndarray]  # those that belong to no column


class Comparer:
    """Finds the patterns of any pairs of records.

    :param contest: if given, each pattern gets one more level, which says how the pair compares
        with its records' other possible matches.
    """

    def __init__(self, columns: list[CodedColumn], contest: rivals.Rivals | None = None) -> None:
        self.columns, self._contest = columns, contest
        self.names = [column.name for column in columns]
        if contest:
            self.names.append(rivals.NAME)

    @cached_property
    def graders(self) -> Graders:
        columns = self.columns
        worded = [i for i, column in enumerate(columns) if column.kind in ("name", "text")]
        swaps = (_find_swap(columns, a, b) for a, b in combinations(worded, 2))
        by_column = [column.comparison for column in columns]
        return Graders(by_column, [swap for swap in swaps if swap is not None])

    def batch(self, pairs: np.ndarray) -> Batch:
        first, second = (self._codes.take(records, axis=0).T for records in pairs.T)
        return Batch(first, second, [self._contest.levels(pairs)] if self._contest else [])

    def compare(self, pairs: np.ndarray) -> Patterns:
        return self.graders.patterns(self.batch(pairs))

    def level_name(self, position: int, level: int) -> str:
        if position == len(self.columns):
            return rivals.LEVEL_NAMES[level]
        fixed = {EQUAL: "equal", MISSING: "missing"}
        return fixed.get(level) or self.columns[position].comparison.level_names[level]

    @cached_property
    def _codes(self) -> np.ndarray:
        """`[records, columns]`, so that one read from memory fetches a whole record."""
        return np.column_stack([column.codes for column in self.columns])


def _levels(comparison: Grader, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The levels of pairs of codes. Each distinct pair of values is graded once."""
    levels = np.where(first == second, EQUAL, 0).astype(np.int8)
    present = (first >= 0) & (second >= 0)
    levels[~present] = MISSING
    unequal = np.flatnonzero(present & (first != second))
    if unequal.size and len(comparison.level_names) > 1:
        low = np.minimum(first[unequal], second[unequal]).astype(np.int64)
        high = np.maximum(first[unequal], second[unequal])
        # Two codes are packed in one integer, which is quicker to tell apart than a pair.
        index, distinct = pd.factorize((low << _CODE_BITS) | high)
        distinct_low, distinct_high = distinct >> _CODE_BITS, distinct & _CODE_MASK
        levels[unequal] = comparison.grade(distinct_low, distinct_high)[index]
    return levels


def _find_swap(columns: list[CodedColumn], a: int, b: int) -> _Swap | None:
    """The columns at positions a and b in one coding, or None if they share no value."""
    one, other = columns[a], columns[b]
    if set(one.texts).isdisjoint(other.texts):
        return None
    joint, texts = pd.factorize(np.array(one.texts + other.texts, object))
    parts = np.split(joint.astype(np.int32), [len(one.texts)])
    of_one, of_other = (np.append(part, np.int32(-1)) for part in parts)
    return _Swap((a, b), (of_one, of_other), Name(list(texts)))


def _try_crosswise(swap: _Swap, batch: Batch, patterns: Patterns) -> None:
    """Where a value stands in the other column, take the crosswise levels if they are higher."""

    def recoded(codes: np.ndarray) -> np.ndarray:
        return np.stack([swap.recoded[side][codes[swap.positions[side]]] for side in (0, 1)])

    own, crossed = recoded(batch.first), recoded(batch.second)[::-1]
    suspects = np.flatnonzero(np.any((own == crossed) & (own >= 0), axis=0))
    cells = np.ix_(np.array(swap.positions), suspects)
    straight = patterns.levels[cells]
    crosswise = np.stack(
        [_levels(swap.comparison, own[side, suspects], crossed[side, suspects]) for side in (0, 1)]
    )
    better = _total(crosswise) > _total(straight)
    patterns.levels[cells] = np.where(better, crosswise, straight)
    patterns.swapped[cells] |= better


def _total(levels: np.ndarray) -> np.ndarray:
    return np.sum(levels, axis=0, where=levels != MISSING)
