"""Cells as plain words, and texts as vectors over their letter groups (runs of three)."""

from collections.abc import Sequence
from functools import cache
import html
import re
import unicodedata

import numpy as np
import pandas as pd
from scipy import sparse

#: Only this many characters of a cell count towards its similarity. Equality uses them all.
MAX_CHARACTERS = 1000
#: The number of stored entries that one product of sparse rows aims at, which bounds its memory.
_ENTRIES_AT_ONCE = 250_000
#: About this many characters are cut into letter groups at a time, which bounds the memory.
_CHARACTERS_AT_ONCE = 250_000
#: Any code point fits in this many bits, so a letter group fits in one 64-bit integer.
_CHARACTER_BITS = 21

#: For `bytes.translate`: letters in lower case, digits as they are, and a space for the rest.
_PLAIN_BYTES = re.sub(rb"[^a-z0-9]", b" ", bytes(range(256)).lower())
_APOSTROPHES = "'\u2019"


@cache
def _plain_character(character: str) -> str:
    kind = unicodedata.category(character)
    is_accent = "\u0300" <= character <= "\u036f"  # other scripts' marks are vowels, and stay
    is_invisible = kind == "Cf"
    if is_accent or is_invisible or character in _APOSTROPHES:
        return ""
    if kind == "Nd":
        return str(unicodedata.digit(character))
    return character if kind[0] in "LMN" else " "


def plain(cell: str) -> str:
    """The cell's words in lower case, without accents or punctuation.

    >>> plain("  O'Brien-Müller &amp; Co. ")
    'obrien muller co'
    """
    if "&" in cell:
        cell = html.unescape(cell)
    if cell.isascii():
        words = cell.encode().translate(_PLAIN_BYTES, b"'").split()
        return b" ".join(words).decode()
    decomposed = unicodedata.normalize("NFKD", cell).casefold()
    return " ".join("".join(map(_plain_character, decomposed)).split())


def sorted_order(texts: Sequence[str]) -> np.ndarray:
    """As a stable `np.argsort`, which compares Python's strings several times more slowly."""
    return np.array(sorted(range(len(texts)), key=texts.__getitem__), np.intp)


def weighted(matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix with rare tokens scaled up, by their inverse document frequency."""
    rows_with_token = np.bincount(matrix.indices, minlength=matrix.shape[1])
    weights = np.log((1 + matrix.shape[0]) / np.maximum(rows_with_token, 1))
    entries = matrix.data * weights.astype(np.float32)[matrix.indices]
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def row_lengths(matrix: sparse.csr_array) -> np.ndarray:
    """The Euclidean length of each row, kept above zero so that one can divide by it."""
    return np.maximum(np.sqrt((matrix * matrix).sum(axis=1)), 1e-12)


def unit_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    """The matrix with each row scaled to length one. Empty rows stay empty."""
    scaled = sparse.csr_array(matrix, copy=True)
    scaled.sum_duplicates()  # which also sorts each row
    scales = np.repeat(1 / row_lengths(scaled), np.diff(scaled.indptr))
    scaled.data = scaled.data * scales
    return scaled


def group_vectors(texts: Sequence[str]) -> sparse.csr_array:
    """Each text's weighted letter groups. Columns are in the order in which groups first occur."""
    starts = [text[:MAX_CHARACTERS] for text in texts]
    mean_length = sum(map(len, starts)) // max(len(starts), 1)
    step = max(_CHARACTERS_AT_ONCE // (mean_length + 1), 1)
    known = pd.Index([], dtype=np.int64)
    parts = [sparse.csr_array((0, 0), dtype=bool)]
    for first in range(0, len(starts), step):
        groups, row_starts = _packed_groups(starts[first : first + step])
        codes, distinct = pd.factorize(groups)
        known = known.append(pd.Index(distinct[known.get_indexer(distinct) < 0]))
        columns = known.get_indexer(distinct).astype(np.int32)[codes]
        shape = (row_starts.size - 1, known.size)
        part = sparse.csr_array((np.ones(columns.size, bool), columns, row_starts), shape=shape)
        part.sum_duplicates()  # of booleans, so a repeated group counts once
        parts.append(part)
    for part in parts:
        part.resize(part.shape[0], known.size)
    return weighted(sparse.vstack(parts, format="csr"))


def _packed_groups(texts: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """All the texts' letter groups as integers, and where those of each text start and end.

    Each character of a word is the middle of one group.
    """
    joined = f" {' '.join(texts)} ".encode("utf-32-le", "surrogatepass")
    is_space = np.char.isspace(np.frombuffer(joined, "<U1"))
    points = np.frombuffer(joined, "<u4").astype(np.int64)
    points[is_space] = ord(" ")
    middles = np.flatnonzero(~is_space)
    first_two = points[middles - 1] << _CHARACTER_BITS | points[middles]
    groups = first_two << _CHARACTER_BITS | points[middles + 1]
    spaces_between = np.cumsum([0, *(len(text) + 1 for text in texts)])
    return groups, np.searchsorted(middles, spaces_between).astype(np.int32)


def row_products(matrix: sparse.csr_array, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The dot product of each row in `first` with its row in `second`."""
    entries_per_row = max(matrix.nnz // max(matrix.shape[0], 1), 1)
    step = max(_ENTRIES_AT_ONCE // entries_per_row, 1)
    products = np.zeros(first.size, np.float32)
    for start in range(0, first.size, step):
        part = slice(start, start + step)
        products[part] = (matrix[first[part]] * matrix[second[part]]).sum(axis=1)
    return products
