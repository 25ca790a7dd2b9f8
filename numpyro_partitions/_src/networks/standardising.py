"""The same model with its numeric covariates centred and scaled.

With a time in seconds as x, the statistic of `nodecov` is 3.4e9 times that of `edges`, plus a rest
that rounding would swamp. So the rest is counted in its place. That only changes the coefficients
if the model has `edges`, or other statistics that add up to it; otherwise x must stay as it is.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from numpyro_partitions._src.networks.columns import Piece
from numpyro_partitions._src.networks.design import GraphDesign
from numpyro_partitions._src.networks.model import GraphModel
from numpyro_partitions._src.networks.model_choice import model_of

#: A covariate that is more standard deviations from zero than this is worth a second tabulation.
#: For a nearer one, the fits' own change of coordinates loses no digit that matters.
FAR = 100.0
_ROUNDING = 1e-9  # relative; a smaller residual or slope of a regression is zero


class Standardised(NamedTuple):
    """The user's statistics are `matrix @` this model's, whose coefficients are `coef @ matrix`."""

    model: GraphModel
    matrix: np.ndarray
    inverse: np.ndarray


_CENTRED: WeakKeyDictionary[GraphModel, Standardised | None] = WeakKeyDictionary()


def far_from_zero(model: GraphModel) -> Standardised | None:
    """The model with its far covariates centred, or None if it has none that can be."""
    if model not in _CENTRED:
        standard = standardise(model, FAR)
        _CENTRED[model] = None if standard.model is model else standard
    return _CENTRED[model]


def standardise(
    model: GraphModel, least_distance: float, is_free: np.ndarray | None = None
) -> Standardised:
    """Centre and scale the covariates that lie at least so many standard deviations from zero.

    :param is_free: which coefficients can take up a shift; by default all.
    """
    design = model.design
    k = len(design.free)
    pieces = {
        position: column.pieces()
        for position, column in enumerate(design.free)
        if column.split and column.distance >= least_distance
    }
    while pieces:
        matrix, stuck = _express(design, pieces, np.ones(k, bool) if is_free is None else is_free)
        if not stuck:
            return Standardised(model_of(_centred(design, pieces)), matrix, _inverse(matrix))
        pieces = {position: own for position, own in pieces.items() if position not in stuck}
    return Standardised(model, np.eye(k), np.eye(k))


def _centred(design: GraphDesign, pieces: dict[int, list[Piece]]) -> GraphDesign:
    """The design with each split column replaced by its first piece."""
    free = list(design.free)
    for position, own in pieces.items():
        free[position] = replace(own[0].column, name=free[position].name)
    return GraphDesign(design.networks, free + [each for each in design.columns if each.fixed])


def _express(
    design: GraphDesign, pieces: dict[int, list[Piece]], is_free: np.ndarray
) -> tuple[np.ndarray, set[int]]:
    """The user's columns as sums of the centred ones, and the positions of those that are none."""
    k = len(design.free)
    matrix = np.eye(k)
    for position, own in pieces.items():
        matrix[position, position] = own[0].multiple
    rest = [(position, piece) for position, own in pieces.items() for piece in own[1:]]
    rest = [(position, piece) for position, piece in rest if piece.multiple]
    if not rest:
        return matrix, set()
    columns = _centred(design, pieces).columns + [piece.column for _, piece in rest]
    supports = model_of(GraphDesign(design.networks, columns)).supports
    # The columns of `spread` have the linear relations that the statistics have over all graphs.
    spread = supports.spread(np.ones(len(design.networks)), k + len(rest))
    lengths = np.linalg.norm(spread, axis=0)
    lengths[lengths == 0] = 1.0
    spread = spread / lengths
    stuck = set()
    for extra, (position, piece) in enumerate(rest, k):
        usable = np.flatnonzero(is_free & (np.arange(k) != position))
        slopes = np.linalg.lstsq(spread[:, usable], spread[:, extra], rcond=_ROUNDING)[0]
        if np.linalg.norm(spread[:, usable] @ slopes - spread[:, extra]) > _ROUNDING:
            stuck.add(position)
        slopes[abs(slopes) < _ROUNDING] = 0.0
        matrix[position, usable] += piece.multiple * slopes * lengths[extra] / lengths[usable]
    # Two columns that are expressed by each other are collinear, which the fit will report.
    circular = np.flatnonzero(_reaches(matrix).diagonal())
    return matrix, stuck | set(circular.tolist())


def _reaches(matrix: np.ndarray) -> np.ndarray:
    """Whether a chain of entries off the diagonal leads from one column to another."""
    reaches = (matrix != 0) & ~np.eye(len(matrix), dtype=bool)
    for middle in range(len(matrix)):
        reaches |= np.outer(reaches[:, middle], reaches[middle])
    return reaches


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """The matrix is triangular in some order. Solving in that order keeps its zeros exact."""
    order = np.argsort(_reaches(matrix).sum(axis=1), kind="stable")
    inverse = np.zeros_like(matrix)
    for row in order:
        inverse[row] = (np.eye(len(matrix))[row] - matrix[row] @ inverse) / matrix[row, row]
    return inverse
