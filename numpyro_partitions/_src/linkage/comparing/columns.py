"""A table's columns, each with the comparison that suits its content."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
import re

import numpy as np
import pandas as pd

from numpyro_partitions._src.linkage.comparing import comparisons
from numpyro_partitions._src.linkage.comparing.comparisons import Grader, Similarity
from numpyro_partitions._src.linkage.comparing.dates import read_dates
from numpyro_partitions._src.linkage.comparing.kinds import KINDS, find_number, guess_kind
from numpyro_partitions._src.linkage.comparing.spelling import plain, sorted_order
from numpyro_partitions._src.linkage.data import placeholders
from numpyro_partitions._src.tables.columns import as_text
from numpyro_partitions._src.tables.records import match_key

#: In fewer rows than this, values that are all distinct do not mark an identifier.
_FEWEST_IDENTIFIERS = 10
_LONGEST_SHOWN = 40
#: A column whose cells have fewer words than this on average holds only a part of a name.
_WORDS_OF_A_PART = 1.5
_PLACES = {
    *("addr", "address", "birthplace", "city", "country", "county", "district", "place"),
    *("province", "region", "state", "street", "suburb", "town", "village"),
}


@dataclass(frozen=True, eq=False)
class CodedColumn:
    """One column as its distinct values. Cells that mean the same, however spelt, are one value."""

    name: str
    #: One of `KINDS`, "custom" or "unused".
    kind: str
    #: For each record, the position of its value, or -1 if it has none.
    codes: np.ndarray
    #: For each value, its commonest spelling.
    cells: list[str]
    #: What the user should know about how the column was read.
    notes: tuple[str, ...] = ()
    function: Similarity | None = None

    @cached_property
    def texts(self) -> list[str]:
        """For each value, its plain words."""
        texts = zip(self.cells, map(plain, self.cells), strict=True)
        return [cell if cell == text else text for cell, text in texts]  # no second copy if equal

    @cached_property
    def comparison(self) -> Grader:
        if self.function is not None:
            return comparisons.UserFunction(self.name, self.function, self.cells)
        match self.kind:
            case "name":
                return comparisons.Name(self.texts)
            case "text":
                return comparisons.Text(self.texts)
            case "code":
                return comparisons.Code(self.texts)
            case "date":
                return comparisons.Dates(read_dates(self.cells))
            case "number":
                numbers = np.array([find_number(cell) for cell in self.cells])
                if np.any(numbers % 1 > 0):
                    return comparisons.Number(numbers)
                return comparisons.WholeNumber(numbers)
        return comparisons.Category()


def naming_columns(columns: Sequence[CodedColumn]) -> list[int]:
    """The positions of the columns that are taken to name an entity.

    Two records that differ in half their columns may be a couple at one address, or one person who
    has moved. Patterns alone cannot tell which, but tables say who before they say where. So the
    first column of words is the name, and the second too if the first holds single words. Columns
    that are headed as places are passed over if another is headed as a name.
    """
    worded = [position for position, column in enumerate(columns) if _can_be_name(column)]
    if not worded:
        return []
    not_places = [position for position in worded if not _is_place(columns[position].name)]
    if any("name" in columns[position].name.casefold() for position in not_places):
        worded = not_places
    mean_words = np.mean([len(cell.split()) for cell in columns[worded[0]].cells])
    return worded[:2] if mean_words < _WORDS_OF_A_PART else worded[:1]


def _is_place(heading: str) -> bool:
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+", heading)  # of `home_town`, `HomeTown` or `TOWN`
    return not _PLACES.isdisjoint(map(str.lower, words))


def _can_be_name(column: CodedColumn) -> bool:
    if column.kind not in ("name", "text", "custom") or np.mean(column.codes >= 0) < 1 / 2:
        return False
    is_address = [cell[0].isdigit() or "@" in cell for cell in column.cells]
    is_varied = len(column.cells) >= np.sqrt(column.codes.size) / 2  # unlike a title or a gender
    return bool(is_varied and np.mean(is_address) < 1 / 2)


def read_columns(
    table: pd.DataFrame, comparisons: Mapping[str, str | Similarity], missing: Sequence[str]
) -> list[CodedColumn]:
    """Choose each column's comparison, and take placeholders out of the evidence.

    :param comparisons: for some columns, a kind or a function to use in place of our choice.
    :param missing: texts that stand for an empty cell.
    """
    for name, choice in comparisons.items():
        if not callable(choice) and choice not in KINDS:
            raise ValueError(
                f"Column {name!r} cannot be compared as {choice!r}. Choose among "
                f"{', '.join(KINDS)} or, in Python, give a function of two cells."
            )
    blanks = {"", *map(match_key, missing)}
    columns = [_read_column(name, table[name], comparisons.get(name), blanks) for name in table]
    if any(column.kind != "unused" and len(column.cells) > 1 for column in columns):
        columns = list(map(_unused_if_constant, columns))
    used = [column for column in columns if column.kind != "unused"]
    if not used:
        reasons = " ".join(f"{column.name!r}: {column.notes[-1]}" for column in columns)
        raise ValueError(
            f"No column is left to compare records on. {reasons} Ignore fewer columns, or say "
            "how to compare one with --compare (in Python, `comparisons`)."
        )
    return [_without_overused_values(column, used) for column in columns]


def _read_column(
    name: str, series: pd.Series, choice: str | Similarity | None, blanks: set[str]
) -> CodedColumn:
    """Code one column. Each distinct spelling is read once, and its rows then get its code."""
    spelling_of_row, distinct = pd.factorize(series)
    spellings = distinct.tolist()
    if not isinstance(series.dtype, pd.StringDtype):
        spellings = map(as_text, spellings)
    spellings = list(map(str.strip, spellings))
    cells = np.array(spellings, object)
    counts = np.bincount(spelling_of_row[spelling_of_row >= 0], minlength=len(cells))
    letters = [plain(cell).replace(" ", "") for cell in spellings]
    suspects = placeholders.possible_placeholders(spellings)
    is_filled = np.array([match_key(cell) not in blanks for cell in spellings], bool)
    if choice is None:
        is_filled &= np.array(list(map(bool, letters)), bool)
        judged = is_filled & ~_are_placeholders(cells, suspects, "category")
        kind = guess_kind(cells[judged].tolist(), counts[judged]) if judged.any() else "category"
    else:
        kind = choice if isinstance(choice, str) else "custom"

    is_placeholder = is_filled & _are_placeholders(cells, suspects, kind)
    notes = tuple(map(_placeholder_note, cells[is_placeholder], counts[is_placeholder]))
    keys = np.array(_keys(spellings, letters, kind), object)
    keys[~is_filled | is_placeholder | (keys == "")] = None
    code_of_spelling = _sorted_codes(keys)
    codes = np.append(code_of_spelling, [-1]).astype(np.int32)[spelling_of_row]
    commonest = _commonest_spellings(cells, counts, code_of_spelling)

    function = choice if callable(choice) else None
    column = CodedColumn(name, kind, codes, commonest, notes, function)
    if not commonest:
        return _unused(column, "It is empty.")
    if choice is None and _is_identifier(column):
        return _unused(column, "Its values are all distinct, like row numbers.")
    return column


def _are_placeholders(cells: np.ndarray, suspects: list[int], kind: str) -> np.ndarray:
    found = np.zeros(cells.size, bool)
    found[suspects] = [placeholders.is_stock_placeholder(cell, kind) for cell in cells[suspects]]
    return found


def _sorted_codes(keys: np.ndarray) -> np.ndarray:
    """Each key's rank, or -1 for None. Ranks do not depend on the order of the rows."""
    codes, distinct = pd.factorize(keys)
    ranks = np.full(distinct.size + 1, -1)  # code -1 reads the last
    ranks[sorted_order(distinct.tolist())] = np.arange(distinct.size)
    return ranks[codes]


