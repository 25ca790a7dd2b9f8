"""Pairs of records as the edges of a graph."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def graph_of(pairs: np.ndarray, num_records: int) -> sparse.csr_array:
    """True in the row of each pair's first record and the column of its second."""
    shape = num_records, num_records
    return sparse.csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=shape)


def components_of(pairs: np.ndarray, num_records: int) -> np.ndarray:
    """A label for each record, by first appearance, equal for those that the pairs connect."""
    # Most pairs lie within a small dense group. Once each group has shrunk to one record, few are
    # left for SciPy, which takes far longer over each.
    stand_in = np.arange(num_records, dtype=np.int32)
    np.minimum.at(stand_in, pairs[:, 1], pairs[:, 0].astype(np.int32))
    stand_in = stand_in[stand_in]
    ends = stand_in[pairs]
    bridges = ends[ends[:, 0] != ends[:, 1]]
    _, of_stand_in = connected_components(graph_of(bridges, num_records), directed=False)
    return pd.factorize(of_stand_in[stand_in])[0].astype(np.int32)
