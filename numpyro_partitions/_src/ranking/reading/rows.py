"""The rows of a table of games, in any layout, as two names and their wins, draws and losses."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.ranking.reading.layout import Layout
from numpyro_partitions._src.ranking.reading.outcomes import (
    DRAW_WORDS,
    Outcome,
    outcomes_of_scores,
    read_outcomes,
    result_key,
)
from numpyro_partitions._src.tables.input_table import InputTable, Matrix
from numpyro_partitions._src.tables.meanings import NO, YES, column_named, plain_name
from numpyro_partitions._src.tables.numbers import MISSING

#: For each way to give a venue, which side is at home: the first (1), the second (-1) or none (0).
_VENUES = (
    dict.fromkeys(["h", "home", "vs", *YES], 1)
    | dict.fromkeys(["a", "away", "@", *NO], -1)
    | dict.fromkeys(["n", "neutral", ""], 0)
)


class Rows(NamedTuple):
    names: np.ndarray  # [rows, 2]
    results: np.ndarray  # [rows, 3]: the first side's wins, draws and losses; wins may be halves
    home: np.ndarray  # 1 if the first side is at home, -1 if the second is, and 0 if neither


def rows_of_matrix(matrix: Matrix) -> Rows:
    """Each cell holds the wins of its row over its column. An empty one holds none."""
    size = len(matrix.values)
    names = np.array(matrix.names or [str(number) for number in range(1, size + 1)], object)
    wins = np.where(np.eye(size, dtype=bool), 0.0, np.nan_to_num(matrix.values))
    for row, column in np.argwhere(_is_no_count(wins))[:1]:
        raise ValueError(
            f"The matrix gives {names[row]!r} {wins[row, column]:g} wins over {names[column]!r}, "
            "but wins are whole numbers or halves, and not negative. Give counts, not shares."
        )
    winners, losers = np.nonzero(wins)
    results = np.outer(wins[winners, losers], [1, 0, 0])
    return Rows(names[np.stack([winners, losers], 1)], results, np.zeros(len(results), int))


def rows_of_list(table: InputTable, layout: Layout, outcomes: Sequence[object] | None) -> Rows:
    assert layout.sides is not None
    names = np.stack([table.names(side) for side in layout.sides], 1)
    home_side = layout.home_side
    if layout.wins:
        wins, losses = (_counts(table, column) for column in layout.wins)
        draws = _counts(table, layout.draw) if layout.draw else np.zeros(len(names))
        results = np.stack([wins, draws, losses], 1)
    else:
        found, speaks_of_home = _outcomes(table, names, layout, outcomes)
        home_side = 0 if home_side is None and speaks_of_home else home_side
        results = _counted(table, names, layout, found)
    _check_names(names, results.sum(1) > 0, layout)
    return Rows(names, results, _home(table, layout, home_side))


def _outcomes(
    table: InputTable, names: np.ndarray, layout: Layout, given: Sequence[object] | None
) -> tuple[np.ndarray, bool]:
    speaks_of_home = False
    if layout.scores:
        found = _compare_scores(table, layout)
        _warn_if_results_differ(table, names, layout, found)
    elif layout.result and not layout.names_winner:
        found, speaks_of_home = read_outcomes(table.names(layout.result), names, layout, given)
    else:
        found = np.full(len(names), Outcome.WIN)
        # Beside a winner and a loser, a column of results can only tell of a draw.
        if column := layout.result or column_named(table.frame, ["result", "outcome"]):
            cells = pd.Series(table.names(column))
            draw_words = [cell for cell in cells.unique() if result_key(cell) in DRAW_WORDS]
            found[cells.isin(draw_words)] = Outcome.DRAW
    if layout.draw and not _counts_draws(layout):
        found[table.flags(layout.draw)] = Outcome.DRAW
    unplayed = np.flatnonzero((found == Outcome.UNPLAYED) & (names != "").any(1))
    if unplayed.size:
        warnings.warn(
            f"Rows with no result are left out: {unplayed.size:,}, of which the first is row "
            f"{unplayed[0] + 1}. If they are draws, write 'draw' or the score there.",
            stacklevel=5,
        )
    return found, speaks_of_home


def _counts_draws(layout: Layout) -> bool:
    """Whether the column of draws holds their number, beside that of wins, and not yes or no."""
    return bool(layout.count) and plain_name(layout.draw) in ("draws", "ties")


def _compare_scores(table: InputTable, layout: Layout) -> np.ndarray:
    assert layout.scores is not None
    scores = table.numbers(layout.scores, allow_missing=True)
    for row in np.flatnonzero(np.isnan(scores).sum(1) == 1)[:1]:
        raise ValueError(
            f"Row {row + 1} has only one of the scores {layout.scores}. Add the other."
        )
    return outcomes_of_scores(scores[:, 0], scores[:, 1])


def _warn_if_results_differ(
    table: InputTable, names: np.ndarray, layout: Layout, by_scores: np.ndarray
) -> None:
    if layout.result is None:
        return
    try:
        stated, _ = read_outcomes(table.names(layout.result), names, layout, None)
    except ValueError:  # the column means something else
        return
    for row in np.flatnonzero((stated != by_scores) & (stated != Outcome.UNPLAYED))[:1]:
        warnings.warn(
            f"In row {row + 1}, {layout.result!r} disagrees with the scores {layout.scores}. The "
            "scores are used. To use that column, name it with the option `result`.",
            stacklevel=6,
        )


def _counted(table: InputTable, names: np.ndarray, layout: Layout, found: np.ndarray) -> np.ndarray:
    games = np.ones(len(names))
    if layout.count:
        table = _without_diagonal(table, names, layout.count)
        games = _counts(table, layout.count)
    results = games[:, None] * (found[:, None] == np.arange(3))
    if layout.draw and _counts_draws(layout):
        results[:, Outcome.DRAW] += _counts(table, layout.draw)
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


def _is_no_count(numbers: np.ndarray) -> np.ndarray:
    return (numbers < 0) | (2 * numbers % 1 != 0)


def _counts(table: InputTable, column: str) -> np.ndarray:
    if pd.api.types.is_bool_dtype(table.frame[column]) or _holds_truth_values(table, column):
        return table.flags(column).astype(float)
    games = table.numbers([column])[:, 0]
    for row in np.flatnonzero(_is_no_count(games))[:1]:
        raise ValueError(
            f"Row {row + 1} has {games[row]:g} in {column!r}, but a count of games is a whole "
            "number or a half, and not negative. Correct or remove it."
        )
    return games


def _holds_truth_values(table: InputTable, column: str) -> bool:
    return {name.lower() for name in set(table.names(column))} <= {"true", "false"}


def _check_names(names: np.ndarray, has_games: np.ndarray, layout: Layout) -> None:
    assert layout.sides is not None
    for row, side in np.argwhere((names == "") & has_games[:, None])[:1]:
        raise ValueError(
            f"Row {row + 1} has no player in {layout.sides[side]!r}. Correct or remove it."
        )
    for row in np.flatnonzero((names[:, 0] == names[:, 1]) & has_games)[:1]:
        raise ValueError(
            f"Row {row + 1} sets {names[row, 0]!r} against themself. Correct or remove it."
        )


def _home(table: InputTable, layout: Layout, home_side: int | None) -> np.ndarray:
    home = np.full(len(table.frame), {0: 1, 1: -1, None: 0}[home_side])
    if layout.venue:
        venues = pd.Series(table.names(layout.venue)).str.casefold().map(_VENUES)
        if venues.notna().all():  # otherwise it names grounds
            home = venues.to_numpy(int)
    if layout.neutral and home.any():
        home = np.where(table.flags(layout.neutral), 0, home)
    return home
