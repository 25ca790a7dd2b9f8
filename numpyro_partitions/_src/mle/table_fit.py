"""The maximum likelihood estimate (MLE) for any exponential family with tabulated supports.

A *unit* is one independent observation, and `weights` say how often each unit counts. A unit's
*completions* are the ways to fill in its unobserved parts.

If the data lie on the boundary of the convex hull of the possible statistics, there is no MLE: the
likelihood rises for ever in some direction (see `boundary.py`). Its *limit* in that direction is
the likelihood of the family that keeps only the outcomes on the data's *face* of the hull.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from numpyro_partitions._src.mle.boundary import SLACK, Recession, find_recession
from numpyro_partitions._src.mle.coefficients import Reported
from numpyro_partitions._src.mle.fit_result import FitResult
from numpyro_partitions._src.mle.newton import Whitening, newton, whiten
from numpyro_partitions._src.mle.table_likelihood import TableLikelihood

# Finite coefficients that stand in for a limit are sought at these distances along the direction,
# until the log-likelihood is within `_LIMIT_TOLERANCE` for each unit of the limit's.
_DISTANCES = 2.0 ** np.arange(40)
_LIMIT_TOLERANCE = 1e-9
# With unobserved parts, there are at most `_MAX_ROUNDS` searches for a limit. A completion survives
# into the next search if its log probability is within `_SURVIVAL_GAP` of the best completion's.
_MAX_ROUNDS = 3
_SURVIVAL_GAP = 15.0
_REFIT_TOLERANCE = 1e-4
_REFIT_STEPS = 20


class _Solution(NamedTuple):
    coef: np.ndarray  # as reported, with infinite and NaN entries; the fields below `cov` are not
    cov: np.ndarray
    value: float
    converged: bool
    point: np.ndarray  # finite coefficients at which `face` is greatest
    face: TableLikelihood  # the likelihood, or its limit
    coordinates: Whitening  # of `face`
    direction: np.ndarray | None


def unidentified(likelihood: TableLikelihood) -> np.ndarray:
    """Which statistics take part in a linear combination that is constant in every unit."""
    units, k = likelihood.observed.shape
    return whiten(likelihood.supports.spread(np.ones(units), k)).unidentified


def fit_tables(
    likelihood: TableLikelihood, names: list[str], num_observations: int, reported: Reported
) -> FitResult:
    """The MLE by Newton's method, or its limit if it does not exist."""
    units, k = likelihood.observed.shape
    found = _solve(likelihood, np.ones(units), np.zeros(k), reported)
    fit = FitResult(
        names,
        found.coef,
        found.cov,
        found.value,
        num_observations,
        found.converged,
        resample=partial(_bootstrap, likelihood, found, reported) if units > 1 else None,
    )
    if found.direction is None:
        return fit
    for distance in _DISTANCES:
        far = found.point + distance * found.direction
        value = likelihood.evaluate(far[None], np.ones((1, units))).value
        if abs(value - found.value) < _LIMIT_TOLERANCE * units:
            break
    direction = np.where(np.isfinite(found.coef), 0.0, reported.matrix @ found.direction)
    return replace(fit, direction=direction / np.abs(direction).max(), limit_coef=reported(far))


def _solve(
    likelihood: TableLikelihood, weights: np.ndarray, start: np.ndarray, reported: Reported
) -> _Solution:
    """Find the face of the hull that holds the data, and then the maximum on that face."""
    whole = whiten(likelihood.supports.spread(weights, len(start)))
    supports = likelihood.supports.project(whole.basis)
    completions = likelihood.completions
    # With unobserved parts, the limit may also be one in which only some completions survive.
    # Newton's method then drifts towards it, and a second round starts from those completions.
    for _ in range(_MAX_ROUNDS):
        observed = weights @ likelihood.observed
        if completions is not None:
            observed = observed + completions.centre(weights)
        recession = find_recession(
            observed @ whole.basis,
            partial(supports.extreme, weights=weights),
            lambda direction: supports.best_rows(direction, SLACK).centre(weights),
            reported.matrix @ whole.basis,
        )
        found = _maximize(likelihood, weights, start, whole, recession, reported)
        if found.converged or found.face.completions is None:
            break
        start = found.point
        completions = found.face.completions.best_rows(start, _SURVIVAL_GAP, weighted=True)
    return found


def _maximize(
    face: TableLikelihood,
    weights: np.ndarray,
    start: np.ndarray,
    whole: Whitening,
    recession: Recession | None,
    reported: Reported,
) -> _Solution:
    """Newton's method on the likelihood or, given a recession, on its limit in that direction."""
    own, direction = whole, None
    # What to report for coefficients that the face leaves open.
    limits = np.full(len(reported.matrix), np.nan)
    if recession is not None:
        direction = whole.basis @ recession.direction
        face = face.limit(direction, SLACK)
        own = whiten(face.supports.spread(weights, len(start)), whole.scale)
        limits[recession.signs > 0] = np.inf
        limits[recession.signs < 0] = -np.inf
        limits[reported.depends_on(whole.unidentified)] = np.nan
    projected = face.project(own.basis)
    result = newton(lambda u, _: projected.evaluate(u, weights[None]), (own.inverse @ start)[None])
    point = own.basis @ result.coef[0]
    converged = bool(result.converged[0])
    is_open = reported.depends_on(own.unidentified)
    cov = np.full((len(limits),) * 2, np.nan)
    if converged:
        finite = np.ix_(~is_open, ~is_open)
        axes = reported.matrix @ own.basis
        cov[finite] = (axes @ np.linalg.inv(result.information[0]) @ axes.T)[finite]
    coef = np.where(is_open, limits, reported(point))
    return _Solution(coef, cov, float(result.value[0]), converged, point, face, own, direction)


def resampled(count: int, units: int, rng: np.random.Generator) -> np.ndarray:
    """How often each unit occurs in each of `count` bootstrap samples."""
    return rng.multinomial(units, np.full(units, 1 / units), count).astype(float)


def _bootstrap(
    likelihood: TableLikelihood,
    found: _Solution,
    reported: Reported,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """All replicates take Newton steps together; any that do not converge are solved singly."""
    weights = resampled(count, len(likelihood.observed), rng)
    # The total statistic is furthest along a direction only if each unit's is. So every resample
    # lies on the same face as the data.
    basis = found.coordinates.basis
    face = found.face.project(basis)
    start = np.tile(found.coordinates.inverse @ found.point, (count, 1))
    result = newton(
        lambda u, at: face.evaluate(u, weights[at]), start, _REFIT_TOLERANCE, _REFIT_STEPS
    )
    coef = np.where(np.isfinite(found.coef), reported(result.coef @ basis.T), found.coef)
    failed = np.flatnonzero(~result.converged)
    distinct, which = np.unique(weights[failed], axis=0, return_inverse=True)
    for index, own in enumerate(distinct):
        single = _solve(likelihood, own, found.point, reported)
        coef[failed[which.ravel() == index]] = single.coef if single.converged else np.nan
    return coef
