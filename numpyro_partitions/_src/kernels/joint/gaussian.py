"""Laplace's approximation: a Gaussian with the mode and the curvature of a density.

Each function treats a batch of densities, and no member's result depends on another's. The
approximation only shapes proposals, so a poor one slows a chain and cannot bias it.
"""

from collections.abc import Callable
import math
from typing import NamedTuple, Self

import jax
from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.kernels.metropolis import select_members

#: Newton's method stops when its next step is shorter than this many standard deviations.
_CLOSE_ENOUGH = 0.7
_MAX_EVALUATIONS = 40
#: A step that does not raise the density is shortened by this factor.
_SHRINKING = 4
#: After a step that gains this share of what a straight slope would, the next is twice as long.
_NEARLY_STRAIGHT = 0.9
#: A pivot keeps at least this share of its entry of the diagonal.
_LEAST_PIVOT = 1e-6
#: Up to this size, the steps of the elimination are written out.
_MAX_WRITTEN_OUT = 3


class Derivatives(NamedTuple):
    """Of a batch of log densities."""

    value: Array
    gradient: Array
    precision: Array  # minus the matrix of second derivatives


class Gaussian(NamedTuple):
    """A point is the centre plus `root` times a *residual*, which is standard normal."""

    centre: Array
    root: Array  # triangular
    inverse_root: Array

    @classmethod
    def standard(cls, centre: Array) -> Self:
        identity = jnp.broadcast_to(jnp.eye(centre.shape[-1]), (*centre.shape, centre.shape[-1]))
        return cls(centre, identity, identity)

    @classmethod
    def with_precision(cls, centre: Array, precision: Array) -> Self:
        """By Cholesky's elimination, in which a pivot that is not positive is made so."""
        size = centre.shape[-1]
        index = jnp.arange(size)
        diagonal = jnp.abs(jnp.sum(precision * jnp.eye(size), -1))
        least = jnp.where(diagonal > 0, _LEAST_PIVOT * diagonal, 1.0)

        def eliminate(j: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rest, upper, inverse = state
            is_own = index == j
            pivot = jnp.sqrt(jnp.maximum(jnp.abs(rest[:, j, j]), least[:, j]))[:, None]
            below = jnp.where(index > j, rest[:, j], 0.0) / pivot
            inverse_row = inverse[:, j] / pivot
            rest -= below[:, :, None] * below[:, None]
            upper = jnp.where(is_own[:, None], (below + is_own * pivot)[:, None], upper)
            inverse -= below[:, :, None] * inverse_row[:, None]
            return rest, upper, jnp.where(is_own[:, None], inverse_row[:, None], inverse)

        state = precision, jnp.zeros_like(precision), cls.standard(centre).root
        if size <= _MAX_WRITTEN_OUT:
            for j in range(size):
                state = eliminate(j, state)  # type: ignore[arg-type]
        else:
            state = lax.fori_loop(0, size, eliminate, state)
        _, upper, inverse_of_lower = state
        return cls(centre, inverse_of_lower.swapaxes(1, 2), upper)

    def point(self, residual: Array) -> Array:
        return self.centre + _times(self.root, residual)

    def residual(self, point: Array) -> Array:
        return _times(self.inverse_root, point - self.centre)

    def log_density(self, residual: Array) -> Array:
        """At the point with this residual."""
        size = residual.shape[-1]
        log_volume = jnp.log(jnp.sum(self.root * jnp.eye(size), -1)).sum(-1)
        return -log_volume - (jnp.sum(residual**2, -1) + size * math.log(2 * math.pi)) / 2


def _times(matrix: Array, vector: Array) -> Array:
    """For such small matrices, this is faster than a call to a library."""
    return jnp.sum(matrix * vector[..., None, :], -1)


class _Best(NamedTuple):
    value: Array
    gaussian: Gaussian  # centred at the best point so far
    step: Array  # Newton's, from there
    squared_length: Array  # of that step, in standard deviations


class _Ascent(NamedTuple):
    num_evaluations: Array
    best: _Best
    stride: Array  # the multiple of the step that is tried next
    is_going: Array


def approximate(
    derive: Callable[[Array], Derivatives], starts: Array, is_wanted: Array
) -> Gaussian:
    """Climb from `starts` `[batch, size]` by Newton's method, for the members that are wanted."""

    def climb(ascent: _Ascent) -> _Ascent:
        count, best, stride, is_going = ascent
        tried = _newton_step(derive, best.gaussian.centre + stride[:, None] * best.step)
        gain = tried.value - best.value
        is_better = is_going & (gain > 0)
        is_straight = (count > 0) & (gain > _NEARLY_STRAIGHT * stride * best.squared_length)
        stride = jnp.where(is_better, jnp.where(is_straight, 2 * stride, 1.0), stride / _SHRINKING)
        best = select_members(is_better, tried, best)
        is_far = stride**2 * best.squared_length > (_CLOSE_ENOUGH / _SHRINKING) ** 2
        is_going &= jnp.where(is_better, best.squared_length > _CLOSE_ENOUGH**2, is_far)
        return _Ascent(count + 1, best, stride, is_going)

    def goes_on(ascent: _Ascent) -> Array:
        return (ascent.num_evaluations < _MAX_EVALUATIONS) & ascent.is_going.any()

    zeros = jnp.zeros(len(starts))
    nothing = _Best(zeros - jnp.inf, Gaussian.standard(starts), jnp.zeros_like(starts), zeros)
    best = lax.while_loop(goes_on, climb, _Ascent(jnp.int32(0), nothing, zeros, is_wanted)).best
    is_close = best.squared_length <= _CLOSE_ENOUGH**2
    last_step = jnp.where(is_close[:, None], best.step, 0.0)
    return best.gaussian._replace(centre=best.gaussian.centre + last_step)


def _newton_step(derive: Callable[[Array], Derivatives], points: Array) -> _Best:
    value, gradient, precision = derive(points)
    gaussian = Gaussian.with_precision(points, precision)
    residual = _times(gaussian.root.swapaxes(1, 2), gradient)
    step = _times(gaussian.root, residual)
    squared_length = jnp.sum(residual**2, -1)
    is_sound = jnp.isfinite(value + squared_length + gaussian.log_density(residual) + step.sum(-1))
    return _Best(jnp.where(is_sound, value, -jnp.inf), gaussian, step, squared_length)


def derivatives(log_densities: Callable[[Array], Array], points: Array) -> Derivatives:
    """Of a function that gives each member of a batch a log density from its own point alone."""

    def total(points: Array) -> tuple[Array, Array]:
        values = log_densities(points)
        return values.sum(), values

    def along(direction: Array) -> tuple[tuple[Array, Array], Array]:
        tangents = jnp.broadcast_to(direction, points.shape)
        results, (change, _) = jax.jvp(jax.grad(total, has_aux=True), (points,), (tangents,))
        return results, change

    directions = jnp.eye(points.shape[-1])
    (gradient, values), changes = jax.vmap(along, out_axes=(None, -1))(directions)
    return Derivatives(values, gradient, -changes)
