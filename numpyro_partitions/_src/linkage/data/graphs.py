"""Pairs of records as the edges of a graph."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def graph_of(pairs: np.ndarray, num_records: int) -> sparse.csr_array:
    """True in the row of each pair's first record and the column of its second."""
    shape = num_records, num_records
    return sparse.csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=shape)


def components_of(pairs: np.ndarray, num_records: int) -> np.ndarray:
    """A label for each record, equal for those that the pairs connect."""
    return connected_components(graph_of(pairs, num_records), directed=False)[1]
