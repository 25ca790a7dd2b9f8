"""Getting a pandas frame: from a file as people save it, or from another kind of table.

After `unpacking.py`, a text file passes through `decoding.py` and `rows.py`, and a workbook through
`workbook.py`. Both give rows of text, which `header.py` turns into named columns and `numbers.py`
into numbers. The steps hand on streams (see `parts.py`), so a text file is never held whole.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, Union, cast

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.types import ArrayInput, FilePath
from numpyro_partitions._src.tables.columns import require_columns
from numpyro_partitions._src.tables.decoding import find_encoding, passages
from numpyro_partitions._src.tables.header import LacksHeader, tabulate
from numpyro_partitions._src.tables.numbers import parse_numbers
from numpyro_partitions._src.tables.parquet import parquet_frame
from numpyro_partitions._src.tables.parts import Stream, column_as_text
from numpyro_partitions._src.tables.rows import Row, long_cells, measure_text, text_rows
from numpyro_partitions._src.tables.unpacking import measured_content
from numpyro_partitions._src.tables.workbook import workbook_rows

if TYPE_CHECKING:
    import polars as pl

#: What a user may pass for a table.
TableInput: TypeAlias = Union[
    FilePath, pd.DataFrame, "pl.DataFrame", "pl.LazyFrame", Mapping[str, ArrayInput]
]

# The first bytes of each kind of file.
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"
_ZIP = b"PK\x03\x04"  # an .xlsx workbook is one
#: Stands for the separator of a file whose columns have types of their own.
_TYPED = ""


def read_table(
    path: FilePath,
    *,
    text: bool | Sequence[str] = False,
    header: int | bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    allow_empty: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel (.xlsx) or Parquet file, or say why it is ambiguous.

    A column becomes numbers only if every cell is a number or missing, so ``007`` and the name
    ``NA`` stay text. Empty cells are missing. Title rows and empty rows are skipped.

    :param text: True keeps every column as text, spaces included, so that rows can be written back
        with the same cells. A list of names keeps those columns as text.
    :param header: the line of the column names, counted from 1, or False if there is none. By
        default it is the first row that is not a title or a comment.
    :param encoding: such as ``"cp1250"``. A byte-order mark takes precedence.
    :param separator: one character. By default a comma, semicolon, tab or bar is detected.
    :param decimal: ``"."`` or ``","``.
    :param sheet: the name of a workbook's sheet, or its position from 0.
    :param allow_empty: accept a file that has column names and no rows.

    >>> import tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = Path(folder.name) / "people.csv"
    >>> _ = path.write_text("Survey\\n\\nname;zip;height\\nNA;01234;1,75\\n")
    >>> read_table(path).to_dict("records")
    [{'name': 'NA', 'zip': '01234', 'height': 1.75}]
    >>> folder.cleanup()
    """
    path = Path(path)
    table, separator = read_text_table(
        path,
        header=header,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        sheet=sheet,
        allow_empty=allow_empty,
    )
    with _naming_the_file(path):
        kept = _kept_as_text(table, text)
        columns = dict(table.items())
        if separator == _TYPED:
            return pd.DataFrame(columns | {name: column_as_text(table[name]) for name in kept})
        if text is True:
            return table
        stripped = {name: _each_cell(table[name], str.strip) for name in table if name not in kept}
        return pd.DataFrame(columns | stripped | parse_numbers(stripped, decimal, separator))


def read_text_table(
    path: Path,
    *,
    header: int | bool | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    allow_empty: bool = False,
    allow_grid: bool = False,
    lacks_header: LacksHeader | None = None,
) -> tuple[pd.DataFrame, str | None]:
    """A file's cells, as text unless it is Parquet, and its separator, None for a workbook."""
    path = path.expanduser()
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    with _naming_the_file(path):
        content = measured_content(path, partial(_measure, separator=separator))
        start = next(iter(content), b"")
        if start.startswith(_OLD_OFFICE):
            raise ValueError("it is an .xls or password-protected workbook. Save it as .xlsx.")
        if _is_parquet(start):
            with content.seekable() as file:
                return frame_view(parquet_frame(file), allow_empty=allow_empty), _TYPED
        rows: Iterable[Row]
        if start.startswith(_ZIP):
            rows, separator = workbook_rows(content.whole(), sheet, decimal or "."), None
        else:
            text = Stream(partial(passages, content, find_encoding(content, encoding)))
            rows, separator = text_rows(text, separator, path.suffix.lower())
        # `write_table` puts an apostrophe before a formula in a text file.
        is_escaped = separator is not None
        with long_cells():
            table = tabulate(
                rows, header, allow_empty, allow_grid, lacks_header, is_escaped=is_escaped
            )
    return table, separator


@contextmanager
def _naming_the_file(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read {path.name}: {error}") from None


def _is_parquet(start: bytes) -> bool:
    return start.startswith(_PARQUET) and b"\0" in start  # text may start with those letters too


def _measure(pieces: Iterable[bytes], separator: str | None) -> None:
    """Check the limits on text. Those on other formats are checked as they are opened."""
    pieces = iter(pieces)
    start = next(pieces, b"")
    if not (_is_parquet(start) or start.startswith((_ZIP, _OLD_OFFICE))):
        measure_text(chain([start], pieces), separator)


def _kept_as_text(table: pd.DataFrame, text: bool | Sequence[str]) -> list[str]:
    if isinstance(text, bool):
        return list(table) if text else []
    return require_columns(table, text)


def _each_cell(column: pd.Series, change: Callable[[str], str]) -> pd.Series:
    """The changed column, with None for empty cells. Each distinct cell is handled once."""
    codes, distinct = pd.factorize(column)
    cells = [change(cell) or None for cell in distinct.tolist()]
    return pd.Series(np.array([*cells, None], object)[codes])


def as_frame(table: TableInput, *, allow_empty: bool = False, **options: Any) -> pd.DataFrame:
    """A pandas or Polars frame, a dict of columns or a path, as a new pandas frame.

    `options` go to :func:`read_table` if `table` is a path.
    """
    if isinstance(table, str | os.PathLike):
        return read_table(table, allow_empty=allow_empty, **options)
    return frame_view(table, allow_empty=allow_empty).copy()


def frame_view(table: TableInput, *, allow_empty: bool = False) -> pd.DataFrame:
    """As `as_frame`, but it may share its cells with `table`. Replace columns; change no cell."""
    if isinstance(table, str | os.PathLike):
        return read_table(table, allow_empty=allow_empty)
    # Polars is optional, so its frames are recognised without importing it.
    if type(table).__module__.startswith("polars") and hasattr(table, "collect_schema"):
        table = _polars_columns(cast("pl.DataFrame | pl.LazyFrame", table))
    if isinstance(table, Mapping):
        table = pd.DataFrame(dict(table))
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"A table is a pandas or Polars DataFrame or a path, not {type(table).__name__}."
        )
    frame = pd.DataFrame(table).copy(deep=False)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"The table has two columns named {twice!r}. Rename one.")
    if frame.empty and not allow_empty:
        raise ValueError(f"The table is empty: {len(frame)} rows and {frame.shape[1]} columns.")
    return frame


def _polars_columns(table: "pl.DataFrame | pl.LazyFrame") -> dict[str, ArrayInput]:
    """A Polars frame's columns, by way of lists, since its `to_pandas` needs PyArrow."""
    columns: dict[str, ArrayInput] = {}
    for column in table.lazy().collect():
        if column.dtype.is_integer() and column.null_count():
            columns[column.name] = pd.array(
                column.to_list(), "Int64"
            )  # or pandas would make floats
        else:
            columns[column.name] = column.to_list()
    return columns
