"""The parts from which `terms.py` builds the graph terms.

A term gives one *column* for each of its statistics. A tie's *weight* is what the tie adds to a
statistic. The terms on attributes are built in `attribute_terms.py`.
"""

from collections.abc import Callable, Hashable, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np

from numpyro_partitions._src.base.checks import check_count, concrete
from numpyro_partitions._src.networks.columns import DesignColumn
from numpyro_partitions._src.networks.counts import (
    DegreeMode,
    Degrees,
    Partners,
    Ties,
    ValueOfNumber,
)
from numpyro_partitions._src.networks.data import Networks
from numpyro_partitions._src.networks.design import Term
from numpyro_partitions._src.networks.subgraphs import TRIADS, UNDIRECTED_TRIADS, Triads

Columns = Callable[[Networks], list[DesignColumn]]
#: Named functions of a degree, or of a number of shared partners.
NamedValues = dict[str, ValueOfNumber]
#: A whole number, or several.
Numbers: TypeAlias = int | Sequence[int] | np.ndarray


def only_directed(name: str, columns: Columns) -> Term:
    """A term that has a meaning only on directed networks."""
    return _only_if(name, columns, directed=True)


def _only_if(name: str, columns: Columns, directed: bool) -> Term:
    needed, other = ("directed", "undirected") if directed else ("undirected", "directed")

    def checked(networks: Networks) -> list[DesignColumn]:
        if networks.directed != directed:
            raise ValueError(
                f"`{name}` needs {needed} networks, but network {networks.names[0]!r} is "
                f"{other}. Use another term, or pass `directed={directed}`."
            )
        return columns(networks)

    return Term(checked)


def ties(
    name: str, networks: Networks, weights: Sequence[np.ndarray | float], mutual: int = 0
) -> DesignColumn:
    """A sum over ties, from one matrix of weights per network. A mutual pair adds `mutual`."""
    padded: np.ndarray = np.zeros(networks.adjacency.shape)
    for matrix, size, own in zip(padded, networks.sizes, weights, strict=True):
        matrix[:size, :size] = own
        np.fill_diagonal(matrix, 0)
    return DesignColumn.of(name, Ties(padded, networks.sizes, networks.directed, mutual))


def equal_ties(name: str, per_tie: float, per_mutual_pair: int = 0) -> Columns:
    """A sum over ties that all have the same weight."""
    return lambda networks: [ties(name, networks, [per_tie] * len(networks), per_mutual_pair)]


def triads(kinds: Sequence[str | Sequence[str] | Numbers]) -> Columns:
    """One column per kind of triple; see `terms.graph.triadcensus`."""

    def columns(networks: Networks) -> list[DesignColumn]:
        if networks.directed:
            codes = texts = list(TRIADS)
        else:
            codes = list(UNDIRECTED_TRIADS)
            texts = ["0", "1", "2", "3"]
        chosen = []
        for kind in flatten(kinds) or texts[1:]:
            position = texts.index(kind) if kind in texts else kind
            if position not in range(len(codes)):
                raise ValueError(f"Unknown triad {kind!r}: use one of {texts}, or its position.")
            chosen.append(check_count("kinds", position, minimum=0))
        return [DesignColumn.of(f"triadcensus.{texts[i]}", Triads((codes[i],))) for i in chosen]

    return columns


def degrees(name: str, kind: DegreeMode, values: NamedValues, mode: int | None = None) -> Term:
    """Sums over nodes of functions of the degree. The kind "any" is for undirected networks."""

    def columns(networks: Networks) -> list[DesignColumn]:
        counted = None
        if mode is not None:
            counted = np.zeros(networks.adjacency.shape[:2], bool)
            for index, size in enumerate(networks.sizes):
                counted[index, :size] = networks._is_of_mode(index, mode)
        counts = {label: Degrees(kind, value, counted) for label, value in values.items()}
        return [DesignColumn.of(label, count) for label, count in counts.items()]

    return _only_if(name, columns, directed=kind != "any")


def partners(values: NamedValues, tied: bool) -> Term:
    """Sums over ties, or over all pairs, of functions of the number of shared partners."""
    return Term(
        lambda networks: [
            DesignColumn.of(label, Partners(tied, value, networks.directed))
            for label, value in values.items()
        ]
    )


def each(
    name: str,
    given: Sequence[Numbers],
    value: Callable[[np.ndarray, int], np.ndarray],
    minimum: int = 0,
) -> NamedValues:
    """`value(k, d)` for each of the whole numbers d that the user gave."""

    def value_at(d: int) -> ValueOfNumber:
        return lambda k: value(k, d)

    return {f"{name}{d}": value_at(d) for d in whole_numbers(name, given, minimum)}


def geometric(name: str, decay: float) -> NamedValues:
    """The geometric weight g(k) = e^decay (1 - (1 - e^-decay)^k)."""
    known = concrete(decay)
    if known is None or known.ndim or not isinstance(known.item(), Real) or not 0 <= known < np.inf:
        raise ValueError(f"`decay` must be a fixed, finite number of at least 0, not {decay!r}.")
    ratio = -np.expm1(-float(known))

    def value(k: np.ndarray) -> np.ndarray:
        # As a geometric series, since the closed form cancels at a large decay.
        return np.append([0.0], np.cumsum(ratio ** np.arange(k.max())))[k]

    return {f"{name}.fixed.{float(known):g}": value}


def flatten(given: Sequence[object]) -> list[Hashable]:
    """Accept both f(2, 3) and f([2, 3])."""
    return [value for part in given for value in np.array(part, object).ravel()]


def whole_numbers(name: str, given: Sequence[Numbers], minimum: int) -> list[int]:
    if not flatten(given):
        raise ValueError(f"`{name}` needs at least one number, as in `{name}(3)`.")
    return [check_count(name, value, minimum) for value in flatten(given)]
