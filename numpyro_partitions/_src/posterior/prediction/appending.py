"""Appending new rows to one array or column, which keeps the type that the model was fitted to."""

import contextlib
from typing import Any

from jax import Array
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_partitions._src.base.checks import known_or_traced
from numpyro_partitions._src.posterior.prediction.pairing import Part

_NUMERIC = "biuf"


def as_array(value: Any) -> np.ndarray | None:
    """The value in NumPy, with NaN for masked cells, if it is an array, a column or a list."""
    if not (isinstance(value, list | tuple) or hasattr(value, "__array__")):
        return None
    array = np.asarray(known_or_traced(value))
    return array if array.ndim else None


def new_rows(part: Part, old: np.ndarray, axis: int) -> np.ndarray:
    """The checked new rows of a part, whose fitted rows lie along `axis` of `old`."""
    new = np.asarray(known_or_traced(part.new))
    row_shape = old.shape[:axis] + old.shape[axis + 1 :]
    if new.shape == row_shape:  # a single row
        new = np.expand_dims(new, axis)
    if new.ndim != old.ndim or new.shape[:axis] + new.shape[axis + 1 :] != row_shape:
        raise ValueError(
            f"The new `{part.name}` has the shape {np.shape(part.new)}, but the fitted one has "
            f"{old.shape}. Only the number of rows may differ, so give it the same columns."
        )
    if old.dtype.kind not in _NUMERIC:
        return new
    return _in_type(_as_numbers(part.name, new), old.dtype)


def _as_numbers(name: str, new: np.ndarray) -> np.ndarray:
    if new.dtype.kind in _NUMERIC:
        return new
    cells = new.astype(object)
    for cell in cells[~pd.isna(cells)]:
        if np.asarray(cell).dtype.kind not in _NUMERIC:
            raise ValueError(
                f"The fitted `{name}` holds numbers, but the new one holds {str(cell)!r}. Code it "
                "as the fitted one was coded."
            )
    return np.where(pd.isna(cells), np.nan, cells).astype(float)


def _in_type(new: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """In the fitted type, unless that is one of integers and would change a value."""
    with np.errstate(invalid="ignore"):
        cast = new.astype(dtype)
    return cast if dtype.kind == "f" or np.array_equal(cast, new) else new


def blank_rows(part: Part, old: np.ndarray, axis: int, count: int) -> np.ndarray:
    """Rows of NaN, for a part that is None or left out."""
    if old.dtype.kind not in "iuf":
        raise ValueError(
            f"`{part.name}` is not given for the new rows, and only numbers can be missing. Pass "
            "it, with NaN where a value is to be predicted."
        )
    shape = (*old.shape[:axis], count, *old.shape[axis + 1 :])
    return np.full(shape, np.nan, old.dtype if old.dtype.kind == "f" else float)


def like(part: Part, array: np.ndarray, masks_nan: bool = False) -> Any:
    """`array` in the container of the fitted part.

    :param masks_nan: whether NaN in a NumPy array is masked, so that its `mean` skips that.
    """
    old = part.old
    if isinstance(old, np.ma.MaskedArray) or (masks_nan and isinstance(old, np.ndarray)):
        is_nan = pd.isna(array)
        needs_mask = is_nan.any() or isinstance(old, np.ma.MaskedArray)
        return np.ma.array(array, mask=is_nan) if needs_mask else array
    if isinstance(old, Array):
        return jnp.asarray(array)
    if isinstance(old, list | tuple):
        return type(old)(array.tolist())
    if isinstance(old, pd.Series):
        return _series_like(part, array)
    if hasattr(old, "name") and hasattr(old, "to_list"):  # a column of Polars
        return type(old)(old.name, array)
    return array


def _series_like(part: Part, array: np.ndarray) -> pd.Series:
    series, dtype = pd.Series(array, name=part.old.name), part.old.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        unknown = series[series.notna() & ~series.isin(dtype.categories)]
        if len(unknown):
            raise ValueError(
                f"The new `{part.name}` holds {unknown.iloc[0]!r}, which is not among the fitted "
                f"categories, {list(dtype.categories)}."
            )
    if not isinstance(dtype, np.dtype):
        with contextlib.suppress(TypeError):  # fractions among nullable integers
            return series.astype(dtype)
    return series
