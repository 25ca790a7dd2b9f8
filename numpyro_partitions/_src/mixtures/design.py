"""The design matrix of a regression, its groups of rows, and the basis of its coefficients."""

from numbers import Real

from jax import lax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_partitions._src.base.alignment import labels_of
from numpyro_partitions._src.base.checks import check_positive, check_values, known_or_traced
from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax


def read_design(design: ArrayInput) -> NumpyOrJax:
    """The checked design, `[rows, columns]`. A known one stays in NumPy, as float64."""
    matrix = known_or_traced(design)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            "`design` must have a row for each response and a column for each coefficient, but its "
            f"shape is {matrix.shape}. For a line with an intercept, pass "
            "`np.column_stack([np.ones(len(x)), x])`."
        )
    if not isinstance(matrix, np.ndarray):
        return matrix.astype(float)

    names = column_names(design) or list(range(matrix.shape[1]))
    if matrix.dtype.kind not in "biuf":
        matrix = _as_numbers(matrix, names)
    matrix = matrix.astype(float)
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(
            f"`design` must be finite, but row {row} has {matrix[row, column]} in column "
            f"{names[column]!r}. Only responses may be missing. Fill the value in or, to leave the "
            "row out, put any number there and set its response to NaN."
        )
    return matrix


def check_row_order(what: str, values: object, rows: pd.Index | None) -> None:
    """Refuse a Series with the design's labels in another order.

    It is not aligned, since a partition has no labels to say which of the orders it follows.
    """
    own = labels_of(values)
    if own is None or rows is None or len(own) != len(rows) or own.equals(rows):
        return
    if own.isin(rows).all():
        raise ValueError(
            f"{what} has the labels of the rows of `design`, but in another order. Align it with "
            "`.loc[design.index]`, or pass `.to_numpy()` if its order is right."
        )


def column_names(design: ArrayInput) -> tuple[object, ...] | None:
    """The names of a data frame's columns. An array has none."""
    columns = getattr(design, "columns", None)
    return None if columns is None else tuple(columns)


def _as_numbers(matrix: np.ndarray, names: "tuple[object, ...] | list[int]") -> np.ndarray:
    """A frame with columns of several types arrives as an array of Python objects."""
    is_blank = pd.isna(matrix)
    for name, column, blanks in zip(names, matrix.T, is_blank.T, strict=True):
        for cell in column[~blanks]:
            if not isinstance(cell, Real | np.bool_) or isinstance(cell, np.timedelta64):
                raise ValueError(
                    f"`design` must hold numbers, but column {name!r} holds {str(cell)!r}. Turn "
                    "categories into columns of 0 and 1 with `pandas.get_dummies`, and dates into "
                    "numbers."
                )
    return np.where(is_blank, np.nan, matrix)


def read_group(group: ArrayInput | None, num_rows: int, num_items: int) -> NumpyOrJax | None:
    """The checked item of each row, or None if each row is an item."""
    if group is None:
        if num_rows != num_items:
            raise ValueError(
                f"`design` has {num_rows} rows, but there are {num_items} labels. Give it one row "
                "for each item or, if an item has several rows, say which with `group`."
            )
        return None
    index = known_or_traced(group)
    if index.shape != (num_rows,):
        raise ValueError(
            f"`group` must have one entry for each of the {num_rows} rows of `design`, but its "
            f"shape is {index.shape}."
        )
    recode = "`pandas.factorize(group)[0]` recodes any names"
    if index.dtype.kind not in "iu":
        raise ValueError(f"`group` must be integer codes, not {index.dtype}; {recode}.")
    rule = f"from 0 to {num_items - 1}, as each group has one label ({recode})"
    check_values("group", index, lambda x: (x >= 0) & (x < num_items), rule)
    return index.astype(np.int32)


def product(left: NumpyOrJax, right: NumpyOrJax) -> NumpyOrJax:
    """The matrix product, in float64 if both are known, and never in a GPU's short floats."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision="highest")


def standard_basis(design: NumpyOrJax, precision: ArrayInput) -> NumpyOrJax:
    """A matrix B such that B B' inverts `precision`, and `design @ B` has orthogonal columns.

    Coefficients in this basis have the identity as their prior precision. The second property keeps
    what a column such as the year adds to the intercept from being lost in float32 sums.
    """
    root = _root_of_inverse(known_or_traced(precision).astype(float), design.shape[1])
    whitened = product(design, root)
    gram = product(whitened.T, whitened)
    if isinstance(gram, np.ndarray):
        _, rotation = np.linalg.eigh(gram)
    else:
        # Every rotation gives the same density, so this one needs no gradient.
        _, rotation = jnp.linalg.eigh(lax.stop_gradient(gram))
    return product(root, rotation)


def _root_of_inverse(precision: NumpyOrJax, num_columns: int) -> NumpyOrJax:
    library = np if isinstance(precision, np.ndarray) else jnp
    if precision.ndim < 2:
        check_positive("precision", precision)
        return library.eye(num_columns) / library.sqrt(precision)
    if isinstance(precision, np.ndarray) and not _is_positive_definite(precision):
        raise ValueError("As a matrix, `precision` must be symmetric and positive definite.")
    return library.linalg.inv(library.linalg.cholesky(precision)).T


def _is_positive_definite(matrix: np.ndarray) -> bool:
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and np.all(diagonal > 0)):
        return False
    # The columns' units may differ by many orders of magnitude, which this removes.
    scaled = matrix / np.sqrt(np.outer(diagonal, diagonal))
    return np.allclose(scaled, scaled.T, atol=1e-5) and np.linalg.eigvalsh(scaled).min() > 0
