"""Mixtures of linear regressions with each cluster's coefficients and noise integrated out.

All sums are taken in the *standard basis* (see `design.py`), and of each response's *offset* from
its prior mean. There, a cluster's coefficients have the prior N(0, sigma^2 I).
"""

import copy
import math
from typing import NamedTuple, Self

import jax
from jax import Array, random
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike
import numpy as np
import numpyro.distributions as dist

from numpyro_partitions._src.base.alignment import labels_of
from numpyro_partitions._src.base.checks import check_positive, concrete, known_or_traced
from numpyro_partitions._src.base.partition import ExchangeablePartition
from numpyro_partitions._src.base.special import log_rising
from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax
from numpyro_partitions._src.mixtures.continuous import ContinuousCollapsed, Fixed
from numpyro_partitions._src.mixtures.design import (
    check_row_order,
    column_names,
    product,
    read_design,
    read_group,
    standard_basis,
)
from numpyro_partitions._src.mixtures.regression_scale import KnownRegression, warn_of_scale
from numpyro_partitions._src.mixtures.solving import solve_with_identity


class _Sums(NamedTuple):
    """Sums over the rows that have a response, where x is a row of the design and r its offset."""

    num_rows: Array
    offsets: Array  # of r
    squares: Array  # of r^2
    covariates: Array  # of x
    cross: Array  # of x r
    gram: Array  # of x x'


class _Posterior(NamedTuple):
    """A cluster's posterior. Its precision is the identity plus the cluster's `gram`."""

    mean: Array
    log_det: Array  # of the precision
    concentration: Array
    rate: Array


