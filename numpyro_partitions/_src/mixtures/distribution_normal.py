"""Normal mixtures with each cluster's mean and variance integrated out."""

import math
from typing import NamedTuple

from jax import Array, random
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
import numpy as np
import numpyro.distributions as dist

from numpyro_partitions._src.base.batch import broadcast_parameters
from numpyro_partitions._src.base.checks import (
    check_positive,
    check_values,
    concrete,
    known_or_traced,
)
from numpyro_partitions._src.base.special import log_rising
from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax
from numpyro_partitions._src.mixtures.continuous import ContinuousCollapsed
from numpyro_partitions._src.mixtures.solving import MAX_WRITTEN_OUT


class _Sums(NamedTuple):
    """For each column, how many values are seen, and the sums of their offsets and squares."""

    num_seen: Array
    offsets: Array
    squares: Array


class _NormalInverseGamma(NamedTuple):
    """A cluster's posterior, with the parameters of `CollapsedNormal`."""

    offset: Array  # of its mean from `loc`
    mean_count: Array
    concentration: Array
    rate: Array


class _NormalInverseWishart(NamedTuple):
    """A cluster's posterior, with the parameters of `CollapsedMultivariateNormal`."""

    offset: Array  # of its mean from `loc`
    mean_count: Array
    df: Array
    scale_matrix: Array


class CollapsedNormal(ContinuousCollapsed):
    r"""Normal clusters under a normal-inverse-gamma prior.

    .. math::
        \sigma^2 \sim \text{InverseGamma}(a, b), \qquad \mu \sim N(\text{loc}, \sigma^2 / \kappa)

    Parameters of shape `[d]` give data `[n, d]`, with columns independent within a cluster.
    NaN marks a missing value.

    :param mean_count: kappa, the number of observations that `loc` is worth.
    :param concentration: a.
    :param rate: b.

    >>> round(float(CollapsedNormal(jnp.array([0, 0])).log_prob(jnp.array([0.0, 1.0]))), 2)
    -3.36
    """

    _can_centre = True

    def __init__(
        self,
        labels: ArrayLike,
        loc: ArrayLike = 0.0,
        mean_count: ArrayLike = 0.1,
        concentration: ArrayLike = 2.0,
        rate: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        check_positive("mean_count", mean_count)
        check_positive("concentration", concentration)
        check_positive("rate", rate)
        self.loc, self.mean_count, self.concentration, self.rate = broadcast_parameters(
            loc=loc, mean_count=mean_count, concentration=concentration, rate=rate
        )
        super().__init__(labels, self.loc.shape, validate_args=validate_args)
        self._expect(loc, rate, concentration)

    def statistics(self, value: Array) -> Array:
        """Offsets from `loc`, their squares and, if there are columns, which of them are seen."""
        is_seen = ~jnp.isnan(value)
        offsets = jnp.where(is_seen, jnp.where(is_seen, value, 0.0) - self.loc, 0.0)
        parts = [offsets, offsets**2, is_seen] if self.loc.ndim else [offsets, offsets**2]
        return jnp.concatenate([part.reshape(len(value), -1) for part in parts], axis=1)

    def _by_column(self, size: Array, total: Array) -> _Sums:
        sums, squares, *seen = total.reshape(-1, *self.loc.shape)
        return _Sums(seen[0] if seen else size, sums, squares)

    def _posterior(self, size: Array, total: Array) -> _NormalInverseGamma:
        size, sums, squares = self._by_column(size, total)
        mean_count = self.mean_count + size
        scatter = jnp.maximum(squares - sums**2 / mean_count, 0.0)  # rounding may make it negative
        rate = self.rate + scatter / 2
        return _NormalInverseGamma(
            sums / mean_count, mean_count, self.concentration + size / 2, rate
        )

    def log_marginal(self, size: Array, total: Array) -> Array:
        """The posterior's normaliser over the prior's, and (2 pi)^(-1/2) for each item."""
        posterior = self._posterior(size, total)
        size = self._by_column(size, total).num_seen
        result = log_rising(self.concentration, size / 2)
        result += jnp.log(self.mean_count / posterior.mean_count) / 2
        log_prior_power = self.concentration * jnp.log(self.rate)
        result += log_prior_power - posterior.concentration * jnp.log(posterior.rate)
        return jnp.sum(result - size / 2 * math.log(2 * math.pi))

    def log_gain(self, size: Array, total: Array, item: Array) -> Array:
        """Student's t density, with twice the posterior's concentration as degrees of freedom."""
        posterior = self._posterior(size, total)
        own = self._by_column(jnp.ones(()), item)
        residual = own.offsets - posterior.offset
        spread = 2 * posterior.rate * (1 + 1 / posterior.mean_count)
        log_peak = log_rising(posterior.concentration, 0.5) - jnp.log(math.pi * spread) / 2
        log_densities = log_peak - (posterior.concentration + 0.5) * jnp.log1p(residual**2 / spread)
        return jnp.sum(own.num_seen * log_densities)

    def draw_parameters(self, key: Array, size: Array, total: Array) -> dict[str, Array]:
        posterior = self._posterior(size, total)
        for_scale, for_loc = random.split(key)
        scale = jnp.sqrt(posterior.rate / random.gamma(for_scale, posterior.concentration))
        centre = self.loc + posterior.offset
        scale_of_mean = scale / jnp.sqrt(posterior.mean_count)
        return {
            "loc": centre + scale_of_mean * random.normal(for_loc, centre.shape),
            "scale": scale,
        }

    def component(self, **parameters: Array) -> dist.Distribution:
        return dist.Normal(**parameters).to_event(self.event_dim - 1)


def _log_det_and_distance(matrix: Array, offset: Array) -> tuple[Array, Array]:
    """log det(matrix) and offset' matrix^-1 offset, for a positive definite matrix."""
    d = offset.size
    if d > MAX_WRITTEN_OUT:
        root = jnp.linalg.cholesky(matrix)
        whitened = solve_triangular(root, offset, lower=True)
        return 2 * jnp.log(jnp.diag(root)).sum(), jnp.sum(whitened**2)
    # Gaussian elimination on the lower triangle of [[matrix, offset], [offset', 0]]. The first d
    # pivots multiply to the determinant, and the corner is left with minus the distance.
    rows = [[matrix[i, j] for j in range(i + 1)] for i in range(d)]
    rows.append([*offset, jnp.zeros(())])
    for pivot in range(d):
        for i in range(pivot + 1, d + 1):
            factor = rows[i][pivot] / rows[pivot][pivot]
            for j in range(pivot + 1, i + 1):
                rows[i][j] -= factor * rows[j][pivot]
    log_det = sum((jnp.log(rows[i][i]) for i in range(d)), start=jnp.zeros(()))
    return log_det, -rows[d][d]


def _is_positive_definite(matrix: np.ndarray) -> bool:
    return np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix).min() > 0


