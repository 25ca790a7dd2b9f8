"""One table of ties, a list or a matrix, as a `Listing` of the nodes that it names."""

from collections.abc import Collection, Hashable
from enum import Enum, auto
from typing import NamedTuple
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.networks.matrices import UNOBSERVED
from numpyro_partitions._src.networks.reading.listing import (
    Listing,
)
from numpyro_partitions._src.tables.categories import merge_spellings
from numpyro_partitions._src.tables.meanings import column_named, plain_name
from numpyro_partitions._src.tables.node_names import as_objects, node_names
from numpyro_partitions._src.tables.tie_blanks import fill_blanks, point_out_missing, read_cells
from numpyro_partitions._src.tables.tie_layouts import TieMatrix
from numpyro_partitions._src.tables.tie_tables import TieList

#: Names of columns that may tell networks apart, but may also only describe a tie.
_GROUPINGS = {
    *("team", "group", "household", "class", "classroom", "school", "family", "village"),
    *("wave", "period", "year", "layer", "relation", "relationship", "type", "kind"),
}


class Layout(Enum):
    """What a table's form says of its ties' direction."""

    LIST = auto()  # nothing
    SYMMETRIC = auto()  # probably none
    TRIANGLE = auto()  # a matrix with zeros on one side of its diagonal: either
    DIRECTED = auto()
    UNDIRECTED = auto()


class TieFile(NamedTuple):
    listing: Listing
    layout: Layout
    is_matrix: bool
    names_networks: bool = False  # whether it has a column of networks
    names_nodes: bool = True


def from_list(
    ties: TieList, name: Hashable, network_columns: Collection[str], alone: bool, two_mode: bool
) -> TieFile:
    """The nodes are those that the list names, in its order.

    :param name: what to call the network, if no column does.
    :param alone: whether there is no table of nodes, which would settle their spellings and modes.
    """
    frame = ties.table.frame
    sources = filled_names(frame, ties.ends[0], "edge")
    targets = node_names(frame[ties.ends[1]])
    column = column_named(frame, network_columns)
    if column is None:
        _point_out_groupings(ties)
        network, names = np.zeros(len(frame), int), as_objects([name])
    else:
        given = filled_names(frame, column, "edge")
        network, names = pd.factorize(
            merge_spellings(given, f"the column {column!r}") if alone else given
        )

    # A row with no target lists a node that may have no tie.
    has_target = ~pd.isna(targets)
    if not has_target.all():
        warnings.warn(
            f"Row {has_target.argmin() + 1} of the edge table has no target. Such a row "
            "names a node, but no tie.",
            stacklevel=2,
        )
    ends = np.column_stack([sources, np.where(has_target, targets, sources)]).ravel()
    if alone and (targets == "NA").any() and not (sources == "NA").any():
        warnings.warn(
            "'NA' is read as a node. If it means that nobody was named, leave those cells empty.",
            stacklevel=2,
        )
    if alone:
        ends = merge_spellings(ends, "the names of the nodes")
    # With two modes, person 1 is not event 1.
    sides = np.column_stack([np.zeros(len(frame), int), has_target & alone & two_mode]).ravel()
    owners = np.repeat(network, 2)
    places, first = _number_rows(owners, sides, pd.factorize(ends)[0])
    listing = Listing(
        names.tolist(),
        owners[first],
        ends[first],
        places.reshape(-1, 2)[has_target],
        np.ones(has_target.sum()),
        modes=sides[first] + 1 if alone and two_mode else None,
    )
    listing = listing._replace(weights=_weights(ties, listing, has_target))
    layout = {None: Layout.LIST, True: Layout.DIRECTED, False: Layout.UNDIRECTED}[ties.directed]
    return TieFile(listing, layout, is_matrix=False, names_networks=column is not None)


def filled_names(frame: pd.DataFrame, column: Hashable, kind: str) -> np.ndarray:
    names = node_names(frame[column])
    if (empty := pd.isna(names)).any():
        raise ValueError(
            f"Row {empty.argmax() + 1} of the {kind} table has no {column!r}. Fill it in, or "
            "remove the row."
        )
    return names


