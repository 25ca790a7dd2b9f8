"""How many games each row of a table stands for."""

from dataclasses import replace

import numpy as np
import pandas as pd

from numpyro_partitions._src.ranking.reading.layout import Layout
from numpyro_partitions._src.ranking.reading.outcomes import (
    Outcome,
)
from numpyro_partitions._src.tables.input_table import InputTable
from numpyro_partitions._src.tables.meanings import plain_name
from numpyro_partitions._src.tables.numbers import MISSING


def counts_draws(layout: Layout) -> bool:
    """Whether the column of draws holds their number, beside that of wins, and not yes or no."""
    return bool(layout.count) and plain_name(layout.draw) in ("draws", "ties")


def counted(table: InputTable, names: np.ndarray, layout: Layout, found: np.ndarray) -> np.ndarray:
    games = np.ones(len(names))
    if layout.count:
        table = _without_diagonal(table, names, layout.count)
        games = counts_in(table, layout.count)
    results = games[:, None] * (found[:, None] == np.arange(3))
    if layout.draw and counts_draws(layout):
        results[:, Outcome.DRAW] += counts_in(table, layout.draw)
    return results


def _without_diagonal(table: InputTable, names: np.ndarray, count: str) -> InputTable:
    """A matrix in long form sets each player against themself, in rows that hold no games."""
    is_diagonal = names[:, 0] == names[:, 1]
    if not is_diagonal.any():
        return table
    is_empty = pd.Series(table.names(count)).str.lower().isin(["", *MISSING]).to_numpy()
    is_whole_matrix = set(names[is_diagonal, 0]) == set(names.ravel())
    has_no_games = is_diagonal | is_empty if is_whole_matrix else is_diagonal & is_empty
    cells = table.frame[count].astype(object)
    zero = "0" if pd.api.types.infer_dtype(cells) == "string" else 0
    frame = table.frame.copy(deep=False)
    frame[count] = cells.mask(has_no_games, zero)
    return replace(table, frame=frame)


def is_no_count(numbers: np.ndarray) -> np.ndarray:
    return (numbers < 0) | (2 * numbers % 1 != 0)


def counts_in(table: InputTable, column: str) -> np.ndarray:
    if pd.api.types.is_bool_dtype(table.frame[column]) or _holds_truth_values(table, column):
        return table.flags(column).astype(float)
    games = table.numbers([column])[:, 0]
    if len(faults := np.flatnonzero(is_no_count(games))):
        row = faults[0]
        raise ValueError(
            f"Row {row + 1} has {games[row]:g} in {column!r}, but a count of games is a whole "
            "number or a half, and not negative. Correct or remove it."
        )
    return games


def _holds_truth_values(table: InputTable, column: str) -> bool:
    return {name.lower() for name in set(table.names(column))} <= {"true", "false"}
