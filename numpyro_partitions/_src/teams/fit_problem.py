"""What the exact and the simulated fit of an exponential random partition model share."""

from typing import NamedTuple, TypedDict

import jax
import numpy as np

from numpyro_partitions._src.mle.boundary import Recession
from numpyro_partitions._src.mle.newton import Whitening, whiten
from numpyro_partitions._src.mle.penalized_fit import Penalty
from numpyro_partitions._src.teams.design import GroupDesign

DEGENERATE = (
    "The fitted model looks degenerate: {}. Limit the group sizes, or replace a term that grows "
    "fast with size, such as `sizes_squared`, by `alt_cliques` or `sum_log_factorials`."
)
BIMODAL = DEGENERATE.format("it matches the data on average, but almost no draw is like them")


# What counts as rounding noise: a standard deviation relative to the statistic's size, and an
# eigenvalue of a correlation matrix.
_NOISE_DEVIATION, _NOISE_EIGENVALUE = 1e-9, 1e-11
#: Statistics that differ by less than this are equal.
EQUAL_WITHIN = 1e-6
# A sound model has at least the first share of its draws within half a standard deviation of the
# observed statistic, and at least the second share on each side of it.
_LEAST_SHARE_NEAR, _LEAST_SHARE_ON_A_SIDE = 0.05, 0.1


class Observation(NamedTuple):
    design: GroupDesign
    labels: np.ndarray


class PenaltyAt(NamedTuple):
    value: float
    slope: np.ndarray
    curvature: np.ndarray


@jax.jit(static_argnums=0)
def _derivatives(penalty: Penalty, coef: jax.Array) -> tuple[jax.Array, ...]:
    return penalty(coef), jax.grad(penalty)(coef), jax.hessian(penalty)(coef)


class ERPMProblem(NamedTuple):
    """Partitions that share coefficients. Where `fixed` is NaN, a coefficient is free."""

    observations: list[Observation]
    names: list[str]
    fixed: np.ndarray
    penalty: Penalty | None = None

    @property
    def free(self) -> np.ndarray:
        return np.isnan(self.fixed)

    def statistics(self) -> np.ndarray:
        return np.sum([design.statistics(labels) for design, labels in self.observations], axis=0)

    def embed(self, values: np.ndarray, rest: float | None = None) -> np.ndarray:
        """A vector for all terms from one for the free ones; the rest are as fixed by default."""
        full = np.where(self.free, 0.0, self.fixed if rest is None else rest)
        full[self.free] = values
        return full

    def penalty_at(self, point: np.ndarray) -> PenaltyAt:
        """At these free coefficients. It is all zeros if there is no penalty."""
        if self.penalty is None:
            return PenaltyAt(0.0, np.zeros(point.size), np.zeros((point.size, point.size)))
        with jax.enable_x64():
            value, slope, curvature = map(np.asarray, _derivatives(self.penalty, self.embed(point)))
        return PenaltyAt(float(value), slope[self.free], curvature[np.ix_(self.free, self.free)])

    def whitening(self, cov: np.ndarray, size: np.ndarray, over: str) -> Whitening:
        """`unit_coordinates`, but it raises unless every free coefficient is identified.

        :param over: for the message, the partitions over which `cov` was taken.
        """
        whole = unit_coordinates(cov, size)
        if whole.unidentified.any():
            names = np.array(self.names)[self.free][whole.unidentified].tolist()
            raise ValueError(
                f"The statistics {names} are collinear or constant over {over}, so their "
                "coefficients are not identified. Remove or fix one, or widen the size limits."
            )
        return whole


def unit_coordinates(cov: np.ndarray, size: np.ndarray) -> Whitening:
    """Coordinates in which the covariance `cov` is the identity.

    `size` holds the statistics' magnitudes. Variation that is only rounding noise at those
    magnitudes counts as none.
    """
    sd = np.sqrt(np.abs(np.diag(cov)))
    varies = sd > _NOISE_DEVIATION * (1 + np.abs(size))
    scale = np.where(varies, sd, 1.0)
    values, axes = np.linalg.eigh(cov * np.outer(varies / scale, varies / scale))
    values = np.where(values > _NOISE_EIGENVALUE, values, 0)
    root_of_cov = np.sqrt(values)[:, None] * axes.T * scale
    return whiten(root_of_cov, scale)


def is_bimodal(deviations: np.ndarray) -> bool:
    """Whether simulated statistics, less the observed, average to zero only by mixing extremes.

    They are then seldom near zero, or nearly all on one side of it.
    """
    near = np.abs(deviations) <= 0.5 * deviations.std(0) + EQUAL_WITHIN
    sides = np.mean([deviations <= EQUAL_WITHIN, deviations >= -EQUAL_WITHIN], axis=1)
    return bool(np.any(near.mean(0) < _LEAST_SHARE_NEAR) or np.any(sides < _LEAST_SHARE_ON_A_SIDE))


class Remarks(TypedDict, total=False):
    """Further fields of the `FitResult`."""

    caution: str | None
    log_likelihood_se: float
    diagnostics: dict[str, object]


class Solution(NamedTuple):
    """A fit of the free coefficients."""

    point: np.ndarray  # finite coefficients that give the fitted distribution, or come close to it
    own: Whitening  # coordinates for the directions that the data determine
    information: np.ndarray  # the Fisher information with any penalty, in the coordinates `own`
    log_likelihood: float
    converged: bool
    # If no finite estimate exists, the direction in which the likelihood keeps rising, in the
    # coefficients' own units.
    recession: Recession | None
    remarks: Remarks

    def coef(self) -> np.ndarray:
        """The estimate. If none is finite, some entries are infinite or NaN (undetermined)."""
        if self.recession is None:
            return self.point
        limits = np.array([np.nan, np.inf, -np.inf])[self.recession.signs]  # for 0, 1 and -1
        return np.where(self.own.unidentified, limits, self.point)

    def cov(self) -> np.ndarray:
        cov = self.own.basis @ np.linalg.pinv(self.information, hermitian=True) @ self.own.basis.T
        return np.where(self.own.unidentified | self.own.unidentified[:, None], np.nan, cov)