def _commonest_spellings(cells: np.ndarray, counts: np.ndarray, codes: np.ndarray) -> list[str]:
    """Each code's commonest spelling. A tie goes to the last in sorted order."""
    has_code = codes >= 0
    cells, counts, codes = cells[has_code], counts[has_code], codes[has_code]
    highest = np.zeros(codes.max(initial=-1) + 1, counts.dtype)
    np.maximum.at(highest, codes, counts)
    leads = counts == highest[codes]
    cells, codes = cells[leads], codes[leads]
    commonest = np.empty(highest.size, object)
    commonest[codes] = cells
    is_tied = np.bincount(codes)[codes] > 1
    np.maximum.at(commonest, codes[is_tied], cells[is_tied])
    return commonest.tolist()


def _unused(column: CodedColumn, reason: str) -> CodedColumn:
    return replace(column, kind="unused", notes=(*column.notes, reason))


def _keys(cells: list[str], texts: list[str], kind: str) -> list[str]:
    """Texts that are equal exactly where the cells mean the same.

    :param texts: each cell's plain words, without spaces.
    """
    if kind == "custom":
        return cells
    if kind == "category":  # punctuation may be all that tells A+ from A-
        return [match_key(cell).rstrip(".") for cell in cells]
    if kind == "date":
        dates = read_dates(cells)
        return [str(date) if date.year else text for date, text in zip(dates, texts, strict=True)]
    if kind == "number":
        numbers = map(find_number, cells)
        return [text if np.isnan(x) else repr(x) for x, text in zip(numbers, texts, strict=True)]
    return texts


def _unused_if_constant(column: CodedColumn) -> CodedColumn:
    if len(column.cells) != 1:
        return column
    return _unused(column, "It has only one value.")


def _is_identifier(column: CodedColumn) -> bool:
    """Whether it is like row numbers, whose closeness says nothing about the entities."""
    all_distinct = len(column.cells) == column.codes.size >= _FEWEST_IDENTIFIERS
    if not all_distinct or column.kind == "date":
        return False
    if column.kind == "number":
        return all(cell.lstrip("-").isdigit() for cell in column.cells)
    return all(" " not in cell and any(map(str.isdigit, cell)) for cell in column.cells)


def _without_overused_values(column: CodedColumn, used: list[CodedColumn]) -> CodedColumn:
    if column.kind in ("unused", "category", "name"):  # a common name is still a name
        return column
    other_codes = [other.codes for other in used if other is not column]
    overused = placeholders.overused_values(column.codes, other_codes)
    if not overused:
        return column
    notes = [
        _placeholder_note(column.cells[code], int(np.sum(column.codes == code)))
        for code in overused
    ]
    codes = np.where(np.isin(column.codes, overused), -1, column.codes)
    return replace(column, codes=codes, notes=(*column.notes, *notes))


def _placeholder_note(cell: str, count: int) -> str:
    return (
        f"{cell[:_LONGEST_SHOWN]} looks like a placeholder, and counts as an empty cell "
        f"({count:,} {'record' if count == 1 else 'records'})."
    )
