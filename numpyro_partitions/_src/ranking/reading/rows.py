"""The rows of a table of games, in any layout, as two names and their wins, draws and losses."""

from collections.abc import Sequence
from typing import NamedTuple
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.ranking.reading.counts import counted, counts_in
from numpyro_partitions._src.ranking.reading.layout import Layout
from numpyro_partitions._src.ranking.reading.results import outcomes_of_rows, rows_where
from numpyro_partitions._src.tables.input_table import InputTable
from numpyro_partitions._src.tables.meanings import NO, YES

#: For each way to give a venue, which side is at home: the first (1), the second (-1) or none (0).
_VENUES = (
    dict.fromkeys(["h", "home", "vs", "white", "w", *YES], 1)
    | dict.fromkeys(["a", "away", "@", "black", "b", *NO], -1)
    | dict.fromkeys(["n", "neutral", ""], 0)
)
_STAND_INS = {"bye", "?", "tbd", "tba", "unknown", "n/a"}


class Rows(NamedTuple):
    names: np.ndarray  # [rows, 2]
    results: np.ndarray  # [rows, 3]: the first side's wins, draws and losses; wins may be halves
    home: np.ndarray  # 1 if the first side is at home, -1 if the second is, and 0 if neither


def rows_of_list(table: InputTable, layout: Layout, outcomes: Sequence[object] | None) -> Rows:
    assert layout.sides is not None
    names = np.stack([table.names(side) for side in layout.sides], 1)
    home_side = layout.home_side
    if layout.wins:
        wins, losses = (counts_in(table, column) for column in layout.wins)
        draws = counts_in(table, layout.draw) if layout.draw else np.zeros(len(names))
        results = np.stack([wins, draws, losses], 1)
    else:
        found, speaks_of_home = outcomes_of_rows(table, names, layout, outcomes)
        home_side = 0 if home_side is None and speaks_of_home else home_side
        results = counted(table, names, layout, found)
    results = _without_stand_ins(names, results)
    names = np.where(_are_stand_ins(names), "", names)
    _check_names(names, results.sum(1) > 0, layout)
    return Rows(names, results, _home(table, layout, home_side))


def _are_stand_ins(names: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(names.ravel())
    return np.array([name.lower() in _STAND_INS for name in distinct])[codes].reshape(names.shape)


def _without_stand_ins(names: np.ndarray, results: np.ndarray) -> np.ndarray:
    is_stand_in = _are_stand_ins(names)
    if is_stand_in.any():
        warnings.warn(
            f"Games against {names[is_stand_in][0]!r} are left out. If it is a player, rename it.",
            stacklevel=5,
        )
    return np.where(is_stand_in.any(1, keepdims=True), 0.0, results)


def _check_names(names: np.ndarray, has_games: np.ndarray, layout: Layout) -> None:
    assert layout.sides is not None
    if len(faults := np.argwhere((names == "") & has_games[:, None])):
        row, side = faults[0]
        raise ValueError(
            f"Row {row + 1} has no player in {layout.sides[side]!r}. Correct or remove it."
        )
    if len(alone := np.flatnonzero((names[:, 0] == names[:, 1]) & has_games)):
        row = alone[0]
        raise ValueError(
            f"Row {row + 1} sets {names[row, 0]!r} against themself. Correct or remove it."
        )


def _home(table: InputTable, layout: Layout, home_side: int | None) -> np.ndarray:
    home = np.full(len(table.frame), {0: 1, 1: -1, None: 0}[home_side])
    if layout.venue:
        cells = pd.Series(table.names(layout.venue)).str.casefold()
        # Beside Y, N means no and not neutral.
        venues = cells.map(_VENUES | ({"n": -1} if (cells == "y").any() else {}))
        if layout.names_opponent and venues.notna().all():  # otherwise it names grounds
            home = venues.to_numpy(int, copy=True)
        home[rows_where(table, layout.venue, lambda cell: cell.lower() == "neutral")] = 0
        if venues.notna().all() and not layout.names_opponent:
            home[rows_where(table, layout.venue, lambda cell: cell.lower() == "n")] = 0
    if layout.neutral and home.any():
        home = np.where(table.flags(layout.neutral), 0, home)
    return home
