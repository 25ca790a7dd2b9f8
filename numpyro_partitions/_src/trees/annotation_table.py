"""The columns of a table of annotations, and its rows as text.

An annotation says whether one gene, a leaf of a tree, has one biological function.
"""

from collections.abc import Iterable
import re
from typing import NamedTuple
import unicodedata
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.tables.categories import category_key, merge_spellings
from numpyro_partitions._src.tables.columns import as_text, find_column
from numpyro_partitions._src.tables.meanings import (
    COUNTS,
    NO,
    YES,
    column_named,
    plain_name,
    point_out_unused,
)
from numpyro_partitions._src.trees.forest import UNKNOWN

#: The usual names of a column of functions.
FUNCTION_COLUMNS = ("function", "go_term", "go_id")
_SPECIES_COLUMNS = ("species", "organism", "taxon")
_QUALIFIER_COLUMNS = ("qualifier", "qualifiers", "go_qualifier", "relation")
_NEGATION_COLUMNS = ("not", "negated", "negation", "is_not")  # these may also hold yes or no
_NEVER_FUNCTIONS = {"", "weight", "weights", *COUNTS}
_NOT = re.compile(r"(?<![a-z])not(?![a-z])", re.IGNORECASE)  # as in NOT|enables

# A cross may mean either state.
_STATES = dict.fromkeys([*(YES - {"x"}), "present"], 1) | dict.fromkeys([*NO, "absent"], 0)
# The R package aphylo writes 9 for unknown.
_STATES |= dict.fromkeys(["", "-1", "9", "na", "n/a", "#n/a", "nan", "null", "?"], UNKNOWN)
_STATES["unknown"] = UNKNOWN
# The end of a whole number that was written as 1.0, 1,00 or 1e+00.
_ZERO_DECIMALS = re.compile(r"(?<=\d)([.,]0{1,2}|\.0{4,})?(e\+?0+)?$")


class Columns(NamedTuple):
    """The names that the user gave for the columns."""

    tree: str
    function: str | None
    leaf: str
    state: str
    species: str | None


class Annotation(NamedTuple):
    """One row of the table."""

    tree: str  # "" if the table has no such column
    function: str
    leaf: str
    species: str  # "" if it is not given
    state: int


def normal_text(text: str) -> str:
    """The text in a standard spelling, so that names in a tree and in a table compare equal."""
    return unicodedata.normalize("NFC", text.strip())


def text_cells(column: pd.Series) -> np.ndarray:
    """A column in that spelling, with "" for an empty cell."""
    codes, distinct = pd.factorize(column)
    return np.array([*(normal_text(as_text(cell)) for cell in distinct), ""], object)[codes]


def annotation_rows(table: pd.DataFrame, given: Columns, num_trees: int) -> list[Annotation]:
    table = _with_index_as_columns(table, given)
    leaf = _required(table, given.leaf, "leaf")
    tree = _tree_column(table, given.tree, num_trees)
    qualifier = column_named(table, _QUALIFIER_COLUMNS + _NEGATION_COLUMNS)
    has_states = qualifier is None or given.state != "state" or column_named(table, ["state"])
    state = _required(table, given.state, "state") if has_states else None
    if given.species:
        species: str | None = _required(table, given.species, "species")
    else:
        species = column_named(table.drop(columns=[leaf]), _SPECIES_COLUMNS)
    used = [tree, leaf, state, species, qualifier]
    if given.function:
        function: str | None = _required(table, given.function, "function")
    else:
        function = _function_column(table, used)
    cure = "Each leaf counts once for a function, so remove the rows that should not count."
    point_out_unused(table, [*used, function], cure)

    blank = np.full(len(table), "", object)
    trees = blank if tree is None else _filled(table, tree)
    if function is None:  # all rows are about one function
        functions = np.full(len(table), "function", object)
    else:
        functions = merge_spellings(_filled(table, function), f"the column {function!r}")
    leaves = _filled(table, leaf)
    organisms = blank if species is None else text_cells(table[species])
    if state is None:
        states = np.where(_negated(table, qualifier), 0, 1)
        _point_out_states(table, [*used, function])
    else:
        states = _states(text_cells(table[state]), leaves, trees)
        _point_out_negations(table, states, [tree, leaf, state, function])
    rows = zip(trees, functions, leaves, organisms, states.tolist(), strict=True)
    return [Annotation(*row) for row in rows]