def _number_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each distinct row, in order of appearance, and where each first appears."""
    key = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        key = key * (column.max(initial=0) + 1) + column
    numbers = pd.factorize(key)[0]
    return numbers, np.unique(numbers, return_index=True)[1]


def _point_out_groupings(ties: TieList) -> None:
    for column in ties.unused:
        name = plain_name(column).removesuffix("id")
        kinds = {kind.casefold() for kind in pd.unique(ties.table.names(column))}
        if name in _GROUPINGS and len(kinds - {"", "directed", "undirected"}) > 1:
            warnings.warn(
                f"The column {column!r} is not used, so all rows are of one network. If it tells "
                "networks apart, name it with `network` (--network).",
                stacklevel=2,
            )


def _weights(ties: TieList, listing: Listing, kept: np.ndarray) -> np.ndarray:
    weights = listing.weights if ties.weights is None else ties.weights[kept]
    if ties.is_tie is None:
        point_out_missing(np.isnan(weights[listing.pairs[:, 0] != listing.pairs[:, 1]]).sum())
        return weights
    is_tie = np.nan_to_num(ties.is_tie[kept], nan=UNOBSERVED)
    if (wrong := np.flatnonzero(~np.isin(is_tie, (0, 1, UNOBSERVED)))).size:
        raise ValueError(
            f"{listing.describe(listing.pairs[wrong[0]])} whose 'tie' is {is_tie[wrong[0]]:g}. Use "
            "1, 0 or an empty cell, or name that column with `weight` (--weight)."
        )
    rows = pd.DataFrame(listing.pairs).assign(tie=is_tie).drop_duplicates()
    if (twice := rows.index[rows.duplicated([0, 1])]).size:
        where = listing.describe(listing.pairs[twice[0]])
        raise ValueError(f"{where} twice, with different values of 'tie'; keep one.")
    # The column of ties decides, so a tie with no weight is still one.
    return np.where(is_tie == UNOBSERVED, np.nan, is_tie * np.nan_to_num(weights, nan=1.0))


def without_loops(listing: Listing, is_file: bool) -> Listing:
    """The list without its rows from a node to itself, if it is a file or a matrix in long form.

    In any other frame such a row is likely to be a slip of the program, so `Networks` refuses it.
    """
    is_loop = listing.pairs[:, 0] == listing.pairs[:, 1]
    has_diagonal = len(np.unique(listing.pairs[is_loop, 0])) == len(listing.nodes)
    if not (is_file or has_diagonal):
        return listing
    _point_out_diagonal(listing.weights[is_loop])
    return listing._replace(pairs=listing.pairs[~is_loop], weights=listing.weights[~is_loop])


def _point_out_diagonal(entries: np.ndarray) -> None:
    if count := np.count_nonzero(np.nan_to_num(entries)):
        warnings.warn(f"Ties from a node to itself ({count:,}) are left out.", stacklevel=2)


def from_matrix(matrix: TieMatrix, name: Hashable, directed: bool | None) -> TieFile:
    num_rows, num_columns = matrix.values.shape
    rows = as_objects(range(num_rows)) if matrix.rows is None else matrix.rows
    if matrix.is_incidence:
        size = num_rows + num_columns
        columns = as_objects(range(num_rows, size)) if matrix.columns is None else matrix.columns
        nodes, modes = np.concatenate([rows, columns]), np.repeat([1, 2], matrix.values.shape)
        values = read_cells(matrix.values, np.ones(matrix.values.shape, bool))
        layout = Layout.UNDIRECTED
    else:
        nodes, modes = rows, None
        values, layout = _adjacency(matrix.values, directed)
    pairs = np.argwhere(values != 0)
    weights = values[values != 0]
    if matrix.is_incidence:
        pairs[:, 1] += num_rows
    listing = Listing([name], np.zeros(len(nodes), int), nodes, pairs, weights, modes)
    if directed is False and layout is Layout.DIRECTED:
        _check_mutual(listing, values)
    return TieFile(listing, layout, is_matrix=True, names_nodes=matrix.rows is not None)


def _adjacency(given: np.ndarray, directed: bool | None) -> tuple[np.ndarray, Layout]:
    """The matrix with zeros on its diagonal, and in a half that was left empty."""
    _point_out_diagonal(given.diagonal())
    values, is_half = fill_blanks(given, may_be_half=not directed)
    if is_half:
        return values, Layout.UNDIRECTED
    if np.array_equal(values, values.T, equal_nan=True):
        return values, Layout.SYMMETRIC
    is_triangle = not (np.triu(values).any() and np.tril(values).any())
    return values, Layout.TRIANGLE if is_triangle else Layout.DIRECTED


def _check_mutual(listing: Listing, values: np.ndarray) -> None:
    if (one_way := np.argwhere((values > 0) & (values.T == 0))).size:
        raise ValueError(
            f"{listing.describe(one_way[0])} but none back, so its matrix is not that of an "
            "undirected network. Make it symmetric, or read it as directed."
        )
