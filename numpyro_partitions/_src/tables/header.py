"""From rows of text to named columns: finding the header, and checking the rows against it.

The *header* is the row of column names, and the *body* is the rows below it. An error's "it" is the
file, since `read_table` puts "Cannot read <file>:" in front of each message.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import dropwhile, islice, pairwise
import re
import sys
from typing import TypeAlias
import unicodedata
import warnings

import pandas as pd

from numpyro_partitions._src.tables.body import read_body
from numpyro_partitions._src.tables.formulas import unescape
from numpyro_partitions._src.tables.numbers import MISSING, is_number
from numpyro_partitions._src.tables.parts import Stream, join_parts, text_part
from numpyro_partitions._src.tables.rows import SAMPLE_ROWS, Row

_HEADER_CURE = (
    "Give the line of the column names with the `header` option. If no line has them, add "
    "one, or in Python pass `header=False`."
)
_TOTAL = re.compile(r"(grand )?totals?:?|sum|mean|average|summe|gesamt|totale", re.IGNORECASE)
_UNIT = re.compile(r"\(.*\)|\[.*\]|-")

#: From a table's rows, whether the first holds data in place of column names.
LacksHeader: TypeAlias = Callable[[list[Row]], bool]


def tabulate(
    rows: Iterable[Row],
    header: int | bool | None,
    allow_empty: bool,
    allow_grid: bool = False,
    lacks_header: LacksHeader | None = None,
    *,
    is_escaped: bool = False,
) -> pd.DataFrame:
    """Rows that are not empty as a frame of text, in which empty cells are missing.

    :param rows: a list or a `Stream`. Its start is gone through several times.
    :param header: the header's line, counted from 1; None to find it; or False if there is none.
    :param allow_empty: accept a header with no body.
    :param allow_grid: accept a square grid of numbers, whose columns are then numbered if it has no
        header. Titles are then skipped even if `header` is False.
    :param lacks_header: for a reader that knows what its rows look like. It is asked if `header` is
        None.
    :param is_escaped: whether a formula has the apostrophe that `write_table` puts before it.
    """
    if header is not None and not isinstance(header, bool):
        rows = _from_line(rows, header)
    sample = list(islice(rows, SAMPLE_ROWS))
    if not sample:
        raise ValueError(f"it ends before line {header}." if header else "it is empty.")
    first = sample[0]
    if header is None or (header is False and allow_grid):
        first = sample[_find_header(sample)]
        rows = _from_line(rows, first.line)
    held: list[Row] = []
    if allow_grid or lacks_header:  # these layouts show only in all the rows together
        rows = held = [Row(line, list(map(sys.intern, cells))) for line, cells in rows]
    if allow_grid and not header and _is_square_grid(held):
        return _grid(held, is_escaped)
    if header is None and lacks_header and lacks_header(held):
        header = False

    if header is False:
        body = rows
        names = [str(position) for position in range(max(len(row.cells) for row in rows))]
    else:
        body = _from_line(rows, first.line + 1)
        names = _names(first, body)
        names_a_grid = allow_grid and len(held) - 1 == len(names)
        if header is None and all(map(is_number, names)) and not names_a_grid:
            raise ValueError(f"line {first.line} holds numbers, not column names. {_HEADER_CURE}")
    top = next(iter(body), None)
    if top is None and not allow_empty:
        raise ValueError("it has column names but no rows.")

    # Separators at the end of the header make no columns.
    width = max((number for number, name in enumerate(names, 1) if name), default=1)
    if allow_grid and not names[0] and len(held) == width > 1:
        held[-1].cells.append("")  # in case it lacks an empty cell on the diagonal
    if header is not False and width > 1 and not all(map(is_number, first.cells)):
        body = Stream(partial(_refusing_repeats, first, body))
    columns, last = read_body(body, width, first.line, is_escaped)
    names = _told_apart(names) if allow_grid else names
    named = _named_columns(columns, names[:width], first.line)
    # A matrix drops its totals itself.
    if top and last and not (allow_grid and top.cells[0].strip() in names[1:]):
        _warn_of_stray_rows(top, last)
    return pd.DataFrame(named, copy=False)


def _from_line(rows: Iterable[Row], line: int) -> Stream[Row]:
    def start() -> Iterable[Row]:
        return dropwhile(lambda row: row.line < line, rows)

    return Stream(start)


def _grid(rows: list[Row], is_escaped: bool) -> pd.DataFrame:
    rows[-1].cells.append("")  # in case it lacks an empty cell on the diagonal
    columns = ([row.cells[position] for row in rows] for position in range(len(rows)))
    return pd.concat([join_parts([text_part(cells, is_escaped)]) for cells in columns], axis=1)


def _names(header: Row, body: Iterable[Row]) -> list[str]:
    names = [unicodedata.normalize("NFC", unescape(cell.strip())) for cell in header.cells]
    # R writes no cell above the names of the rows, which are numbers or, in a matrix, the columns'.
    num_rows = 0
    are_counted, has_last_cells = True, False
    row_names = []
    for num_rows, (_, cells) in enumerate(body, 1):
        if len(cells) != len(names) + 1:
            return names
        are_counted = are_counted and cells[0].strip() == str(num_rows)
        has_last_cells = has_last_cells or bool(cells[-1])  # or the rows only end in a separator
        if num_rows <= len(names):
            row_names.append(cells[0].strip())
    are_numbers = num_rows > 2 and are_counted and has_last_cells
    are_names = num_rows == len(names) and sorted(row_names) == sorted(names)
    return ["", *names] if are_numbers or are_names else names


def _told_apart(names: list[str]) -> list[str]:
    """A repeated name gets its position, so that the column can be named but is never guessed."""
    counts = Counter(filter(None, names))
    return [
        f"{name} (column {place})" if counts[name] > 1 else name
        for place, name in enumerate(names, 1)
    ]


def _is_square_grid(rows: list[Row]) -> bool:
    """Whether there are as many rows as columns, and only numbers or gaps off the diagonal."""
    size = len(rows)
    if size < 2 or any(len(row.cells) < size for row in rows[:-1]):
        return False
    if len(rows[-1].cells) < size - 1 or any(any(row.cells[size:]) for row in rows):
        return False
    first_row = [cell.strip() for cell in rows[0].cells[:size]]
    first_column = [row.cells[0].strip() for row in rows]
    # Nodes that are named by numbers head both the rows and the columns, beside an empty corner.
    names = set(first_row[1:])
    are_alike = len(names) == size - 1 and names == set(first_column[1:])
    # In a small symmetric grid with an empty diagonal, they are alike by chance.
    is_telling = size > 3 or is_number("".join(rows[1].cells[1:2]).strip())
    if are_alike and is_telling and not is_number(first_row[0]):
        return False
    edges = first_row[1:] + first_column[1:]
    return all(not cell or is_number(cell) or cell.lower() in MISSING for cell in edges)


def is_total(cell: str) -> bool:
    return _TOTAL.fullmatch(cell) is not None


def _filled_cells(row: Row) -> list[str]:
    return [cell.strip() for cell in row.cells if cell.strip()]


def _find_header(sample: list[Row]) -> int:
    """The position of the first row that is not a title or a comment.

    A title is a lone cell in a wider table, or a short row with an empty line after it. There are
    no empty rows, so an empty line shows as a gap in the line numbers.
    """
    most_filled = max(len(_filled_cells(row)) for row in sample)
    [(usual_length, _)] = Counter(len(row.cells) for row in sample).most_common(1)
    for position, (row, following) in enumerate(pairwise(sample)):
        num_filled = len(_filled_cells(row))
        first_cell = row.cells[0]
        # A one-column frame saved with its index has a header whose first cell is empty.
        may_follow_index = most_filled == 2 and not first_cell.strip()
        is_lone_cell = num_filled == 1 and most_filled > 1 and not may_follow_index

        is_short = num_filled <= most_filled / 2 or len(row.cells) < usual_length - 1
        is_set_apart = is_short and following.line > row.line + 1
        longest_below = max(len(below.cells) for below in sample[position + 1 :])
        fits_table = len(row.cells) in (usual_length, longest_below)
        is_comment = first_cell.startswith("#") and not fits_table
        if not (is_lone_cell or is_set_apart or is_comment):
            return position
    return len(sample) - 1


def _refusing_repeats(header: Row, body: Iterable[Row]) -> Iterator[Row]:
    for row in body:
        if row.cells == header.cells:
            raise ValueError(f"line {row.line} repeats the column names. Delete it.")
        yield row


def _named_columns(unnamed: list[pd.Series], names: list[str], line: int) -> dict[str, pd.Series]:
    """The cells under each name. A column with no name and no values is dropped.

    `line` is the header's line, for error messages.
    """
    columns: dict[str, pd.Series] = {}
    for position, (name, values) in enumerate(zip(names, unnamed, strict=True)):
        if not name and not any(map(str.strip, values.dropna())):
            continue
        if not name and columns:  # only the first may lack one, as the index of a saved frame does
            raise ValueError(f"column {position + 1} has no name on line {line}. {_HEADER_CURE}")
        if name in columns:
            raise ValueError(f"line {line} names two columns {name!r}. Rename one. {_HEADER_CURE}")
        columns[name] = values
    return columns


def _warn_of_stray_rows(first: Row, last: Row) -> None:
    """Warn of a last row of totals or a first row of units. It may be data, so it is kept."""
    if is_total(_filled_cells(last)[0]):
        line, kind = last.line, "totals"
    elif all(map(_UNIT.fullmatch, _filled_cells(first))):
        line, kind = first.line, "units"
    else:
        return
    message = (
        f"Line {line} looks like a row of {kind}, but is read as data. Delete it if it is one."
    )
    warnings.warn(message, stacklevel=5)  # at the caller of `read_table`
