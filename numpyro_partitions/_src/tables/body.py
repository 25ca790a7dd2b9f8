"""The rows below the header as columns of text, which are built a part at a time."""

from collections.abc import Iterable

import pandas as pd

from numpyro_partitions._src.tables import limits
from numpyro_partitions._src.tables.parts import join_parts, rows_per_part, text_part
from numpyro_partitions._src.tables.rows import Row
from numpyro_partitions._src.tables.widths import check_widths


def read_body(
    body: Iterable[Row], width: int, header_line: int, is_escaped: bool
) -> tuple[list[pd.Series], Row | None]:
    """The `width` columns, and the last row if there is one.

    :param is_escaped: see `text_part`.
    """
    columns: list[list[pd.Series]] = [[] for _ in range(width)]
    # One flat list, since a list for each row would keep the garbage collector busy.
    pending: list[str] = []

    def finish_part() -> None:
        for position, parts in enumerate(columns):
            parts.append(text_part(pending[position::width], is_escaped))
        pending.clear()

    part_size = rows_per_part(width) * width
    are_widths_checked = False
    row = None
    for row in body:
        cells = row.cells
        if len(cells) != width:
            if not are_widths_checked:  # that takes a pass over all rows, which most files can skip
                check_widths(body, width, header_line)
                are_widths_checked = True
            cells = cells[:width] + [""] * (width - len(cells))
        pending += cells
        if len(pending) >= part_size:
            finish_part()
    finish_part()
    limits.CELLS.check(sum(map(len, columns[0])) * width)

    joined = []
    for parts in columns:
        joined.append(join_parts(parts))
        parts.clear()  # so that only one column is held twice
    return joined, row
