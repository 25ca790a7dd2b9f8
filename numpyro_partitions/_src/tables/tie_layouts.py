"""Telling apart the ways in which a table may hold a network's ties.

A *list* has a row for each tie, with its two *ends*. An *adjacency matrix* has a row and a column
for each node. An *incidence matrix* holds a two-mode network: its rows are nodes of one kind, such
as people, and its columns nodes of another, such as events.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import replace
import re
from typing import NamedTuple
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.tables.categories import category_key
from numpyro_partitions._src.tables.input_table import InputTable, Matrix
from numpyro_partitions._src.tables.meanings import plain_name
from numpyro_partitions._src.tables.node_names import as_objects, as_texts, node_name, node_names
from numpyro_partitions._src.tables.numbers import MISSING, is_number
from numpyro_partitions._src.tables.rows import Row

_END_NAMES = (
    ("source", "target"),
    ("from", "to"),
    ("sender", "receiver"),
    ("sender", "recipient"),
    ("ego", "alter"),
    ("tail", "head"),
    ("src", "dst"),
    ("origin", "destination"),
)
_AFFIXES = re.compile(r"^(node|id)(?=.)|(?<=.)(nodeid|node|id|name)$")  # as in "source_id"
_INDEX_NAMES = ("", "Unnamed: 0")  # of a saved frame's index, in a file and after `read_csv`
_BINARY = {"0", "1", "0.0", "1.0", "", *MISSING}
_MARKS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "x": 1.0}
_BLANKS = {"", *MISSING}
#: A list with no header has at most this many columns: two ends, a weight and a time.
WIDEST_BARE_LIST = 4


class TieMatrix(NamedTuple):
    """An adjacency or an incidence matrix. Its names are None if the table has none."""

    values: np.ndarray  # NaN for an empty cell
    rows: np.ndarray | None
    columns: np.ndarray | None
    is_incidence: bool


def named_ends(columns: Iterable[Hashable]) -> list[Hashable] | None:
    """The columns of the source and the target, if they have usual names."""
    plain = {plain_name(column): column for column in reversed(list(columns))}
    stems = {_AFFIXES.sub("", name): column for name, column in plain.items()}
    for known in (plain, stems):
        for source, target in _END_NAMES:
            if source in known and target in known:
                return [known[source], known[target]]
    return None


def is_end_name(column: Hashable) -> bool:
    return any(plain_name(column) in pair for pair in _END_NAMES)


def is_saved_index(column: Hashable) -> bool:
    return column in _INDEX_NAMES


def lacks_header(rows: list[Row], nodes: Collection[str] = ()) -> bool:
    """Whether the first row of a file is a tie, or a row of a matrix.

    :param nodes: the names of the nodes, if another table gives them.
    """
    first = [cell.strip() for cell in rows[0].cells]
    while not first[-1]:
        first.pop()
    body = [row.cells for row in rows[1:]]
    if len(first) < 2 or not first[0] or named_ends(first):
        return False
    is_binary_body = all(cell.strip().lower() in _BINARY for row in body for cell in row[1:])
    if all(map(is_number, first)):
        names_a_matrix = len(body) == len(first) == len(set(first))
        return not (names_a_matrix and (is_binary_body or len(first) > WIDEST_BARE_LIST))
    if all(cell.lower() in _BINARY for cell in first[1:]) and first[1:] not in (["0", "1"], ["1"]):
        return True  # a matrix with names only before its rows
    if len(first) > WIDEST_BARE_LIST or (len(first) > 2 and body and is_binary_body):
        return False
    return _is_like_a_tie(first, body, nodes)


def _is_like_a_tie(first: list[str], body: list[list[str]], nodes: Collection[str]) -> bool:
    if len(first) == 2 and any(map(is_number, first)):
        return True
    for position in (0, 1):
        below = [row[position].strip() for row in body if len(row) > position]
        num_names = sum(not is_number(cell) and cell.lower() not in _BINARY for cell in below)
        if not is_number(first[position]) and num_names < len(below) / 2:
            return False  # a word above numbers
    if len(first) > 2 and is_number(first[2]) and not is_number(first[1]):
        return True  # two names and a weight
    ends = {cell for row in body for cell in row[:2]}
    known = {category_key(name) for name in (*ends, *nodes)}
    return any(category_key(cell) in known for cell in first[:2])


def adjacency_matrix(table: InputTable) -> TieMatrix | None:
    """The table as an adjacency matrix, or None if it is something else."""
    frame = table.frame
    num_rows, num_columns = frame.shape
    if _repeats_column_names(table):  # it may have margins, such as totals
        found = table.square_matrix()
        return found and _with_node_names(found)
    if num_columns - num_rows not in (0, 1) or not num_rows:
        return None
    if not _holds_numbers(frame.iloc[:, 1:], skip_diagonal=num_columns - num_rows - 1):
        return None
    has_column_names = not isinstance(frame.columns, pd.RangeIndex)
    matrix = table.square_matrix() if has_column_names or num_columns == num_rows else None
    if matrix is None and num_columns > num_rows and _count_up(frame.columns[1:]):
        has_column_names = False  # they are in the order of the rows, so number them as a grid's
        numbered = frame.set_axis(pd.RangeIndex(-1, num_rows), axis=1)
        matrix = replace(table, frame=numbered).square_matrix()
        is_named = not isinstance(frame.columns, pd.RangeIndex)
        if matrix and is_named and np.nan_to_num(matrix.values.diagonal()).any():
            return None  # the columns may be numbered events
    if matrix is None or (matrix.names and len(set(matrix.names)) < len(matrix.names)):
        return None
    has_row_names = num_columns > num_rows or not isinstance(frame.index, pd.RangeIndex)
    is_telling = (has_row_names and has_column_names) or num_columns > WIDEST_BARE_LIST
    # A list of three ties with their weights is a square of numbers too.
    if not (is_telling or _has_plain_diagonal(matrix.values)):
        return None
    return _with_node_names(matrix)


def _repeats_column_names(table: InputTable) -> bool:
    """Whether the first column holds most of the names of three or more others."""
    frame = table.frame
    if frame.shape[1] < WIDEST_BARE_LIST or isinstance(frame.columns, pd.RangeIndex):
        return False
    columns = _keys(list(frame.columns[1:]))
    words = {name for name in columns if not name.isdigit()}  # numbers may agree by chance
    rows = frame.iloc[: 2 * len(columns), 0].to_numpy(object)
    return len(words & _keys(as_texts(rows))) > len(columns) / 2


def _with_node_names(matrix: Matrix) -> TieMatrix:
    names = None if matrix.names is None else node_names(as_objects(matrix.names))
    return TieMatrix(matrix.values, names, names, is_incidence=False)


def _count_up(columns: pd.Index) -> bool:
    """Whether they are 0, 1, ... or 1, 2, ..., or V1, V2, ... as R names them."""
    texts = [str(column).lstrip("VX") for column in columns]
    return any(texts == [str(start + i) for i in range(len(texts))] for start in (0, 1))


def with_marks_as_numbers(table: InputTable) -> InputTable:
    """The table with 1 and 0 in place of TRUE and FALSE, or of crosses, if it has only those."""
    cells = table.frame.iloc[:, 1:]
    sample = {text.casefold() for text in as_texts(cells.head().to_numpy(object).ravel())}
    if cells.shape[1] < 2 or not sample <= {*_MARKS, *_BLANKS}:
        return table
    texts = pd.Series(as_texts(table.frame.to_numpy(object).ravel())).str.casefold()
    marks = texts.to_numpy(object).reshape(table.frame.shape)
    is_marks = np.array([set(column) <= {*_MARKS, *_BLANKS} for column in marks.T])
    if not is_marks[1:].all():
        return table
    is_marks[0] &= bool(np.isin(marks[:, 0], ["true", "false"]).all())  # a node may be named x
    numbers = texts.map(_MARKS).to_numpy(float).reshape(marks.shape)
    grid = np.where(is_marks, numbers, table.frame.to_numpy(object))
    frame = pd.DataFrame(grid, table.frame.index, table.frame.columns).infer_objects()
    return replace(table, frame=frame)


def _holds_numbers(cells: pd.DataFrame, skip_diagonal: int | None = None) -> bool:
    """Whether no column of a narrow table is all text, as one with the ends of ties would be."""
    grid = cells.to_numpy(object, copy=True)[:, :WIDEST_BARE_LIST]
    if skip_diagonal is not None:
        grid[np.eye(len(grid), grid.shape[1], k=skip_diagonal, dtype=bool)] = None
    for column in grid.T:
        texts = set(as_texts(column)) - {""}
        words = [text for text in texts if not _is_entry(text)]
        if words and len(words) == len(texts):
            return False
    return True


def _is_entry(text: str) -> bool:
    return is_number(text) or text.lower() in MISSING


def _has_plain_diagonal(values: np.ndarray) -> bool:
    diagonal = values.diagonal()
    if len(values) >= WIDEST_BARE_LIST:  # too many cells to be so by chance
        is_binary = np.isin(np.nan_to_num(values), (0, 1)).all()
        return bool(is_binary or not np.nan_to_num(diagonal).any())
    return bool(np.isin(values, (0, 1)).all() or (diagonal == 0).all() or np.isnan(diagonal).all())


def check_is_no_matrix(table: InputTable) -> None:
    """Refuse to read as a list a matrix that has a stray row or column."""
    frame = table.frame
    if frame.shape[1] < WIDEST_BARE_LIST or len(frame) < 3:
        return
    has_binary_middle = _is_binary(frame.iloc[:, 1:3].to_numpy(object).ravel())
    if _repeats_column_names(table) or has_binary_middle:
        raise ValueError(
            "The table of ties looks like a matrix with a stray row or column. Leave only numbers "
            "in it, with the nodes' names above and before them. If it is a list, name two columns "
            "`source` and `target`."
        )


def incidence_matrix(table: InputTable, is_expected: bool) -> TieMatrix | None:
    """The table as an incidence matrix, or None if it may be a list.

    :param is_expected: whether the user has said that the network has two modes.
    """
    frame = table.frame
    if len(frame) < 2 or frame.shape[1] < 2:
        return None
    first = node_names(frame.iloc[:, 0])
    is_binary_first = _is_binary(first)
    has_text_first = any(isinstance(name, str) and not _is_entry(name) for name in first)
    is_named_by_index = not pd.api.types.is_integer_dtype(frame.index) and not has_text_first
    rows: np.ndarray | None
    if is_named_by_index:
        rows, cells = node_names(frame.index.to_series()), frame
    elif is_binary_first and not is_saved_index(frame.columns[0]):
        rows, cells = None, frame
    else:
        rows, cells = first, frame.iloc[:, 1:]
    if rows is not None and (pd.isna(rows).any() or len(set(rows)) < len(rows)):
        return None
    if cells.shape[1] < 2 or not _holds_numbers(cells):
        return None
    is_binary = _is_binary(cells.to_numpy(object).ravel())
    is_wide = cells.shape[1] > 2
    if rows is None:
        is_matrix = is_binary and (is_wide or is_expected)
    else:
        is_named = has_text_first or is_named_by_index
        is_matrix = is_binary or (is_wide and (is_named or is_expected))
    if not is_matrix:
        return None
    is_numbered = isinstance(frame.columns, pd.RangeIndex)
    columns = None if is_numbered else as_objects(map(node_name, cells.columns))
    matrix = TieMatrix(table.numbers(list(cells), allow_missing=True), rows, columns, True)
    if not is_expected:
        _point_out_two_modes(matrix)
    return matrix


def _is_binary(cells: np.ndarray) -> bool:
    texts = as_texts(node_names(pd.unique(cells)))
    return all(text.lower() in _BINARY for text in texts)


def _point_out_two_modes(matrix: TieMatrix) -> None:
    """Nobody has said that there are two modes, so an adjacency matrix may have lost a row."""
    num_rows, num_columns = matrix.values.shape
    shape = f"The matrix has {num_rows:,} rows and {num_columns:,} columns"
    if matrix.rows is None or matrix.columns is None:
        is_doubtful = abs(num_rows - num_columns) <= 1
    else:
        shared = _keys(matrix.rows) & _keys(matrix.columns)
        is_like_adjacency = num_rows == num_columns and not (matrix.values.diagonal() > 0).any()
        is_doubtful = bool(shared) or is_like_adjacency
    if is_doubtful:
        raise ValueError(
            f"{shape}, which do not match one to one. Give it a row and a column for each node or, "
            "if they are two kinds of node, pass `two_mode=True` (--two-mode)."
        )
    warnings.warn(
        f"{shape} for other nodes, so it is read as a two-mode network. `two_mode=True` "
        "(--two-mode) says so.",
        stacklevel=2,
    )


def _keys(names: Sequence[Hashable] | np.ndarray) -> set[str]:
    return {category_key(str(name)) for name in names}
