"""Warning of a regression whose data do not suit its prior, or float32."""

from typing import NamedTuple
import warnings

import numpy as np

from numpyro_partitions._src.base.checks import uses_float32
from numpyro_partitions._src.mixtures.continuous import (
    ENOUGH_ITEMS,
    TOO_FAR,
    TOO_FAR_FOR_FLOAT32,
    TOO_NARROW,
)

#: One `precision` cannot suit two columns whose largest values differ by more than this factor.
_TOO_UNEVEN = 300
#: An intercept is missed if it would leave less than this share of the squared residuals.
_LEFT_BY_INTERCEPT = 0.5
#: Residuals below this share of the responses' sum of squares are rounding.
_EXACT_FIT = 1e-12


class KnownRegression(NamedTuple):
    """The rows that have a response, and the prior. What is latent is None."""

    design: np.ndarray
    response: np.ndarray
    loc: np.ndarray | None
    basis: np.ndarray | None
    variance: np.ndarray | None  # that the prior expects of the noise
    has_one_precision: bool


def warn_of_scale(known: KnownRegression) -> None:
    """Give the first warning that applies, if any does."""
    has_enough_rows = len(known.response) >= ENOUGH_ITEMS
    if has_enough_rows and known.has_one_precision and _has_uneven_columns(known.design):
        problem = (
            f"The columns of `design` differ in size by a factor of over {_TOO_UNEVEN}, as raw "
            "years or incomes do beside an intercept, so one `precision` cannot suit them all. "
            "Standardise the covariates, or pass `precision=0.1 * design.T @ design / len(design)`."
        )
    elif uses_float32() and _loses_precision(known):
        problem = (
            "The responses lie over 300 prior standard deviations from `design @ loc`, or "
            "`precision` lets them, so float32 sums of squares lose the clusters' spread. "
            "Standardise the data, or set the prior to their scale, or call "
            "`numpyro.enable_x64()`."
        )
    elif has_enough_rows and _lacks_intercept(known.design, known.response):
        problem = (
            "`design` has no intercept, and the responses seem to need one. CollapsedRegression "
            "adds none, so give `design` a column of ones."
        )
    elif has_enough_rows and (_is_narrow(known) or _is_far(known)):
        problem = (
            "The coefficients that fit the data are far from `loc`, or the responses are far "
            "narrower than the prior expects one cluster's noise to be, which favours a single "
            "cluster. Standardise the covariates and the responses, or set `loc`, `precision` and "
            "`rate` to their scale."
        )
    else:
        return
    warnings.warn(problem, stacklevel=1)  # a model is traced from many places; this shows once


def _has_uneven_columns(design: np.ndarray) -> bool:
    sizes = np.abs(design).max(0)
    return bool(np.any((sizes > 0) & (_TOO_UNEVEN * sizes < sizes.max())))


def _offsets(known: KnownRegression) -> np.ndarray:
    """The responses less their prior means. A latent `loc` will move to the data."""
    if known.loc is None:
        return _residuals(known.design, known.response)
    return known.response - known.design @ known.loc


def _loses_precision(known: KnownRegression) -> bool:
    if not len(known.response):
        return False
    variance = known.response.var() if known.variance is None else known.variance
    if variance > 0 and np.max(_offsets(known) ** 2) > TOO_FAR_FOR_FLOAT32 * variance:
        return True
    if known.basis is None:
        return False
    # A row that is large in two directions rounds away the prior's part of a small cluster's sums.
    squares = np.sort((known.design @ known.basis) ** 2, axis=1)
    return bool(np.any(squares[:, :-1] > TOO_FAR_FOR_FLOAT32))


def _residuals(design: np.ndarray, response: np.ndarray) -> np.ndarray:
    """What one least squares fit to all the rows leaves."""
    sizes = np.abs(design).max(0)
    scaled = design / np.where(sizes > 0, sizes, 1.0)
    coefficients, *_ = np.linalg.lstsq(scaled, response, rcond=None)
    return response - scaled @ coefficients


def _lacks_intercept(design: np.ndarray, response: np.ndarray) -> bool:
    num_rows, num_columns = design.shape
    if num_rows - num_columns < ENOUGH_ITEMS - 1:
        return False  # with so few rows to spare, any column may halve the residuals by chance
    with_ones = np.column_stack([np.ones(num_rows), design])
    before = np.sum(_residuals(design, response) ** 2)
    after = np.sum(_residuals(with_ones, response) ** 2)
    return bool(before > _EXACT_FIT * np.sum(response**2) and after < _LEFT_BY_INTERCEPT * before)


def _is_narrow(known: KnownRegression) -> bool:
    if known.variance is None or np.ptp(known.response) == 0:
        return False
    return bool(TOO_NARROW * known.response.var() < known.variance)


def _is_far(known: KnownRegression) -> bool:
    """Whether, along some column of the standard basis, the responses are unlikely a priori."""
    if known.loc is None or known.basis is None:
        return False
    offsets = _offsets(known)
    variance = max(offsets.var(), 0.0 if known.variance is None else float(known.variance))
    columns = known.design @ known.basis
    squares = np.sum(columns**2, axis=0)
    # A column's product with the offsets has a part from its coefficient and one from the noise.
    expected = variance * (squares**2 + squares)
    return bool(variance > 0 and np.any((offsets @ columns) ** 2 > TOO_FAR * expected))