class CollapsedRegression(ContinuousCollapsed):
    r"""Clusters that each have their own linear regression, under a normal-inverse-gamma prior.

    .. math::
        \sigma^2 \sim \text{InverseGamma}(a, b), \qquad
        \beta \sim N(\text{loc}, \sigma^2 \Lambda^{-1}), \qquad y_i \sim N(x_i' \beta, \sigma^2)

    The data are the responses, one for each row of the design. NaN marks a missing one.

    :param design: an array or a data frame, `[rows, p]`. **No intercept is added,** so include a
        column of ones.
    :param loc: the prior mean of the coefficients: a number, or one for each column.
    :param precision: Lambda: a number, its diagonal `[p]`, or the matrix `[p, p]`. For a
        standardised column, it is the number of observations that `loc` is worth.
    :param concentration: a.
    :param rate: b.
    :param group: for each row, the item that it belongs to, from 0. All the rows of an item share
        its cluster. By default each row is an item.

    >>> design = np.array([[1.0, -1.0], [1.0, 0.0], [1.0, 1.0]])
    >>> line = CollapsedRegression(jnp.array([0, 0, 0]), design)
    >>> round(float(line.log_prob(np.array([-1.0, 0.0, 1.0]))), 2)
    -4.96
    """

    _can_centre = True
    _instead_of_mask = "Give the mask one entry for each row of the design."

    def __init__(
        self,
        labels: ArrayLike,
        design: ArrayInput,
        loc: ArrayLike = 0.0,
        precision: ArrayLike = 0.1,
        concentration: ArrayLike = 2.0,
        rate: ArrayLike = 1.0,
        *,
        group: ArrayInput | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.design = read_design(design)
        num_rows, num_columns = self.design.shape
        _check_shapes(num_columns, loc, precision, concentration, rate)
        check_positive("concentration", concentration)
        check_positive("rate", rate)
        self._columns = column_names(design)
        self._has_one_precision = np.ndim(precision) == 0
        self._basis = standard_basis(self.design, precision)
        self.loc = jnp.broadcast_to(jnp.asarray(known_or_traced(loc), float), (num_columns,))
        self.concentration, self.rate = jnp.asarray(concentration, float), jnp.asarray(rate, float)
        super().__init__(labels, validate_args=validate_args)
        self.group = read_group(group, num_rows, self.labels.shape[-1])
        if self.group is not None and self.batch_shape:
            self.group = jnp.broadcast_to(self.group, (*self.batch_shape, num_rows))
        self._event_shape = (num_rows,)
        self._expect(loc, rate, concentration, precision, design)
        self._fixed = self._fixed._replace(row_labels=labels_of(design))
        check_row_order("`group`", group, self._fixed.row_labels)

    def _read(self, value: ArrayInput) -> NumpyOrJax:
        shape = known_or_traced(value).shape
        if shape[-1:] != self.event_shape:
            raise ValueError(
                f"`design` has {self.event_shape[0]} rows, so CollapsedRegression needs as many "
                f"responses in one vector, but got the shape {shape}. Flatten a column with "
                "`.ravel()`, and give each of several responses a site of its own."
            )
        check_row_order("The response", value, self._fixed.row_labels)
        return super()._read(value)

    def _known_loc(self) -> np.ndarray | None:
        """`loc` in float64, unless it is latent."""
        if self._fixed.loc is None:
            return None
        return np.broadcast_to(self._fixed.loc.astype(float), self.loc.shape[-1:])

    def _warn_of_scale(self, data: NumpyOrJax) -> None:
        if not (isinstance(data, np.ndarray) and isinstance(self.design, np.ndarray)):
            return
        basis = self._basis if isinstance(self._basis, np.ndarray) else None
        for response in data.reshape(-1, len(self.design)):
            is_seen = ~np.isnan(response)
            known = KnownRegression(
                design=self.design[is_seen],
                response=response[is_seen],
                loc=self._known_loc(),
                basis=basis,
                variance=self._fixed.variance,
                has_one_precision=self._has_one_precision,
            )
            warn_of_scale(known)

    def _is_centred_on_host(self) -> bool:
        return super()._is_centred_on_host() and isinstance(self.design, np.ndarray)

    def _prepared(self, value: ArrayInput) -> tuple[Self, Array]:
        return self._centred(self._read(value))

    def _centred(self, items: NumpyOrJax) -> tuple[Self, Array]:
        """Change to offsets and the standard basis, in float64 as far as the inputs are known."""
        if type(self) is not CollapsedRegression:  # a subclass may read the design as it was given
            return self, jnp.asarray(items, float)
        known_loc = self._known_loc()
        loc = self.loc if known_loc is None else known_loc
        prior_means = product(self.design, loc[..., None])[..., 0]
        standard = copy.copy(self)
        standard.design = jnp.asarray(product(self.design, self._basis), float)
        standard._basis = jnp.broadcast_to(jnp.eye(self.loc.shape[-1]), self._basis.shape)
        standard.loc = jnp.zeros_like(self.loc)
        standard._fixed = Fixed()
        return standard, jnp.asarray(items - prior_means, float)

    def match_codes(self, value: Array) -> None:  # type: ignore[override]
        """None, since items with like responses need not lie on one line."""

    def _after(self, fitted: Self) -> Self:
        rest, num_fitted_rows = super()._after(fitted), fitted.event_shape[0]
        rest.design = self.design[num_fitted_rows:]
        if self.group is not None:
            rest.group = self.group[num_fitted_rows:] - fitted.labels.size
        return rest

    def _item_of_row(self) -> Array:
        return jnp.arange(self.event_shape[0]) if self.group is None else jnp.asarray(self.group)

    def _standard_rows(self, value: Array) -> tuple[Array, Array]:
        """The design in the standard basis, and the offsets. Both are zero at a missing row."""
        is_seen = ~jnp.isnan(value)
        x = jnp.where(is_seen[:, None], product(self.design, self._basis), 0.0)
        return x, jnp.where(is_seen, value - product(self.design, self.loc), 0.0)

    def statistics(self, value: Array) -> Array:
        """The fields of `_Sums` for each item, laid end to end."""
        x, offsets = self._standard_rows(value)
        gram = x[:, :, None] * x[:, None]
        parts = _Sums(~jnp.isnan(value), offsets, offsets**2, x, x * offsets[:, None], gram)
        of_rows = jnp.concatenate([part.reshape(len(value), -1) for part in parts], axis=1)
        if self.group is None:
            return of_rows
        return jax.ops.segment_sum(of_rows, self.group, self.labels.size)

    def _rows(self, value: Array, is_new: bool = False) -> Array:
        if self._present is not None and not is_new:
            value = jnp.where(self._present, value, jnp.nan)
        statistics = self.statistics(value)
        has_data = statistics[:, :1] > 0
        return jnp.concatenate([has_data, statistics], axis=1)

    def _sums(self, total: Array) -> _Sums:
        p = self.loc.size
        (num_rows, offsets, squares), rest = total[:3], total[3:]
        gram = rest[2 * p :].reshape(p, p)
        return _Sums(num_rows, offsets, squares, rest[:p], rest[p : 2 * p], gram)

    def _posterior(self, sums: _Sums) -> _Posterior:
        log_det, (mean,) = solve_with_identity(sums.gram, [sums.cross])
        scatter = sums.squares - jnp.sum(mean * sums.cross)
        rate = self.rate + jnp.maximum(scatter, 0.0) / 2  # rounding may make it negative
        return _Posterior(mean, log_det, self.concentration + sums.num_rows / 2, rate)

    def log_marginal(self, size: Array, total: Array) -> Array:
        """The posterior's normaliser over the prior's, and (2 pi)^(-1/2) for each row."""
        sums = self._sums(total)
        return self._log_evidence(sums.num_rows, self._posterior(sums))

    def _log_evidence(self, num_rows: Array, posterior: _Posterior) -> Array:
        result = log_rising(self.concentration, num_rows / 2) - posterior.log_det / 2
        log_prior_power = self.concentration * jnp.log(self.rate)
        result += log_prior_power - posterior.concentration * jnp.log(posterior.rate)
        return result - num_rows / 2 * math.log(2 * math.pi)

    def _log_marginals(self, labels: Array, value: Array) -> Array:
        """The same from each row's residual, since a close fit cancels most digits of the sums."""
        if type(self) is not CollapsedRegression:  # a subclass may have another density
            return super()._log_marginals(labels, value)
        _, totals = self.totals(labels, value)
        sums = jax.vmap(self._sums)(totals)
        posteriors = jax.vmap(self._posterior)(sums)
        x, offsets = self._standard_rows(value)
        label_of_row = labels[self._item_of_row()]
        residuals = offsets - jnp.sum(x * posteriors.mean[label_of_row], axis=1)
        scatter = jax.ops.segment_sum(residuals**2, label_of_row, labels.size)
        scatter += jnp.sum(posteriors.mean**2, axis=1)  # the prior's part
        precise = posteriors._replace(rate=self.rate + scatter / 2)
        return jnp.where(sums.num_rows > 0, self._log_evidence(sums.num_rows, precise), 0.0)

    def log_gain(self, size: Array, total: Array, item: Array) -> Array:
        """Student's t density of the item's rows, about the cluster's posterior mean line."""
        sums, own = self._sums(total), self._sums(item)
        posterior = self._posterior(sums)
        compare = _compare_row if self.group is None else _compare_group
        log_det, distance = compare(sums, posterior, own)
        half_rows = 0.5 if self.group is None else own.num_rows / 2
        spread = 2 * posterior.rate
        log_peak = log_rising(posterior.concentration, half_rows)
        log_peak -= half_rows * jnp.log(math.pi * spread) + log_det / 2
        return log_peak - (posterior.concentration + half_rows) * jnp.log1p(distance / spread)

    def _coefficients(self, standard: Array) -> Array:
        """One cluster's coefficients of the design's own columns."""
        return self.loc + product(self._basis, standard)

    def draw_parameters(self, key: Array, size: Array, total: Array) -> dict[str, Array]:
        sums = self._sums(total)
        posterior = self._posterior(sums)
        for_scale, for_coefficients = random.split(key)
        scale = jnp.sqrt(posterior.rate / random.gamma(for_scale, posterior.concentration))
        root = jnp.linalg.cholesky(jnp.eye(self.loc.size) + sums.gram)
        normals = random.normal(for_coefficients, self.loc.shape)
        noise = scale * solve_triangular(root.T, normals, lower=False)
        return {"coefficients": self._coefficients(posterior.mean + noise), "scale": scale}

    def component(self, **parameters: Array) -> dist.Distribution:
        """The responses at all rows, given one cluster's parameters or those of each item."""
        coefficients, scale = parameters["coefficients"], parameters["scale"]
        if jnp.ndim(scale):
            item_of_row = self._item_of_row()
            coefficients, scale = coefficients[item_of_row], scale[item_of_row]
        return dist.Normal(jnp.sum(self.design * coefficients, axis=-1), scale)

    def _sample_given(self, key: Array, parameters: dict[str, Array]) -> Array:
        return self.component(**parameters).sample(key)

    def _means_given(self, summed: Array) -> Array | None:
        if type(self) is not CollapsedRegression:  # a subclass may have another `component`
            return None

        def mean_coefficients(total: Array) -> Array:
            return self._coefficients(self._posterior(self._sums(total)).mean)

        coefficients = jax.vmap(mean_coefficients)(summed[:, 1:])
        return jnp.sum(self.design * coefficients[self._item_of_row()], axis=-1)

    def log_predictive(
        self,
        new: ArrayLike,
        value: ArrayLike,
        prior: ExchangeablePartition,
        *,
        design: ArrayInput | None = None,
        group: ArrayInput | None = None,
    ) -> Array:
        """The log density of each new item's responses `new`, given the labels and the data.

        :param prior: the partition prior for n + 1 items, which says where a new item would sit.
        :param design: the new rows' covariates, which are required.
        :param group: for each new row, its new item, from 0. By default each row is an item.
        """
        if design is None:
            raise ValueError("A regression needs the new rows' covariates. Pass them as `design=`.")
        for_new = self._at_rows(design, group)
        # New rows set no scale.
        for_new._fixed = self._fixed._replace(may_be_latent=True, row_labels=labels_of(design))
        standard, offsets = for_new._prepared(new)
        # Rows and groups are scored by different formulas, so the new items' own must be used.
        return self._log_predictive_of(standard, standard._rows(offsets), value, prior)

    def _at_rows(self, design: ArrayInput, group: ArrayInput | None) -> Self:
        """The same prior and basis, with other rows."""
        other = copy.copy(self)
        other.design = self._aligned(read_design(design), column_names(design))
        num_items = num_rows = len(other.design)
        if group is not None:
            known = concrete(group)
            if known is None:
                raise ValueError("`group` sets the result's length, so it cannot be traced.")
            num_items = len(np.unique(known))
        other.group = read_group(group, num_rows, num_items)
        other.labels = jnp.zeros(num_items, jnp.int32)
        other._event_shape = (num_rows,)
        other._present = None
        return other

    def _aligned(self, design: NumpyOrJax, names: tuple[object, ...] | None) -> NumpyOrJax:
        """A design of new rows, with its columns in the order of the fitted ones."""
        if names and self._columns and names != self._columns:
            if sorted(map(repr, names)) != sorted(map(repr, self._columns)):
                raise ValueError(
                    f"The new `design` has the columns {list(names)}, but the fitted one has "
                    f"{list(self._columns)}. Give it the same ones, in any order."
                )
            return design[:, [names.index(name) for name in self._columns]]
        if design.shape[1] != self.loc.size:
            raise ValueError(
                f"The new `design` has {design.shape[1]} columns, but the fitted one has "
                f"{self.loc.size}. Give it the same ones, with the intercept if there is one."
            )
        return design


def _compare_row(sums: _Sums, posterior: _Posterior, own: _Sums) -> tuple[Array, Array]:
    """The log determinant of a row's predictive covariance, and its squared distance under that.

    Both are in units of the noise. The cluster's line is uncertain too, which adds the leverage.
    """
    _, (solved,) = solve_with_identity(sums.gram, [own.covariates])
    leverage = jnp.maximum(jnp.sum(own.covariates * solved), 0.0)
    residual = own.offsets - jnp.sum(own.covariates * posterior.mean)
    return jnp.log1p(leverage), residual**2 / (1 + leverage)


def _compare_group(sums: _Sums, posterior: _Posterior, own: _Sums) -> tuple[Array, Array]:
    """The same for several rows, by Woodbury's identity.

    It starts from the group's residuals, as two whole clusters' sums are too large to subtract.
    """
    cross = own.cross - jnp.sum(own.gram * posterior.mean, axis=1)  # of x with the residuals
    squares = own.squares - jnp.sum(posterior.mean * (own.cross + cross))
    log_det, (shift,) = solve_with_identity(sums.gram + own.gram, [cross])
    return log_det - posterior.log_det, jnp.maximum(squares - jnp.sum(shift * cross), 0.0)


def _check_shapes(
    p: int, loc: ArrayLike, precision: ArrayLike, concentration: ArrayLike, rate: ArrayLike
) -> None:
    if np.shape(loc) not in [(), (p,)]:
        raise ValueError(
            f"`loc` must be one number, or one for each of the {p} columns of `design`, but its "
            f"shape is {np.shape(loc)}. An intercept counts only if it is a column."
        )
    if np.shape(precision) not in [(), (p,), (p, p)]:
        raise ValueError(
            f"`design` has {p} columns, so `precision` must have the shape (), ({p},) or "
            f"({p}, {p}), not {np.shape(precision)}. An intercept counts only if it is a column."
        )
    if np.ndim(concentration) or np.ndim(rate):
        raise ValueError(
            "`concentration` and `rate` must be single numbers, as a cluster has one noise "
            f"variance, but their shapes are {np.shape(concentration)} and {np.shape(rate)}."
        )
