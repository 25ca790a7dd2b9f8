"""What the normal mixtures share, which is centring the data and checking their scale."""

import copy
import math
from typing import NamedTuple, Self
import warnings

import jax
from jax import Array
import jax.numpy as jnp
from jax.typing import ArrayLike
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from numpyro_partitions._src.base.batch import TreeLayout
from numpyro_partitions._src.base.checks import (
    check_values,
    concrete,
    known_or_traced,
    uses_float32,
)
from numpyro_partitions._src.base.collapsed import Collapsed
from numpyro_partitions._src.base.precision import warn_if_rounded
from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax, PyTree

#: Fewer items say too little about their scale.
ENOUGH_ITEMS = 20
# What counts as far off, as ratios of variances or of squared distances to variances.
TOO_NARROW = 100
TOO_FAR = 25
TOO_FAR_FOR_FLOAT32 = 1e5

#: The grid of `match_codes` has about this many items to a cell.
_ITEMS_PER_CELL = 4
_LEAST_RANGE = 1e-30  # so that a constant column is not divided by zero


class Fixed(NamedTuple):
    """What is known of the prior on the host, in float64."""

    loc: np.ndarray | None = None
    variance: np.ndarray | None = None  # of one cluster
    may_be_latent: bool = False  # JAX arrays may be one draw of latent sites
    row_labels: pd.Index | None = None  # of a regression's design


class ContinuousCollapsed(Collapsed):
    """Real data, whose statistics are sums of offsets from `loc` and of their products."""

    loc: Array
    _fixed = Fixed()
    _missing = np.float32("nan")

    @property
    def support(self) -> dist.constraints.Constraint:
        return dist.constraints.independent(dist.constraints.real, self.event_dim)

    def _expect(self, loc: ArrayLike, spread: ArrayLike, weight: ArrayLike, *more: object) -> None:
        """Note the prior's centre and its variance `spread / weight`, if they are known.

        :param more: the arguments from which those were computed.
        """
        check_values("loc", loc, np.isfinite, "finite (use `np.nanmean` if values are missing)")
        centre, known_spread, known_weight = concrete(loc), concrete(spread), concrete(weight)
        variance = None
        if known_spread is not None and known_weight is not None:
            variance = known_spread / known_weight
        given = jax.tree.leaves([loc, spread, weight, more])
        self._fixed = Fixed(centre, variance, any(isinstance(x, Array) for x in given))

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], TreeLayout]:
        bare = copy.copy(self)
        bare.__dict__.pop("_fixed", None)  # it serves the host, and is no parameter
        return Collapsed.tree_flatten(bare)

    def _read(self, value: ArrayInput) -> NumpyOrJax:
        data = super()._read(value).astype(float)
        check_values("data", data, lambda x: ~np.isinf(x), "finite, or NaN where missing")
        if not self._fixed.may_be_latent:
            self._warn_of_scale(data)
        return data

    def _check_before_sampling(self, value: ArrayInput) -> None:
        super()._check_before_sampling(value)
        data = self._read(value)
        if self._fixed.may_be_latent:
            self._warn_of_scale(data)
        is_precise = known_or_traced(value).dtype != np.float32
        if isinstance(data, np.ndarray) and not (is_precise and self._is_centred_on_host()):
            variance = self._fixed.variance
            width = None if variance is None else np.sqrt(variance)
            warn_if_rounded(f"The data of a {type(self).__name__}", self._items(data), width)

    def _is_centred_on_host(self) -> bool:
        # A subclass may use the data in ways that a shift would change, so this is not inherited.
        return vars(type(self)).get("_can_centre", False) and self._fixed.loc is not None

    def _prepared(self, value: ArrayInput) -> tuple[Self, Array]:
        if self._is_centred_on_host():
            return self._centred(self._read(value))
        return super()._prepared(value)

    def _centred(self, items: NumpyOrJax) -> tuple[Self, Array]:
        """Subtract `loc` in float64, before float32 can round away the digits of a timestamp."""
        if not (isinstance(items, np.ndarray) and self._is_centred_on_host()):
            return super()._centred(items)
        at_zero = copy.copy(self)
        at_zero.loc = jnp.zeros_like(self.loc)
        at_zero._fixed = Fixed()
        return at_zero, jnp.asarray(items.astype(float) - self._fixed.loc, float)

    def _with_parameters_of(self, fitted: Self) -> Self:
        merged = super()._with_parameters_of(fitted)
        merged._fixed = fitted._fixed
        return merged

    def match_codes(self, value: Array) -> Array:
        """Cells of a grid with a few items in each, and -1 where a value is missing."""
        columns = value.reshape(len(value), -1)
        num_items, num_columns = columns.shape
        bins_per_column = max(2.0, (num_items / _ITEMS_PER_CELL) ** (1 / num_columns))
        lowest = jnp.nanmin(columns, axis=0)
        ranges = jnp.maximum(jnp.nanmax(columns, axis=0) - lowest, _LEAST_RANGE)
        cells = bins_per_column * (columns - lowest) / ranges
        return jnp.nan_to_num(cells, nan=-1).astype(jnp.int32)

    def _items(self, data: np.ndarray) -> np.ma.MaskedArray:
        """`[items, columns]` of all data sets together, with missing values masked."""
        return np.ma.masked_invalid(data.reshape(-1, math.prod(self.event_shape[1:])))

    def _warn_of_scale(self, data: NumpyOrJax) -> None:
        loc, variance = self._fixed.loc, self._fixed.variance
        if not isinstance(data, np.ndarray) or (loc is None and variance is None):
            return
        items = self._items(data)
        # A latent `loc` or variance will move to the data.
        if variance is None:
            variance = np.ma.masked_equal(items.var(0), 0)
        _compare_scales(items, items.mean(0) if loc is None else loc, variance)


def _compare_scales(items: np.ma.MaskedArray, loc: np.ndarray, expected: np.ndarray) -> None:
    """Warn if the data are not where a prior with this centre and variance expects them."""
    variance = items.var(0)
    varies = items.ptp(0) > 0
    is_narrow = varies & (TOO_NARROW * variance < expected)
    squared_offset = (items.mean(0) - loc) ** 2
    is_far = squared_offset > TOO_FAR * np.maximum(variance, expected)
    loses_precision = (items - loc) ** 2 > TOO_FAR_FOR_FLOAT32 * expected

    if uses_float32() and np.any(loses_precision):
        problem = (
            "Some data lie over 300 prior standard deviations from `loc`, so float32 sums of "
            "squares lose the clusters' spread. Standardise the data, or set the prior to their "
            "scale and call `numpyro.enable_x64()`."
        )
    elif len(items) >= ENOUGH_ITEMS and np.any(is_narrow | is_far):
        problem = (
            "The data are far from `loc`, or far narrower than the prior expects one cluster to "
            "be, which favours a single cluster. Standardise them, or set `loc` and the prior's "
            "`rate` or `scale_matrix` to their scale."
        )
    else:
        return
    warnings.warn(problem, stacklevel=1)  # a model is traced from many places; this shows once
