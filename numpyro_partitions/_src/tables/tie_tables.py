"""A network's ties from a table, in any of the layouts of `tie_layouts.py`."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
import os
import re
from typing import Any, NamedTuple
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.tables import tie_layouts as layouts
from numpyro_partitions._src.tables.columns import find_column
from numpyro_partitions._src.tables.input_table import InputTable
from numpyro_partitions._src.tables.meanings import (
    NO,
    YES,
    column_named,
    plain_name,
    point_out_unused,
)
from numpyro_partitions._src.tables.node_names import node_names
from numpyro_partitions._src.tables.numbers import MISSING, is_number
from numpyro_partitions._src.tables.rows import SAMPLE_ROWS, Row
from numpyro_partitions._src.tables.table import TableInput
from numpyro_partitions._src.tables.tie_layouts import TieMatrix

_WEIGHT_NAMES = ("weight", "weights", "wt", "count", "counts", "freq", "frequency", "strength")
_WEAK_WEIGHT_NAMES = ("value", "n")  # these may also name an end
#: Names of two columns that cannot be those of two nodes: "V1" and "V2", or "node_a" and "node_b".
_NUMBERED_PAIR = re.compile(r"(v|x|node|id|name|actor|person|vertex)([1a]) \1([2b])|i j|u v")
_NOT_A_WEIGHT = re.compile(r"^$|^(directed|index|key|unnamed|wave|net)|time|id$")


@dataclass(frozen=True)
class TieColumns:
    """The columns that the user has named. Those left at None are sought by their usual names."""

    source: str | None = None
    target: str | None = None
    weight: str | bool | None = None  # False for none
    tie: str | None = None  # says whether the pair has a tie
    #: Names of columns that the caller reads itself, if the table has them.
    reserved: tuple[str, ...] = ()


class TieList(NamedTuple):
    """Each array has an entry for each row of the table."""

    table: InputTable
    ends: list[Hashable]  # the columns of the source and the target
    weights: np.ndarray | None  # NaN for an empty cell
    is_tie: np.ndarray | None  # 1, 0, or NaN for a pair that was not observed
    directed: bool | None  # if the table says so
    unused: list[Hashable]


def open_ties(given: TableInput, nodes: Collection[str] = (), **options: Any) -> InputTable:
    """A table of ties, whose columns are numbered if it has no header.

    :param nodes: the nodes' names, if they are known. They tell a first tie from a header.
    :param options: those of `read_table`.
    """
    if not isinstance(given, str | os.PathLike):
        return InputTable.of(given, allow_empty=True)
    is_bare = options.get("header") is False

    def lacks_header(rows: list[Row]) -> bool:
        nonlocal is_bare
        is_bare = layouts.lacks_header(rows, nodes)
        return is_bare

    table = InputTable.of(given, allow_empty=True, lacks_header=lacks_header, **options)
    if _is_split_by_spaces(table.frame) and not options.get("separator"):
        return open_ties(given, nodes, **options | {"separator": " "})
    if is_bare:
        return replace(
            table, frame=table.frame.set_axis(pd.RangeIndex(table.frame.shape[1]), axis=1)
        )
    return table


def _is_split_by_spaces(frame: pd.DataFrame) -> bool:
    if frame.shape[1] != 1:
        return False
    lines = [str(line) for line in frame.iloc[:, 0].dropna()]
    widths = {len(line.split()) for line in lines}
    return bool(widths) and min(widths) > 1 and max(widths) - min(widths) <= 1


def read_ties(
    table: InputTable,
    columns: TieColumns,
    two_mode: bool | None = None,
    nodes: Collection[str] = (),
) -> TieList | TieMatrix:
    """The list or the matrix that the table holds.

    :param two_mode: whether a matrix is one of incidence; None if the user has not said.
    :param nodes: as for `open_ties`.
    """
    frame = table.frame
    ends = _named_ends(frame, columns)
    has_list_columns = isinstance(columns.weight, str) or column_named(frame, columns.reserved)
    if ends is None and not has_list_columns and (matrix := read_matrix(table, two_mode)):
        return matrix
    reserved = column_named(frame, columns.reserved)
    tie = column_named(frame, [columns.tie]) if columns.tie else None
    taken = [*(ends or []), reserved, tie]
    weight = _weight_column(table, columns.weight, taken)
    free = [name for name in frame if name not in [*taken, weight]]
    free = [name for name in free if not layouts.is_saved_index(name)]
    if ends is None:
        layouts.check_is_no_matrix(table)
        ends, free = _first_two(table, free, nodes), free[2:]
    is_bare = isinstance(frame.columns, pd.RangeIndex)
    if is_bare and free and columns.weight is None and _has_numbers(table, free[0]):
        weight = free.pop(0)
    # NetworkX writes "{}" after a tie that has no attributes.
    if is_bare and free and set(table.names(free[0])) != {"{}"}:
        used = "source and target" if weight is None else "source, target and weight"
        warnings.warn(
            f"The table of ties has no column names. Its first columns are read as {used}, and the "
            "rest are not used. If that is wrong, add a header.",
            stacklevel=2,
        )
    return TieList(
        table,
        ends,
        weights=None if weight is None else _weights(table, weight),
        is_tie=None if tie is None else _yes_or_no(table, tie),
        directed=_stated_direction(table),
        unused=free,
    )


def point_out_ignored(ties: TieList) -> None:
    """Warn of unused columns that look as if they say whether a row is a tie, or how strong."""
    cure = "To take it as the weight, where 0 is no tie, name it with `weight` (--weight)."
    unused = ties.table.frame[ties.unused]
    is_id = [plain_name(name) == "id" for name in unused]
    switches = [
        name
        for name, skip in zip(unused, is_id, strict=True)
        if not skip and _is_switch(ties, name)
    ]
    point_out_unused(unused, switches, cure)
    for name in switches:
        warnings.warn(
            f"The column {name!r} may say which rows are ties, but is not used. {cure}",
            stacklevel=2,
        )


def _is_switch(ties: TieList, column: Hashable) -> bool:
    """Whether the column holds only yes, no and -1, and not only yes; or numbers down to 0."""
    if _has_numbers(ties.table, column) and not _NOT_A_WEIGHT.search(plain_name(column)):
        texts = pd.Series(ties.table.names(column)).str.replace(",", ".")
        if (pd.to_numeric(texts, errors="coerce") <= 0).any():
            return True
    cells = {cell.casefold() for cell in pd.unique(ties.table.names(column))} - {"", *MISSING}
    is_direction = plain_name(column) == "directed"
    return cells <= {*YES, *NO, "-1"} and not cells <= YES and not is_direction


def read_matrix(table: InputTable, two_mode: bool | None) -> TieMatrix | None:
    table = layouts.with_marks_as_numbers(table)
    if square := layouts.adjacency_matrix(table):
        return square._replace(is_incidence=bool(two_mode))
    if two_mode is False or column_named(table.frame, _WEIGHT_NAMES):
        return None
    return layouts.incidence_matrix(table, is_expected=bool(two_mode))


def _named_ends(frame: pd.DataFrame, columns: TieColumns) -> list[Hashable] | None:
    usual = layouts.named_ends(frame.columns)
    if columns.source is None and columns.target is None:
        return usual
    given = [columns.source, columns.target]
    defaults = usual or ["source", "target"]
    names = [
        default if name is None else name for name, default in zip(given, defaults, strict=True)
    ]
    return [name if name in frame else find_column(frame, str(name)) for name in names]


def _first_two(table: InputTable, free: list[Hashable], nodes: Collection[str]) -> list[Hashable]:
    """The ends of a list whose columns have no usual names."""
    if len(free) < 2:
        raise ValueError(
            f"A table of ties needs two columns of nodes, but has {[*table.frame.columns]}. If "
            "each line has two names, set the `separator` option."
        )
    source, target = free[:2]
    if isinstance(table.frame.columns, pd.RangeIndex):
        return [source, target]
    is_file = table.separator is not None
    is_numbered = _NUMBERED_PAIR.fullmatch(f"{plain_name(source)} {plain_name(target)}")
    may_be_nodes = is_file and not nodes and not _has_numbers(table, source) and not is_numbered
    has_lone_end = layouts.is_end_name(target) and not layouts.is_end_name(source)
    if (len(free) > 2 and not is_numbered) or has_lone_end:
        doubt = "If others are, name those `source` and `target`."
    elif may_be_nodes and table.frame.shape[1] == 2:
        doubt = "If that line is a tie, add the header `source,target` above it."
    else:
        return [source, target]
    warnings.warn(
        f"The columns {source!r} and {target!r} are taken as the two ends of each tie. {doubt}",
        stacklevel=2,
    )
    return [source, target]


def _weight_column(table: InputTable, given: str | bool | None, taken: list) -> str | None:
    if isinstance(given, str):
        return find_column(table.frame, given)
    if given is False:
        return None
    others = table.frame[[name for name in table.frame if name not in taken]]
    has_room = table.frame.shape[1] > 2
    found = column_named(others, _WEIGHT_NAMES + _WEAK_WEIGHT_NAMES) if has_room else None
    # A column of words, such as "strong" and "weak", is left to be pointed out.
    return found if found is not None and _has_numbers(table, found) else None


def _has_numbers(table: InputTable, column: Hashable) -> bool:
    cells = table.frame[column]
    if pd.api.types.is_numeric_dtype(cells):
        return bool(cells.notna().any())
    return any(is_number(str(cell).strip()) for cell in cells.dropna().unique()[:SAMPLE_ROWS])


def _weights(table: InputTable, column: Any) -> np.ndarray:
    if _has_numbers(table, column):
        return table.numbers([column], allow_missing=True)[:, 0]
    return _yes_or_no(table, column)


def _yes_or_no(table: InputTable, column: Any) -> np.ndarray:
    """1, 0, or NaN for an empty cell. Any other number stays, for the caller to judge."""

    def value(cell: Hashable) -> float:
        text = str(cell).casefold()
        if text in YES or text in NO:
            return float(text in YES)
        if text in MISSING:
            return np.nan
        if isinstance(cell, int | float):
            return cell
        raise ValueError(
            f"Column {column!r} must hold 1 or 0, or yes or no, but holds {cell!r}. Correct that "
            "cell."
        )

    codes, distinct = pd.factorize(node_names(table.frame[column]))
    return np.array([*map(value, distinct), np.nan])[codes]  # an empty cell has the code -1


def _stated_direction(table: InputTable) -> bool | None:
    """Gephi's column `Type` says "Directed" or "Undirected" in each row."""
    column = column_named(table.frame, ["type"])
    if column is None:
        return None
    kinds = {kind.casefold() for kind in pd.unique(table.names(column))} - {""}
    if kinds == {"directed", "undirected"}:
        warnings.warn(
            f"The column {column!r} has directed and undirected ties, but a network has one kind. "
            "For a directed network, list each undirected tie both ways.",
            stacklevel=2,
        )
    return {("directed",): True, ("undirected",): False}.get(tuple(kinds))
