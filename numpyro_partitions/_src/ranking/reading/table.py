"""A table of games as its players and the pairs that met."""

from collections.abc import Sequence
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.ranking.distribution import MAX_GAMES
from numpyro_partitions._src.ranking.reading.layout import Layout, complete_layout
from numpyro_partitions._src.ranking.reading.matrix import matrix_of_wins, rows_of_matrix
from numpyro_partitions._src.ranking.reading.pairs import (
    Pairs,
    halves_as_draws,
    is_listed_twice,
    number_players,
    warn_if_disconnected,
    warn_if_listed_twice,
)
from numpyro_partitions._src.ranking.reading.rows import rows_of_list
from numpyro_partitions._src.tables.input_table import InputTable
from numpyro_partitions._src.tables.meanings import point_out_unused

_MOST_IN_A_ROW = 1500  # a larger number is more likely a year
_UNUSED = "Name it with the option `count` or `draw` to use it, or with `ignore` to silence this."


def read_pairs(
    table: InputTable,
    given: Layout,
    outcomes: Sequence[object] | None,
    home: bool | None,
    listed: Sequence[object] | None,
) -> tuple[tuple[str, ...], Pairs]:
    """The arguments are those of `Matches.from_table`, with the named columns in `given`."""
    layout = complete_layout(table.frame, given)
    if layout is not None:
        rows = rows_of_list(table, layout, outcomes)
        _point_out_unused(table, layout)
    elif matrix := matrix_of_wins(table):
        rows = rows_of_matrix(matrix)
        everyone = matrix.names or range(1, len(matrix.values) + 1)
        listed = everyone if listed is None else listed
    else:
        raise ValueError(
            f"No column 'winner' beside a 'loser' among {table.frame.columns.tolist()}, nor two "
            "sides such as 'home' and 'away', and the table is no square matrix. Name the columns "
            "with the options `winner` and `loser`, or `sides` and `scores`, `wins` or `result`."
        )
    names_sides = layout is not None and not layout.names_winner
    if home and not names_sides:
        raise ValueError("`home` needs two sides. A winner and a loser do not say who was at home.")
    hosts = np.zeros_like(rows.home) if home is False else rows.home
    if home and not hosts.any():
        hosts = ~table.flags(layout.neutral) if layout and layout.neutral else np.ones_like(hosts)

    total = rows.results.sum()
    if not 0 < total <= MAX_GAMES:
        raise ValueError(f"The counts must sum to between 1 and 2^31, not {total:g}.")
    has_games = rows.results.sum(1) > 0
    is_named = (rows.names != "").all(1)
    players, numbers = number_players(rows.names[is_named], listed)
    numbers = numbers[has_games[is_named]]
    results, hosts = rows.results[has_games], hosts[has_games]

    if layout is not None and layout.names_opponent:
        is_kept = _one_view_of_each_game(numbers, results)
        numbers, results, hosts = numbers[is_kept], results[is_kept], hosts[is_kept]
    elif names_sides:
        warn_if_listed_twice(numbers[:, 0], numbers[:, 1], results)
    pairs = halves_as_draws(Pairs.of(numbers, results, hosts), players)
    warn_if_disconnected(pairs.first, pairs.second, players)
    return players, pairs


def _point_out_unused(table: InputTable, layout: Layout) -> None:
    frame = table.frame
    unused = [name for name in frame if name not in layout.columns and name != ""]
    suspects = list(layout.passed_over or ())
    # One row for each pair, with one whole number beside it, looks like a table of counts.
    if layout.names_winner and not layout.count and len(unused) == 1:
        numbers = pd.to_numeric(frame[unused[0]], errors="coerce")
        could_count = (numbers % 1 == 0).all() and numbers.between(0, _MOST_IN_A_ROW).all()
        has_repeats = frame.duplicated(list(layout.sides or ())).any()
        if could_count and not has_repeats and not numbers.is_monotonic_increasing:
            suspects = unused
    point_out_unused(frame, layout.columns + suspects, _UNUSED)
    if suspects:
        option = "wins" if layout.passed_over else "count"
        warnings.warn(
            f"Each row is one game, and {suspects} is not used. If that counts the games of its "
            f"row, name it with the option `{option}`, and otherwise with `ignore`.",
            stacklevel=4,
        )


def _one_view_of_each_game(numbers: np.ndarray, results: np.ndarray) -> np.ndarray:
    """The rows to keep, where each holds a game from one player's view."""
    player, opponent = numbers.T
    if is_listed_twice(player, opponent, results):
        warnings.warn("Each game is listed from both sides, and is counted once.", stacklevel=4)
        return player < opponent
    if not set(zip(player, opponent, strict=True)).isdisjoint(zip(opponent, player, strict=True)):
        warnings.warn(
            "Some pairs are listed from both sides, but not all alike, so each row counts as games "
            "of its own. If a game has two rows, remove one.",
            stacklevel=4,
        )
    return np.ones(len(numbers), bool)
