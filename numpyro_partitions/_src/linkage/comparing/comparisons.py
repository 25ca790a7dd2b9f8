"""How alike two values of a column are, as one of a few levels.

Each comparison is built from a column's distinct values, and grades pairs of unequal ones, given
by their positions. Level 0 is "different", and higher levels are more alike. Equal values and
missing cells have levels of their own, which `patterns.py` adds.

A text's *letter groups* are the runs of three characters in its words. *Edits* are counted by the
optimal string alignment (OSA) distance: insertions, deletions, substitutions and swaps of
neighbours.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from rapidfuzz.distance import OSA, Postfix, Prefix

from numpyro_partitions._src.linkage.comparing import spelling
from numpyro_partitions._src.linkage.comparing.dates import CENTURY, Date
from numpyro_partitions._src.linkage.comparing.packed_texts import PackedTexts

#: A user's comparison: from the texts of two cells to their similarity, from 0 to 1.
Similarity = Callable[[str, str], float]

_LONGEST_SHOWN = 40  # the most characters of a cell that a message shows
_SIMILARITY_CUTS = (0.1, 0.25, 0.4, 0.55, 0.7, 0.85)
_SIMILARITY_LEVELS = ("different", *(f"{cut:.0%} alike" for cut in _SIMILARITY_CUTS))


class Grader(Protocol):
    """What every comparison offers."""

    #: A few words for each level, from the least alike to the most.
    level_names: tuple[str, ...]

    def grade(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The level of each pair of unequal values."""


def _highest(*conditions: np.ndarray) -> np.ndarray:
    """The level, counted from 1, of the last condition that holds; or 0."""
    levels = np.zeros(conditions[0].shape, np.int8)
    for level, condition in enumerate(conditions, 1):
        levels[condition] = level
    return levels


