"""Which columns of a table hold the players and the results, judged by their names.

The two players of a row are its *sides*. Their columns come in pairs such as `home_team` and
`away_team`, or `score1` and `score2`. The words that tell such columns apart are their *markers*,
and what is left of the name is its *stem*.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TypeAlias

import pandas as pd

from numpyro_partitions._src.tables.columns import find_column
from numpyro_partitions._src.tables.meanings import DRAWS, column_named, plain_name

Pair: TypeAlias = tuple[str, str]

#: The first side has an advantage: it plays at home, or moves first.
HOME_MARKERS = [
    *product(["home"], ["away", "visitor", "visiting", "road"]),
    ("host", "guest"),
    ("heim", "gast"),
    ("local", "visitante"),
    ("white", "black"),
]
_MARKERS = [
    *HOME_MARKERS,
    ("left", "right"),
    ("red", "blue"),
    ("r", "b"),
    ("first", "second"),
    ("1", "2"),
    ("a", "b"),
    ("x", "y"),
]
_SIDE_STEMS = ("team", "player", "model", "name", "club", "side", "item", "fighter", "id", "")
_SCORE_STEMS = ("score", "goals", "goal", "points", "pts", "runs", "ft")
_WIN_STEMS = ("wins", "win", "won", "winner")

# Pairs that have no markers.
_WINNER_AND_LOSER = [
    ("winner", "loser"),
    ("winners", "losers"),
    ("winner/tie", "loser/tie"),
    ("winner_name", "loser_name"),
    ("winning_team", "losing_team"),
    ("winner_id", "loser_id"),
    ("dominant", "subordinate"),
]
_LONG_MATRIX = [("var1", "var2"), ("row", "column"), ("row", "col")]
_OPPONENTS = list(product(["team", "player", "name"], ["opponent", "opp"]))
_SCORES_OF_HOME_AND_AWAY = [("fthg", "ftag"), ("hg", "ag")]
_SCORES_FOR_AND_AGAINST = [("gf", "ga"), ("goals_for", "goals_against"), ("score", "opp_score")]

_SURE_RESULTS = ("result", "ftr", "res", "outcome", "winner")
_RESULTS = (*_SURE_RESULTS, "home_win", "score", "ft", "won", "win")
_VENUES = ("is_home", "at_home", "home_away", "home", "venue", "location", "color", "colour")
_DRAWS = (*DRAWS, "is_draw", "is_tie", "winner_tie")
_COUNTS = ("count", "counts", "freq", "frequency", "n")


@dataclass(frozen=True)
class Layout:
    """The columns in use. If it `names_winner`, that is the first side, but for draws."""

    sides: Pair | None = None
    scores: Pair | None = None
    wins: Pair | None = None  # each side's number of wins
    result: str | None = None
    draw: str | None = None
    count: str | None = None
    neutral: str | None = None
    venue: str | None = None  # may say if the first side is at home, away or on neutral ground
    passed_over: Pair | None = None  # numbers of wins, if a result is used in their place
    home_side: int | None = None
    markers: Pair | None = None  # of the sides, in their order
    names_winner: bool = False
    #: Whether a row is a game from one player's view, so that it may be there from the other's too.
    names_opponent: bool = False

    @property
    def columns(self) -> list[str]:
        singles = [self.result, self.draw, self.count, self.neutral, self.venue]
        pairs = [*(self.sides or ()), *(self.scores or ()), *(self.wins or ())]
        return [name for name in singles + pairs if name is not None]


def two_columns(table: pd.DataFrame, option: str, names: Sequence[str] | None) -> Pair | None:
    """The columns that an option names, as the table spells them."""
    if names is None:
        return None
    if isinstance(names, str) or len(names) != 2 or names[0] == names[1]:
        raise ValueError(f"`{option}` must name two columns, one for each side, not {names!r}.")
    return find_column(table, names[0]), find_column(table, names[1])


def complete_layout(table: pd.DataFrame, given: Layout) -> Layout | None:
    """The user's choice, with the columns that it leaves open; or None if no sides are found."""
    layout = _with_sides(table, given)
    if layout is None:
        return None
    rest = table.drop(columns=layout.columns)
    if not (layout.names_winner or layout.scores or layout.wins or layout.result):
        layout = _with_results(rest, layout)
    rest = table.drop(columns=layout.columns)
    tells_of_draws = layout.scores or (layout.result and not layout.names_winner)
    draw = None if tells_of_draws else column_named(rest, _DRAWS)
    if layout.names_winner and not layout.scores:
        layout = replace(layout, scores=_scores_of_winner_and_loser(rest))
    return replace(
        layout,
        draw=layout.draw or draw,
        count=layout.count or _count_column(rest, layout),
        neutral=layout.neutral or column_named(rest, ["neutral", "neutral_site", "is_neutral"]),
        venue=None if layout.names_winner else column_named(rest, _VENUES),
    )


