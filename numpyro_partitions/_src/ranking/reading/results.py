"""How the first side fared in each row of a table, from the columns that may tell."""

from collections.abc import Callable, Sequence
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.ranking.reading.counts import counts_draws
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
from numpyro_partitions._src.tables.meanings import column_named, plain_name


def outcomes_of_rows(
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
        found[rows_where(table, status, lambda cell: result_key(cell) in NOT_PLAYED)] = (
            Outcome.UNPLAYED
        )
    if layout.draw and not counts_draws(layout):
        found[table.flags(layout.draw)] = Outcome.DRAW
    unplayed = np.flatnonzero((found == Outcome.UNPLAYED) & (names != "").any(1))
    if unplayed.size:
        warnings.warn(
            f"Rows with no result are left out: {unplayed.size:,}, of which the first is row "
            f"{unplayed[0] + 1}. If they are draws, write 'draw' or the score there.",
            stacklevel=5,
        )
    return found, speaks_of_home


def rows_where(table: InputTable, column: str, holds: Callable[[str], bool]) -> np.ndarray:
    codes, distinct = pd.factorize(table.names(column))
    return np.array([holds(cell) for cell in distinct], bool)[codes]


def _are_drawn(table: InputTable, layout: Layout) -> np.ndarray:
    """Beside a winner and a loser, a result or a score can only tell of a draw."""
    assert layout.sides is not None
    drawn = np.zeros(len(table.frame), bool)
    if column := layout.result or column_named(table.frame, ["result", "outcome", "score"]):
        drawn = rows_where(table, column, is_draw)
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
        if (rows_where(table, name, lambda cell: cell.lower() in DRAW_WORDS) & ~drawn).any():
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
    had_black = rows_where(table, layout.venue, lambda cell: cell.lower() in ("black", "b"))
    is_turned = had_black & np.isin([result_key(cell) for cell in cells], ["1-0", "0-1"])
    if is_turned.any():
        warnings.warn("1-0 is taken as a win for White, whoever that was.", stacklevel=6)
    return np.where(is_turned, Outcome.WIN + Outcome.LOSS - found, found)


def _compare_scores(table: InputTable, layout: Layout) -> np.ndarray:
    assert layout.scores is not None
    scores = table.numbers(layout.scores, allow_missing=True)
    if len(faults := np.flatnonzero(np.isnan(scores).sum(1) == 1)):
        row = faults[0]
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
    if len(faults := np.flatnonzero((stated != by_scores) & (stated != Outcome.UNPLAYED))):
        row = faults[0]
        warnings.warn(
            f"In row {row + 1}, {layout.result!r} disagrees with the scores {layout.scores}. The "
            "scores are used. To use that column, name it with the option `result`.",
            stacklevel=6,
        )
