"""Which columns of text are numbers, and whether their decimal mark is a point or a comma.

A column *proves* a mark if its cells are numbers under that mark and not under the other.
"""

from collections.abc import Iterable, Mapping
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

# These cells are missing in a column of numbers. In any other they are text: NA is also a name.
MISSING = {"na", "n/a", "#n/a", "nan", "null", "none", "<na>", "-", "."}
#: Apostrophes and fixed spaces, which group thousands under either decimal mark.
_GAPS = "'\u2019\xa0\u202f\u2009"
_THOUSANDS_MARK = {".": ",", ",": "."}  # for each decimal mark


def _pattern(decimal: str) -> re.Pattern[str]:
    # A whole number has no leading zero and at most 15 digits. Otherwise it is an identifier.
    grouped = rf"[1-9]\d{{0,2}}([{_THOUSANDS_MARK[decimal]}{_GAPS}]\d{{3}}){{1,4}}"
    whole = rf"(0|[1-9]\d{{0,14}}|{grouped})"
    # A decimal mark shows that it is a number, which may then be longer, spaced, or signed with +.
    spaced = r"[1-9]\d{0,2}( \d{3})+"
    before_mark = rf"({whole}|[1-9]\d*|{spaced})"
    fraction = rf"\+?({before_mark}?[{decimal}]\d+|{whole}[{decimal}])"
    # After a whole number an exponent needs its sign, since 1e3 could be an identifier.
    unsigned = rf"({fraction})([eE][-+]?\d+)?|{whole}([eE][-+]\d+)?|[iI]nf"
    return re.compile(rf"[-\u2212]?({unsigned})", re.ASCII)


_NUMBER = {mark: _pattern(mark) for mark in ".,"}


def is_number(cell: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


class _NumberColumn(NamedTuple):
    """A column whose cells are all numbers or missing."""

    codes: np.ndarray  # each row's place in `distinct`, or -1 if it is empty
    distinct: list[str]
    marks: list[str]  # the decimal marks under which every cell is a number
    example: str | None  # a cell with a point or a comma, if there is one


def parse_numbers(
    columns: Mapping[str, pd.Series],
    decimal: str | None,
    separator: str | None,
    witnesses: Iterable[pd.Series] = (),
) -> dict[str, np.ndarray | pd.arrays.IntegerArray]:
    """The values of those columns of text whose cells are all numbers or missing.

    :param decimal: the decimal mark, or None to infer it.
    :param separator: what separates the file's cells, or None for a workbook.
    :param witnesses: other columns of the file, which are read only if these leave a doubt.
    """
    found = {}
    for name, cells in columns.items():
        if column := _as_number_column(cells, decimal):
            found[name] = column
    evidence = list(found.values())
    if any(column.example and len(column.marks) > 1 for column in evidence):
        evidence += filter(None, (_as_number_column(cells, decimal) for cells in witnesses))
    punctuated = [column for column in evidence if column.example]
    proven_marks = {column.marks[0] for column in punctuated if len(column.marks) == 1}
    return {
        name: _values(column, _decimal_mark(name, column, proven_marks, separator))
        for name, column in found.items()
    }


def _present(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell.lower() not in MISSING]


def _as_number_column(column: pd.Series, decimal: str | None) -> _NumberColumn | None:
    codes, uniques = pd.factorize(column)
    distinct = uniques.tolist()
    cells = _present(distinct)
    candidates = [decimal] if decimal else list(_NUMBER)
    marks = [mark for mark in candidates if all(map(_NUMBER[mark].fullmatch, cells))]
    if not cells or not marks:
        return None
    example = next((cell for cell in cells if "." in cell or "," in cell), None)
    return _NumberColumn(codes, distinct, marks, example)


def _decimal_mark(
    name: str, column: _NumberColumn, proven_marks: set[str], separator: str | None
) -> str:
    """The column's own cells decide, and failing that the marks that other columns prove."""
    if column.example is None or len(column.marks) == 1:
        return column.marks[0]
    # Every cell looks like 1.234, or every cell like 1,234.
    is_workbook = separator is None
    # Files with decimal commas usually have semicolons between their cells.
    hints_at_comma = separator == ";" or "," in proven_marks
    if "." in column.example and (is_workbook or not hints_at_comma):
        return "."
    if len(proven_marks) == 1:
        return next(iter(proven_marks))
    raise ValueError(
        f"{column.example!r} in column {name!r} may have a decimal or a thousands mark. Set the "
        f"`decimal` option to '.' or ',', or keep it as text with `text=[{name!r}]`."
    )


def _values(column: _NumberColumn, mark: str) -> np.ndarray | pd.arrays.IntegerArray:
    """Floats if any cell is written as one, and otherwise integers."""
    parsed = [_parse(cell, mark) for cell in column.distinct]
    values = np.array([*parsed, np.nan])[column.codes]  # code -1 reads the NaN
    sign_of_float = re.compile(f"[{mark}eEf]")  # a decimal mark, an exponent, or "inf"
    if any(map(sign_of_float.search, _present(column.distinct))):
        return values
    if np.isnan(values).any():
        return pd.array(values, "Int64")
    return values.astype(int)


def _parse(cell: str, mark: str) -> float:
    if cell.lower() in MISSING:
        return np.nan
    digits = re.sub(f"[ {_GAPS}{_THOUSANDS_MARK[mark]}]", "", cell)
    return float(digits.replace(",", ".").replace("\u2212", "-"))
