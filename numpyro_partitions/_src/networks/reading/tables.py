"""Networks from tables: one or more of ties, and perhaps one of nodes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
import os
from pathlib import Path
from typing import Any
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.networks.reading import modes
from numpyro_partitions._src.networks.reading.direction import choose_direction
from numpyro_partitions._src.networks.reading.listing import (
    Listing,
    NetworkParts,
    check_weights,
    network_parts,
)
from numpyro_partitions._src.networks.reading.node_table import (
    NodeTable,
    find_rows,
    point_out_absent,
)
from numpyro_partitions._src.networks.reading.tie_files import (
    TieFile,
    from_list,
    from_matrix,
    without_loops,
)
from numpyro_partitions._src.tables.categories import find_names
from numpyro_partitions._src.tables.meanings import plain_name
from numpyro_partitions._src.tables.node_names import as_objects, as_texts, node_name
from numpyro_partitions._src.tables.table import TableInput
from numpyro_partitions._src.tables.tie_layouts import TieMatrix
from numpyro_partitions._src.tables.tie_tables import (
    TieColumns,
    open_ties,
    point_out_ignored,
    read_ties,
)

_NETWORK_NAMES = ("net", "network", "netid", "networkid", "graphid")

Attributes = dict[str, np.ndarray]


@dataclass(frozen=True)
class Request:
    """The options of `Networks.from_tables`."""

    directed: bool | None = None
    network: str | None = None
    node: str | None = None
    source: str | None = None
    target: str | None = None
    tie: str = "tie"
    weight: str | bool | None = None
    min_weight: float | None = None
    two_mode: str | bool | None = None
    reading: Mapping[str, Any] = field(default_factory=dict)
    #: Whether a list of ties is directed if nothing says so, as it is for the subcommand.
    lists_are_directed: bool = False

    @property
    def network_columns(self) -> tuple[str, ...]:
        return _NETWORK_NAMES if self.network is None else (self.network,)


def read_tables(
    nodes: TableInput | None, edges: TableInput | Sequence[TableInput], request: Request
) -> NetworkParts:
    """See `Networks.from_tables`."""
    table = (
        None if nodes is None else NodeTable.of(nodes, request.network_columns, **request.reading)
    )
    sources = list(edges) if isinstance(edges, list | tuple) else [edges]
    if not sources:
        raise ValueError("There are no networks: pass at least one table of ties.")
    known = set() if table is None else table.possible_names()
    files = [
        _read_file(source, name, request, known)
        for source, name in zip(sources, _network_names(sources), strict=True)
    ]
    has_column = any(file.names_networks for file in files) or (table and table.network_column)
    if request.network is not None and not has_column:
        raise ValueError(f"No table has a column {request.network!r}. Correct `network`.")
    listing = Listing.join([file.listing for file in files])
    are_matrices = all(file.is_matrix for file in files)
    attributes: Attributes = {}
    table = table and table.with_first_line(listing.nodes)
    if table is None:
        _check_alone(listing, are_matrices)
    elif are_matrices:
        attributes = _look_up(table, listing, request, all(file.names_nodes for file in files))
    else:
        listing, attributes = _on_listed_nodes(table, listing, files, request)

    check_weights(listing, request.min_weight)
    listing = listing._replace(modes=modes.find_modes(listing, attributes, request.two_mode))
    if listing.modes is None and request.two_mode is None and not are_matrices:
        modes.point_out_two_sides(listing)
    directed = choose_direction(listing, files, request.directed, request.lists_are_directed)
    return network_parts(listing, attributes, directed, request.min_weight)


def _network_names(sources: list[TableInput]) -> list[Hashable]:
    """Several files name their networks, unless two have one name."""
    paths = [Path(source) for source in sources if isinstance(source, str | os.PathLike)]
    stems = [node_name(Path(path.name.removesuffix(".gz")).stem) for path in paths]
    return stems if len(set(stems)) == len(sources) > 1 else list(range(len(sources)))


def _read_file(source: TableInput, name: Hashable, request: Request, known: set[str]) -> TieFile:
    """:param known: the names in the node table; none if there is no such table."""
    is_weight = isinstance(request.weight, str) and plain_name(request.weight) == plain_name(
        request.tie
    )
    tie = None if is_weight else request.tie
    columns = TieColumns(
        request.source, request.target, request.weight, tie, request.network_columns
    )
    # A column of modes leaves a square matrix one of adjacency.
    two_mode = None if isinstance(request.two_mode, str) else request.two_mode
    ties = read_ties(open_ties(source, known, **request.reading), columns, two_mode, known)
    if isinstance(ties, TieMatrix):
        return from_matrix(ties, name, request.directed)
    if request.weight is not False:
        point_out_ignored(ties)
    found = from_list(ties, name, request.network_columns, alone=not known, two_mode=bool(two_mode))
    return found._replace(
        listing=without_loops(found.listing, isinstance(source, str | os.PathLike))
    )


def _check_alone(listing: Listing, are_matrices: bool) -> None:
    if not np.bincount(listing.network, minlength=max(len(listing.names), 1)).all():
        raise ValueError("A table of ties has no rows, so its nodes are not known. List them.")
    if not are_matrices:
        warnings.warn(
            f"With no table of nodes, only the {len(listing.nodes):,} nodes that the ties name are "
            "known. If others have no tie, list all in a table of nodes, or the estimates will "
            "make ties too likely.",
            stacklevel=4,
        )


def _networks_in(roster: Listing, listing: Listing) -> np.ndarray:
    """The place in `roster.names` of the network of each node of `listing`."""
    names, known = (as_texts(as_objects(each.names)) for each in (listing, roster))
    places = find_names(names, known, "the names of the networks")
    if (places < 0).any():
        raise ValueError(
            f"Network {listing.names[places.argmin()]!r} has ties, but no rows in the node table, "
            f"whose first network is {roster.names[0]!r}. Add its nodes."
        )
    return places[listing.network]


def _on_listed_nodes(
    table: NodeTable, listing: Listing, files: list[TieFile], request: Request
) -> tuple[Listing, Attributes]:
    """The ties of lists, among all the nodes of the table."""
    column = table.node_column(request.node, listing.nodes)
    roster = table.listing(column, listing.names[0] if listing.names else 0)
    names_networks = len(files) > 1 or files[0].names_networks
    if table.network_column is None and len(listing.names) > 1:
        raise ValueError(
            f"The ties are of {len(listing.names):,} networks, but the node table has no column "
            f"{request.network_columns[0]!r}. Add it, with a row for each node of each network."
        )
    if names_networks:
        network = _networks_in(roster, listing)
    else:
        network = _networks_by_node(roster, listing, str(table.network_column))
    rows = find_rows(roster, network, listing.nodes)
    if (rows < 0).any():
        name, node = roster.names[network[rows.argmin()]], listing.nodes[rows.argmin()]
        raise ValueError(
            f"Network {name!r} has a tie at {node!r}, but no node {node!r} in the column "
            f"{column!r}. Add it to the node table."
        )
    listing = roster._replace(pairs=rows[listing.pairs], weights=listing.weights)
    if (across := np.flatnonzero(np.ptp(roster.network[listing.pairs], axis=1))).size:
        raise ValueError(
            f"{listing.describe(listing.pairs[across[0]])}, which is in another network. Remove "
            f"the tie or, for one network, rename the column {table.network_column!r}."
        )
    return listing, table.attributes(column)


def _networks_by_node(roster: Listing, listing: Listing, column: str) -> np.ndarray:
    """Ties need not name their networks if no two networks have a node of the same name."""
    if len(roster.names) == 1:
        return np.zeros(len(listing.nodes), int)
    known = as_texts(roster.nodes)
    if pd.Index(known).has_duplicates:
        raise ValueError(
            f"The edge table has no column {column!r}, so its ties could be in several networks. "
            "Add that column."
        )
    rows = find_names(as_texts(listing.nodes), known, "the names of the nodes")
    return roster.network[np.maximum(rows, 0)]


def _look_up(table: NodeTable, listing: Listing, request: Request, are_named: bool) -> Attributes:
    """The attributes of the nodes of matrices."""
    if not are_named:
        return _by_position(table, listing)
    column = table.node_column(request.node, listing.nodes)
    roster = table.listing(column, listing.names[0])
    is_shared = len(roster.names) == 1 and (table.network_column is None or len(listing.names) == 1)
    network = np.zeros(len(listing.nodes), int) if is_shared else _networks_in(roster, listing)
    rows = find_rows(roster, network, listing.nodes)
    # The table may describe one mode only.
    may_be_absent = np.zeros(len(rows), bool)
    for mode in () if listing.modes is None or (rows < 0).all() else (1, 2):
        may_be_absent |= (listing.modes == mode) & (rows[listing.modes == mode] < 0).all()
    if (unknown := np.flatnonzero((rows < 0) & ~may_be_absent)).size:
        raise ValueError(
            f"Network {listing.names[listing.network[unknown[0]]]!r} has the node "
            f"{listing.nodes[unknown[0]]!r} in its matrix, but not in the column {column!r}. Add "
            "it to the node table."
        )
    point_out_absent(roster, rows)
    return {
        key: pd.Series(values).reindex(rows).to_numpy()
        for key, values in table.attributes(column).items()
    }


def _by_position(table: NodeTable, listing: Listing) -> Attributes:
    """Matrices without names have the table's nodes in order: in turn, or each of them all."""
    num_rows = len(table.table.frame)
    sizes = np.bincount(listing.network)
    if table.network_column is not None and len(sizes) > 1:
        owners = pd.factorize(table.table.names(table.network_column))[0]
        rows = np.argsort(owners, kind="stable")
        fits = np.array_equal(np.bincount(owners), sizes)
    else:
        rows = np.arange(len(listing.nodes)) % num_rows
        fits = num_rows == sizes.sum() or bool((sizes == num_rows).all())
    if not fits:
        raise ValueError(
            f"The node table has {num_rows:,} rows, which do not fit matrices of {sizes.tolist()} "
            "nodes. Give it a row for each node, in the same order, or name the matrices' rows."
        )
    return {key: values[rows] for key, values in table.attributes(None).items()}
