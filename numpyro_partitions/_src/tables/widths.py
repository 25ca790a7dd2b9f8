"""Rows that have more or fewer cells than the header has names."""

import warnings

from numpyro_partitions._src.tables import limits
from numpyro_partitions._src.tables.numbers import MISSING, is_number
from numpyro_partitions._src.tables.rows import SAMPLE_ROWS, SEPARATORS, Row


def fill_rows(body: list[Row], width: int, header_line: int) -> None:
    """Add the empty cells that rows lack at their ends, or refuse a row that is out of line."""
    limits.CELLS.check(len(body) * width)
    for row in body:
        if len(row.cells) > width and "".join(row.cells[width:]).strip():
            raise _wrong_width(row, width, header_line)
    short = [row for row in body if len(row.cells) < width]
    if not short:
        return
    whole = [row for row in body if len(row.cells) >= width]
    numeric = _columns_of_numbers(whole[:SAMPLE_ROWS], width)
    for row in short:
        if _is_out_of_line(row, numeric):
            raise _wrong_width(row, width, header_line)

    # Some programs leave out the last empty cells. A lone short row may be a damaged one.
    has_empty_ends = any(not row.cells[width - 1].strip() for row in whole)
    if not whole or (len(short) == 1 and not has_empty_ends):
        warnings.warn(
            f"Line {short[0].line} has {len(short[0].cells)} of the {width} cells that line "
            f"{header_line} names. Its last cells are taken as empty. Mend it if it lacks others.",
            stacklevel=6,
        )
    for row in short:
        row.cells.extend([""] * (width - len(row.cells)))


def _columns_of_numbers(rows: list[Row], width: int) -> list[int]:
    def holds_numbers(position: int) -> bool:
        cells = [row.cells[position].strip() for row in rows]
        return any(map(is_number, cells)) and not any(map(_is_text, cells))

    return list(filter(holds_numbers, range(width)))


def _is_text(cell: str) -> bool:
    return bool(cell) and cell.lower() not in MISSING and not is_number(cell)


def _is_out_of_line(row: Row, columns_of_numbers: list[int]) -> bool:
    """Whether a short row has another separator, or has lost a cell before its end."""
    if len(row.cells) == 1 and any(separator in row.cells[0] for separator in SEPARATORS):
        return True
    present = [position for position in columns_of_numbers if position < len(row.cells)]
    return any(_is_text(row.cells[position].strip()) for position in present)


def _wrong_width(row: Row, width: int, header_line: int) -> ValueError:
    return ValueError(
        f"line {row.line} has {len(row.cells)} cells, but line {header_line} names {width} "
        "columns. Mend that line (a cell that holds the separator needs quotes), or set the "
        "`separator` or `header` option."
    )