def _with_sides(table: pd.DataFrame, given: Layout) -> Layout | None:
    if given.names_winner:
        return given
    if given.sides:
        chosen = table[list(given.sides)]
        return _marked_sides(chosen, given, keeps_order=True) or _opponents(chosen, given) or given
    two_sides = _marked_sides(table, given, keeps_order=False) or _opponents(table, given)
    named = _find_pair(table, _WINNER_AND_LOSER)
    if named and not (given.scores or given.wins or given.result):
        # Beside the two sides, a winner and a loser are left empty in a draw.
        winners, losers = table[named[0]], table[named[1]]
        has_gaps = (winners.isna() | (winners.astype(str) == losers.astype(str))).any()
        if not (two_sides and has_gaps):
            return replace(given, sides=named, names_winner=True)
    if long_matrix := _find_pair(table, _LONG_MATRIX):
        count = given.count or column_named(table, [*_COUNTS, "wins", "value"])
        return replace(given, sides=long_matrix, count=count, names_winner=True)
    return two_sides


def _marked_sides(table: pd.DataFrame, given: Layout, keeps_order: bool) -> Layout | None:
    stems = [*_SIDE_STEMS, *(f"{stem}name" for stem in _SIDE_STEMS), "teamid", "playerid"]
    for markers in _MARKERS:
        sides = _marked_pair(table, markers, stems)
        if sides is None:
            continue
        has_home = markers in HOME_MARKERS
        home_side = 0 if has_home else None
        # A result such as 2-1 follows the order of the columns, which may put the guest first.
        is_reversed = table.columns.get_loc(sides[0]) > table.columns.get_loc(sides[1])
        if is_reversed and (has_home or keeps_order):
            sides, markers = (sides[1], sides[0]), (markers[1], markers[0])
            home_side = 1 if has_home else None
        return replace(given, sides=sides, markers=markers, home_side=home_side)
    return None


def _opponents(table: pd.DataFrame, given: Layout) -> Layout | None:
    sides = _find_pair(table, _OPPONENTS)
    return replace(given, sides=given.sides or sides, names_opponent=True) if sides else None


def _with_results(rest: pd.DataFrame, layout: Layout) -> Layout:
    scores = wins = None
    if layout.markers:
        scores = _marked_pair(rest, layout.markers, _with_side_stems(_SCORE_STEMS))
        initials = layout.markers[0][0], layout.markers[1][0]
        scores = scores or _marked_pair(rest, initials, _SCORE_STEMS)
        wins = _marked_pair(rest, layout.markers, _with_side_stems(_WIN_STEMS))
    if not scores and (goals := _find_pair(rest, _SCORES_OF_HOME_AND_AWAY)):
        scores = (goals[1], goals[0]) if layout.home_side == 1 else goals
        layout = replace(layout, home_side=layout.home_side or 0)
    scores = scores or _find_pair(rest, _SCORES_FOR_AND_AGAINST)
    wins = wins or _find_pair(rest, [("wins", "losses"), ("won", "lost")])
    result = column_named(rest, _RESULTS)
    if wins and not scores and plain_name(result) in _SURE_RESULTS:
        return replace(layout, result=result, passed_over=wins)  # they may be a running record
    if scores or wins or result:
        return replace(layout, scores=scores, wins=None if scores else wins, result=result)
    if count := column_named(rest, ["wins"]):
        return replace(layout, count=count, names_winner=True, names_opponent=False)
    raise ValueError(
        f"The columns {layout.sides} hold the players, but none of {list(rest)} is known to hold "
        "the results. Name them with the option `scores`, `wins` or `result`."
    )


def _scores_of_winner_and_loser(rest: pd.DataFrame) -> Pair | None:
    # In tennis, WPts and LPts are the players' ranking points, but PtsW and PtsL are scores.
    by_initial = _find_pair(rest, [("ptsw", "ptsl"), ("wscore", "lscore")])
    return by_initial or _marked_pair(rest, ("winner", "loser"), _SCORE_STEMS)


def _with_side_stems(stems: Sequence[str]) -> list[str]:
    """The stems of names such as `team1_score` and `winner_model_a` too."""
    combined = [(stem + side, side + stem) for side in reversed(_SIDE_STEMS) for stem in stems]
    return [name for names in combined for name in names]


def _marked_pair(table: pd.DataFrame, markers: Pair, stems: Collection[str]) -> Pair | None:
    """Two columns whose names are one stem with each marker, at the same place."""
    columns = {plain_name(column): column for column in reversed(table.columns)}
    for stem in stems:
        for place in range(len(stem) + 1):
            first, second = (stem[:place] + marker + stem[place:] for marker in markers)
            is_bare = not stem and len(markers[0]) == 1  # as in a matrix of players a and b
            if first in columns and second in columns and not is_bare:
                return columns[first], columns[second]
    return None


def _find_pair(table: pd.DataFrame, pairs: Sequence[Pair]) -> Pair | None:
    for names in pairs:
        first, second = (column_named(table, [name]) for name in names)
        if first is not None and second is not None:
            return first, second
    return None


def _count_column(rest: pd.DataFrame, layout: Layout) -> str | None:
    if layout.wins:
        return None
    column = column_named(rest, [*_COUNTS, "wins"] if layout.names_winner else _COUNTS)
    if column is None or plain_name(column) != "n":
        return column
    numbers = pd.to_numeric(rest[column], errors="coerce")
    numbers_the_rows = len(numbers) > 2 and (numbers.diff().iloc[1:] > 0).all()
    return None if numbers_the_rows else column
