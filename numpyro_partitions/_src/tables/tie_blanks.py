"""What the empty cells of a matrix of ties mean, which depends on how the others are filled."""

import warnings

import numpy as np


def fill_blanks(adjacency: np.ndarray, may_be_half: bool) -> tuple[np.ndarray, bool]:
    """The matrix as `read_cells` gives it, and whether only one side of its diagonal was filled in.

    The diagonal, and a side that was left empty, become zeros.
    """
    upper = np.triu(np.ones(adjacency.shape, bool), 1)
    off_diagonal = upper | upper.T
    filled = [half for half in (upper, upper.T) if not np.isnan(adjacency[half]).all()]
    is_half = may_be_half and len(filled) == 1 and bool((adjacency[off_diagonal] == 0).any())
    return read_cells(adjacency, filled[0] if is_half else off_diagonal), is_half


def read_cells(matrix: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The `counted` cells, and 0 elsewhere. An empty one stays NaN unless none of them is 0."""
    values = np.where(counted, matrix, 0.0)
    if not np.isnan(values).any():
        return values
    if (matrix[counted] == 0).any():
        point_out_missing(int(np.isnan(values).sum()))
        return values
    warnings.warn(
        "The matrix has no zeros, so its empty cells count as no tie. If some were not observed, "
        "write 0 in the others.",
        stacklevel=2,
    )
    return np.nan_to_num(values)


def point_out_missing(count: int) -> None:
    """Say what becomes of weights that are missing."""
    if count:
        warnings.warn(
            f"{count:,} of the weights are missing, so those pairs count as not observed. Write 0 "
            "where there is no tie, and 1 where there is one.",
            stacklevel=3,
        )
