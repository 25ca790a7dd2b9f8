"""The matrices that a user passes to `Networks`, as checked arrays.

An *incidence matrix* holds a network with two *modes*, or kinds of node: one in its rows and the
other in its columns.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from numpyro_partitions._src.base.alignment import is_numbered
from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.networks.labelled import in_one_order
from numpyro_partitions._src.tables import limits
from numpyro_partitions._src.tables.categories import merge_spellings
from numpyro_partitions._src.tables.node_names import as_objects, node_names

#: The entry of an adjacency matrix for a tie that was not observed.
UNOBSERVED = -1


class GivenNetwork(NamedTuple):
    ties: np.ndarray  # square, with entries 0, 1 and `UNOBSERVED`
    nodes: list[Hashable]
    labels: pd.Index | None  # by which pandas attributes are matched
    modes: np.ndarray | None  # 1 or 2 for each node, from an incidence matrix


def check_size(sizes: Sequence[int]) -> None:
    """Refuse networks whose padded matrices would pass the limit."""
    width = int(max(sizes))
    subject = f"A network of {width:,} nodes"
    if len(sizes) > 1:
        subject = f"A sample of {len(sizes):,} networks of up to {width:,} nodes"
    try:
        limits.PAIRS.check(len(sizes) * width**2, subject)
    except ValueError as error:
        raise ValueError(f"{error} A block model takes far larger networks.") from None


def num_nodes(given: object, is_incidence: bool) -> int:
    """The size of a matrix's network, without making the matrix dense."""
    shape = getattr(given, "shape", None) or (len(given) if isinstance(given, list) else 0,)
    return sum(shape) if is_incidence else shape[0]


def read_network(
    given: ArrayInput | sparse.sparray,
    name: Hashable,
    nodes: Sequence[Hashable] | None,
    is_incidence: bool,
) -> GivenNetwork:
    """:param nodes: the names that the user gave the nodes, if any."""
    labels = None if nodes is None else pd.Index(list(nodes), tupleize_cols=False)
    if isinstance(given, pd.DataFrame) and is_incidence and labels is None:
        is_labelled = not (is_numbered(given.index) and is_numbered(given.columns))
        labels = given.index.append(given.columns) if is_labelled else None
    elif isinstance(given, pd.DataFrame) and not is_incidence:
        given, labels = in_one_order(given, labels, f"The matrix of network {name!r}")
    matrix = _entries(given, name, is_incidence)
    modes = None
    if is_incidence:
        modes = np.repeat([1, 2], matrix.shape)
        matrix = as_square(matrix, modes)
    np.fill_diagonal(matrix, np.maximum(np.diag(matrix), 0))  # surveys leave the diagonal blank
    if nodes is None:
        nodes = range(len(matrix)) if labels is None else labels.tolist()
    return GivenNetwork(matrix, list(nodes), labels, modes)


def _entries(given: ArrayInput | sparse.sparray, name: Hashable, is_incidence: bool) -> np.ndarray:
    """The user's matrix, with entries 0, 1 and `UNOBSERVED`."""
    dense = given.toarray() if sparse.issparse(given) else given  # type: ignore[union-attr]
    matrix = _numbers(dense, name)
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if matrix.ndim != 2 or not matrix.size or not (is_square or is_incidence):
        raise ValueError(
            f"Network {name!r} has shape {matrix.shape}. Pass a list of square matrices, each "
            "with at least one node, even for a single network. If the rows and the columns are "
            "two kinds of node, pass `two_mode=True`."
        )
    if (wrong := (matrix != 0) & (matrix != 1) & (matrix != UNOBSERVED)).any():
        raise ValueError(
            f"Network {name!r} holds the value {matrix[wrong][0]:g}. Ties must be 1, 0, or NaN "
            "where unobserved: apply a threshold to weights first."
        )
    return matrix.astype(np.int8)


def _numbers(given: ArrayInput, name: Hashable) -> np.ndarray:
    if type(given) is np.ndarray and given.dtype.kind in "bi":  # floats would take more memory
        return given
    try:
        if isinstance(given, pd.DataFrame):
            given = given.to_numpy(float, na_value=np.nan)
        matrix: np.ndarray = np.ma.filled(np.ma.array(given, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            f"Network {name!r} is not a matrix of numbers. For graphs or tables, use "
            "`Networks.from_networkx` or `Networks.from_tables`."
        ) from None
    return np.where(np.isnan(matrix), UNOBSERVED, matrix)


def as_square(incidence: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The symmetric matrix on all nodes, with zeros within each mode."""
    first, second = modes == 1, modes == 2
    square = np.zeros((len(modes), len(modes)), incidence.dtype)
    square[np.ix_(first, second)] = incidence
    square[np.ix_(second, first)] = incidence.T
    return square


def numbered_modes(values: ArrayInput | Sequence, what: str) -> np.ndarray:
    """1 or 2 for each node. The first mode is the lower number, False, or the first text met."""
    names = node_names(as_objects(values))  # type: ignore[arg-type]
    codes, kinds = pd.factorize(merge_spellings(names, f"the modes in {what}"))
    if (codes < 0).any():
        raise ValueError(f"Some nodes have no mode in {what}. Give each node one.")
    if set(kinds) <= {1, 2} and not any(isinstance(kind, bool) for kind in kinds):
        return kinds[codes].astype(int)
    if len(kinds) != 2:
        raise ValueError(f"There must be two modes in {what}, but it holds {kinds[:5].tolist()}.")
    is_sorted = not any(
        isinstance(kind, str) and kind.lower() not in ("true", "false") for kind in kinds
    )
    if is_sorted and _rank(kinds[0]) > _rank(kinds[1]):
        codes = 1 - codes
    return codes + 1


def _rank(kind: str | float) -> float:
    return kind.lower() == "true" if isinstance(kind, str) else kind
