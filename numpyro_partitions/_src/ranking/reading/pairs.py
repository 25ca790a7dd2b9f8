"""From rows of games to the pairs of players that met."""

from collections.abc import Sequence
from typing import NamedTuple
import warnings

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from numpyro_partitions._src.ranking.reading.outcomes import Outcome
from numpyro_partitions._src.tables.categories import (
    category_key,
    find_names,
    merge_spellings,
    tidy_name,
)

#: So many rows must mirror one another to suggest that each game is listed twice. With fewer, true
#: return matches could all repeat the first results by chance.
_ENOUGH_TO_SUSPECT = 20


class Pairs(NamedTuple):
    """Rows of games between numbered players."""

    first: np.ndarray
    second: np.ndarray
    at_home: np.ndarray  # whether the first player is
    results: np.ndarray  # [rows, 3]: the first player's wins, draws and losses

    @classmethod
    def of(cls, numbers: np.ndarray, results: np.ndarray, home: np.ndarray) -> "Pairs":
        """The host comes first, and on neutral ground the player with the lower number."""
        is_turned = np.where(home == 0, numbers[:, 0] > numbers[:, 1], home < 0)[:, None]
        first, second = np.where(is_turned, numbers[:, ::-1], numbers).T
        return cls(first, second, home != 0, np.where(is_turned, results[:, ::-1], results))

    def summed(self) -> "Pairs":
        """One row for each pair of players and each ground on which they met."""
        size = max(self.first.max(), self.second.max()) + 1
        codes = (self.first * size + self.second) * 2 + self.at_home
        _, rows, pair_of_row = np.unique(codes, return_index=True, return_inverse=True)
        results = np.stack([np.bincount(pair_of_row, column) for column in self.results.T], 1)
        return Pairs(self.first[rows], self.second[rows], self.at_home[rows], results)


def number_players(
    names: np.ndarray, listed: Sequence[object] | None
) -> tuple[tuple[str, ...], np.ndarray]:
    """The players, and their numbers for `names`, which has two in each row."""
    if listed is not None:
        players = tuple(map(tidy_name, listed))
        if len(set(players)) < len(players):
            raise ValueError("`players` names someone twice.")
        return players, positions_of(players, names)
    codes, spellings = pd.factorize(names.ravel())
    keys, _ = pd.factorize(np.array([category_key(name) for name in spellings], object))
    if keys.max() + 1 == len(spellings):
        return tuple(spellings), codes.reshape(-1, 2)

    # Two spellings that play each other are two players, and so the case of a name may matter.
    sides = codes.reshape(-1, 2)
    is_between_twins = (keys[sides[:, 0]] == keys[sides[:, 1]]) & (sides[:, 0] != sides[:, 1])
    if len(faults := names[is_between_twins]):
        one, other = faults[0]
        warnings.warn(
            f"{one!r} and {other!r} play each other, so names that differ only in case, spacing or "
            "a final stop count as different players. Respell any that are not.",
            stacklevel=4,
        )
        return tuple(spellings), sides
    codes, players = pd.factorize(merge_spellings(names.ravel(), "the players' names"))
    return tuple(players), codes.reshape(-1, 2)


def positions_of(players: Sequence[str], names: np.ndarray) -> np.ndarray:
    positions = find_names(names.ravel(), map(tidy_name, players), "the players' names")
    if (positions < 0).any():
        raise ValueError(f"{names.ravel()[np.argmin(positions)]!r} is not among the players.")
    return positions.astype(np.int64).reshape(names.shape)


def halves_as_draws(rows: Pairs, players: Sequence[str]) -> Pairs:
    """The summed pairs. Half a win for each side is one draw."""
    has_half = rows.results % 1 != 0
    pairs = rows._replace(results=np.floor(rows.results)).summed()
    if not has_half.any():
        return pairs
    halves = rows._replace(results=has_half.astype(float)).summed().results
    of_first, of_draws, of_second = halves.T
    is_lone_half = rows.results[has_half] == 0.5
    if (of_first == of_second).all() and not of_draws.any():
        pairs.results[:, Outcome.DRAW] += of_first
        note = "Half a win for each side is taken as one draw."
        note += " In a sum, two draws look like a win each, and are taken so."
        if not is_lone_half.all():
            warnings.warn(note, stacklevel=4)
    elif is_lone_half.all() and not of_draws.any():
        pairs.results[:, Outcome.DRAW] += of_first + of_second
        warnings.warn("Each row of half a win is taken as one draw.", stacklevel=4)
    else:
        pair = np.argmax((of_first != of_second) | (of_draws > 0))
        raise ValueError(
            f"{players[pairs.first[pair]]!r} and {players[pairs.second[pair]]!r} have half a game "
            "between them. A draw is half a win for each side. Correct their counts."
        )
    return pairs


def is_listed_twice(first: np.ndarray, second: np.ndarray, results: np.ndarray) -> bool:
    """Whether the rows are the same when each is seen from its other side."""
    listed = np.stack([first, second, *results.T])
    mirrored = np.stack([second, first, *results.T[::-1]])
    return np.array_equal(listed[:, np.lexsort(listed)], mirrored[:, np.lexsort(mirrored)])


def warn_if_listed_twice(first: np.ndarray, second: np.ndarray, results: np.ndarray) -> None:
    if first.size >= _ENOUGH_TO_SUSPECT and is_listed_twice(first, second, results):
        warnings.warn(
            "Every result is listed from both sides, so each game counts twice. Keep only the "
            "pairs with `first < second`.",
            stacklevel=3,
        )


def warn_if_disconnected(first: np.ndarray, second: np.ndarray, players: Sequence[object]) -> None:
    """Warn if some players are not linked to the others by any chain of games."""
    graph = coo_array((np.ones(first.size), (first, second)), shape=(len(players), len(players)))
    count, sets = connected_components(graph, directed=False)
    if count > 1:
        largest = np.bincount(sets).argmax()
        inside = int(np.argmax(sets == largest))
        outside = int(np.argmax(sets != largest))
        warnings.warn(
            f"The players form {count} sets that never meet, directly or through others: no games "
            f"link {players[inside]!r} with {players[outside]!r}. Only the prior compares tiers "
            "across sets, so fit each set apart or add games between them.",
            stacklevel=4,
        )
