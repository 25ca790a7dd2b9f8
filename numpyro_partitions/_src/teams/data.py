"""Who knew whom, from a list of pairs or a matrix."""

import os
from typing import Any
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.tables.categories import category_key, find_names, tidy_name
from numpyro_partitions._src.tables.columns import find_column
from numpyro_partitions._src.tables.input_table import InputTable, Matrix
from numpyro_partitions._src.tables.meanings import COUNTS, WEIGHTS, column_named
from numpyro_partitions._src.tables.node_names import as_texts
from numpyro_partitions._src.tables.table import TableInput
from numpyro_partitions._src.tables.tie_layouts import named_ends
from numpyro_partitions._src.tables.tie_tables import open_ties, read_matrix
from numpyro_partitions._src.teams.term_builders import MAX_PAIRED

_WEIGHTS = (*WEIGHTS, *COUNTS, "tie", "ties", "w")


class _People:
    """The ids, and the row that a cell means."""

    def __init__(self, ids: ArrayInput) -> None:
        column = pd.Series(ids)
        self.ids = ["" if pd.isna(name) else tidy_name(name) for name in column]
        self._exact = set(self.ids)
        self._keys = set(map(category_key, self.ids))
        if "" in self._exact or len(self._exact) < len(column):
            raise ValueError(
                f"Column {column.name or 'ids'!r} must give each person an id of their own."
            )
        if len(column) > MAX_PAIRED:
            raise ValueError(f"Ties are limited to {MAX_PAIRED:,} people. Split the population.")

    def _as_id(self, name: str) -> str:
        """A column of floats spells the id 7 as 7.0."""
        return name if name in self._exact else name.removesuffix(".0")

    def are_known(self, names: np.ndarray) -> np.ndarray:
        return np.array([category_key(self._as_id(name)) in self._keys for name in names], bool)

    def rows(self, names: np.ndarray) -> np.ndarray:
        """-1 for a name that is no id."""
        return find_names(map(self._as_id, names), self.ids, "the ids of the ties")


def read_ties(
    table: TableInput,
    ids: ArrayInput,
    *,
    weight: str | bool | None = None,
    **options: Any,
) -> np.ndarray:
    """The symmetric matrix that `terms.group.tie` takes, from a list of pairs or a square matrix.

    A tie is 1 unless it has a weight, and a weight of 0 is no tie. A tie that is given in one
    direction holds in both. If the two directions differ, the stronger one counts.

    :param table: a path or a frame. A file needs no header, and a matrix needs no names if it is in
        the order of `ids`.
    :param ids: each person's id, in the order of the result.
    :param weight: the column of weights, if its name is not usual; or False to make every tie 1.
    :param options: for :func:`read_table`.

    >>> read_ties({"from": ["bo"], "to": ["ann"]}, ["ann", "bo", "cy"]).tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]]
    """
    people = _People(ids)
    source = str(table) if isinstance(table, str | os.PathLike) else "the table of ties"
    found = open_ties(table, set(people.ids), **options)
    if matrix := _as_matrix(found, people):
        directed = _from_matrix(matrix, people, source)
    else:
        directed = _from_list(found, people, weight if isinstance(weight, str) else None, source)
    if weight is False:
        directed = (directed != 0).astype(float)
    return _symmetric(directed, people)


def _as_matrix(table: InputTable, people: _People) -> Matrix | None:
    frame = table.frame
    # A few ties between numbered people may happen to fill a square.
    is_narrow = frame.shape[1] <= 3 and len(frame) != len(people.ids)
    has_ids = is_narrow and all(people.are_known(table.names(x)).all() for x in frame.columns[:2])
    matrix = None if has_ids or named_ends(frame.columns) else read_matrix(table, two_mode=False)
    if matrix is None:
        is_headed_by_ids = people.are_known(as_texts(frame.columns.to_numpy())).all()
        return table.square_matrix() if is_headed_by_ids and not has_ids else None
    names = None if matrix.rows is None else as_texts(matrix.rows).tolist()
    # R numbers the rows and the columns of a matrix that has no names.
    is_numbered = names is not None and all(name.lstrip("VX").isdigit() for name in names)
    is_unnamed = is_numbered and not people.are_known(np.array(names)).any()
    return Matrix(None if is_unnamed else names, matrix.values)


