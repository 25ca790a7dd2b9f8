"""One statistic of a network, as a function of *counts* and *covariates*.

Counts depend on a network's ties (see `counts.py`), and covariates do not. `xp` is `numpy` or
`jax.numpy`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import product
from types import ModuleType
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from numpyro_partitions._src.base.types import NumpyOrJax
from numpyro_partitions._src.networks.counts import Count, Ties


@dataclass(eq=False)
class Covariate:
    """One number per network."""

    values: np.ndarray


#: The values of the counts and covariates from which statistics are computed.
Inputs: TypeAlias = Mapping[Count | Covariate, NumpyOrJax]
#: An elementwise function of a statistic, given also `numpy` or `jax.numpy`.
Elementwise: TypeAlias = Callable[[NumpyOrJax, ModuleType], NumpyOrJax]


class Location(NamedTuple):
    """Where a numeric covariate lies."""

    centre: float  # one of its values, so that subtracting it keeps short decimals short
    scale: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Location | None":
        """None for a covariate that is constant, or only 0 and 1."""
        if not values.size or np.ptp(values) == 0 or np.isin(values, (0, 1)).all():
            return None
        centre = float(np.quantile(values, 0.5, method="lower"))
        return cls(centre, float(np.std(values - centre)))

    @property
    def distance(self) -> float:
        return abs(self.centre) / self.scale


class Piece(NamedTuple):
    """A multiple of a column."""

    multiple: float
    column: "DesignColumn"


@dataclass(frozen=True)
class DesignColumn:
    """One statistic, as a function of counts and covariates.

    Only the counts are enumerated over all graphs. Transformations and covariates are applied
    afterwards, so networks that differ only in their covariates share one enumeration.
    """

    name: str
    inputs: tuple[Count | Covariate, ...]
    compute: Callable[[Inputs, ModuleType], NumpyOrJax]  # given numpy or jax.numpy
    additive: bool = False  # whether it is a sum over pairs of nodes
    fixed: bool = False  # whether it adds to the log weight, with no coefficient
    #: If it has a numeric covariate: how far that is from zero, in standard deviations, and a way
    #: to write the column as a sum. The first piece has the covariate centred and scaled.
    distance: float = 0.0
    split: Callable[[], list[Piece]] | None = None

    def pieces(self) -> list[Piece]:
        return self.split() if self.split else [Piece(1.0, self)]

    @classmethod
    def of(cls, name: str, *counts: Count) -> "DesignColumn":
        """The sum of some counts."""
        additive = all(isinstance(count, Ties) for count in counts)

        def compute(values: Inputs, xp: ModuleType) -> NumpyOrJax:
            return cast(NumpyOrJax, sum(values[count] for count in counts))

        return cls(name, counts, compute, additive)

    def map(self, function: Elementwise) -> "DesignColumn":
        """The column `function(statistic, xp)`."""

        def compute(values: Inputs, xp: ModuleType) -> NumpyOrJax:
            return function(self.compute(values, xp), xp)

        return replace(self, compute=compute, distance=0.0, split=None)

    def times(self, other: "DesignColumn") -> "DesignColumn":
        """The product, which is still a sum over pairs if the other factor ignores the ties."""
        constant = all(isinstance(each, Covariate) for each in other.inputs)

        def split() -> list[Piece]:
            pairs = product(self.pieces(), other.pieces())
            return [Piece(a.multiple * b.multiple, a.column.times(b.column)) for a, b in pairs]

        return DesignColumn(
            f"{self.name}:{other.name}",
            self.inputs + other.inputs,
            lambda values, xp: self.compute(values, xp) * other.compute(values, xp),
            self.additive and constant,
            distance=(1 + self.distance) * (1 + other.distance) - 1,
            split=split if self.split or other.split else None,
        )


def numeric_covariate(name: str, numbers: np.ndarray) -> DesignColumn:
    column = covariate_column(name, numbers)
    location = Location.of(numbers)
    if location is None:
        return column

    def split() -> list[Piece]:
        standard = covariate_column(name, (numbers - location.centre) / location.scale)
        ones = covariate_column("1", np.ones(len(numbers)))
        return [Piece(location.scale, standard), Piece(location.centre, ones)]

    return replace(column, distance=location.distance, split=split)


def covariate_column(name: str, numbers: np.ndarray) -> DesignColumn:
    covariate = Covariate(numbers.astype(float))
    return DesignColumn(name, (covariate,), lambda values, xp: values[covariate])
