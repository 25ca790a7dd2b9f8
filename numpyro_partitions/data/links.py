"""Files that say which records belong together: known pairs, and an earlier run's clusters."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from numpyro_partitions.data.records import encode_records
from numpyro_partitions.data.table import as_frame, numeric_columns, require_columns


def read_pairs(table: Any, num_records: int) -> np.ndarray:
    """Pairs of records as `[pairs, 2]` positions from 0.

    :param table: a path or a frame whose columns `first` and `second` hold row numbers from 1.
    """
    table = as_frame(table, allow_empty=True)
    rows = np.asarray(numeric_columns(table, ["first", "second"]), float)
    wrong = ~((rows >= 1) & (rows <= num_records) & (rows % 1 == 0))
    if wrong.any():
        raise ValueError(
            f"Pair {wrong.any(1).argmax() + 1} names row {rows[wrong][0]:g}, but the records are "
            f"numbered from 1 to {num_records:,}."
        )
    return rows.astype(int) - 1


def read_clusters(earlier: Any, table: Any, matches: np.ndarray | None = None) -> np.ndarray:
    """Starting labels for `table` from an earlier result; rows that are new start alone.

    Rows are recognised by their cells in the columns that both tables have, so their order may
    have changed.

    :param earlier: a path or a frame with a `cluster` column.
    :param matches: pairs of positions in `table` to join as well.
    """
    earlier, table = as_frame(earlier, text=True), as_frame(table, text=True)
    require_columns(earlier, "cluster")
    shared = [name for name in table if name in earlier and name not in ("cluster", "confidence")]
    if not shared:
        raise ValueError(
            "The earlier result shares no column with the table. Is it the right file?"
        )
    n = len(table)
    codes = encode_records(pd.concat([table[shared], earlier[shared]], ignore_index=True)).codes
    row = pd.Series(np.unique(codes, axis=0, return_inverse=True)[1].ravel())
    # Equal rows are paired off in order.
    new, old = (pd.MultiIndex.from_arrays([x, x.groupby(x).cumcount()]) for x in (row[:n], row[n:]))
    found = old.get_indexer(new)
    if np.all(found < 0):
        raise ValueError("No row of the earlier result is in the table. Is it the right file?")
    cluster = np.append(encode_records(earlier, "cluster").codes[:, 0], -1)[found]
    edges = np.column_stack([np.arange(n), n + cluster])[cluster >= 0]
    if matches is not None:
        edges = np.concatenate([edges, matches])
    graph = sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(n + len(earlier),) * 2)
    return pd.factorize(connected_components(graph, directed=False)[1][:n])[0]
