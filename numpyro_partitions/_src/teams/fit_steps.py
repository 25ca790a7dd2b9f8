"""The two searches of a simulated fit: Robbins-Monro to get near, and Newton steps to finish.

Both look for coefficients at which the draws, which are statistics less the observed ones, have
mean zero. That mean, plus the slope of any penalty, is the *gap*.
`whole` holds coordinates in which all free statistics (those whose coefficients are not fixed) vary
about equally. If the data are extreme in some direction and there is no penalty, no such
coefficients exist, and the partitions that are equally extreme form the data's *face*.
"""

from typing import NamedTuple

import numpy as np

from numpyro_partitions._src.mle.boundary import SLACK, Recession, find_recession
from numpyro_partitions._src.mle.newton import Whitening
from numpyro_partitions._src.teams.fit_problem import EQUAL_WITHIN, unit_coordinates
from numpyro_partitions._src.teams.simulator import BURN_IN, FEW, Simulator

_SUBPHASES, _MAX_SUBPHASE_STEPS = 4, 80
#: The weight of the latest draws in the running covariance.
_COVARIANCE_RATE = 0.15
#: Far from the solution the covariance misleads. The squared gap, divided by this, is added to it
#: to shorten the step.
_FAR_AWAY = 8
_RIDGE = 1e-3

_MAX_NEWTON_STEPS = 10
# A fit has converged if each statistic's gap, in standard deviations, is below the larger of
# `_RATIO_TOLERANCE` and `_TOLERANCE_IN_ERRORS` times `precision`.
_RATIO_TOLERANCE, _TOLERANCE_IN_ERRORS = 0.1, 4
#: A sample has at most this many times the 1 / precision^2 draws that independence would need.
_MAX_INFLATION = 20
#: A point is near the solution if its Newton step, beyond Monte Carlo noise, is at most this many
#: standard errors per coefficient.
_NEAR = 0.3
#: The Monte Carlo error may exceed `precision` by this factor.
_PRECISION_MARGIN = 1.2


def covariance(draws: np.ndarray) -> np.ndarray:
    centred = draws - draws.mean(0)
    return centred.T @ centred / max(len(draws) - 1, 1)


