"""A table as a reader of games or ties needs it: each column as names, numbers or flags.

Whether 007 or 1,234 is a number depends on what its column is for. So a file is read as text, and a
column is converted when the reader asks for it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
import os
from pathlib import Path
from typing import Any, NamedTuple, Self
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.tables.categories import find_names, tidy_name
from numpyro_partitions._src.tables.columns import numeric_columns
from numpyro_partitions._src.tables.header import is_total
from numpyro_partitions._src.tables.meanings import NO, YES
from numpyro_partitions._src.tables.node_names import as_texts
from numpyro_partitions._src.tables.numbers import MISSING, parse_numbers
from numpyro_partitions._src.tables.table import TableInput, as_frame, read_text_table

#: A matrix may have this many columns beside it, such as totals and notes.
_MOST_EXTRA_COLUMNS = 5


class Matrix(NamedTuple):
    """A square table whose columns are in the order of its rows."""

    names: list[str] | None  # None if the table has none
    values: np.ndarray  # NaN for an empty cell, and for one on the diagonal that is no number


@dataclass(frozen=True)
class InputTable:
    frame: pd.DataFrame
    decimal: str | None = None
    separator: str | None = None

    @classmethod
    def of(cls, table: TableInput, *, allow_empty: bool = False, **options: Any) -> Self:
        """A frame, a dict of columns or a file. `options` are those of `read_table`.

        A file that is only a square grid of numbers gets the columns 0, 1, and so on.
        """
        if not isinstance(table, str | os.PathLike):
            return cls(as_frame(table, allow_empty=allow_empty))
        frame, separator = read_text_table(
            Path(table), allow_empty=allow_empty, allow_grid=True, **options
        )
        return cls(frame, options.get("decimal"), separator)

    def names(self, column: Hashable) -> np.ndarray:
        """A column as tidy text, with "" for an empty cell."""
        return as_texts(self.frame[column])

    def numbers(self, columns: Sequence[str], *, allow_missing: bool = False) -> np.ndarray:
        """Finite floats [rows, columns], or an error that names a row."""
        return numeric_columns(self.typed(columns), columns, allow_missing=allow_missing)

    def typed(self, columns: Sequence[str]) -> pd.DataFrame:
        """The columns, each as numbers if all its cells are numbers or missing."""
        return self._parsed(self.frame[list(columns)])

    def flags(self, column: str) -> np.ndarray:
        """A column of yes or no, such as TRUE and FALSE or 1 and 0. An empty cell is no."""
        cells = pd.Series(self.names(column)).str.casefold().str.replace(r"[.,]0+$", "", regex=True)
        is_known = cells.isin([*YES, *NO, *MISSING, ""])
        if not is_known.all():
            row = int(np.argmin(is_known))
            raise ValueError(
                f"Column {column!r} must hold yes or no, such as TRUE and FALSE or 1 and 0, but "
                f"row {row + 1} holds {self.names(column)[row]!r}. Correct or remove that row."
            )
        return cells.isin(YES).to_numpy()

    def square_matrix(self) -> Matrix | None:
        """The table as a matrix, or None if its shape and its names are not those of one.

        The rows may be named in the first column or in a frame's index. Ask for the columns that
        you expect first, since two rows of two numbers are a square matrix too.
        """
        frame = _without_margins(self.frame)
        num_rows, num_columns = frame.shape
        if num_columns == num_rows + 1:
            cells, rows = frame.iloc[:, 1:], as_texts(frame.iloc[:, 0])
        elif num_columns == num_rows:
            cells, rows = frame, as_texts(frame.index.to_series())
        else:
            return None
        columns = as_texts(cells.columns.to_series())
        has_row_names = num_columns > num_rows or not _is_unnamed(frame.index)
        has_column_names = not _is_unnamed(cells.columns)
        if has_row_names and has_column_names:
            order = _column_order(rows, columns)
            if order is None:
                return None
            cells = cells.iloc[:, order]
        elif not has_row_names and not all(map(self._holds_a_number, cells)):
            return None
        names = rows if has_row_names else columns
        return Matrix(
            names.tolist() if has_row_names or has_column_names else None, self._entries(cells)
        )

    def _holds_a_number(self, column: Hashable) -> bool:
        return any(cell[:1].isdigit() for cell in self.names(column)) or len(self.frame) == 1

    def _entries(self, cells: pd.DataFrame) -> np.ndarray:
        # People fill the diagonal with dashes, crosses or names.
        grid = cells.to_numpy(object, copy=True)
        diagonal = pd.to_numeric(pd.Series(grid.diagonal()), errors="coerce")
        np.fill_diagonal(grid, None)
        # As one column, since the time for each column would grow with their number.
        flat = pd.DataFrame({"matrix": grid.ravel()})
        if _text_columns(flat) and any("½" in cell for cell in flat["matrix"].dropna().unique()):
            flat["matrix"] = flat["matrix"].str.replace("½", ".5")  # as in a chess crosstable
        stacked = self._parsed(flat)["matrix"]
        values = pd.to_numeric(stacked, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
        doubtful = np.flatnonzero(~np.isfinite(values) & stacked.notna().to_numpy())
        for place in doubtful:
            if (text := tidy_name(stacked[place])) and text.lower() not in MISSING:
                row, column = divmod(int(place), len(grid))
                raise ValueError(
                    f"The matrix must hold finite numbers, but row {row + 1} has {text!r} in the "
                    f"column {cells.columns[column]!r}. Correct that cell."
                )
        values = values.reshape(grid.shape)
        np.fill_diagonal(values, diagonal.to_numpy(float, na_value=np.nan))
        return values

    def _parsed(self, wanted: pd.DataFrame) -> pd.DataFrame:
        """The columns, with those that are numbers in text as numbers."""
        text = pd.DataFrame({name: _stripped(wanted[name]) for name in _text_columns(wanted)})
        witnesses = (_stripped(self.frame[name]) for name in _text_columns(self.frame))
        numbers = parse_numbers(dict(text.items()), self.decimal, self.separator, witnesses)
        columns = {name: wanted[name].array for name in wanted}
        return pd.DataFrame(columns | dict(text.items()) | numbers)


def _without_margins(frame: pd.DataFrame) -> pd.DataFrame:
    """A matrix with its rows' names first, and no row of totals or columns of notes.

    Any other table is returned as it is.
    """
    if not -1 <= frame.shape[1] - len(frame) <= _MOST_EXTRA_COLUMNS + 1 or len(frame) < 3:
        return frame
    headings = dict(zip(as_texts(frame.columns.to_series()), frame.columns, strict=True))
    for column in frame:
        if tidy_name(frame[column].iloc[0]) not in headings:
            continue
        names = as_texts(frame[column])
        names = names[:-1] if is_total(names[-1]) or names[-1].lower() == "losses" else names
        extra = [name for name in headings if name not in {*names, tidy_name(column)}]
        is_matrix = len(set(names) & (set(headings) - {tidy_name(column)})) == len(names)
        # Rows 1 to 5 beside columns 1 to 7 are two kinds of node, not a matrix with margins.
        if is_matrix and not any(name.isdigit() for name in extra):
            if extra or len(names) < len(frame):
                margins = ", ".join(map(repr, extra)) or "its last row"
                warnings.warn(f"The matrix is read without {margins}.", stacklevel=4)
            return frame[[column, *map(headings.get, names)]].iloc[: len(names)]
    return frame


def _text_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if pd.api.types.infer_dtype(table[name]) == "string"]


def _stripped(column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(column)
    cells = [cell.strip() or None for cell in distinct]
    return pd.Series(np.array([*cells, None], object)[codes], dtype=object)


def _is_unnamed(labels: pd.Index) -> bool:
    return isinstance(labels, pd.RangeIndex) and labels.equals(pd.RangeIndex(len(labels)))


def _column_order(rows: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """For each row, the position of its column. It is None if most rows have no column."""
    rows_as_in_r = [_as_in_r(name) for name in rows]
    if set(rows) != set(columns) and set(rows_as_in_r) == set(columns):
        rows = np.array(rows_as_in_r, object)
    if len(set(columns)) < len(columns):
        return None
    order = find_names(rows, columns, "the names of the matrix")
    found = set(order[order >= 0])
    if len(found) <= len(rows) / 2:
        return None
    if len(found) < len(rows):
        lonely = next(name for place, name in enumerate(columns) if place not in found)
        raise ValueError(
            f"The matrix has a column {lonely!r}, but no row of that name. Give the rows and the "
            "columns the same names, each once."
        )
    return order


def _as_in_r(name: str) -> str:
    """The column name that R makes of a row's name: "1" becomes "X1", and "Bo Li" "Bo.Li"."""
    dotted = "".join(char if char.isalnum() or char == "_" else "." for char in name)
    return dotted if dotted[:1].isalpha() else f"X{dotted}"
