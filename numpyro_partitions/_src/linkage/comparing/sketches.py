"""Each record in about a hundred bytes, from which to guess quickly how alike two records are.

A *sketch* stands for one cell in eight bytes. For text, each byte names the first of the cell's
letter groups (runs of three characters) in a random order that favours rare groups. Two cells then
share a byte about as often as they share groups: this is the MinHash of Broder (1997). For other
cells the bytes are random, and so are equal only for equal values. An empty cell's sketch is zero.

A value's *surprise* is minus the log of the share of records that have it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from numpyro_partitions._src.linkage.comparing import spelling
from numpyro_partitions._src.linkage.comparing.columns import CodedColumn
from numpyro_partitions._src.linkage.comparing.pair_space import batches

_BYTES = 8
#: A table with few columns gets several sketches of each text, for about this many in all.
_WANTED_SKETCHES = 8
_SKETCHES_OF_LONG_TEXT = 2
#: Likeness is a whole number of these parts of a nat, since small integers sort in linear time.
UNITS_PER_NAT = 20
#: By the number of equal bytes, the units that two cells get for each nat of a value's surprise.
_CREDIT = np.array([0, 0, 6, 9, 11, 13, 15, 17, UNITS_PER_NAT], np.int16)
_PAIRS_AT_ONCE = 4000  # few enough to stay in the processor's cache


class Sketches(NamedTuple):
    """Both arrays are `[records, sketches]`, so one read from memory fetches a whole record."""

    bits: np.ndarray
    surprises: np.ndarray  # rounded to whole nats

    def of(self, records: np.ndarray) -> "Sketches":
        return Sketches(self.bits.take(records, axis=0), self.surprises.take(records, axis=0))

    def likeness(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For pairs of records, roughly the surprise of all that they share."""
        total = np.empty(first.size, np.int32)
        for batch in batches(first.size, _PAIRS_AT_ONCE):
            one, other = self.of(first[batch]), self.of(second[batch])
            equal_bytes = one.bits.view(np.uint8) == other.bits.view(np.uint8)
            credits = _CREDIT.take(np.bitwise_count(equal_bytes.view(np.uint64)))
            surprises = np.minimum(one.surprises, other.surprises)
            total[batch] = np.einsum("ps,ps->p", credits, surprises, dtype=np.int32)
        return total.clip(max=np.iinfo(np.int16).max).astype(np.int16)


def sketch(columns: list[CodedColumn]) -> Sketches:
    rng = np.random.default_rng(0)
    bits, surprises = [], []
    for column in columns:
        counts = np.bincount(column.codes[column.codes >= 0], minlength=len(column.cells))
        surprise = np.log((counts.sum() + 1) / np.maximum(counts, 1)).round().astype(np.uint8)
        for of_values in _sketch_values(column, _WANTED_SKETCHES // len(columns), rng):
            # The code -1 of an empty cell takes the last entry.
            bits.append(np.append(of_values, np.uint64(0))[column.codes])
            surprises.append(np.append(surprise, np.uint8(0))[column.codes])
    return Sketches(np.column_stack(bits), np.column_stack(surprises))


def _sketch_values(column: CodedColumn, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """One sketch of each of the column's values or, for text, about `count` of them."""
    if column.kind in ("category", "number", "date"):
        return [rng.integers(1, 2**64, len(column.cells), np.uint64)]
    texts = column.texts
    if column.kind == "code":
        texts = [text.replace(" ", "") for text in texts]
    groups = spelling.group_vectors(texts)
    fewest = _SKETCHES_OF_LONG_TEXT if column.kind == "text" else 1
    return [_min_hashes(groups, rng) for _ in range(max(count, fewest))]


def _min_hashes(groups: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    num_values, num_groups = groups.shape
    weights = np.ones(num_groups)
    weights[groups.indices] = groups.data
    has_groups = np.diff(groups.indptr) > 0
    starts = groups.indptr[:-1][has_groups]
    sketch_bytes = rng.integers(1, 256, (num_values, _BYTES), np.uint8)
    for position in range(_BYTES if starts.size else 0):
        # In a race of exponential times, each group comes first in proportion to its weight.
        places = np.argsort(np.argsort(rng.exponential(size=num_groups) / weights))
        winners = np.minimum.reduceat(places.astype(np.int32)[groups.indices], starts)
        sketch_bytes[has_groups, position] = rng.integers(1, 256, num_groups, np.uint8)[winners]
    return sketch_bytes.view(np.uint64).ravel()
