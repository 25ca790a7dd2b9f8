"""Values that stand for an empty cell, such as "n/a" or 1900-01-01.

The pair model treats these as empty in the columns that it compares, so it must be sure of them.
Other columns are taken literally, and a suspect value there is only pointed out to the user. The
list of suspects can therefore hold doubtful words such as "na".
"""

from collections.abc import Sequence
import re

import numpy as np

from numpyro_partitions._src.tables.records import Records

#: These are pointed out, in any letter case, in a column that is taken literally.
_SUSPECT = {"na", "n/a", "#n/a", "nan", "null", "none", "unknown", "?", "-", "."}

#: These count as empty in any column that the pair model compares.
_ALWAYS = re.compile(
    r"#?n ?/ ?a|n\.a\.?|null|unknown|missing|not (available|applicable|known|given|provided)"
    r"|\(?(blank|empty)\)?|<na>|tbd|\\n",
    re.IGNORECASE,
)
#: These count as empty except among categories, where "NA" and "none" may mean something. Letter
#: case matters, since "Na" and "Nan" are names.
_OUTSIDE_CATEGORIES = re.compile(r"NA|NaN|nan|NaT|[Nn]one|NONE|[xX]{3,}")
_ONE_DIGIT_REPEATED = re.compile(r"0+|1{7,}|9{5,}")
#: Every stock placeholder has this form, so one quick match clears nearly all other cells.
_POSSIBLE = re.compile(
    rf"(?i:{_ALWAYS.pattern})|{_OUTSIDE_CATEGORIES.pattern}"
    r"|[\W_]*+(?P<digit>[019])(?:(?P=digit)|[\W_])*+"
)

#: The `_MOST_PLACEHOLDERS` commonest values are suspects. A suspect stands out if it has at least
#: `_FEWEST_USES` uses, and `_STANDS_OUT` times those of the commonest value that is no suspect.
_FEWEST_USES = 5
_STANDS_OUT = 4
_MOST_PLACEHOLDERS = 3
#: A column is nearly unique if, without the suspects, at most this share of its pairs agree.
_NEARLY_UNIQUE = 0.01
#: A suspect's records are strangers, and not one entity, if their rate of agreement in the other
#: columns exceeds chance by at most this.
_STRANGERS_AGREE = 0.1


def placeholder_notes(records: Records) -> dict[str, str]:
    """For columns that are taken literally: the values that probably mean an empty cell."""
    notes = {}
    for name, texts in zip(records.columns, records.categories, strict=True):
        suspects = ",".join(sorted(text for text in texts if text.lower() in _SUSPECT))
        if suspects:
            notes[name] = (
                f"{suspects} counts as a value. For an empty cell, add --missing {suspects}"
            )
    return notes


def is_stock_placeholder(cell: str, kind: str) -> bool:
    """Whether the cell is one of the usual ways to write that nothing is known."""
    text = cell.strip()
    if _ALWAYS.fullmatch(text):
        return True
    if kind != "category" and _OUTSIDE_CATEGORIES.fullmatch(text):
        return True
    digits = re.sub(r"[\W_]", "", text)
    return kind in ("code", "date") and _ONE_DIGIT_REPEATED.fullmatch(digits) is not None


def possible_placeholders(cells: Sequence[str]) -> list[int]:
    """The positions of the stripped cells that may be stock placeholders in some kind of column."""
    return [position for position, match in enumerate(map(_POSSIBLE.fullmatch, cells)) if match]


def overused_values(codes: np.ndarray, other_columns: list[np.ndarray]) -> list[int]:
    """Values that many strangers share, in a column whose other values are nearly unique.

    A large entity also makes one value common, but its records agree on other columns as well.
    """
    counts = np.bincount(codes[codes >= 0])
    order = np.argsort(-counts, kind="stable")
    commonest, rest = order[:_MOST_PLACEHOLDERS], counts[order[_MOST_PLACEHOLDERS:]]
    if not other_columns or not rest.size or _agreement(rest) > _NEARLY_UNIQUE:
        return []
    overused = []
    for value in commonest:
        if counts[value] < max(_FEWEST_USES, _STANDS_OUT * rest[0]):
            break
        beyond_chance = [
            _agreement_of(other[codes == value]) - _agreement_of(other) for other in other_columns
        ]
        if np.mean(beyond_chance) <= _STRANGERS_AGREE:
            overused.append(int(value))
    return overused


def _agreement_of(codes: np.ndarray) -> float:
    return _agreement(np.bincount(codes[codes >= 0]))


def _agreement(counts: np.ndarray) -> float:
    """The chance that two of the counted records have the same value."""
    total = float(counts.sum())
    return float(np.sum(counts * (counts - 1.0)) / max(total * (total - 1), 1))
