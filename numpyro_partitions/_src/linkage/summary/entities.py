"""One row for each entity, with the values that represent its records best."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from rapidfuzz import fuzz, process, utils

from numpyro_partitions._src.tables.columns import as_text

_MAX_COMPARED_VALUES = 100
_MAX_COMPARED_LENGTH = 1000
#: About this many pairs of values are compared at a time, which bounds the memory.
_PAIRS_AT_ONCE = 200_000
_SCORE_OF_EQUALS = 100


def representative_values(
    table: pd.DataFrame, codes: Mapping[str, np.ndarray], labels: np.ndarray
) -> pd.DataFrame:
    """For each cluster and column, its commonest value, in that value's commonest spelling.

    A tie goes to the value most like the cluster's others, then to the one that is commoner in the
    whole table, since typos are rare, and then to the longest, which is the least abbreviated.

    :param codes: by column, numbers that are equal where cells mean the same, and -1 for an empty
        cell or a placeholder.
    """
    clusters = pd.RangeIndex(labels.max() + 1)
    columns = {}
    for name, code in codes.items():
        rows = np.flatnonzero(code >= 0)
        best = rows[_best_records(table[name].iloc[rows], code[rows], labels[rows])]
        cells = np.full(clusters.size, np.nan, object)
        cells[labels[best]] = table[name].iloc[best].to_numpy(object)
        columns[name] = pd.Series(cells, dtype=object)
    return pd.DataFrame(columns, clusters)


def _best_records(cells: pd.Series, codes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each cluster, the position of the record with its best cell."""
    if not isinstance(cells.dtype, pd.StringDtype):
        cells = pd.Series([as_text(cell) for cell in cells.to_numpy(object)], dtype=object)
    spellings, distinct = pd.factorize(cells)
    spelling_votes = _counts(_within_clusters(spellings, labels))
    values = _within_clusters(codes, labels)

    # One record stands for each value of a cluster. Remaining ties go to the earlier in this order.
    by_spelling = np.argsort(-spelling_votes, kind="stable")
    records = by_spelling[~pd.Index(values[by_spelling]).duplicated()]
    votes = _counts(values)[records]
    by_votes = np.lexsort((-votes, labels[records]))
    records, votes = records[by_votes], votes[by_votes]

    texts = distinct.to_numpy(object)
    lengths = np.fromiter(map(len, texts), np.int64, texts.size)[spellings[records]]
    frequency = _counts(codes)[records]
    clusters = labels[records]
    starts = np.flatnonzero(np.diff(clusters, prepend=-1))
    likeness = _likeness(texts[spellings[records]], votes, starts)
    ranked = np.lexsort((-lengths, -frequency, -likeness, -votes, clusters))
    return records[ranked[starts]]


def _within_clusters(codes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Numbers from 0 that are equal where both the code and the cluster are."""
    combined = labels.astype(np.int64) * (int(codes.max(initial=0)) + 1) + codes
    return pd.factorize(combined)[0]


def _counts(codes: np.ndarray) -> np.ndarray:
    """For each record, how many have its code."""
    return np.bincount(codes)[codes]


def _likeness(texts: np.ndarray, votes: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """How like each value is to the others of its cluster, or 0 where that decides nothing.

    It decides nothing if one value has the most votes, or if there are only two, as each is equally
    like the other.

    :param starts: where each cluster starts. Its values follow one another, most votes first.
    """
    sizes = np.minimum(np.diff(starts, append=texts.size), _MAX_COMPARED_VALUES)
    starts, sizes = starts[sizes > 2], sizes[sizes > 2]
    is_tied = votes[starts] == votes[starts + 1]
    likeness = np.zeros(texts.size, np.int64)
    for size in np.unique(sizes[is_tied]):
        members = starts[is_tied & (sizes == size), None] + np.arange(size)
        step = max(_PAIRS_AT_ONCE // size**2, 1)
        for first in range(0, len(members), step):
            part = members[first : first + step]
            likeness[part] = np.einsum("cij,cj->ci", _scores(texts[part]), votes[part])
    return likeness


def _scores(texts: np.ndarray) -> np.ndarray:
    """From texts [clusters, values], the similarity of each two [clusters, values, values]."""
    num_clusters, size = texts.shape
    processed = [utils.default_process(text[:_MAX_COMPARED_LENGTH]) for text in texts.flat]
    starts = np.array(processed, object).reshape(texts.shape)
    one, other = np.triu_indices(size, 1)
    # Whole numbers, so that rounding breaks no tie.
    of_pairs = process.cpdist(
        starts[:, one].ravel(), starts[:, other].ravel(), scorer=fuzz.ratio, dtype=np.int32
    )
    scores = np.full((num_clusters, size, size), _SCORE_OF_EQUALS)
    scores[:, one, other] = scores[:, other, one] = of_pairs.reshape(num_clusters, -1)
    return scores
