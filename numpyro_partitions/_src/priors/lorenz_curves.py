"""Lorenz curves, and splines for parameters that vary from the smallest cluster to the largest."""

from dataclasses import dataclass
import math

import jax
from jax import Array
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike
import numpy as np
import scipy  # its submodules are slow to load, and so load on first use

from numpyro_partitions._src.base.checks import check_count, check_positive, check_values, concrete

#: A fall in slope that is smaller than this is rounding, and does not make a curve concave.
_SLOPE_TOLERANCE = 1e-9

# The spline of `LorenzCurve.smooth` has one piece fewer than there are sizes, within these bounds.
_LEAST_PIECES = 2
_MAX_PIECES = 11
#: The spline's least-squares fit gives its last point this weight, which pins the end to (1, 1).
_END_WEIGHT = 1e3
#: The spline's slope at 0 is at least this fraction of the slope of `LorenzCurve.linear` there,
#: since no cluster's share may be zero.
_LEAST_SLOPE_RATIO = 1e-3


def _piecewise(knots: Array, coefficients: Array, u: Array) -> Array:
    """A piecewise polynomial; `coefficients[:, j]`, highest power first, starts at knot j."""
    piece = jnp.clip(jnp.searchsorted(knots, u, side="right") - 1, 0, knots.size - 2)
    offset = u - knots[piece]
    result = jnp.zeros(u.shape)
    for of_power in coefficients:  # Horner's rule
        result = result * offset + of_power[piece]
    return result


def _check_knots(name: str, given: ArrayLike) -> np.ndarray:
    knots = np.asarray(given, float)
    spans_unit = knots.ndim == 1 and knots.size >= 2 and knots[0] == 0 and knots[-1] == 1
    if not spans_unit or min(np.diff(knots)) <= 0:
        raise ValueError(f"`{name}` must rise strictly from 0 to 1, but they are {knots}.")
    return knots


def _shares(sizes: ArrayLike) -> Array:
    """Each size's share of their total, from the smallest up."""
    check_positive("sizes", sizes)
    sizes = jnp.asarray(sizes, float)
    if sizes.ndim != 1 or not sizes.size:
        raise ValueError(
            f"`sizes` must be a vector of one or more sizes, not of shape {sizes.shape}."
        )
    return jnp.sort(sizes) / sizes.sum()


class LorenzCurve:
    """The share of items in the smallest fraction u of the clusters. Build one with a classmethod.

    >>> curve = LorenzCurve.linear([4, 14, 32, 50])
    >>> round(float(curve.gini), 2), round(float(curve(0.5)), 2)
    (0.39, 0.18)
    """

    def __call__(self, u: ArrayLike) -> Array:
        raise NotImplementedError(
            "Use `LorenzCurve.linear`, `.smooth`, `.through` or `.from_gini`."
        )

    @property
    def gini(self) -> Array:
        """The Gini coefficient: 1 minus twice the area under the curve."""
        raise NotImplementedError

    def increments(self, num_clusters: int) -> Array:
        """The shares of `num_clusters` clusters, from the smallest up."""
        k = check_count("num_clusters", num_clusters)
        return jnp.diff(self(jnp.arange(k + 1) / k))

    @staticmethod
    def linear(sizes: ArrayLike) -> "LorenzCurve":
        """Straight lines through the cumulative shares of example sizes."""
        shares = _shares(sizes)
        knots = jnp.arange(shares.size + 1) / shares.size
        slopes = shares * shares.size
        heights = jnp.cumsum(shares) - shares
        return _Piecewise(knots, jnp.stack([slopes, heights]))

    @staticmethod
    def through(fractions: ArrayLike, shares: ArrayLike) -> "LorenzCurve":
        """Straight lines through the points (fraction of clusters, share of items)."""
        knots, values = _check_knots("fractions", fractions), _check_knots("shares", shares)
        if knots.shape != values.shape:
            raise ValueError(f"There are {knots.size} `fractions` but {values.size} `shares`.")
        slopes = np.diff(values) / np.diff(knots)
        bends = np.flatnonzero(np.diff(slopes) < -_SLOPE_TOLERANCE)
        if bends.size:
            raise ValueError(
                f"A Lorenz curve must be convex, but this one flattens at {knots[bends[0] + 1]:g}. "
                "List the clusters from the smallest up."
            )
        return _Piecewise(jnp.asarray(knots), jnp.asarray(np.stack([slopes, values[:-1]])))

    @staticmethod
    def smooth(sizes: ArrayLike, roughness: float = 1e-6) -> "LorenzCurve":
        """A convex quadratic spline, fitted by least squares to the shares of example sizes.

        :param roughness: the weight of a penalty on changes in curvature.
        """
        check_values("roughness", roughness, lambda x: x >= 0, "non-negative")
        if concrete(sizes) is None:
            raise ValueError(
                "`LorenzCurve.smooth` needs fixed `sizes`. For sizes that are sampled or traced, "
                "use `LorenzCurve.linear`."
            )
        with jax.ensure_compile_time_eval():  # SciPy needs numbers, even while a model is traced
            shares = np.asarray(_shares(sizes), float)
        return _fit_convex_spline(shares, roughness)

    @staticmethod
    def from_gini(gini: ArrayLike) -> "LorenzCurve":
        """The curve of log-normal sizes with this Gini coefficient, which may be sampled."""
        check_values("gini", gini, lambda x: (x >= 0) & (x < 1), "in [0, 1)")
        if jnp.ndim(gini):
            raise ValueError(f"`gini` must be one number, not of shape {jnp.shape(gini)}.")
        # This inverts `_LogNormal.gini`. SciPy spares a known number the compilation.
        if (known := concrete(gini)) is not None:
            quantile = scipy.special.ndtri((1 + known.astype(float)) / 2)
        else:
            quantile = ndtri((1 + jnp.asarray(gini, float)) / 2)
        return _LogNormal(jnp.asarray(math.sqrt(2) * quantile, float))


