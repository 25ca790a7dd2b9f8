"""The coefficients that a user sees, which may differ from those that a search moves."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from numpyro_partitions._src.base.checks import check_values

_Points = TypeVar("_Points", np.ndarray, jax.Array)


class Reported(NamedTuple):
    """The map `matrix @ point + offset` from the search's coefficients to the user's.

    It undoes the centring of covariates. A fixed coefficient has a row of zeros.
    """

    matrix: np.ndarray  # [reported, searched]
    offset: np.ndarray

    def __call__(self, points: _Points) -> _Points:
        return points @ self.matrix.T + self.offset

    def after(self, basis: np.ndarray) -> "Reported":
        """The map from `u`, where `point = basis @ u`."""
        return Reported(self.matrix @ basis, self.offset)

    def depends_on(self, chosen: np.ndarray) -> np.ndarray:
        """Which reported coefficients change with any of those that a mask has chosen."""
        return np.count_nonzero(self.matrix[:, chosen], axis=1) > 0


def fixed_values(fixed: Mapping[str, float] | None, names: list[str]) -> np.ndarray:
    """The option `fixed` of a fit, as a value for each of `names`: NaN if it is free."""
    if fixed is not None and not hasattr(fixed, "keys"):
        raise ValueError(f"`fixed` must map names to values, as in {{{names[0]!r}: 0.0}}.")
    given = {} if fixed is None else dict(fixed)
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"`fixed` names {unknown}, but the coefficients are {names}.")
    check_values("fixed", list(given.values()), np.isfinite, "finite")
    return np.array([given.get(name, np.nan) for name in names], float)
