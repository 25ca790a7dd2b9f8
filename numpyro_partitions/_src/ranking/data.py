"""Match results as the pairs that met."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax
from numpyro_partitions._src.ranking.reading.layout import Layout, two_columns
from numpyro_partitions._src.ranking.reading.pairs import positions_of
from numpyro_partitions._src.ranking.reading.table import read_pairs
from numpyro_partitions._src.tables.categories import tidy_name
from numpyro_partitions._src.tables.columns import find_column
from numpyro_partitions._src.tables.input_table import InputTable
from numpyro_partitions._src.tables.table import TableInput


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Matches:
    """Results summed over each pair that met: `first[m]` beat `second[m]` in `wins[m]` of the
    `total_count[m]` games that had a winner. Players are numbered by their place in `players`.

    Drawn games are in `draws`, and not in `total_count`. Where a side is at home it comes first,
    so two players may be listed once for each ground.

    >>> matches = Matches.from_table({"winner": ["Ann", "Bo", "Ann"], "loser": ["Bo", "Ann", "Bo"]})
    >>> matches
    Matches(2 players, 1 pairs, 3 games)
    >>> matches.wins.tolist(), matches.index(["Bo"]).tolist()
    ([2], [1])
    >>> Matches.from_table({"home": ["Ann", "Bo"], "away": ["Bo", "Ann"], "score": ["2-1", "0-0"]})
    Matches(2 players, 2 pairs, 2 games, 1 drawn, 2 with a home side)
    """

    players: tuple[str, ...] = field(metadata={"static": True})
    first: np.ndarray
    second: np.ndarray
    wins: np.ndarray
    total_count: np.ndarray
    # These are None where they would be all zero, so a checkpoint knows data from before they were.
    _draws: np.ndarray | None = None
    _at_home: np.ndarray | None = None

    @classmethod
    def from_table(
        cls,
        table: TableInput,
        *,
        winner: str | None = None,
        loser: str | None = None,
        count: str | None = None,
        draw: str | None = None,
        sides: Sequence[str] | None = None,
        scores: Sequence[str] | None = None,
        wins: Sequence[str] | None = None,
        result: str | None = None,
        outcomes: Sequence[object] | None = None,
        home: bool | None = None,
        neutral: str | None = None,
        ignore: str | Iterable[str] = (),
        players: Sequence[object] | None = None,
        **options: Any,
    ) -> Self:
        """Read a file, a data frame or a dict of columns. Errors count data rows from 1.

        The table has a winner and a loser in each row, or two sides and how they fared, or it is a
        square matrix of each row's wins over each column. Columns with usual names are found, and
        the options name any others.

        :param count: the column with each row's number of games. Half a win is a draw.
        :param draw: the column that says whether a game was drawn, or beside `wins` how many were.
        :param sides: the columns of the two players, if they are not the winner and the loser.
        :param scores: the columns of the sides' scores.
        :param wins: the columns of the sides' numbers of wins.
        :param result: a column such as H, D and A; or 2-1; or the winner's name.
        :param outcomes: its texts for a win of the first side, a draw and a loss.
        :param home: whether the first side is at home. By default the columns' names tell.
        :param neutral: the column that says whether a game was on neutral ground.
        :param ignore: columns to leave alone, whatever their names.
        :param players: all players in order, with any who have no games. By default they are in
            order of first appearance.
        :param options: for :func:`read_table`.
        """
        options.pop("text", None)
        source = InputTable.of(table, **options)
        ignored = [ignore] if isinstance(ignore, str) else ignore
        frame = source.frame.drop(columns=[find_column(source.frame, name) for name in ignored])

        def column(name: str | None) -> str | None:
            return None if name is None else find_column(frame, name)

        names_winner = winner is not None or loser is not None
        if names_winner and (sides or scores or wins):
            raise ValueError(
                "Name a `winner` and a `loser`, or `sides` and their results: not both."
            )
        if names_winner:
            sides = winner or "winner", loser or "loser"
        given = Layout(
            sides=two_columns(frame, "sides", sides),
            scores=two_columns(frame, "scores", scores),
            wins=two_columns(frame, "wins", wins),
            result=column(result),
            draw=column(draw),
            count=column(count),
            neutral=column(neutral),
            names_winner=names_winner,
        )
        known, pairs = read_pairs(replace(source, frame=frame), given, outcomes, home, players)
        won, drawn, lost = pairs.results.T.astype(np.int32, order="C")
        return cls(
            players=known,
            first=pairs.first.astype(np.int32),
            second=pairs.second.astype(np.int32),
            wins=won,
            total_count=won + lost,
            _draws=drawn if drawn.any() else None,
            _at_home=pairs.at_home if pairs.at_home.any() else None,
        )

    @property
    def num_players(self) -> int:
        """How many players there are, including any who have no games."""
        return len(self.players)

    @property
    def has_draws(self) -> bool:
        """Whether any game was drawn."""
        return self._draws is not None

    @property
    def has_home(self) -> bool:
        """Whether any game had a side at home."""
        return self._at_home is not None

    @property
    def draws(self) -> np.ndarray:
        """Each pair's number of drawn games."""
        return np.zeros(len(self.first), np.int32) if self._draws is None else self._draws

    @property
    def at_home(self) -> np.ndarray:
        """For each pair, whether its first player is at home."""
        return np.zeros(len(self.first), bool) if self._at_home is None else self._at_home

    @property
    def results(self) -> NumpyOrJax:
        """The first player's wins, draws and losses, as [pairs, 3], for `BlockDavidson`."""
        columns = [self.wins, self.draws, self.total_count - self.wins]
        is_known = all(isinstance(column, np.ndarray) for column in columns)
        return (np if is_known else jnp).stack(columns, 1)

    def index(self, players: ArrayInput) -> np.ndarray:
        """The numbers of one or more players, by name."""
        given = np.asarray(players, object)
        names = np.array([tidy_name(name) for name in given.ravel()], object)
        return positions_of(self.players, names).reshape(given.shape)

    def __repr__(self) -> str:
        games = self.total_count + self.draws
        parts = [f"{self.num_players:,} players", f"{len(self.first):,} pairs"]
        parts.append(f"{games.sum():,} games")
        if self.has_draws:
            parts.append(f"{self.draws.sum():,} drawn")
        if self.has_home:
            parts.append(f"{games[self.at_home].sum():,} with a home side")
        return f"Matches({', '.join(parts)})"