def _fit_convex_spline(shares: np.ndarray, roughness: float) -> LorenzCurve:
    """The quadratic spline from (0, 0) to (1, 1) that is closest to the cumulative shares.

    The unknowns are the slope at 0, then the curvature on each piece. The curve is linear in them,
    and it rises and is convex if no unknown is negative. So this is non-negative least squares.
    `shares` must be sorted from the smallest up, and sum to 1.
    """
    num_pieces = int(np.clip(shares.size - 1, _LEAST_PIECES, _MAX_PIECES))
    knots = np.linspace(0, 1, num_pieces + 1)
    unknowns = np.eye(num_pieces + 1)
    picks_slope, picks_curvatures = unknowns[0], unknowns[1:]
    # What each unknown adds to the curve by way of curvature: a step, integrated twice.
    basis = scipy.interpolate.PPoly(picks_curvatures[None], knots).antiderivative(2)

    u = np.arange(shares.size + 1) / shares.size
    heights = basis(u) + np.outer(u, picks_slope)  # [points, unknowns]
    weights = np.append(np.ones(shares.size), [_END_WEIGHT])
    wanted_heights = np.append([0], np.cumsum(shares))
    penalty = math.sqrt(roughness) * np.diff(picks_curvatures, axis=0)
    fitted, _ = scipy.optimize.nnls(
        np.vstack([weights[:, None] * heights, penalty]),
        np.concatenate([weights * wanted_heights, np.zeros(len(penalty))]),
    )
    first_slope = max(fitted[0], _LEAST_SLOPE_RATIO * shares[0] * shares.size)
    fitted[0] = first_slope

    diagonal = np.stack([np.zeros(num_pieces), np.ones(num_pieces), knots[:-1]])  # u, by piece
    coefficients = basis.c @ fitted + first_slope * diagonal
    end_height = heights[-1] @ fitted
    return _Piecewise(jnp.asarray(knots), jnp.asarray(coefficients / end_height))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Piecewise(LorenzCurve):
    knots: Array
    coefficients: Array

    def __call__(self, u: ArrayLike) -> Array:
        return _piecewise(self.knots, self.coefficients, jnp.asarray(u, float))

    @property
    def gini(self) -> Array:
        powers = jnp.arange(len(self.coefficients), 0, -1)[:, None]
        area = jnp.sum(self.coefficients * jnp.diff(self.knots) ** powers / powers)
        return 1 - 2 * area


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _LogNormal(LorenzCurve):
    scale: Array  # the standard deviation of the log sizes

    def __call__(self, u: ArrayLike) -> Array:
        u = jnp.asarray(u, float)
        inside = (u > 0) & (u < 1)
        quantile = ndtri(jnp.where(inside, u, 0.5))  # infinite at the ends, where the curve is u
        return jnp.where(inside, ndtr(quantile - self.scale), u)

    @property
    def gini(self) -> Array:
        return 2 * ndtr(self.scale / math.sqrt(2)) - 1


@jax.tree_util.register_pytree_node_class
class Spline:
    """A positive natural cubic spline on [0, 1], for a parameter that varies between clusters.

    Of k clusters, the i-th smallest reads it at i / k.

    :param knots: fixed points that rise from 0 to 1.
    :param values: the values there, which may be sampled.
    """

    def __init__(self, knots: ArrayLike, values: ArrayLike) -> None:
        knots = _check_knots("knots", knots)
        if np.shape(values) != knots.shape:
            raise ValueError(
                f"There are {knots.size} `knots` but `values` has shape {np.shape(values)}."
            )
        if (known := concrete(values)) is not None:
            _check_spline_is_positive(knots, known)
        # The spline is linear in its values, so SciPy solves for a basis and JAX traces the rest.
        basis = scipy.interpolate.CubicSpline(knots, np.eye(knots.size), bc_type="natural").c
        self._parts = jnp.asarray(knots), jnp.asarray(basis) @ jnp.asarray(values, float)

    def __call__(self, u: ArrayLike) -> Array:
        knots, coefficients = self._parts
        return _piecewise(knots, coefficients, jnp.asarray(u, float))

    def tree_flatten(self) -> tuple[tuple[Array, Array], None]:
        return self._parts, None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Array, Array]) -> "Spline":
        spline = cls.__new__(cls)
        spline._parts = parts
        return spline


def _check_spline_is_positive(knots: np.ndarray, values: np.ndarray) -> None:
    check_positive("values", values)
    spline = scipy.interpolate.CubicSpline(knots, values, bc_type="natural")
    zeros = spline.roots(extrapolate=False)
    if zeros.size:
        raise ValueError(
            f"The spline goes negative from {zeros[0]:.3g}, between its knots. Add a knot "
            "there, or let the values change less sharply."
        )
