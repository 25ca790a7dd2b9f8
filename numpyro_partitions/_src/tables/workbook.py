"""A sheet of an .xlsx workbook as numbered rows of text cells."""

import datetime
import io
from itertools import islice
import re
from typing import TYPE_CHECKING
import warnings
import zipfile
import zlib

from numpyro_partitions._src.base.checks import import_extra
from numpyro_partitions._src.tables import limits
from numpyro_partitions._src.tables.rows import Row
from numpyro_partitions._src.tables.unpacking import pieces_of, unbroken_runs

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet

#: A spreadsheet keeps 15 digits, so a number this large is not turned into an integer's text.
_LEAST_INEXACT = 1e15
#: A long identifier after rounding: about 15 digits, and the size of a 64-bit integer.
_ROUNDED_INTEGER = re.compile(r"\d[.,]\d{12,}e\+1[5-9]|\d{16}[.,]0")
_CELL_TAGS = (b"<c ", b"<c>", b"<c/")
_MOST_BYTES_PER_CHARACTER = 10  # as in "&#x1F600;"
_ROWS_TO_LOOK_AT = 1000  # to tell whether a sheet holds a table
#: What the libraries raise on a damaged archive. XML parsers raise a kind of `SyntaxError`.
_DAMAGE = (
    EOFError,
    IndexError,
    KeyError,
    NotImplementedError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    zipfile.BadZipFile,
    zlib.error,
)


def workbook_rows(data: bytes, sheet: str | int | None, decimal: str) -> list[Row]:
    """The rows of one sheet of an .xlsx workbook that are not empty, all of one length."""
    try:
        _measure(data)
        book = _load(data, formulas=False)
        name = _sheet_name(book, sheet)
        filled, has_gaps = _filled_cells(book[name], decimal)
        if has_gaps:
            _check_calculated(_load(data, formulas=True)[name], book[name])
    except _DAMAGE as error:
        raise ValueError(f"it is not a sound .xlsx workbook ({error}).") from None
    width = max((max(cells) + 1 for cells in filled.values()), default=0)
    return [Row(line, [cells.get(i, "") for i in range(width)]) for line, cells in filled.items()]


def _measure(data: bytes) -> None:
    """Check the limits on the XML files inside, before the workbook's text is loaded whole."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.BYTES.check(sum(member.file_size for member in archive.infolist()))
        num_cells = 0
        for name in filter(lambda name: name.endswith(".xml"), archive.namelist()):
            with archive.open(name) as member:
                for piece, unbroken in unbroken_runs(pieces_of(member), b"<"):
                    num_cells += sum(map(piece.count, _CELL_TAGS))
                    limits.CELLS.check(num_cells)
                    limits.CELL_LENGTH.check(unbroken // _MOST_BYTES_PER_CHARACTER, "a cell")


def _load(data: bytes, formulas: bool) -> "Workbook":
    """The workbook with its formulas, or else with their stored results."""
    openpyxl = import_extra("openpyxl", "tables")
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some writers record them wrongly
    return book


def _filled_cells(sheet: "Worksheet", decimal: str) -> tuple[dict[int, dict[int, str]], bool]:
    """The text by line and position, and whether any cell has none.

    Empty cells are not kept, since one value far to the right makes thousands of them in each row.
    """
    filled: dict[int, dict[int, str]] = {}
    num_cells = num_filled = width = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells = {i: _cell_text(x, decimal) for i, x in enumerate(row) if x.value is not None}
        if any(map(str.strip, cells.values())):
            filled[line] = cells
            width = max(width, max(cells) + 1)
            limits.CELL_LENGTH.check(max(map(len, cells.values())), f"a cell in row {line}")
        num_cells += max(len(row), 1)
        num_filled += len(cells)
        limits.CELLS.check(max(num_cells, len(filled) * width))
    _warn_if_rounded(filled)
    return filled, num_filled < num_cells


def _warn_if_rounded(filled: dict[int, dict[int, str]]) -> None:
    for line, cells in filled.items():
        if rounded := next(filter(_ROUNDED_INTEGER.fullmatch, cells.values()), None):
            warnings.warn(
                f"Row {line} holds the number {rounded}, of which a spreadsheet keeps only 15 "
                "digits. If it is an identifier, enter it again in a column formatted as text.",
                stacklevel=6,
            )
            return


def _sheet_name(book: "Workbook", wanted: str | int | None) -> str:
    names = [sheet.title for sheet in book.worksheets]
    if wanted is None:
        candidates = _sheets_with_tables(book)
        if len(candidates) > 1:
            raise ValueError(f"it has the sheets {candidates}. Choose one with the `sheet` option.")
        return candidates[0] if candidates else names[0]
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return names[wanted]
    if wanted not in names:
        raise ValueError(f"it has no sheet {wanted!r}, only {names}.")
    return str(wanted)


def _sheets_with_tables(book: "Workbook") -> list[str]:
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    used = [sheet for sheet in visible if _has_row_with(sheet, num_values=1)]
    # Beside a table, a sheet with only one cell to a row holds notes.
    wide = [sheet for sheet in used if _has_row_with(sheet, num_values=2)]
    return [sheet.title for sheet in wide or used]


def _has_row_with(sheet: "Worksheet", num_values: int) -> bool:
    rows = islice(sheet.values, _ROWS_TO_LOOK_AT)
    return any(len(row) - row.count(None) >= num_values for row in rows)


def _check_calculated(formulas: "Worksheet", results: "Worksheet") -> None:
    """Refuse a formula with no stored result, which would pass for an empty cell."""
    for formula_row, result_row in zip(formulas, results, strict=True):
        for cell, result in zip(formula_row, result_row, strict=True):
            is_formula = cell.data_type == "f"
            # A result of empty text has no value either, but it has the type of text.
            has_no_result = result.value is None and result.data_type == "n"
            if is_formula and has_no_result:
                raise ValueError(
                    f"cell {cell.coordinate} holds a formula that was never calculated. "
                    "Open the workbook in a spreadsheet and save it."
                )


def _cell_text(cell: "ReadOnlyCell", decimal: str) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if value % 1 != 0 or abs(value) >= _LEAST_INEXACT:
            return repr(value).replace(".", decimal)
        # A format such as 00000 is how a workbook shows a postcode's leading zeros.
        is_padded = re.fullmatch("0+", cell.number_format or "")
        num_digits = len(cell.number_format) if is_padded else 0
        return str(int(value)).zfill(num_digits)
    return "" if value is None else str(value)
