"""The rows of a table of games, in any layout, as two names and their wins, draws and losses."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.ranking.reading.layout import Layout
from numpyro_partitions._src.ranking.reading.outcomes import (
    DRAW_WORDS,
    NOT_PLAYED,
    Outcome,
    is_draw,
    outcomes_of_scores,
    read_outcomes,
    result_key,
)
from numpyro_partitions._src.tables.input_table import InputTable
from numpyro_partitions._src.tables.meanings import NO, YES, column_named, plain_name
from numpyro_partitions._src.tables.numbers import MISSING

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
        wins, losses = (_counts(table, column) for column in layout.wins)
        draws = _counts(table, layout.draw) if layout.draw else np.zeros(len(names))
        results = np.stack([wins, draws, losses], 1)
    else:
        found, speaks_of_home = _outcomes(table, names, layout, outcomes)
        home_side = 0 if home_side is None and speaks_of_home else home_side
        results = _counted(table, names, layout, found)
    results = _without_stand_ins(names, results)
    names = np.where(_are_stand_ins(names), "", names)
    _check_names(names, results.sum(1) > 0, layout)
    return Rows(names, results, _home(table, layout, home_side))


def _outcomes(
    table: InputTable, names: np.ndarray, layout: Layout, given: Sequence[object] | None
) -> tuple[np.ndarray, bool]:
    speaks_of_home = False
    if layout.names_winner:
        found = np.where(_are_drawn(table, layout), Outcome.DRAW, Outcome.WIN)
    elif layout.scores:
        found = _compare_scores(table, layout)
        _warn_if_results_differ(table, names, layout, found)
    else:
        cells = table.names(layout.result)
        found, speaks_of_home = read_outcomes(cells, names, layout, given)
        found = _from_the_players_view(table, layout, cells, found)
    if status := column_named(table.frame, ["status"]):
        found[_where(table, status, lambda cell: result_key(cell) in NOT_PLAYED)] = Outcome.UNPLAYED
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


def _where(table: InputTable, column: str, holds: Callable[[str], bool]) -> np.ndarray:
    codes, distinct = pd.factorize(table.names(column))
    return np.array([holds(cell) for cell in distinct], bool)[codes]


def _are_drawn(table: InputTable, layout: Layout) -> np.ndarray:
    """Beside a winner and a loser, a result or a score can only tell of a draw."""
    assert layout.sides is not None
    drawn = np.zeros(len(table.frame), bool)
    if column := layout.result or column_named(table.frame, ["result", "outcome", "score"]):
        drawn = _where(table, column, is_draw)
    if layout.scores:
        winners, losers = table.numbers(layout.scores, allow_missing=True).T
        is_level = winners == losers
        if is_level.any() and "tie" not in plain_name(layout.sides[0]):
            warnings.warn(
                f"Rows with equal scores, such as row {is_level.argmax() + 1}, are taken as draws. "
                f"If their winners stand, give {layout.scores} to the option `ignore`.",
                stacklevel=6,
            )
        drawn |= is_level
    for name in [name for name in table.frame if name not in (*layout.columns, column)]:
        if (_where(table, name, lambda cell: cell.lower() in DRAW_WORDS) & ~drawn).any():
            warnings.warn(
                f"The column {name!r} speaks of draws, but is not used. Name it with the option "
                "`result` to use it.",
                stacklevel=6,
            )
    return drawn


def _from_the_players_view(
    table: InputTable, layout: Layout, cells: np.ndarray, found: np.ndarray
) -> np.ndarray:
    """In chess, 1-0 is a win for White, also in the log of someone who had Black."""
    if not (layout.names_opponent and layout.venue):
        return found
    had_black = _where(table, layout.venue, lambda cell: cell.lower() in ("black", "b"))
    is_turned = had_black & np.isin([result_key(cell) for cell in cells], ["1-0", "0-1"])
    if is_turned.any():
        warnings.warn("1-0 is taken as a win for White, whoever that was.", stacklevel=6)
    return np.where(is_turned, Outcome.WIN + Outcome.LOSS - found, found)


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


def is_no_count(numbers: np.ndarray) -> np.ndarray:
    return (numbers < 0) | (2 * numbers % 1 != 0)


def _counts(table: InputTable, column: str) -> np.ndarray:
    if pd.api.types.is_bool_dtype(table.frame[column]) or _holds_truth_values(table, column):
        return table.flags(column).astype(float)
    games = table.numbers([column])[:, 0]
    for row in np.flatnonzero(is_no_count(games))[:1]:
        raise ValueError(
            f"Row {row + 1} has {games[row]:g} in {column!r}, but a count of games is a whole "
            "number or a half, and not negative. Correct or remove it."
        )
    return games


def _holds_truth_values(table: InputTable, column: str) -> bool:
    return {name.lower() for name in set(table.names(column))} <= {"true", "false"}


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
        cells = pd.Series(table.names(layout.venue)).str.casefold()
        # Beside Y, N means no and not neutral.
        venues = cells.map(_VENUES | ({"n": -1} if (cells == "y").any() else {}))
        if layout.names_opponent and venues.notna().all():  # otherwise it names grounds
            home = venues.to_numpy(int, copy=True)
        home[_where(table, layout.venue, lambda cell: cell.lower() == "neutral")] = 0
        if venues.notna().all() and not layout.names_opponent:
            home[_where(table, layout.venue, lambda cell: cell.lower() == "n")] = 0
    if layout.neutral and home.any():
        home = np.where(table.flags(layout.neutral), 0, home)
    return home