def _with_index_as_columns(table: pd.DataFrame, given: Columns) -> pd.DataFrame:
    """A frame may be labelled by leaf, or by named levels such as tree and leaf."""
    wanted = {plain_name(name) for name in [*filter(None, given), *FUNCTION_COLUMNS, "species"]}
    levels = [name for name in table.index.names if plain_name(name) in wanted]
    levels = [name for name in levels if column_named(table, [name]) is None]
    if levels:
        return table.reset_index(levels)
    if column_named(table, [given.leaf]) is None and table.index.inferred_type == "string":
        return table.rename_axis(given.leaf).reset_index()
    return table


def _required(table: pd.DataFrame, name: str, keyword: str) -> str:
    try:
        return find_column(table, name)
    except ValueError as error:
        if (column := column_named(table, [name])) is not None:
            return column
        content = {"leaf": "gene names", "species": "species"}.get(keyword, f"{keyword}s")
        raise ValueError(
            f"{error} Rename the column of {content} to {name!r}, or name it with `{keyword}=` "
            f"(--{keyword} in the command)."
        ) from None


def _tree_column(table: pd.DataFrame, name: str, num_trees: int) -> str | None:
    if column_named(table, [name]) is not None or (name != "tree" and num_trees > 1):
        return _required(table, name, "tree")
    return column_named(table, ["family"]) if num_trees > 1 else None


def _function_column(table: pd.DataFrame, used: list[str | None]) -> str | None:
    if (column := column_named(table, FUNCTION_COLUMNS)) is not None:
        return column
    # To pool the functions of a column that we did not recognise would be a silent misreading.
    others = [x for x in table if x not in used and plain_name(x) not in _NEVER_FUNCTIONS]
    if others:
        raise ValueError(
            f"Which of the columns {others} names the function? Call it 'function', or name it "
            "with `function=` (--function in the command). If there is just one function, remove "
            "these columns."
        )
    return None


def _filled(table: pd.DataFrame, column: str) -> np.ndarray:
    cells = text_cells(table[column])
    if (empty := cells == "").any():
        raise ValueError(
            f"Row {empty.argmax() + 1} of the annotations has no {column}. Fill in or remove it."
        )
    return cells


def _state(cell: str) -> int | None:
    return _STATES.get(_ZERO_DECIMALS.sub("", category_key(cell)))


def _states(cells: np.ndarray, leaves: np.ndarray, trees: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(cells)
    states = list(map(_state, distinct))
    if None in states:
        row = np.argmax(codes == states.index(None))
        of_tree = f" of tree {trees[row]!r}" if trees[row] else ""
        raise ValueError(
            f"Row {row + 1} of the annotations gives leaf {leaves[row]!r}{of_tree} the state "
            f"{cells[row]!r}. Use 1 for present, 0 for absent, or an empty cell."
        )
    return np.array(states)[codes]


def _negated(table: pd.DataFrame, column: str | None) -> np.ndarray:
    """Which rows the column marks with the Gene Ontology's NOT."""
    codes, distinct = pd.factorize(text_cells(table[column]))
    is_flag = plain_name(column) in map(plain_name, _NEGATION_COLUMNS)
    says_not = [bool(_NOT.search(x)) or (is_flag and category_key(x) in YES) for x in distinct]
    return np.array(says_not)[codes]


def _point_out_states(table: pd.DataFrame, used: list[str | None]) -> None:
    """Where qualifiers stand in for states, the real states may be there under another name."""
    for column in (column for column in table if column not in used):
        states = set(map(_state, set(text_cells(table[column]))))
        if 0 in states and None not in states:
            warnings.warn(
                "The table has no column 'state', so every row without NOT is taken as present. "
                f"If the column {column!r} holds the states, name it with `state=` (--state in "
                "the command).",
                stacklevel=4,
            )


def _point_out_negations(table: pd.DataFrame, states: np.ndarray, used: Iterable[object]) -> None:
    for column in table.columns.difference(list(filter(None, used)), sort=False):
        is_qualifier = column_named(table[[column]], _QUALIFIER_COLUMNS + _NEGATION_COLUMNS)
        if is_qualifier:
            negated = _negated(table, column)
        else:  # under another name, only the Gene Ontology's own spelling counts
            negated = np.array([x.split("|")[0] == "NOT" for x in text_cells(table[column])])
        if (rows := np.flatnonzero(negated & (states != 0))).size:
            warnings.warn(
                f"The column {column!r} says NOT in {rows.size:,} of the rows whose state is not "
                f"0, such as row {rows[0] + 1}. The state is used. Set it to 0 there, or remove "
                "the column of states so that the column 'qualifier' decides.",
                stacklevel=4,
            )
