"""One large network's ties, from the forms in which people keep them."""

from collections.abc import Collection, Hashable, Sequence
import os
import sys
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from numpyro_partitions._src.base.checks import concrete
from numpyro_partitions._src.base.types import ArrayInput, FilePath
from numpyro_partitions._src.tables import tie_tables
from numpyro_partitions._src.tables.categories import merge_spellings
from numpyro_partitions._src.tables.meanings import plain_name
from numpyro_partitions._src.tables.node_names import node_names
from numpyro_partitions._src.tables.table import TableInput
from numpyro_partitions._src.tables.tie_blanks import fill_blanks, point_out_missing
from numpyro_partitions._src.tables.tie_layouts import TieMatrix
from numpyro_partitions._src.tables.tie_tables import TieColumns

if TYPE_CHECKING:
    import networkx

TiesInput: TypeAlias = "networkx.Graph | pd.DataFrame | FilePath | sparse.sparray | ArrayInput"


class Listed(NamedTuple):
    """Rows that each name two nodes."""

    ends: np.ndarray  # [rows, 2]
    weights: np.ndarray  # NaN for a pair that was not observed
    nodes: Sequence[Hashable] | None = None  # if the input has them
    directed: bool | None = None  # if the input says so


def read_ties(
    ties: TiesInput,
    weight: str | None,
    directed: bool | None,
    nodes: Collection[str] = (),
    **reading: Any,
) -> Listed:
    """See `Graph`. `nodes` holds the nodes' names as text, if they are known."""
    networkx = sys.modules.get("networkx")  # whoever has a graph has imported it
    if networkx and isinstance(ties, networkx.Graph):
        return _read_graph(ties, weight)
    if isinstance(ties, pd.DataFrame) and ties.shape[1] > 3 and ties.index.equals(ties.columns):
        listed = _read_matrix(_numbers(ties), directed)
        return listed._replace(ends=ties.index.to_numpy()[listed.ends], nodes=list(ties.index))
    if isinstance(ties, str | os.PathLike) or hasattr(ties, "columns"):
        return _read_table(ties, weight, directed, nodes, **reading)  # type: ignore[arg-type]
    if weight is not None:
        raise ValueError("`weight` names a table's column or a graph's attribute. Leave it out.")
    if sparse.issparse(ties):
        return _read_matrix(ties, directed)
    return _read_array(ties, directed)


def _read_graph(graph: "networkx.Graph", weight: str | None) -> Listed:
    edges = list(graph.edges(data=weight or "weight", default=None if weight else 1))
    for source, target, value in edges:
        if value is None:
            raise ValueError(f"The tie from {source!r} to {target!r} has no attribute {weight!r}.")
    weights = _numbers([value for _, _, value in edges])
    return Listed(_as_ends(edges), weights, list(graph), graph.is_directed())


def _as_ends(rows: Sequence[Sequence[object]]) -> np.ndarray:
    """The first two entries of each row. A node's name may itself be a tuple."""
    columns = [np.fromiter((row[end] for row in rows), object, len(rows)) for end in (0, 1)]
    return np.stack(columns, 1)


def _read_table(
    given: TableInput,
    weight: str | None,
    directed: bool | None,
    nodes: Collection[str],
    **reading: Any,
) -> Listed:
    table = tie_tables.open_ties(given, nodes, **reading)
    two_mode = None if table.frame.shape[1] > 3 else False  # a wide table is to be refused
    ties = tie_tables.read_ties(
        table, TieColumns(weight=weight, tie=_tie_column(weight)), two_mode, nodes
    )
    if isinstance(ties, TieMatrix):
        return _read_named_matrix(given, ties, directed)
    tie_tables.point_out_ignored(ties)
    ends = table.frame[ties.ends].to_numpy()
    if isinstance(given, str | os.PathLike):
        ends = node_names(ends.ravel()).reshape(-1, 2)
    if not nodes and ends.dtype == object:  # a list of nodes would settle the spellings
        ends = merge_spellings(ends.ravel(), "the names of the nodes").reshape(-1, 2)
    weights = np.ones(len(ends)) if ties.weights is None else ties.weights
    if isinstance(given, str | os.PathLike):  # in a frame, NaN is put there on purpose
        point_out_missing(int(np.isnan(weights).sum()))
    if ties.is_tie is not None:
        weights = np.where(ties.is_tie == 0, 0.0, ties.is_tie * weights)
    return Listed(ends, weights, directed=ties.directed)


