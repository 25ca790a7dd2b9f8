"""A matrix of wins as rows of games."""

from dataclasses import replace
import re

import numpy as np
import pandas as pd

from numpyro_partitions._src.ranking.reading.counts import is_no_count
from numpyro_partitions._src.ranking.reading.rows import Rows
from numpyro_partitions._src.tables.categories import tidy_name
from numpyro_partitions._src.tables.input_table import InputTable, Matrix

_ROLE = re.compile("winner|loser", re.IGNORECASE)


def matrix_of_wins(table: InputTable) -> Matrix | None:
    """Each row's wins over each column, or None if the table is no matrix."""
    frame = table.frame
    is_indexed = bool(_ROLE.search(str(frame.index.name)))
    role = _ROLE.search(str(frame.index.name if is_indexed else frame.columns[0]))
    if role is None:
        return table.square_matrix()

    # The corner says what the rows are. A cross table has no row for one who never won.
    cells = frame if is_indexed else frame.set_index(frame.columns[0])
    cells = cells.rename(index=tidy_name, columns=tidy_name)
    if not (cells.index.is_unique and cells.index.isin(cells.columns).any()):
        return None
    everyone = cells.index.append(cells.columns).unique()
    square = cells.astype(object).reindex(index=everyone, columns=everyone)
    matrix = replace(table, frame=square.set_axis(pd.Index(everyone, name=None))).square_matrix()
    has_losers_in_rows = role[0].lower() == "loser"
    return matrix._replace(values=matrix.values.T) if matrix and has_losers_in_rows else matrix


def rows_of_matrix(matrix: Matrix) -> Rows:
    """An empty cell holds no wins."""
    size = len(matrix.values)
    names = np.array(matrix.names or [str(number) for number in range(1, size + 1)], object)
    wins = np.where(np.eye(size, dtype=bool), 0.0, np.nan_to_num(matrix.values))
    if len(faults := np.argwhere(is_no_count(wins))):
        row, column = faults[0]
        raise ValueError(
            f"The matrix gives {names[row]!r} {wins[row, column]:g} wins over {names[column]!r}, "
            "but wins are whole numbers or halves, and not negative. Give counts, not shares."
        )
    winners, losers = np.nonzero(wins)
    results = np.outer(wins[winners, losers], [1, 0, 0])
    return Rows(names[np.stack([winners, losers], 1)], results, np.zeros(len(results), int))
