"""A column of results, such as H, D and A, or 2-1, or the winner's name, as outcomes."""

from collections.abc import Iterator, Sequence
from enum import IntEnum
import re

import numpy as np
import pandas as pd

from numpyro_partitions._src.ranking.reading.layout import Layout
from numpyro_partitions._src.tables.categories import category_key, tidy_name
from numpyro_partitions._src.tables.meanings import plain_name
from numpyro_partitions._src.tables.numbers import MISSING


class Outcome(IntEnum):
    """For the first side. The first three are also the columns of an array of results."""

    WIN = 0
    DRAW = 1
    LOSS = 2
    UNPLAYED = 3


Vocabulary = dict[str, Outcome]

DRAW_WORDS = {"draw", "drawn", "tie", "tied", "tie(bothbad)", "bothbad", "bothgood", "equal"}
_SHORT_DRAW_WORDS = {"d", "x", "t", "=", "0.5", "1/2", "1/2-1/2", "0.5-0.5"}
NOT_PLAYED = {"postponed", "cancelled", "canceled", "abandoned", "scheduled", "notstarted"}
_UNPLAYED = {"", "*", "p-p", "noresult", *NOT_PLAYED, *MISSING}
_SCORE = re.compile(r"(\d+(?:\.\d+)?)[-:](\d+(?:\.\d+)?)")
#: A score at half time, in a shoot-out or in a tie-break, or a note of extra time.
_BESIDE_A_SCORE = re.compile(r"\([^()]*\)|(?<=[\d)])(ot|so|aet|a\.e\.t|pens?|et)$")


def result_key(cell: str) -> str:
    """A result in one spelling: "½ - ½" is "1/2-1/2", "Model_A" is "modela" and "1,0" is "1"."""
    key = category_key(cell).replace("_", "").replace(",", ".")
    key = re.sub("[\u2013\u2014\u2212]", "-", key).replace("\u2044", "/")
    return re.sub(r"^(-?\d+)\.0+$", r"\1", key)