def _tie_column(weight: str | None) -> str | None:
    return None if weight is not None and plain_name(weight) == "tie" else "tie"


def _read_named_matrix(given: TableInput, matrix: TieMatrix, directed: bool | None) -> Listed:
    if matrix.is_incidence:
        raise ValueError(
            "The matrix has other nodes in its columns than in its rows, but these block models "
            "have one kind of node. Give each node a row and a column."
        )
    values = matrix.values
    if isinstance(given, str | os.PathLike):
        values, is_half = fill_blanks(values, may_be_half=not directed)
        directed = False if is_half else directed
        np.fill_diagonal(values, matrix.values.diagonal())
    listed = _read_matrix(values, directed)
    names = matrix.rows
    if names is None:
        return listed
    if isinstance(given, pd.DataFrame) and np.array_equal(
        node_names(given.index.to_series()), names
    ):
        names = given.index.to_numpy()  # a frame's labels keep their types
    return listed._replace(ends=names[listed.ends], nodes=list(names))


def _read_array(ties: object, directed: bool | None) -> Listed:
    if isinstance(ties, list | tuple) and all(isinstance(row, tuple) for row in ties):
        lengths = {len(row) for row in ties}
        if not (lengths <= {2} or lengths == {3}):
            raise ValueError("Each tie must be (source, target), or each (source, target, weight).")
        return Listed(_as_ends(ties), _numbers([(*row, 1)[2] for row in ties]))
    array = concrete(ties)
    if array is None:
        raise ValueError(
            "The ties must be known when the model is traced. Have the model close over a "
            "`data.Graph`, in place of an argument under `jit_model_args` or `jit`."
        )
    num_rows, num_columns = array.shape if array.ndim == 2 else (0, 0)
    if num_rows == num_columns > 3:
        return _read_matrix(_numbers(array), directed)
    if num_columns not in (2, 3):
        raise ValueError(
            "The ties must be a square matrix, or have a row (source, target) or (source, target, "
            f"weight) for each tie, but their shape is {array.shape}. Pass a list such as "
            "[(0, 1)], or transpose two long rows."
        )
    if num_rows == num_columns:
        raise ValueError(
            f"An array of shape {array.shape} could be a matrix or a list of ties. Pass a matrix "
            "as `scipy.sparse.coo_array(matrix)`, or the ties as a list of tuples."
        )
    weights = _numbers(array[:, 2]) if num_columns == 3 else np.ones(num_rows)
    return Listed(array[:, :2], weights)


def _read_matrix(matrix: "np.ndarray | sparse.sparray", directed: bool | None) -> Listed:
    entries = sparse.coo_array(matrix, dtype=float)
    num_nodes = entries.shape[0]
    if entries.shape != (num_nodes, num_nodes):
        raise ValueError(f"A matrix of ties must be square, but its shape is {entries.shape}.")
    entries.sum_duplicates()
    entries.eliminate_zeros()
    is_pair = (entries.row != entries.col) | ~np.isnan(entries.data)  # a blank diagonal is usual
    ends = np.column_stack([entries.row, entries.col])[is_pair]
    if directed is None:
        directed = _is_directed(entries)
    return Listed(ends, entries.data[is_pair], range(num_nodes), directed)


def _is_directed(entries: sparse.coo_array) -> bool:
    marked = entries.copy()
    marked.data = np.nan_to_num(marked.data, nan=-1.0)
    if not (marked != marked.T).nnz:
        return False
    is_tie = entries.data > 0
    steps = np.sign(entries.col - entries.row)[is_tie]
    if not ((steps > 0).any() and (steps < 0).any()):
        raise ValueError(
            "The matrix has ties on only one side of its diagonal, so they may or may not have a "
            "direction. Say which, as in `data.Graph(matrix, directed=False)`."
        )
    return True


def _numbers(values: object) -> np.ndarray:
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.to_numpy(float, na_value=np.nan)
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The weights of ties must be numbers: {error}.") from None