class CollapsedMultivariateNormal(ContinuousCollapsed):
    r"""Multivariate normal clusters, for data `[n, d]`, under a normal-inverse-Wishart prior.

    .. math::
        \Sigma \sim \text{InverseWishart}(\nu, \Psi), \qquad \mu \sim N(\text{loc}, \Sigma / \kappa)

    A row of NaN is a missing item. A row cannot be missing in part, since the covariance could then
    not be integrated out.

    :param loc: a vector of length d.
    :param mean_count: kappa, the number of observations that `loc` is worth.
    :param df: nu, above d - 1; by default d + 2, so that Psi is the mean of Sigma.
    :param scale_matrix: Psi, by default the identity.

    >>> CollapsedMultivariateNormal(jnp.array([0, 0, 1]), jnp.zeros(2)).event_shape
    (3, 2)
    """

    _can_centre = True

    def __init__(
        self,
        labels: ArrayLike,
        loc: ArrayLike,
        mean_count: ArrayLike = 0.1,
        df: ArrayLike | None = None,
        scale_matrix: ArrayLike | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.loc = jnp.asarray(loc, float)
        d = self.loc.size
        df = d + 2.0 if df is None else df
        scale_matrix = np.eye(d) if scale_matrix is None else scale_matrix
        shapes = [np.shape(x) for x in (loc, mean_count, df, scale_matrix)]
        if shapes != [(d,), (), (), (d, d)]:
            raise ValueError(
                "`loc`, `mean_count`, `df` and `scale_matrix` must have shapes [d], [], [] and "
                f"[d, d], not {shapes}."
            )
        check_positive("mean_count", mean_count)
        check_values("df", df, lambda x: x > d - 1, f"above {d - 1}")
        known = concrete(scale_matrix)
        if known is not None and not _is_positive_definite(known):
            raise ValueError("`scale_matrix` must be symmetric and positive definite.")
        self.mean_count, self.df = jnp.asarray(mean_count, float), jnp.asarray(df, float)
        self.scale_matrix = jnp.asarray(scale_matrix, float)
        super().__init__(labels, (d,), validate_args=validate_args)
        self._expect(loc, known_or_traced(scale_matrix).diagonal(), df, scale_matrix)

    def _read(self, value: ArrayInput) -> NumpyOrJax:
        data = super()._read(value)
        if isinstance(data, np.ndarray):
            is_missing = np.isnan(data)
            partial_rows = np.argwhere(is_missing.any(-1) & ~is_missing.all(-1))
            if len(partial_rows):
                raise ValueError(
                    f"Row {partial_rows[0, -1]} of the data is missing in part, which "
                    "CollapsedMultivariateNormal cannot integrate out. Use `CollapsedNormal`, "
                    "whose columns are independent within a cluster, or set the whole row to NaN."
                )
        return data

    def statistics(self, value: Array) -> Array:
        offsets = value - self.loc
        products = offsets[:, :, None] * offsets[:, None]
        return jnp.concatenate([offsets, products.reshape(len(value), -1)], axis=1)

    def _posterior(self, size: Array, total: Array) -> _NormalInverseWishart:
        d = self.loc.size
        sums = total[:d]
        mean_count = self.mean_count + size
        scatter = total[d:].reshape(d, d) - sums[:, None] * sums / mean_count
        return _NormalInverseWishart(
            sums / mean_count, mean_count, self.df + size, self.scale_matrix + scatter
        )

    def log_marginal(self, size: Array, total: Array) -> Array:
        """The posterior's normaliser over the prior's, and (2 pi)^(-d/2) for each item."""
        d = self.loc.size
        posterior = self._posterior(size, total)
        prior_log_det, _ = _log_det_and_distance(self.scale_matrix, posterior.offset)
        log_det, _ = _log_det_and_distance(posterior.scale_matrix, posterior.offset)
        # The ratio of two multivariate gamma functions.
        result = log_rising((self.df - jnp.arange(d)) / 2, size / 2).sum()
        log_count_ratio = jnp.log(self.mean_count / posterior.mean_count)
        result += d * (log_count_ratio - size * math.log(math.pi)) / 2
        return result + (self.df * prior_log_det - posterior.df * log_det) / 2

    def log_gain(self, size: Array, total: Array, item: Array) -> Array:
        """The multivariate t density, with df - d + 1 degrees of freedom."""
        d = self.loc.size
        posterior = self._posterior(size, total)
        residual = item[:d] - posterior.offset
        log_det, distance = _log_det_and_distance(posterior.scale_matrix, residual)
        inflation = 1 + 1 / posterior.mean_count  # the cluster's mean is uncertain too
        log_gamma_ratio = log_rising((posterior.df - d + 1) / 2, d / 2)
        log_peak = log_gamma_ratio - (d * jnp.log(math.pi * inflation) + log_det) / 2
        return log_peak - (posterior.df + 1) / 2 * jnp.log1p(distance / inflation)

    def draw_parameters(self, key: Array, size: Array, total: Array) -> dict[str, Array]:
        """By Bartlett's decomposition: a standard Wishart draw is A A', for a triangular A.

        If the scale matrix is L L', then L A'^-1 is a root of an inverse Wishart draw.
        """
        d = self.loc.size
        posterior = self._posterior(size, total)
        for_diagonal, for_normals = random.split(key)
        normals = random.normal(for_normals, (d + 1, d))
        mean_normals, triangle_normals = normals[0], normals[1:]
        diagonal = jnp.sqrt(random.chisquare(for_diagonal, posterior.df - jnp.arange(d)))
        bartlett = jnp.tril(triangle_normals, -1) + jnp.diag(diagonal)
        scale_root = jnp.linalg.cholesky(posterior.scale_matrix)
        root = solve_triangular(bartlett, scale_root.T, lower=True).T
        loc = self.loc + posterior.offset + root @ mean_normals / jnp.sqrt(posterior.mean_count)
        return {"loc": loc, "covariance_matrix": root @ root.T}

    def component(self, **parameters: Array) -> dist.Distribution:
        return dist.MultivariateNormal(**parameters)
