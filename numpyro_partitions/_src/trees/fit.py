"""Maximum likelihood and maximum a posteriori fits of annotated trees.

The search runs in the unconstrained coordinates `u` of `ParameterSpace`, in which a probability is
proportional to sin(u)^2 and a rate to u^2. A point's *height* is its log-likelihood plus its log
prior, from which any penalty is subtracted.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
import scipy  # its submodules are slow to load, and so load on first use

from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.mle.fit_result import FitResult, FitWarning
from numpyro_partitions._src.mle.penalized_fit import LONGEST_LAST_STEP, Penalty, is_curved
from numpyro_partitions._src.mle.table_fit import resampled
from numpyro_partitions._src.trees.fit_parameters import ParameterSpace, parameter_space
from numpyro_partitions._src.trees.forest import UNKNOWN, Forest
from numpyro_partitions._src.trees.on_trees import check_forest
from numpyro_partitions._src.trees.terms import Term

_MAX_STEPS = 500
_GRADIENT_TOLERANCE = 1e-8
#: The loss where the annotations or the prior rule a point out. A line search backs away from a
#: large number, but is lost at infinity.
_IMPOSSIBLE = 1e10
_DIFFERENCE_STEP = 1e-5  # in u, for the Hessian from differences of exact gradients
# A curvature below this, times the square root of the number of annotations, counts as flat.
_LEAST_CURVATURE = 1e-6
_ON_BOUNDARY = 1e-8  # an estimate this close to an end of its range is put there
# The boundary is a stationary point in u, so a refit must start this far from it.
_NUDGE = 0.05
REMEDY = "Fix the parameters that the data say little about, or add a prior or a penalty."


class _Point(NamedTuple):
    """What is known at one `u`."""

    log_likelihood: float
    likelihood_gradient: np.ndarray
    log_prior: float
    prior_gradient: np.ndarray
    values: np.ndarray  # of all parameters
    slope: np.ndarray  # the derivative of each free parameter with respect to its entry of u


def fit_trees(
    forest: Forest,
    terms: Sequence[Term] | None = None,
    *,
    prior: Mapping[str, Distribution] | None = None,
    penalty: Penalty | ArrayInput | None = None,
    fixed: Mapping[str, float] | None = None,
    rates: bool = False,
    max_offspring: int | None = None,
    start: Mapping[str, float] | None = None,
    num_starts: int = 20,
) -> FitResult:
    r"""Fit one `TreeAnnotations`, or with ``terms`` one `JointTreeAnnotations`, to all the trees.

    SciPy's BFGS runs in float64 from several starts. The best maximum is kept, and
    ``diagnostics["maxima"]`` lists the log-likelihood, plus any log prior and less any penalty,
    that each start reached. ``model`` is the fitted distribution.

    Free mislabelling probabilities are at most 1/2. That rules out the model's mirror image, in
    which "present" and "absent" are exchanged in all true states and the likelihood is the same.
    Gain and loss at an event that no tree has are held at zero, unless they have a prior. Estimates
    on a boundary have a one-sided interval but no standard error, and a `FitWarning` names them.
    Without a prior or a penalty, it also says if the annotations are all 1 or all 0.

    :param prior: for the posterior mode, NumPyro distributions by argument, as in
        ``{"gain": Beta(np.array([9, 2]), np.array([2, 9])), "root": Beta(2, 9)}``.
    :param penalty: a strength :math:`\lambda`, or one per parameter, for the ridge penalty
        :math:`\sum_j \lambda_j \theta_j^2 / 2`; or any smooth JAX function of the vector
        :math:`\theta`. It holds each term's coefficient, the log odds of each probability (of twice
        a mislabelling probability), and the log of each rate per mean branch length. It has 0 for
        a parameter that is held at an end of its range.
    :param fixed: values to hold, by the result's names, as in ``{"mislabel.false_absent": 0}``.
    :param start: values by name, to climb from that one point to the nearest maximum.
    """
    check_forest(forest)
    if not (count := int(np.sum(forest.annotations != UNKNOWN))):
        raise ValueError("No leaf is annotated, so there is nothing to fit. See `read_trees`.")
    held = {} if fixed is None else fixed
    with jax.enable_x64():
        space = parameter_space(forest, terms, prior or {}, penalty, held, rates, max_offspring)
        fit = _solve(_Objective(space, count), space.starts(start, num_starts))
    if message := fit.problem():
        warnings.warn(message, FitWarning, stacklevel=2)
    return fit


class _Objective:
    """The log-likelihood plus the log prior as a function of `u`, compiled once."""

    def __init__(self, space: ParameterSpace, num_annotations: int) -> None:
        self.space = space
        self.num_annotations = num_annotations

    def __reduce__(self) -> tuple[type, tuple[ParameterSpace, int]]:
        """Compiled code cannot be pickled, so a copy compiles its own."""
        return _Objective, (self.space, self.num_annotations)

    @cached_property
    def _evaluate(self) -> Callable[[np.ndarray, np.ndarray], jax.Array]:
        space = self.space

        def evaluate(u: jax.Array, weights: jax.Array) -> jax.Array:
            likelihood, gradient = jax.value_and_grad(lambda u: weights @ space.pointwise(u))(u)
            slope = jax.grad(lambda u: space.values(u).sum())(u)
            prior, prior_gradient = jax.value_and_grad(space.log_prior)(u)
            # One array is quicker to fetch than six.
            parts = likelihood, prior, gradient, prior_gradient, slope, space.values(u)
            return jnp.hstack(parts)

        return jax.jit(evaluate)

    def climb(self, weights: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The maximum that BFGS reaches, with a weight for each tree."""

        # Per annotation, so that the tolerance on the gradient is within reach of rounding.
        def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
            point = self.at(u, weights)
            height = point.log_likelihood + point.log_prior
            gradient = point.likelihood_gradient + point.prior_gradient
            if not np.isfinite(height):
                return _IMPOSSIBLE, np.zeros_like(u)
            return -height / self.num_annotations, -gradient / self.num_annotations

        options = {"gtol": _GRADIENT_TOLERANCE, "maxiter": _MAX_STEPS}
        return scipy.optimize.minimize(loss, start, jac=True, method="BFGS", options=options).x

    def at(self, u: np.ndarray, weights: np.ndarray | None = None) -> _Point:
        if weights is None:
            weights = np.ones(len(self.space.forest))
        likelihood, prior, *_ = found = np.array(self._evaluate(u, weights))
        gradient, prior_gradient, slope, values = np.split(found[2:], len(u) * np.arange(1, 4))
        return _Point(likelihood, gradient, prior, prior_gradient, values, slope)

    def height(self, u: np.ndarray) -> float:
        point = self.at(u)
        return float(point.log_likelihood + point.log_prior)

    def information(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The negated Hessians of the log-likelihood and of the whole objective."""
        of_likelihood, of_prior = np.zeros((2, len(u), len(u)))
        width = 2 * _DIFFERENCE_STEP
        for row, step in enumerate(_DIFFERENCE_STEP * np.eye(len(u))):
            before, after = self.at(u - step), self.at(u + step)
            of_likelihood[row] = (before.likelihood_gradient - after.likelihood_gradient) / width
            of_prior[row] = (before.prior_gradient - after.prior_gradient) / width
        total = of_likelihood + of_prior
        return (of_likelihood + of_likelihood.T) / 2, (total + total.T) / 2

    def resample(self, start: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """The parameters of `count` refits to resampled trees."""
        with jax.enable_x64():
            weights = resampled(count, len(self.space.forest), rng)
            return np.array([self.at(self.climb(own, start)).values for own in weights])


def _solve(objective: _Objective, starts: np.ndarray) -> FitResult:
    """Keep the best maximum, and take its covariance from the curvature there."""
    space, count = objective.space, objective.num_annotations
    forest = space.forest
    names = np.array(space.names)
    u, heights = _best_maximum(objective, starts)
    point = objective.at(u)
    information, total = objective.information(u)
    converged = False
    inverse = np.full_like(total, np.nan)
    if is_curved(total, _LEAST_CURVATURE * count**0.5):
        last_step = np.linalg.solve(total, point.likelihood_gradient + point.prior_gradient)
        converged = bool(np.abs(last_step).max() < LONGEST_LAST_STEP)
        inverse = np.linalg.inv(total)

    # The delta method carries the covariance from u to the parameters.
    cov = np.full((len(names), len(names)), np.nan)
    cov[np.ix_(space.free, space.free)] = point.slope[:, None] * inverse * point.slope
    values, on_boundary = _snap_to_boundary(space, point.values)
    cov[on_boundary] = cov[:, on_boundary] = np.nan
    errors_in_u = np.full(len(names), np.nan)
    errors_in_u[space.free] = np.sqrt(np.diag(inverse))
    one_sided = None if space.is_penalized else _one_sided(forest)
    refit_start = u + np.where(on_boundary[space.free], _NUDGE, 0.0)
    return FitResult(
        space.names,
        values,
        cov,
        float(point.log_likelihood),
        count,
        converged,
        effective_df=float(np.trace(inverse @ information)) if space.is_penalized else None,
        diagnostics={"log_prior": float(point.log_prior), "maxima": np.sort(heights)[::-1]},
        data=forest.annotations,
        model=space.build(**space.split(values)),
        resample=partial(objective.resample, refit_start) if len(forest) > 1 else None,
        fixed=tuple(names[~space.is_free].tolist()),
        # Without convergence, `one_sided` is told as the remedy instead.
        caution=_caution(one_sided if converged else None, names[on_boundary].tolist()),
        remedy=one_sided or REMEDY,
        bounded=tuple(names[~space.is_coef].tolist()),
        interval=partial(space.interval, values, np.sqrt(np.diag(cov)), errors_in_u),
    )


def _best_maximum(objective: _Objective, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest point that a climb reaches, and the heights of all."""
    weights = np.ones(len(objective.space.forest))
    maxima = [objective.climb(weights, start) for start in starts]
    heights = np.nan_to_num([objective.height(u) for u in maxima], nan=-np.inf, neginf=-np.inf)
    if heights.max() == -np.inf:
        raise ValueError(
            "The annotations are impossible under the fixed values and the prior. Free a "
            "mislabelling probability, or widen the prior."
        )
    return maxima[heights.argmax()], heights


def _snap_to_boundary(space: ParameterSpace, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Put values that are next to an end of their range on that end, and give their mask too."""
    share = values / space.scale
    at_bottom = ~space.is_coef & (share < _ON_BOUNDARY)
    at_top = space.is_probability & (share > 1 - _ON_BOUNDARY)
    on_boundary = space.is_free & (at_bottom | at_top)
    return np.where(on_boundary, share.round() * space.scale, values), on_boundary


def _caution(one_sided: str | None, on_boundary: list[str]) -> str | None:
    cautions = [one_sided] if one_sided else []
    if on_boundary:
        cautions.append(
            f"On the boundary, so with no standard error: {', '.join(on_boundary)}. "
            "An interval there is one-sided and rough. A penalty keeps estimates off the boundary."
        )
    return " ".join(cautions) or None


def _one_sided(forest: Forest) -> str | None:
    """A warning if the annotations are all 1 or all 0."""
    for state, kind, place in [(0, "negative", "everywhere"), (1, "positive", "nowhere")]:
        if not np.any(forest.annotations == state):
            return (
                f"No annotation is {state}, so a function that is present {place} fits best. "
                f"Add {kind} annotations, or a prior or a penalty."
            )
    return None
