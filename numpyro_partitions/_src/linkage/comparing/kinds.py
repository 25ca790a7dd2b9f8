"""What a column holds, judged by its content and never by its name."""

from collections.abc import Sequence
import re

import numpy as np

from numpyro_partitions._src.linkage.comparing.dates import read_dates
from numpyro_partitions._src.linkage.comparing.spelling import plain, sorted_order

KINDS = ("name", "text", "date", "code", "number", "category")

#: A kind fits if this share of the cells has its form, which leaves room for dirt.
_MOST = 0.8
_CELLS_JUDGED = 1000
#: A column of categories has at most `_MOST_CATEGORIES` values, and they are used at least
#: `_USES_OF_A_CATEGORY` times each on average.
_MOST_CATEGORIES = 30
_USES_OF_A_CATEGORY = 5
_LONGEST_NAME = 25
_LONGEST_CODE = 20
_SHORTEST_CODE = 4
_DIGIT_SHARE_OF_A_CODE = 1 / 4
#: Whole numbers with at least this many digits, all about as long, are codes and not amounts.
_DIGITS_OF_A_CODE = 5

_GROUPED = re.compile(r"[-+]?\d{1,3}(,\d{3})+(\.\d+)?")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d+|\d{1,3}(\.\d{3})+),\d+")
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?")
_NUMBER_IN_TEXT = re.compile(r"\d+(?:[.,]\d+)*")
_FOUR_LETTERS = re.compile(r"[^\W\d]{4}")
_DURATION = re.compile(r"\d{1,3}(:[0-5]\d){1,2}")


def read_number(cell: str) -> float:
    """The amount in a cell, or NaN. A duration is read in its smallest unit.

    >>> [read_number(cell) for cell in ["$1,250.50", "-3,5", "4:05", "555 0199"]]
    [1250.5, -3.5, 245.0, nan]
    """
    text = cell.strip("$€£¥% \u00a0").replace("\u2212", "-")
    if _DURATION.fullmatch(text):
        parts = reversed(text.split(":"))
        return float(sum(int(part) * 60**place for place, part in enumerate(parts)))
    if _GROUPED.fullmatch(text):
        text = text.replace(",", "")
    elif _DECIMAL_COMMA.fullmatch(text):
        text = text.replace(".", "").replace(",", ".")
    number = float(text) if _DECIMAL.fullmatch(text) else np.nan
    return number if np.isfinite(number) else np.nan


def find_number(cell: str) -> float:
    """The amount in a cell or, failing that, the only number among its words; or NaN.

    >>> [find_number(cell) for cell in ["12 kg", "vol. 6", "3 of 12"]]
    [12.0, 6.0, nan]
    """
    number = read_number(cell)
    if np.isnan(number) and len(found := _NUMBER_IN_TEXT.findall(cell)) == 1:
        return read_number(found[0])
    return number


def guess_kind(cells: Sequence[str], counts: np.ndarray) -> str:
    """One of `KINDS`, for a column's distinct cells and how often each is used.

    >>> guess_kind(["1986-03-06", "7 May 1990"], np.array([1, 1]))
    'date'
    """
    judged = _typical_cells(cells, counts)
    if _are_dates(judged):
        return "date"
    few_values = _has_at_most(cells, min(_MOST_CATEGORIES, counts.sum() / _USES_OF_A_CATEGORY))
    texts = [plain(cell) for cell in judged]
    mean_length = np.mean([len(text) for text in texts])
    if few_values and mean_length <= _SHORTEST_CODE:
        return "category"
    if _are_amounts(judged):
        return "number"
    if mean_length >= _SHORTEST_CODE and np.mean([_is_code(text) for text in texts]) >= _MOST:
        return "code"
    return "name" if mean_length <= _LONGEST_NAME else "text"


def _has_at_most(cells: Sequence[str], num_values: float) -> bool:
    values = set()
    for cell in cells:
        values.add(plain(cell))
        if len(values) > num_values:
            return False
    return True


def _typical_cells(cells: Sequence[str], counts: np.ndarray) -> list[str]:
    """Evenly spaced cells of the sorted column, so that the order of the rows plays no part."""
    order = sorted_order(cells)
    rows = np.repeat(order, counts[order])
    step = max(rows.size // _CELLS_JUDGED, 1)
    return [cells[index] for index in rows[::step]]


def _are_dates(cells: Sequence[str]) -> bool:
    dates = read_dates(cells)
    readable = np.mean([date.year > 0 for date in dates])
    # Years alone are numbers, and so is 1986.5.
    with_day = np.mean([0 < date.day <= 31 and date.month <= 12 for date in dates])
    with_month = np.mean(
        [
            0 < date.month <= 12 and not _DECIMAL.fullmatch(cell)
            for date, cell in zip(dates, cells, strict=True)
        ]
    )
    return bool(readable >= _MOST and max(with_day, with_month) >= 1 - _MOST)


def _are_amounts(cells: Sequence[str]) -> bool:
    bare = np.mean(np.isfinite([read_number(cell) for cell in cells]))
    among_words = np.mean(np.isfinite([find_number(cell) for cell in cells]))
    if bare < 1 / 2 or among_words < _MOST:
        return False
    digits = np.array([len(cell) if cell.isdigit() else 0 for cell in map(str.strip, cells)])
    usual_digits = np.bincount(digits).argmax()
    fixed_width = np.mean(digits == usual_digits) >= _MOST
    return not (fixed_width and usual_digits >= _DIGITS_OF_A_CODE)


def _is_code(text: str) -> bool:
    characters = text.replace(" ", "")
    digits = sum(map(str.isdigit, characters))
    has_word = _FOUR_LETTERS.search(text) is not None
    has_many_digits = digits >= _DIGIT_SHARE_OF_A_CODE * len(characters)
    return len(characters) <= _LONGEST_CODE and has_many_digits and not has_word
