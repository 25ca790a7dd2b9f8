"""Keeping a spreadsheet from running a CSV file's text as a formula, by a leading apostrophe."""

import re

import pandas as pd

from numpyro_partitions._src.tables.numbers import is_number

# Text that already has apostrophes in front gets one more, so that `unescape` restores any text.
_FORMULA = re.compile(r"'*[=+\-@\t\r].", re.DOTALL)
_FIRST_CHARACTERS = tuple("'=+-@\t\r")


def escape(cell: object) -> object:
    """The cell, with an apostrophe in front if it looks like a formula. -2 does not."""
    if not isinstance(cell, str) or not _FORMULA.match(cell):
        return cell
    is_negative_number = cell.startswith("-") and is_number(cell)
    return cell if is_negative_number else "'" + cell


def escape_column(column: pd.Series) -> pd.Series:
    """`escape` for each cell. A column of text is copied only if a cell may be a formula."""
    if pd.api.types.infer_dtype(column) != "string":
        return column.astype(object).map(escape)
    is_suspect = column.str.startswith(_FIRST_CHARACTERS, na=False).to_numpy(bool)
    if not is_suspect.any():
        return column
    escaped = column.copy()
    escaped[is_suspect] = list(map(escape, column[is_suspect].tolist()))
    return escaped


def unescape(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell
