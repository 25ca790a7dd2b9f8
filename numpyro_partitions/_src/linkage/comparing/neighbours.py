"""Each record's nearest records, in a table whose index of tokens fits in one process.

A record is a sparse vector over *tokens*: whole values, and *letter groups*, which are runs of
three characters. The search is approximate, as it follows only each record's rarest tokens.
"""

import numpy as np
from scipy import sparse
from sparse_dot_topn import sp_matmul_topn

from numpyro_partitions._src.linkage.comparing import spelling
from numpyro_partitions._src.linkage.comparing.columns import CodedColumn
from numpyro_partitions._src.linkage.comparing.pair_space import NO_PAIRS, PairSpace, batches
from numpyro_partitions._src.linkage.engines.local import Engine

#: The first search aims at this many pairs in all. Each record gets an equal number of neighbours,
#: within the two limits below.
_FIRST_PAIRS = 200_000
_FEWEST_NEIGHBOURS = 20
_MOST_NEIGHBOURS = 60
_AUDITED_NEIGHBOURS = 200
_SORTS_PER_COLUMN = 2
_MOST_SORTS = 12
_SORT_WINDOW = 2
_QUERIES_AT_ONCE = 5000
#: A search visits at most this many records, those that share the rarest tokens with the query.
_VISITS = 10_000


def first_count(num_records: int) -> int:
    """How many neighbours each record gets at first."""
    return int(np.clip(_FIRST_PAIRS // num_records, _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS))


class NearestSearch:
    def __init__(self, columns: list[CodedColumn], space: PairSpace, engine: Engine) -> None:
        self._columns, self._space, self._engine = columns, space, engine
        self.vectors = record_vectors(columns)

    def first_pairs(self, wanted: np.ndarray, audited: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The set of pairs for the `wanted` records, and a far wider one for the `audited`."""
        rng = np.random.default_rng(0)
        found = [self._nearest(wanted, first_count(self._space.num_records))]
        for _ in range(min(_SORTS_PER_COLUMN * len(self._columns), _MOST_SORTS)):
            pairs = sorted_neighbours(self._columns, rng, _SORT_WINDOW)
            found.append(pairs[np.isin(pairs, wanted).any(axis=1)])
        return self._space.set_of(np.concatenate(found)), self.further(audited, _AUDITED_NEIGHBOURS)

    def further(self, crowded: np.ndarray, count: int) -> np.ndarray:
        """The set of pairs of these records with their `count` nearest."""
        return self._space.set_of(self._nearest(crowded, count))

    def _nearest(self, queries: np.ndarray, count: int) -> np.ndarray:
        lists = self._space.lists
        if lists is None:
            return self._nearest_among(np.arange(self._space.num_records), queries, count)
        found = []
        for source in np.unique(lists):
            own = np.flatnonzero(lists == source)
            found.append(self._nearest_among(own, queries[lists[queries] != source], count))
        return np.concatenate(found)

    def _nearest_among(self, among: np.ndarray, queries: np.ndarray, count: int) -> np.ndarray:
        if not queries.size:
            return NO_PAIRS
        by_token = sparse.csr_array(self.vectors[among].T)
        parts = [queries[batch] for batch in batches(queries.size, _QUERIES_AT_ONCE)]
        tasks = ((self.vectors[part], count) for part in parts)
        found = self._engine.map(_top_products, by_token, tasks)
        pairs = [
            np.column_stack([part[top.row], among[top.col]])
            for part, top in zip(parts, found, strict=True)
        ]
        return np.concatenate(pairs)


def record_vectors(columns: list[CodedColumn]) -> sparse.csr_array:
    """Unit vectors whose dot products are high for records that share rare values or spellings.

    Columns of words share one set of letter groups, so a value in the wrong column is found too.
    """
    worded = [column for column in columns if column.kind in ("name", "text", "custom")]
    parts = [_value_vectors(column) for column in columns if column not in worded]
    if worded:
        texts = [text for column in worded for text in column.texts]
        groups = spelling.unit_rows(spelling.group_vectors(texts))
        values = sparse.hstack([_value_vectors(column) for column in worded], format="csr")
        parts.append(values @ groups)
    for column in columns:
        if column.kind in ("code", "date"):
            groups = spelling.group_vectors([text.replace(" ", "") for text in column.texts])
            spelt = _value_vectors(column) @ spelling.unit_rows(groups)
            parts.append(spelt / 2)
    return spelling.unit_rows(sparse.hstack(parts, format="csr", dtype=np.float32))


def _value_vectors(column: CodedColumn) -> sparse.csr_array:
    """One entry for each record's value, whose square is how surprising that value is."""
    rows = np.flatnonzero(column.codes >= 0)
    codes = column.codes[rows]
    surprise = np.log((rows.size + 1) / np.bincount(codes)[codes])
    shape = (column.codes.size, len(column.cells))
    return sparse.csr_array((np.sqrt(surprise).astype(np.float32), (rows, codes)), shape=shape)


def _top_products(
    by_token: sparse.csr_array, task: tuple[sparse.csr_array, int]
) -> sparse.coo_matrix:
    """For each of some vectors, its highest products with the searched records."""
    vectors, count = task
    rare_tokens = _rarest_tokens(vectors, np.diff(by_token.indptr))
    found = sp_matmul_topn(sparse.csr_matrix(rare_tokens), sparse.csr_matrix(by_token), count)
    return found.tocoo()


def _rarest_tokens(vectors: sparse.csr_array, holders: np.ndarray) -> sparse.csr_array:
    """Each row's tokens, from the rarest on, for as long as they cost at most `_VISITS` in all.

    :param holders: each token's cost, which is the number of searched records that have it.
    """
    entries = vectors.tocoo()
    visits = holders[entries.col].astype(np.int64)
    by_row_then_visits = entries.row.astype(np.int64) * (holders.max(initial=0) + 1) + visits
    order = np.argsort(by_row_then_visits)
    running = np.cumsum(visits[order])
    before_row = np.append([0], running)[vectors.indptr[:-1]]
    within_row = running - before_row[entries.row[order]]
    kept = order[within_row <= _VISITS]
    cells = entries.row[kept], entries.col[kept]
    return sparse.csr_array((entries.data[kept], cells), shape=vectors.shape)


def sorted_neighbours(
    columns: list[CodedColumn], rng: np.random.Generator, window: int
) -> np.ndarray:
    """Pairs that are near each other when the records are sorted by columns in a random order.

    These agree on many columns at once, which finds matches whose values are all common.
    """
    num_records = columns[0].codes.size
    keys = [columns[position].codes for position in rng.permutation(len(columns))]
    order = np.lexsort([rng.random(num_records), *keys])
    gaps = range(1, min(window, num_records - 1) + 1)
    pairs = [np.column_stack([order[:-gap], order[gap:]]) for gap in gaps]
    return np.concatenate([np.zeros((0, 2), int), *pairs])