def _from_matrix(matrix: Matrix, people: _People, source: str) -> np.ndarray:
    size = len(people.ids)
    if matrix.names is None and len(matrix.values) != size:
        raise ValueError(
            f"The matrix in {source} has {len(matrix.values)} rows and no ids, but there are "
            f"{size} people. Give it a row and a column for each, or name them by their ids."
        )
    rows = np.arange(size) if matrix.names is None else people.rows(np.array(matrix.names, object))
    if len(faults := np.flatnonzero(rows < 0)):
        place = faults[0]
        raise ValueError(
            f"The matrix in {source} has {(matrix.names or [])[place]!r}, which is no person's id. "
            "Correct it, or remove its row and its column."
        )
    directed = np.zeros((size, size))
    directed[np.ix_(rows, rows)] = np.nan_to_num(matrix.values)
    np.fill_diagonal(directed, 0.0)
    return directed


def _from_list(table: InputTable, people: _People, weight: str | None, source: str) -> np.ndarray:
    frame = table.frame
    columns = [name for name in frame if name != "" or frame.shape[1] == 2]  # "" numbers the rows
    weight = find_column(frame, weight) if weight else column_named(frame, _WEIGHTS)
    if weight is None and columns == [0, 1, 2]:  # a file with no header
        weight = columns[2]
    others = [name for name in columns if name != weight]
    if len(others) < 2:
        raise ValueError(f"Ties need two columns of ids, but {source} has {list(frame)}.")
    by_share_of_ids = sorted(others, key=lambda x: -people.are_known(table.names(x)).sum())
    ends = named_ends(frame.columns) or [name for name in others if name in by_share_of_ids[:2]]
    if unused := [name for name in others if name not in ends]:
        warnings.warn(
            f"The ties are read from {ends}, and {unused} of {source} are not used. If one holds "
            "their strength, name it with the option `weight`.",
            stacklevel=3,
        )

    names = np.stack([table.names(end) for end in ends], 1)
    pairs = people.rows(names.ravel()).reshape(-1, 2)
    if len(faults := np.argwhere(pairs < 0)):
        row, end = faults[0]
        raise ValueError(
            f"Row {row + 1} of {source} has {names[row, end]!r}, which is no person's id. Correct "
            "it or, if that row is a header, give the columns names that are not ids."
        )
    directed = np.zeros((len(people.ids), len(people.ids)))
    if weight is None:
        directed[*pairs.T] = 1.0
    else:
        np.add.at(directed, tuple(pairs.T), _weights(table, weight))
    return directed


def _weights(table: InputTable, column: str) -> np.ndarray:
    cells = "".join(set(table.names(column)))
    are_words = cells.isalpha()  # such as yes and no
    return table.flags(column).astype(float) if are_words else table.numbers([column])[:, 0]


def _symmetric(directed: np.ndarray, people: _People) -> np.ndarray:
    first, second = np.nonzero(directed)
    forth, back = directed[first, second], directed[second, first]
    if len(faults := np.flatnonzero((back != 0) & (forth != back))):
        pair = faults[0]
        warnings.warn(
            f"The tie between {people.ids[first[pair]]!r} and {people.ids[second[pair]]!r} has the "
            f"weight {forth[pair]:g} one way and {back[pair]:g} the other. In such pairs the "
            "stronger one counts. For the mean, give `group.tie` the matrix itself.",
            stacklevel=3,
        )
    is_stronger = (abs(forth) > abs(back)) | ((abs(forth) == abs(back)) & (forth >= back))
    stronger = np.where(is_stronger, forth, back)
    directed[first, second] = directed[second, first] = stronger
    return directed