def outcomes_of_scores(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A game with no score is unplayed."""
    comparisons = [first > second, first == second, first < second]
    return np.select(comparisons, [Outcome.WIN, Outcome.DRAW, Outcome.LOSS], Outcome.UNPLAYED)


def read_outcomes(
    cells: np.ndarray, names: np.ndarray, layout: Layout, given: Sequence[object] | None
) -> tuple[np.ndarray, bool]:
    """Each row's outcome, and whether the column speaks of a home side.

    :param names: the two sides of each row.
    :param given: the user's texts for a win of the first side, a draw and a loss.
    """
    codes, distinct = pd.factorize(cells)
    keys = [result_key(cell) for cell in distinct]
    if given is None and (by_name := _by_winners_name(cells, names)) is not None:
        return by_name, False
    vocabularies = list(_vocabularies(layout)) if given is None else [_given_vocabulary(given)]
    unknown_keys = []
    for vocabulary in vocabularies:
        outcomes = [_look_up(key, vocabulary) for key in keys]
        if None not in outcomes:
            return np.array(outcomes)[codes], "h" in keys and "h" in vocabulary
        unknown_keys.append([place for place, own in enumerate(outcomes) if own is None])
    # The vocabulary that explains the most rows is likely the one that was meant.
    unknown = min(unknown_keys, key=lambda places: np.isin(codes, places).sum())
    row = int(np.argmax(codes == unknown[0]))
    raise ValueError(
        f"Row {row + 1} has {cells[row]!r} in {layout.result!r}, and it is not clear who won. "
        "Correct it, or give the option `outcomes` the three texts for a win of "
        "the first side, a draw and a loss, such as 1,X,2."
    )


def _look_up(key: str, vocabulary: Vocabulary) -> Outcome | None:
    if key in vocabulary:
        return vocabulary[key]
    if key in DRAW_WORDS or key in _SHORT_DRAW_WORDS:
        return Outcome.DRAW
    if key in _UNPLAYED:
        return Outcome.UNPLAYED
    return _outcome_of_score(key)


def _outcome_of_score(key: str) -> Outcome | None:
    """Of one score, or of several sets, between which `category_key` has kept a zero byte."""
    sets = [_SCORE.fullmatch(part) for part in _BESIDE_A_SCORE.sub("\0", key).split("\0") if part]
    scores = np.array([score.groups() for score in sets if score], float)
    if not sets or len(scores) < len(sets):
        return None
    lead = np.sign(scores[:, 0] - scores[:, 1]).sum(keepdims=True)
    return Outcome(outcomes_of_scores(lead, np.zeros(1)).item())


def is_draw(cell: str) -> bool:
    """Whether a result says so in a way that needs no vocabulary."""
    key = result_key(cell)
    is_level_score = key == "1/2-1/2" or (
        "\0" not in key and _outcome_of_score(key) == Outcome.DRAW
    )
    return key in DRAW_WORDS or is_level_score


def _by_winners_name(cells: np.ndarray, names: np.ndarray) -> np.ndarray | None:
    """The outcomes, if each cell names one of its row's sides or says that nobody won."""
    keys, first, second = (_keys(column) for column in (cells, names[:, 0], names[:, 1]))
    is_first, is_second = keys == first, keys == second
    is_other = ~(is_first | is_second)
    if is_other.all():
        return None
    others = {result_key(cell) for cell in set(cells[is_other])}
    if not others <= DRAW_WORDS | _SHORT_DRAW_WORDS | _UNPLAYED:
        return None
    is_unplayed = np.array([result_key(cell) in _UNPLAYED for cell in cells[is_other]], bool)
    # Two names may differ only in case, and then the exact one decides.
    outcomes = np.where(is_first & (cells != names[:, 1]), Outcome.WIN, Outcome.LOSS)
    outcomes[is_other] = np.where(is_unplayed, Outcome.UNPLAYED, Outcome.DRAW)
    return outcomes


def _keys(column: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(column)
    return np.array([category_key(name) for name in distinct], object)[codes]


def _vocabulary(
    wins: Sequence[str], losses: Sequence[str], draws: Sequence[str] = ()
) -> Vocabulary:
    words = {Outcome.WIN: wins, Outcome.DRAW: draws, Outcome.LOSS: losses}
    return {word: outcome for outcome, own in words.items() for word in own}


def _given_vocabulary(given: Sequence[object]) -> Vocabulary:
    keys = [result_key(tidy_name(text)) for text in given]
    if isinstance(given, str) or len(set(keys)) != 3 or len(keys) != 3:
        raise ValueError(
            f"`outcomes` must be three different texts, for a win, a draw and a loss: {given!r}."
        )
    return _vocabulary(keys[:1], keys[2:], draws=keys[1:2])


def _vocabularies(layout: Layout) -> Iterator[Vocabulary]:
    """The ways to write a result. The first that explains every cell is used."""
    assert layout.sides is not None
    own_words = [[plain_name(side)] for side in layout.sides]
    for words, marker in zip(own_words, layout.markers or (), strict=False):
        words += [marker, marker[0], *(marker + end for end in ("win", "wins", "won", "team"))]
    in_chess = {"0-0": Outcome.UNPLAYED} if "white" in (layout.markers or ()) else {}  # a forfeit
    yield _vocabulary(*own_words) | in_chess
    if layout.markers == ("r", "b"):
        yield _vocabulary(["red"], ["blue"])

    home_and_away = [["h", "home"], ["a", "away"]]
    yield _vocabulary(*(reversed(home_and_away) if layout.home_side == 1 else home_and_away))
    yield _vocabulary(["w", "win", "won"], ["l", "loss", "lose", "lost"])
    yield _vocabulary(["left", "first", "a"], ["right", "second", "b"])
    # Under "winner", 0 and 1 may number the sides as well as say whether the first won.
    if plain_name(layout.result) != "winner":
        home_is_second = plain_name(layout.result) == "homewin" and layout.home_side == 1
        yes_and_no = [["1", "true", "yes"], ["0", "false", "no"]]
        yield _vocabulary(*(reversed(yes_and_no) if home_is_second else yes_and_no))
        yield _vocabulary(["1", "+1"], ["-1"], draws=["0"])
    yield _vocabulary(["1"], ["2"])