class Category:
    """Values are equal or different."""

    level_names: tuple[str, ...] = ("different",)

    def grade(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.zeros(first.size, np.int8)


class Text:
    """The cosine of two texts' letter groups, in which rare groups weigh more.

    It forgives typos, and words that are reordered, shortened or left out.
    """

    level_names: tuple[str, ...] = _SIMILARITY_LEVELS

    #: The least similarity of two texts if one has all the groups of the other.
    _CONTAINED = 0.6

    def __init__(self, texts: Sequence[str]) -> None:
        vectors = spelling.group_vectors(texts)
        self._norms = spelling.row_lengths(vectors)
        self._vectors = spelling.unit_rows(vectors)

    def similarity(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        cosine = spelling.row_products(self._vectors, first, second)
        ratio = self._norms[first] / self._norms[second]
        share_of_smaller = cosine * np.maximum(ratio, 1 / ratio)
        return np.maximum(cosine, self._CONTAINED * share_of_smaller**2)

    def grade(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.digitize(self.similarity(first, second), _SIMILARITY_CUTS)


class Name(Text):
    """As for text, but edits count too, since one typo spoils most of a short word's groups."""

    #: Unrelated words share up to about this much of their letters.
    _CHANCE = 0.4
    _SHORTEST_WITH_TYPO = 3

    def __init__(self, texts: Sequence[str]) -> None:
        super().__init__(texts)
        self._texts = PackedTexts([text[: spelling.MAX_CHARACTERS] for text in texts])

    def similarity(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        edits = self._texts.measure(OSA.distance, first, second)
        lengths = self._texts.lengths[first], self._texts.lengths[second]
        shorter, longer = np.minimum(*lengths), np.maximum(*lengths)
        unedited = 1 - edits / longer
        by_edits = (unedited - self._CHANCE) / (1 - self._CHANCE)
        one_typo = (edits <= 1) & (longer >= self._SHORTEST_WITH_TYPO)
        by_edits[one_typo] = 1.0
        only_lacks_letters = edits == longer - shorter
        start = self._texts.measure_where(only_lacks_letters, Prefix.similarity, first, second)
        is_cut_short = start == shorter  # as an initial is
        by_start = np.where(is_cut_short, self._CONTAINED, 0.0)
        by_groups = np.zeros(first.size, np.float32)
        by_groups[~one_typo] = super().similarity(first[~one_typo], second[~one_typo])
        return np.maximum(by_groups, np.maximum(by_edits, by_start))


class Code:
    """Phones, postcodes and other strings in which each character counts and punctuation none."""

    level_names: tuple[str, ...] = (
        "different",
        "same start",
        "two typos",
        "one typo",
        "one is part of the other",
    )
    _SHORTEST_WITH_TWO_TYPOS = 6
    _SHORTEST_PART = 3
    #: A code's *head* has the lowest byte of each of its first characters, in one integer.
    _HEAD_LENGTH = 8
    _HEAD_MASKS = np.array([256**length - 1 for length in range(_HEAD_LENGTH + 1)], np.uint64)

    def __init__(self, texts: Sequence[str]) -> None:
        # A leading zero is dropped by spreadsheets, and gives way to a phone's country code.
        codes = [text[: spelling.MAX_CHARACTERS].replace(" ", "").lstrip("0") for text in texts]
        self._codes = PackedTexts(codes)
        characters = np.array(codes, f"U{self._HEAD_LENGTH}").view(np.uint32)
        self._heads = characters.astype(np.uint8).view("<u8")

    def grade(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        codes = self._codes
        lengths = codes.lengths[first], codes.lengths[second]
        shorter = np.minimum(*lengths)
        edits = codes.measure(OSA.distance, first, second)
        # A common start matters only if it is half the code, and a common end only if it is all.
        half = np.minimum((shorter + 1) // 2, self._HEAD_LENGTH)
        heads_agree = (self._heads[first] ^ self._heads[second]) & self._HEAD_MASKS[half] == 0
        only_lacks_characters = edits == np.maximum(*lengths) - shorter
        common_start = codes.measure_where(heads_agree, Prefix.similarity, first, second)
        common_end = codes.measure_where(only_lacks_characters, Postfix.similarity, first, second)
        is_part = np.maximum(common_start, common_end) == shorter
        return _highest(
            2 * common_start >= shorter,
            (edits == 2) & (shorter >= self._SHORTEST_WITH_TWO_TYPOS),
            edits == 1,
            is_part & (shorter >= self._SHORTEST_PART),
        )


class Number:
    """A gap is graded by the share of random pairs that are as close, so units do not matter."""

    _SHARES: tuple[float, ...] = (0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
    _RANDOM_PAIRS = 50_000
    level_names: tuple[str, ...] = (
        "different",
        *(f"among the closest {100 * share:g}%" for share in _SHARES),
    )

    def __init__(self, numbers: np.ndarray) -> None:
        self._numbers = numbers
        known = np.unique(numbers[np.isfinite(numbers)])
        self._gaps = np.zeros(len(self._SHARES))
        if known.size > 1:
            one, other = np.random.default_rng(0).choice(known, (2, self._RANDOM_PAIRS))
            self._gaps = np.quantile(np.abs(one - other)[one != other], self._SHARES)

    def grade(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        gaps = np.abs(self._numbers[first] - self._numbers[second])
        return _highest(*(gaps <= widest for widest in self._gaps))


class WholeNumber(Number):
    """As for other numbers, but a year or a house number is also mistyped and miscounted."""

    _SHARES = (0.3, 0.1, 0.03, 0.01)
    level_names: tuple[str, ...] = (
        *Number.level_names[: 1 + len(_SHARES)],
        "one typo",
        "one apart",
    )

    def __init__(self, numbers: np.ndarray) -> None:
        super().__init__(numbers)
        self._digits = PackedTexts([f"{number:02.0f}" for number in numbers])

    def grade(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        gaps = np.abs(self._numbers[first] - self._numbers[second])
        edits = self._digits.measure(OSA.distance, first, second)
        return _highest(*(gaps <= widest for widest in self._gaps), edits == 1, gaps == 1)


class Dates:
    """Dates are compared part by part, since most errors change one part."""

    level_names: tuple[str, ...] = (
        "different",
        "a year or less apart",
        "one part differs",
        "one typo",
        "equal as far as given",
        "day and month swapped",
    )

    def __init__(self, dates: Sequence[Date]) -> None:
        self._parts = np.array(dates, np.int32).reshape(-1, 3)
        self._digits = PackedTexts([f"{y:04d}{m:02d}{d:02d}" for y, m, d in dates])

    def grade(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        year, month, day = self._parts[first].T
        other_year, other_month, other_day = self._parts[second].T
        readable = (year > 0) & (other_year > 0)
        no_century = np.minimum(year, other_year) < CENTURY
        gap_in_century = year % CENTURY - other_year % CENTURY
        years_apart = np.abs(np.where(no_century, gap_in_century, year - other_year))
        same_year = years_apart == 0
        same_month = month == other_month
        same_day = day == other_day
        both_whole = (day > 0) & (other_day > 0)
        month_fits = same_month | (month == 0) | (other_month == 0)
        may_be_typo = both_whole & ((year == other_year) | same_day)  # no edit reaches both ends
        edits = self._digits.measure_where(may_be_typo, OSA.distance, first, second)
        levels = _highest(
            years_apart <= 1,
            both_whole & (np.sum([same_year, same_month, same_day], axis=0) == 2),
            both_whole & (edits == 1),
            same_year & month_fits & ~both_whole,
            same_year & both_whole & (month == other_day) & (day == other_month),
        )
        # With the century left out, unequal values can be the same date. They get the top level.
        levels[same_year & same_month & same_day & both_whole] = len(self.level_names) - 1
        return np.where(readable, levels, 0)


class UserFunction:
    """A user's function of the two cells as they were written."""

    level_names: tuple[str, ...] = _SIMILARITY_LEVELS

    def __init__(self, column: str, function: Similarity, cells: Sequence[str]) -> None:
        self._column, self._function, self._cells = column, function, cells

    def grade(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        similarities = [self._similarity(a, b) for a, b in zip(first, second, strict=True)]
        return np.digitize(similarities, _SIMILARITY_CUTS)

    def _similarity(self, first: int, second: int) -> float:
        one, other = self._cells[first], self._cells[second]
        try:
            similarity = self._function(one, other)
        except Exception as error:
            error.add_note(f"While comparing {(one, other)!r:.100} in column {self._column!r}.")
            raise
        is_number = isinstance(similarity, int | float | np.number | np.bool_)
        if not (is_number and 0 <= similarity <= 1):
            one, other = one[:_LONGEST_SHOWN], other[:_LONGEST_SHOWN]
            raise ValueError(
                f"The comparison of column {self._column!r} gave {similarity!r} for the cells "
                f"{one!r} and {other!r}. It must return a number from 0 to 1."
            )
        return float(similarity)
