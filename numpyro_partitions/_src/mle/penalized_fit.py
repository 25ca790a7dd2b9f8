"""Penalised maximum likelihood, by Optax's limited-memory quasi-Newton method (L-BFGS).

A *unit* is one independent observation, such as a network. The search runs in coordinates `u`, with
`coef = basis @ u`, in which the curvature is about 1 along every axis.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.alignment import by_name
from numpyro_partitions._src.base.checks import check_values
from numpyro_partitions._src.base.types import ArrayInput, PyTree
from numpyro_partitions._src.mle.coefficients import Reported
from numpyro_partitions._src.mle.fit_result import FitResult
from numpyro_partitions._src.mle.newton import LEAST_CURVATURE, whiten
from numpyro_partitions._src.mle.table_fit import resampled
from numpyro_partitions._src.mle.table_likelihood import TableLikelihood

Penalty = Callable[[jax.Array], jax.Array]

#: A search has converged if the Newton step that remains is shorter than this.
LONGEST_LAST_STEP = 1e-3
_MAX_STEPS = 500
_GRADIENT_TOLERANCE = 1e-8
_REFIT_TOLERANCE = 1e-4  # a bootstrap refit with a larger gradient gives NaN
#: A coefficient's stiffness is the square root of the penalty's curvature in it. This share of its
#: statistic's standard deviation is added, which keeps collinear statistics in the basis.
_LEAST_STIFFNESS = 1e-4


class Minimum(NamedTuple):
    """Where L-BFGS stopped, and the gradient there."""

    point: jax.Array
    gradient: jax.Array


def fit_penalized(
    likelihood: TableLikelihood,
    names: list[str],
    num_observations: int,
    penalty: Penalty,
    reported: Reported,
) -> FitResult:
    """Maximise the log-likelihood less a smooth penalty of the reported coefficients."""
    units, k = likelihood.observed.shape
    with jax.enable_x64():
        curvature = jax.jit(jax.hessian(penalty))
        basis = _whitened_basis(likelihood, curvature(reported(np.zeros(k))), reported)
        whitened = likelihood.project(basis)
        problem = _Problem(whitened, penalty, reported.after(basis))
        point, gradient = map(np.asarray, problem.minimizer()(np.ones(units), np.zeros(k)))
        coef, axes = problem.reported(point), problem.reported.matrix
        unpenalized = whitened.evaluate(point[None], np.ones((1, units)))
        information = unpenalized.information[0]
        total = information + axes.T @ np.asarray(curvature(coef)) @ axes

    converged = False
    inverse = np.full((k, k), np.nan)
    if is_curved(total, LEAST_CURVATURE):
        # As in `newton`, a small gradient is not enough: the step that remains must be small too.
        converged = bool(np.linalg.norm(np.linalg.solve(total, gradient)) < LONGEST_LAST_STEP)
        inverse = np.linalg.inv(total)
    return FitResult(
        names,
        coef,
        axes @ inverse @ axes.T,
        float(unpenalized.value[0]),
        num_observations,
        converged,
        effective_df=float(np.trace(inverse @ information)),
        resample=partial(problem.bootstrap, point) if units > 1 else None,
    )


class _Problem(NamedTuple):
    """A penalised likelihood in the coordinates `u`."""

    likelihood: TableLikelihood
    penalty: Penalty
    reported: Reported

    def minimizer(self) -> Callable[[np.ndarray, np.ndarray], Minimum]:
        """A compiled function of the units' weights and a start."""
        pointwise = self.likelihood.pointwise
        return jax.jit(
            partial(lbfgs, lambda u: pointwise(u[None]), lambda u: self.penalty(self.reported(u)))
        )

    def bootstrap(self, start: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        units = len(self.likelihood.observed)
        with jax.enable_x64():
            minimize = self.minimizer()
            minima = [minimize(weights, start) for weights in resampled(count, units, rng)]
        points, gradients = np.array(minima).swapaxes(0, 1)
        reached = np.abs(gradients).max(-1, keepdims=True) < _REFIT_TOLERANCE
        return np.where(reached, self.reported(points), np.nan)


def is_curved(information: np.ndarray, least: float) -> bool:
    """Whether the curvature is finite, and above `least` in every direction."""
    return bool(np.isfinite(information).all() and np.linalg.eigvalsh(information).min() > least)


def lbfgs(
    pointwise: Callable[[jax.Array], jax.Array],
    penalty: Penalty,
    weights: jax.Array,
    start: jax.Array,
) -> Minimum:
    """Minimise the penalty less the weighted sum of the units' log-likelihoods, `pointwise`."""
    import optax  # late, because it is slow to load

    def loss(u: jax.Array) -> jax.Array:
        return penalty(u) - weights @ pointwise(u)

    solver = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(search: _Search) -> _Search:
        u, state = search
        value, grad = value_and_grad(u, state=state)
        updates, state = solver.update(grad, state, u, value=value, grad=grad, value_fn=loss)
        return _Search(optax.apply_updates(u, updates), state)

    def unfinished(search: _Search) -> jax.Array:
        count = optax.tree.get(search.state, "count")
        grad = optax.tree.get(search.state, "grad")
        return (count == 0) | ((count < _MAX_STEPS) & (jnp.linalg.norm(grad) > _GRADIENT_TOLERANCE))

    last = jax.lax.while_loop(unfinished, step, _Search(start, solver.init(start)))
    return Minimum(last.point, optax.tree.get(last.state, "grad"))


class _Search(NamedTuple):
    point: jax.Array
    state: PyTree  # Optax's


def as_penalty(penalty: Penalty | ArrayInput, names: list[str]) -> Penalty:
    """The option `penalty` of a fit, as a JAX function of the coefficients called `names`.

    It is such a function already, or the strengths of a ridge: one for all, one for each, or some
    by name.
    """
    if callable(penalty):
        return penalty
    if isinstance(penalty, Mapping):
        if unknown := [name for name in penalty if name not in names]:
            raise ValueError(f"`penalty` names {unknown}, but the coefficients are {names}.")
        penalty = [penalty.get(name, 0.0) for name in names]
    strengths = np.asarray(by_name(penalty, names, "`penalty`"))
    if strengths.dtype.kind not in "biuf" or strengths.shape not in [(), (len(names),)]:
        raise ValueError(f"`penalty` needs one number, or one for each of {names}.")
    check_values("penalty", strengths, lambda x: np.isfinite(x) & (x >= 0), "finite and >= 0")
    return partial(_half_squares, strengths.astype(float))  # unlike a lambda, this can be pickled


def _half_squares(strengths: np.ndarray, coef: jax.Array) -> jax.Array:
    return jnp.sum(strengths * coef**2) / 2


def _whitened_basis(
    likelihood: TableLikelihood, penalty_hessian: jax.Array, reported: Reported
) -> np.ndarray:
    """Coordinates in which the likelihood and the penalty together have about unit curvature."""
    units, k = likelihood.observed.shape
    spread = likelihood.supports.spread(np.ones(units), k)
    scale = whiten(spread).scale
    stiffness = np.sqrt(np.abs(np.nan_to_num(np.diag(penalty_hessian))))
    rows = [spread, stiffness[:, None] * reported.matrix, np.diag(_LEAST_STIFFNESS * scale)]
    return whiten(np.vstack(rows), scale).basis
