"""Rows that have more or fewer cells than the header has names."""

from collections.abc import Iterable
from itertools import islice
import warnings

from numpyro_partitions._src.tables import limits
from numpyro_partitions._src.tables.numbers import MISSING, is_number
from numpyro_partitions._src.tables.rows import SAMPLE_ROWS, SEPARATORS, Row


def check_widths(body: Iterable[Row], width: int, header_line: int) -> None:
    """Refuse a row that is out of line. Rows may lack cells at their ends, or have empty ones more.

    The body is gone through twice.
    """
    whole = (row for row in body if len(row.cells) >= width)
    numeric = _columns_of_numbers(list(islice(whole, SAMPLE_ROWS)), width)
    num_whole = num_short = 0
    first_short = too_long = out_of_line = None
    has_empty_ends = False
    for row in body:
        if len(row.cells) >= width:
            num_whole += 1
            has_empty_ends = has_empty_ends or not row.cells[width - 1].strip()
            if too_long is None and "".join(row.cells[width:]).strip():
                too_long = row
        else:
            num_short += 1
            first_short = first_short or row
            if out_of_line is None and _is_out_of_line(row, numeric):
                out_of_line = row
    limits.CELLS.check((num_whole + num_short) * width)
    if wrong := too_long or out_of_line:
        raise _wrong_width(wrong, width, header_line)

    # Some programs leave out the last empty cells. A lone short row may be a damaged one.
    if first_short and (not num_whole or (num_short == 1 and not has_empty_ends)):
        warnings.warn(
            f"Line {first_short.line} has {len(first_short.cells)} of the {width} cells that line "
            f"{header_line} names. Its last cells are taken as empty. Mend it if it lacks others.",
            stacklevel=7,
        )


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
