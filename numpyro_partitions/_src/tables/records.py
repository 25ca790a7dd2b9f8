"""Tables of records as the integer codes that entity-resolution models take.

Each row is a *record* and each column a *field*. A *spelling* is a cell's text. Spellings with the
same `match_key` are one *category*, and a category's number within its field is its *code*.
"""

from collections.abc import Iterable
from typing import NamedTuple
import unicodedata

import numpy as np
import pandas as pd

from numpyro_partitions._src.tables.columns import as_text, require_columns
from numpyro_partitions._src.tables.table import TableInput, as_frame

__all__ = ["Records", "encode_records"]

#: Soft hyphens, zero-width spaces and marks of direction, as a `str.translate` table of deletions.
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))


class Records(NamedTuple):
    """Categorical records."""

    codes: np.ndarray  #: int32 [records, fields], -1 where missing
    probs: np.ndarray  #: [fields, categories], each field's frequencies, padded with zeros
    columns: list[str]  #: the name of each field
    categories: list[list[str]]  #: for each field and code, the commonest spelling


def match_key(text: str) -> str:
    """The text without differences of letter case, spacing or Unicode form."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
        text = unicodedata.normalize("NFKC", text.casefold())
    return "".join(text.lower().split())


class _Field(NamedTuple):
    codes: np.ndarray
    categories: list[str]
    probs: np.ndarray


def _encode(column: pd.Series, missing_keys: set[str]) -> _Field:
    spelling_of_row, distinct = pd.factorize(column)
    spellings = [as_text(value) for value in distinct.tolist()]
    keys = [None if key in missing_keys else key for key in map(match_key, spellings)]
    # Sorted, so that codes do not depend on the order of the rows. None gets the code -1.
    code_of_spelling, distinct_keys = pd.factorize(np.array(keys, object), sort=True)
    codes = np.append(code_of_spelling, [-1])[spelling_of_row]  # spelling -1 is an empty cell
    if not len(distinct_keys):
        return _Field(codes, categories=[""], probs=np.ones(1))

    # Later writes win, so go from the rarest spelling to the commonest. The earliest wins a tie.
    uses = np.bincount(spelling_of_row[spelling_of_row >= 0], minlength=len(spellings))
    categories = [""] * len(distinct_keys)
    for spelling in np.argsort(-uses, kind="stable")[::-1]:
        if (code := code_of_spelling[spelling]) >= 0:
            categories[code] = spellings[spelling].strip()
    counts = np.bincount(codes[codes >= 0])
    return _Field(codes, categories, counts / counts.sum())


def encode_records(
    table: TableInput,
    columns: str | Iterable[str] | None = None,
    *,
    ignore: str | Iterable[str] = (),
    missing: str | Iterable[str] = (),
) -> Records:
    """Code each column's values as 0, 1, ..., with their empirical frequencies.

    Values that differ only in letter case, spacing or Unicode form share a code. Empty and blank
    cells are missing. A field with no value at all gets one category, ``""``, that no record has,
    so that every row of `probs` sums to 1.

    :param table: a pandas or Polars frame, or the path of a file.
    :param columns: the fields, by default all columns.
    :param ignore: columns to leave out, such as identifiers.
    :param missing: texts that stand for an empty cell, such as ``"NA"``. By default no text does,
        since NA can be a name.

    >>> records = encode_records(pd.DataFrame({"name": ["Ann Lee", "ANN  LEE", "Bo", None]}))
    >>> records.codes[:, 0].tolist(), records.probs.round(2).tolist(), records.categories
    ([0, 0, 1, -1], [[0.67, 0.33]], [['Ann Lee', 'Bo']])
    """
    frame = as_frame(table, text=True)
    ignored = require_columns(frame, ignore)
    wanted = require_columns(frame, frame.columns if columns is None else columns)
    names = [name for name in dict.fromkeys(wanted) if name not in ignored]
    if not names:
        raise ValueError("No column is left to compare records on. Ignore fewer columns.")
    missing_texts = [missing] if isinstance(missing, str) else missing
    missing_keys = {"", *map(match_key, missing_texts)}
    fields = [_encode(frame[name], missing_keys) for name in names]

    most_categories = max(field.probs.size for field in fields)
    probs = [np.pad(field.probs, (0, most_categories - field.probs.size)) for field in fields]
    codes = np.stack([field.codes for field in fields], axis=1).astype(np.int32)
    return Records(codes, np.stack(probs), names, [field.categories for field in fields])
