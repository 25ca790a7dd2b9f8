"""Which strings are likely misspellings of which, and which columns hold such strings.

RapidFuzz is imported late, since most models never need it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.linkage.data.stacking import Table
from numpyro_partitions._src.tables.records import Records, match_key
from numpyro_partitions._src.tables.table import as_frame

#: A column with more distinct values is compared only within windows of sorted orders.
_ALL_PAIRS = 20_000
_WINDOW = 64
#: The number of similarities that are computed at once, which bounds the memory.
_PAIRS_AT_ONCE = 4_000_000
#: Lets a similarity that equals the limit pass, whatever its rounding.
_ROUNDING = 1e-6
#: Each edit multiplies a typo's unnormalised probability, its weight, by exp(-2), down to a floor
#: that keeps it above zero.
_LOG_WEIGHT_OF_AN_EDIT = -2.0
_LEAST_LOG_WEIGHT = -60

#: In fewer cells than this, values that are all distinct do not mark an identifier.
_FEWEST_IDENTIFIERS = 20
_WORD_WITH_A_DIGIT = r"\S*\d\S*"
#: Text has over `_MOST_CATEGORIES` distinct values, of over `_LONGEST_CATEGORY` characters on
#: average.
_MOST_CATEGORIES = 30
_LONGEST_CATEGORY = 4


class Typos(NamedTuple):
    """A sparse law of misspelling, as arrays `[fields, values, sources]`.

    A typo turns the true value `sources[f, x, m]` into x with probability `probs[f, x, m]`. The
    first source of x is x itself, and -1 pads the rest.
    """

    sources: np.ndarray
    probs: np.ndarray


class _Misspellings(NamedTuple):
    """Pairs of a field's values, of which the first may be a typo of the second."""

    typo: np.ndarray
    source: np.ndarray
    log_weight: np.ndarray

    def at(self, index: np.ndarray) -> "_Misspellings":
        return _Misspellings(self.typo[index], self.source[index], self.log_weight[index])


def find_typos(records: Records, *, similarity: float = 0.6, max_sources: int = 3) -> Typos:
    """Link each value to the values that it most likely misspells, for `DistortedText`.

    The probabilities of a true value's typos are in proportion to exp(-2 d), where d is the number
    of insertions, deletions, substitutions and swaps. A true value with no typo among the values is
    copied unchanged.

    :param similarity: the least 1 - d / (the longer string's length) for a typo; above 0, at most
        1.
    :param max_sources: a value may misspell this many others: those that are commonest and nearest.

    >>> from numpyro_partitions.data import encode_records
    >>> import pandas as pd
    >>> records = encode_records(pd.DataFrame({"name": ["Meier", "Meyer", "Wolf"]}))
    >>> find_typos(records, max_sources=1).sources.tolist()
    [[[0, 1], [1, 0], [2, -1]]]
    """
    from rapidfuzz import process
    from rapidfuzz.distance import OSA

    if not 0 < similarity <= 1:
        raise ValueError(f"`similarity` must be above 0 and at most 1, not {similarity}.")
    max_sources = check_count("max_sources", max_sources)
    num_fields, num_values = records.probs.shape
    shape = (num_fields, num_values, 1 + max_sources)
    sources = np.full(shape, -1, np.int32)
    probs = np.zeros(shape)
    sources[:, :, 0] = np.arange(num_values)
    probs[:, :, 0] = 1.0
    for field, categories in enumerate(records.categories):
        texts = np.array([match_key(text) for text in categories], object)
        typo, source = _similar_pairs(texts, similarity)
        if not typo.size:
            continue
        num_edits = process.cpdist(texts[typo], texts[source], scorer=OSA.distance)
        found = _Misspellings(typo, source, _LOG_WEIGHT_OF_AN_EDIT * num_edits)
        kept, rank = _likeliest_sources(found, records.probs[field], max_sources)
        weights = np.exp(np.maximum(kept.log_weight, _LEAST_LOG_WEIGHT))
        total_of_source = np.bincount(kept.source, weights)
        sources[field, kept.typo, rank] = kept.source
        probs[field, kept.typo, rank] = weights / total_of_source[kept.source]
        probs[field, kept.source, 0] = 0.0  # a value that has typos is not its own typo
    return Typos(sources, probs)


def _likeliest_sources(
    found: _Misspellings, frequencies: np.ndarray, max_sources: int
) -> tuple[_Misspellings, np.ndarray]:
    """Each typo's sources with the highest weight times frequency, and their ranks from 1."""
    surprise = -found.log_weight - np.log(frequencies[found.source])
    ranked = found.at(np.lexsort((surprise, found.typo)))
    first_of_typo = np.searchsorted(ranked.typo, ranked.typo)
    rank = 1 + np.arange(ranked.typo.size) - first_of_typo
    is_kept = rank <= max_sources
    return ranked.at(is_kept), rank[is_kept]


def _similar_pairs(texts: np.ndarray, similarity: float) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the ordered pairs of different texts that are at least this similar."""
    search = _among_all if len(texts) <= _ALL_PAIRS else _within_windows
    keys = [first * len(texts) + second for first, second in search(texts, similarity - _ROUNDING)]
    first, second = np.divmod(np.unique(np.concatenate(keys)), len(texts))
    differ = first != second
    return first[differ], second[differ]


def _among_all(texts: np.ndarray, cutoff: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    from rapidfuzz import process
    from rapidfuzz.distance import OSA

    chunk_size = max(_PAIRS_AT_ONCE // len(texts), 1)
    for start in range(0, len(texts), chunk_size):
        chunk = texts[start : start + chunk_size]
        scores = process.cdist(chunk, texts, scorer=OSA.normalized_similarity, score_cutoff=cutoff)
        in_chunk, second = np.nonzero(scores)
        yield start + in_chunk, second


def _within_windows(texts: np.ndarray, cutoff: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """One edit leaves a string's first or second half intact, so sort forwards and backwards."""
    from rapidfuzz import process
    from rapidfuzz.distance import OSA

    backwards = np.array([text[::-1] for text in texts], object)
    for order in np.argsort(texts), np.argsort(backwards):
        for gap in range(1, _WINDOW + 1):
            first, second = order[:-gap], order[gap:]
            scores = process.cpdist(
                texts[first], texts[second], scorer=OSA.normalized_similarity, score_cutoff=cutoff
            )
            is_near = scores > 0
            yield first[is_near], second[is_near]
            yield second[is_near], first[is_near]


def column_kinds(table: Table) -> dict[str, str]:
    """For each column, "identifier", "text" or "categorical".

    A column of 20 values or more is an identifier if no value repeats and each is one
    word with a digit in it. It is text if it has over 30 distinct values that average more than
    four characters.
    """
    return {name: _kind_of(column) for name, column in as_frame(table, text=True).items()}


def _kind_of(column: pd.Series) -> str:
    cells = column.dropna().astype(str).str.strip()
    distinct = cells.drop_duplicates()
    never_repeats = len(distinct) == len(cells) and len(cells) >= _FEWEST_IDENTIFIERS
    if never_repeats and distinct.str.fullmatch(_WORD_WITH_A_DIGIT).all():
        return "identifier"
    if len(distinct) > _MOST_CATEGORIES and distinct.str.len().mean() > _LONGEST_CATEGORY:
        return "text"
    return "categorical"
