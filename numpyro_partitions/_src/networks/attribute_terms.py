"""The parts from which `terms.py` builds the terms that use an attribute.

A tie's *weight* is what the tie adds to a statistic. The *levels* of a categorical attribute are
its distinct values over all networks.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from numpyro_partitions._src.networks.columns import DesignColumn, Location, Piece
from numpyro_partitions._src.networks.data import Networks, possible_cells
from numpyro_partitions._src.networks.design import levels_of
from numpyro_partitions._src.networks.term_builders import Columns, flatten, ties
from numpyro_partitions._src.tables import limits
from numpyro_partitions._src.tables.categories import category_key

#: The weight of a tie, from the values of its sender and its receiver.
PairWeight = Callable[[np.ndarray, np.ndarray], np.ndarray]
#: The values of a categorical attribute that a term counts; None for its default.
Levels: TypeAlias = Sequence[Hashable] | None


class CodedLevels(NamedTuple):
    """A categorical attribute, whose levels are numbered in sorted order."""

    codes: list[np.ndarray]  # for each network, the number of each node's level
    chosen: dict[str, int]  # the number of each level to count, by its text in a statistic's name


def sender(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first


def receiver(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return second


def numeric(name: str, attribute: str, weight: PairWeight, mode: int | None = None) -> Columns:
    """A sum over ties of a weight that depends on a number at each end.

    `weight` must rise by `weight(c, c)` if both numbers rise by c. With `mode`, the nodes of the
    other mode have the number 0.
    """

    def columns(networks: Networks) -> list[DesignColumn]:
        vectors = _finite_numbers(name, networks, attribute, mode)

        def column(centre: float) -> DesignColumn:
            full = _on_all_nodes(networks, [x - centre for x in vectors], mode, fill=0.0)
            return ties(f"{name}.{attribute}", networks, [weight(x[:, None], x) for x in full])

        other_end = np.ones(1) if mode is None else np.zeros(1)
        per_tie = weight(np.ones(1), other_end).item()
        return [_with_location(column, networks, np.concatenate(vectors), per_tie)]

    return columns


def paired(networks: Networks, attribute: str) -> DesignColumn:
    """A sum over ties of a number for each pair."""
    matrices = networks.pair_values(attribute)

    def column(centre: float) -> DesignColumn:
        return ties(f"edgecov.{attribute}", networks, [own - centre for own in matrices])

    cells = zip(matrices, possible_cells(networks), strict=True)
    values = [own[possible[: len(own), : len(own)]] for own, possible in cells]
    return _with_location(column, networks, np.concatenate(values), per_tie=1.0)


def _with_location(
    column: Callable[[float], DesignColumn], networks: Networks, values: np.ndarray, per_tie: float
) -> DesignColumn:
    """The column, with a way to centre and scale its covariate.

    :param column: the column for the covariate less a number.
    :param per_tie: what a tie gains if the covariate rises by 1.
    """
    location = Location.of(values)
    if location is None:
        return column(0.0)

    def split() -> list[Piece]:
        standard = column(location.centre).map(lambda value, xp: value / location.scale)
        pieces = [Piece(location.scale, standard)]
        if shift := per_tie * location.centre:
            pieces.append(Piece(shift, ties("edges", networks, [1.0] * len(networks))))
        return pieces

    return replace(column(0.0), distance=per_tie * location.distance, split=split)


def _finite_numbers(
    name: str, networks: Networks, attribute: str, mode: int | None
) -> list[np.ndarray]:
    vectors = []
    for index, values in enumerate(networks.node_values(attribute, mode)):
        x = pd.to_numeric(pd.Series(values), errors="coerce").to_numpy(float)
        if (wrong := np.flatnonzero(~np.isfinite(x))).size:
            node = np.flatnonzero(networks._is_of_mode(index, mode))[wrong[0]]
            raise ValueError(
                f"`{name}` needs finite numbers, but in network {networks.names[index]!r} node "
                f"{networks.nodes[index][node]!r} has {attribute!r} = {values[wrong[0]]}. "
                "For categories, use `nodefactor` or `nodematch`."
            )
        vectors.append(x)
    return vectors


def _on_all_nodes(
    networks: Networks, vectors: list[np.ndarray], mode: int | None, fill: float
) -> list[np.ndarray]:
    """Vectors on the nodes of one mode, with `fill` for the others."""
    full = [np.full(size, fill) for size in networks.sizes]
    for index, values in enumerate(vectors):
        full[index][networks._is_of_mode(index, mode)] = values
    return full


def coded(
    networks: Networks, attribute: str, levels: Levels, drop_first: bool, mode: int | None = None
) -> CodedLevels:
    """Number the levels. Without `levels`, all are chosen, or all but the first.

    With `mode`, the nodes of the other mode get the number -1.
    """
    vectors = [values.astype(object) for values in networks.node_values(attribute, mode)]
    found = levels_of(np.concatenate(vectors))
    texts, known = list(found), list(found.values())
    code_of = {level: code for code, level in enumerate(known)}
    if levels is not None:
        spelled = {category_key(level): level for level in known if isinstance(level, str)}
        chosen = [
            spelled.get(category_key(level), level) if isinstance(level, str) else level
            for level in flatten([levels])
        ]
    elif drop_first:
        chosen = known[1:]
    else:
        chosen = known
    if unknown := [level for level in chosen if level not in code_of]:
        raise ValueError(f"{attribute!r} has no level {unknown[0]!r}; it has {known}.")
    if not chosen:
        raise ValueError(f"{attribute!r} leaves no level to count, of {known}; drop the term.")
    codes = [np.array([code_of[value] for value in values]) for values in vectors]
    return CodedLevels(
        _on_all_nodes(networks, codes, mode, fill=-1),
        {texts[code_of[level]]: code_of[level] for level in chosen},
    )


def factor(
    name: str,
    attribute: str,
    weight: PairWeight,
    levels: Levels,
    drop_first: bool = True,
    mode: int | None = None,
) -> Columns:
    """One column per level, from the indicators of that level."""

    def columns(networks: Networks) -> list[DesignColumn]:
        codes, chosen = coded(networks, attribute, levels, drop_first, mode)
        _check_room(networks, len(chosen), name, attribute)
        result = []
        for text, code in chosen.items():
            indicators = [(own == code).astype(float) for own in codes]
            weights = [weight(x[:, None], x) for x in indicators]
            result.append(ties(f"{name}.{attribute}.{text}", networks, weights))
        return result

    return columns


def _check_room(networks: Networks, num_columns: int, name: str, attribute: str) -> None:
    """Each column has a matrix for each network, so an attribute such as a name needs too many."""
    subject = f"`{name}({attribute!r})` gives {num_columns:,} statistics, and so"
    limits.CELLS.check(num_columns * networks.adjacency.size, subject)


def mixing(attribute: str, drop_first: bool) -> Columns:
    """One column per pair of levels, in which the sender's level changes fastest."""

    def columns(networks: Networks) -> list[DesignColumn]:
        codes, levels = coded(networks, attribute, None, drop_first=False)
        _check_room(networks, len(levels) ** 2, "nodemix", attribute)
        result = []
        for to_text, to_code in levels.items():
            for from_text, from_code in levels.items():
                if not networks.directed and from_code > to_code:
                    continue
                cells = [np.outer(own == from_code, own == to_code) for own in codes]
                if not networks.directed:
                    cells = [each | each.T for each in cells]
                result.append(ties(f"mix.{attribute}.{from_text}.{to_text}", networks, cells))
        return result[1:] if drop_first else result

    return columns
