"""Maximum likelihood for exponential random partition models with an exact normaliser.

The maximum likelihood estimate (MLE) does not exist if the observed statistics lie on the boundary
of the convex hull of all partitions' statistics. The partitions that lie as far out as the data
then form the data's *face*. The argument `face` is the direction that points out of it. "Free"
terms are those whose coefficients are not held fixed.
"""

from collections import Counter

import numpy as np

from numpyro_partitions._src.mle.boundary import Recession, find_recession
from numpyro_partitions._src.mle.newton import Whitening, newton
from numpyro_partitions._src.teams.fit_problem import (
    BIMODAL,
    ERPMProblem,
    Solution,
    is_bimodal,
    unit_coordinates,
)
from numpyro_partitions._src.teams.moments import GroupMoments, Paths

_NEWTON_TOLERANCE = 1e-7
#: `spread` adds this multiple of the squared gap between the data and the mean to the covariance.
_DATA_WEIGHT = 1e-4
# Without an MLE, the coefficients go out along `face`. Their distance is doubled, at most
# `_MAX_DOUBLINGS` times, until the log-likelihood is within `_CLOSE_TO_LIMIT` of its limit.
_CLOSE_TO_LIMIT, _MAX_DOUBLINGS = 1e-8, 40
#: The number of draws that show whether the fitted model is bimodal.
_NUM_DRAWS = 400


class _ExactLikelihood:
    """The moments of the free statistics, summed over all observed partitions."""

    def __init__(self, problem: ERPMProblem) -> None:
        self.problem = problem
        repeats = Counter(design for design, _ in problem.observations)
        self._parts = [(Paths(design), count) for design, count in repeats.items()]
        self.statistics = problem.statistics()
        self.observed = self.statistics[problem.free]

    def moments(self, coef: np.ndarray, face: np.ndarray | None = None) -> GroupMoments:
        """`coef` is for all terms. `face` is a direction among the free ones; see `Paths`."""
        free = self.problem.free
        face = self.problem.embed(face, 0.0) if face is not None and face.any() else None
        each = [(paths.moments(coef, face), count) for paths, count in self._parts]
        log_normalizer = np.sum([count * one.log_normalizer for one, count in each])
        mean = np.sum([count * one.mean for one, count in each], axis=0)
        cov = np.sum([count * one.cov for one, count in each], axis=0)
        return GroupMoments(log_normalizer, mean[free], cov[np.ix_(free, free)])

    def uniform_moments(self, face: np.ndarray | None = None) -> GroupMoments:
        return self.moments(np.zeros(self.statistics.size), face)

    def spread(self, moments: GroupMoments) -> np.ndarray:
        """The covariance, widened by the data for a statistic that hardly varies."""
        gap = self.observed - moments.mean
        return moments.cov + _DATA_WEIGHT * np.outer(gap, gap)

    def find_boundary(self, uniform: GroupMoments, whole: Whitening) -> Recession | None:
        """A direction in which no partition lies beyond the data, so that there is no MLE."""

        def extreme(whitened: np.ndarray) -> np.ndarray:
            direction = self.problem.embed(whole.basis @ whitened, 0.0)
            point = sum(count * paths.extreme(direction) for paths, count in self._parts)
            return (point - self.statistics)[self.problem.free] @ whole.basis

        def centre(whitened: np.ndarray) -> np.ndarray:
            on_face = self.uniform_moments(whole.basis @ whitened) if whitened.any() else uniform
            return (on_face.mean - self.observed) @ whole.basis

        found = find_recession(np.zeros_like(self.observed), extreme, centre, whole.basis)
        return found and found._replace(direction=whole.basis @ found.direction)

    def approach_limit(self, point: np.ndarray, face: np.ndarray, limit: float) -> np.ndarray:
        """Finite coefficients so far towards `face` that the log-likelihood is at its `limit`."""
        for distance in 2.0 ** np.arange(_MAX_DOUBLINGS):
            coef = self.problem.embed(point + distance * face)
            log_likelihood = coef @ self.statistics - self.moments(coef).log_normalizer
            if log_likelihood > limit - _CLOSE_TO_LIMIT:
                break
        return coef[self.problem.free]

    def is_bimodal_at(self, point: np.ndarray) -> bool:
        rng = np.random.default_rng(0)
        coef = self.problem.embed(point)
        draws = np.zeros((_NUM_DRAWS, coef.size))
        for paths, count in self._parts:
            some = paths.simulate(coef, _NUM_DRAWS * count, rng)
            draws += some.reshape(count, _NUM_DRAWS, -1).sum(0)
        return is_bimodal((draws - self.statistics)[:, self.problem.free])


def fit_exactly(problem: ERPMProblem) -> Solution:
    """Newton's method, on the face of the hull that holds the data if there is no MLE."""
    likelihood = _ExactLikelihood(problem)
    observed = likelihood.observed
    uniform = likelihood.uniform_moments()
    own = problem.whitening(likelihood.spread(uniform), observed, "all allowed partitions")
    recession = None if problem.penalty else likelihood.find_boundary(uniform, own)
    face = None
    if recession:
        face = recession.direction
        own = unit_coordinates(likelihood.spread(likelihood.uniform_moments(face)), observed)

    # `newton` solves a batch of problems, and this is a batch of one.
    def evaluate(whitened: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        point = own.basis @ whitened[0]
        coef, penalty = problem.embed(point), problem.penalty_at(point)
        log_normalizer, mean, cov = likelihood.moments(coef, face)
        value = coef @ likelihood.statistics - log_normalizer - penalty.value
        gradient = (observed - mean - penalty.slope) @ own.basis
        information = own.basis.T @ (cov + penalty.curvature) @ own.basis
        return np.array([value]), np.array([gradient]), np.array([information])

    result = newton(evaluate, np.zeros((1, own.basis.shape[1])), tolerance=_NEWTON_TOLERANCE)
    point = own.basis @ result.coef[0]
    value = float(result.value[0]) + problem.penalty_at(point).value
    value = 0.0 if value > -_CLOSE_TO_LIMIT else value  # the data are certain, but for rounding
    converged = bool(result.converged[0])
    if face is not None:
        point = likelihood.approach_limit(point, face, value)
    matches_the_data = converged and not problem.penalty
    caution = BIMODAL if matches_the_data and likelihood.is_bimodal_at(point) else None
    information = result.information[0]
    return Solution(point, own, information, value, converged, recession, {"caution": caution})
