"""Names that people spell in several ways, such as "Female", "female " and "female."."""

from collections.abc import Iterable
import re
import unicodedata
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.tables.columns import as_text
from numpyro_partitions._src.tables.records import match_key

_SPACE_BETWEEN_DIGITS = re.compile(r"(?<=\d)\s+(?=\d)")
_SHOWN_NAMES = 3  # a note lists this many merged names


def tidy_name(value: object) -> str:
    """A cell as a name, with its spaces and accents in one form."""
    return unicodedata.normalize("NFC", " ".join(as_text(value).split()))


def category_key(text: str) -> str:
    """Equal for spellings that differ only in letter case, spacing or a final stop."""
    key = match_key(_SPACE_BETWEEN_DIGITS.sub("\0", text))  # "1 12" is not "11 2"
    key = key.replace("\u2019", "'")  # a spreadsheet curls the apostrophes that are typed into it
    return key.removesuffix(".") or key


def merge_spellings(values: Iterable[object], what: str) -> np.ndarray:
    """The values, with each text in the commonest of its spellings, and a warning if any changed.

    :param what: where the values are from, such as "the column 'gender'".
    """
    cells = pd.Series(list(values), dtype=object)
    spellings: dict[str, list[str]] = {}
    for cell in cells.value_counts(sort=False).sort_values(ascending=False, kind="stable").index:
        if isinstance(cell, str):
            spellings.setdefault(category_key(cell), []).append(cell)
    varied = [own for own in spellings.values() if len(own) > 1]
    if not varied:
        return cells.to_numpy()
    _note_merged(varied, what)
    commonest = {spelling: own[0] for own in varied for spelling in own}
    return np.array([commonest.get(cell, cell) for cell in cells], object)


def find_names(names: Iterable[str], known: Iterable[str], what: str) -> np.ndarray:
    """The position of each name among the distinct `known` ones, or -1 if it is not there.

    A name that is not known as it stands is found by another spelling, with a warning, if just one
    known name has that spelling. So identifiers that differ only in case can be told apart.
    """
    listed = pd.Index(list(known), dtype=object)
    codes, distinct = pd.factorize(np.array(list(names), object))
    positions = listed.get_indexer(distinct)
    unknown = np.flatnonzero(positions < 0)
    if unknown.size:
        keys = listed.map(category_key)
        is_unique = ~keys.duplicated(keep=False)
        by_key = dict(zip(keys[is_unique], np.flatnonzero(is_unique), strict=True))
        positions[unknown] = [by_key.get(category_key(name), -1) for name in distinct[unknown]]
        if respelt := [[listed[positions[i]], distinct[i]] for i in unknown if positions[i] >= 0]:
            _note_merged(respelt, what)
    return positions[codes]


def _note_merged(groups: list[list[str]], what: str) -> None:
    shown = "; ".join(" and ".join(map(repr, group)) for group in groups[:_SHOWN_NAMES])
    if len(groups) > _SHOWN_NAMES:
        shown += f"; and {len(groups) - _SHOWN_NAMES:,} more"
    warnings.warn(
        f"In {what}, spellings that differ only in case, spacing or a final stop are taken as "
        f"one: {shown}. If they are different, rename one.",
        stacklevel=4,
    )