def robbins_monro(chains: Simulator, point: np.ndarray, whole: Whitening) -> np.ndarray:
    """Step against the gap of each draw, with a gain that halves in each subphase.

    A subphase lasts until every statistic has been on both sides of the data, and ends at the
    mean of its second half.
    """
    problem = chains.problem
    first = chains.settle(problem.embed(point))[..., problem.free] @ whole.basis
    cov = covariance(first.reshape(-1, point.size))
    for subphase in range(_SUBPHASES):
        fewest_steps = 8 + 2 ** (4 * subphase / 3)
        was_above, was_below = np.zeros(point.size, bool), np.zeros(point.size, bool)
        points = []
        for turn in range(_MAX_SUBPHASE_STEPS):
            penalty = problem.penalty_at(point)
            draws = chains.draw(problem.embed(point), 1)[0][:, problem.free] + penalty.slope
            was_above |= draws.mean(0) >= -SLACK
            was_below |= draws.mean(0) <= SLACK
            whitened = draws @ whole.basis
            cov += _COVARIANCE_RATE * (covariance(whitened) - cov)
            gap = whitened.mean(0)
            scaling = cov + np.outer(gap, gap) / _FAR_AWAY + _RIDGE * np.eye(gap.size)
            scaling += whole.basis.T @ penalty.curvature @ whole.basis
            point = point - whole.basis @ np.linalg.solve(scaling, gap) / 2 ** (subphase + 1)
            points.append(point)
            if turn >= fewest_steps and np.all(was_above & was_below):
                break
        point = np.mean(points[len(points) // 2 :], axis=0)
    return point


def _find_boundary(cloud: np.ndarray, whole: Whitening) -> Recession | None:
    """A direction in which no simulated partition lies beyond the data."""
    points = cloud @ whole.basis

    def extreme(direction: np.ndarray) -> np.ndarray:
        return points[np.argmax(points @ direction)]

    def centre(direction: np.ndarray) -> np.ndarray:
        heights = points @ direction
        return points[heights >= heights.max() - SLACK].mean(0)

    found = find_recession(points[0], extreme, centre, whole.basis)
    return found and found._replace(direction=whole.basis @ found.direction)


class Assessment(NamedTuple):
    """What one sample says, about the free coefficients."""

    own: Whitening  # coordinates in which the Fisher information is the identity
    step: np.ndarray  # the Newton step, in the coordinates `own`
    ratios: np.ndarray  # each statistic's mean over its standard deviation
    error: np.ndarray  # the Monte Carlo error of the coefficients after the step
    relative_error: float  # the largest entry of `error`, in standard errors
    recession: Recession | None  # the direction in which the data are extreme, if there is one
    share: float  # the share of draws used: all or, with a recession, those on the data's face
    draws: np.ndarray  # the draws that were used, as [draws, free terms]


def _assess(
    chains: Simulator, draws: np.ndarray, whole: Whitening, point: np.ndarray
) -> Assessment:
    free, penalty = chains.problem.free, chains.problem.penalty_at(point)
    draws = draws[..., free] + penalty.slope
    is_used = np.ones(draws.shape[:2], bool)
    recession = None if chains.problem.penalty else _find_boundary(chains.cloud(), whole)
    if recession:
        on_face = draws @ recession.direction > -EQUAL_WITHIN
        # The boundary is believed only once most draws lie on it.
        if on_face.mean() > 0.5:
            is_used = on_face
        else:
            recession = None
    used = draws[is_used]
    mean = used.mean(0)
    own = unit_coordinates(covariance(used) + penalty.curvature, chains.observed[free])

    # The chains are independent, so the variation of their contributions to the mean gives the
    # mean's error.
    by_chain = np.sum((draws - mean) * is_used[..., None], axis=0) / is_used.sum()
    error = np.linalg.norm(by_chain @ own.basis @ own.basis.T, axis=0)
    error *= np.sqrt(chains.num_chains / (chains.num_chains - 1))
    se = np.maximum(np.linalg.norm(own.basis, axis=1), 1e-300)  # never divide by zero
    relative_error = np.max(error / se, initial=0.0, where=~own.unidentified)
    step, ratios = -mean @ own.basis, mean / own.scale
    return Assessment(own, step, ratios, error, relative_error, recession, is_used.mean(), used)


class NewtonEnd(NamedTuple):
    point: np.ndarray
    assessment: Assessment
    draws: np.ndarray  # the last sample, as [draws, chains, terms]
    converged: bool


def newton_steps(
    chains: Simulator, point: np.ndarray, whole: Whitening, precision: float
) -> NewtonEnd:
    """Newton steps on ever larger samples. The last sample only checks the point before it."""
    problem = chains.problem
    tolerance = max(_RATIO_TOLERANCE, _TOLERANCE_IN_ERRORS * precision)
    most_draws = max(FEW, int(_MAX_INFLATION / precision**2 / chains.num_chains))
    unit_length = point.size**0.5  # of a step of one standard error in every direction
    chains.settle(problem.embed(point))
    num_draws, was_precise = FEW, False
    for turn in range(_MAX_NEWTON_STEPS):
        draws = chains.draw_after(BURN_IN, problem.embed(point), num_draws)
        found = _assess(chains, draws, whole, point)
        length = np.linalg.norm(found.step)
        is_stuck = found.recession is None and found.own.unidentified.any()
        is_close = np.all(abs(found.ratios) < tolerance) and length <= tolerance * unit_length
        converged = bool(was_precise and is_close and not is_stuck)
        if converged or turn == _MAX_NEWTON_STEPS - 1:
            break
        point = point + found.own.basis @ found.step / max(1.0, length)
        is_near = length <= (_NEAR + 2 * found.relative_error) * unit_length
        was_precise = is_near and found.relative_error < _PRECISION_MARGIN * precision
        if is_near and not was_precise:
            num_draws = min(most_draws, int(num_draws * (found.relative_error / precision) ** 2))
    return NewtonEnd(point, found, draws, converged)
