"""The table with a row for each node, and finding in it the nodes that the ties name."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
import os
from typing import Any
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.alignment import is_numbered
from numpyro_partitions._src.networks.reading.listing import Listing
from numpyro_partitions._src.networks.reading.tie_files import filled_names
from numpyro_partitions._src.tables.categories import category_key, find_names, merge_spellings
from numpyro_partitions._src.tables.columns import find_column
from numpyro_partitions._src.tables.input_table import InputTable
from numpyro_partitions._src.tables.meanings import column_named, plain_name
from numpyro_partitions._src.tables.node_names import as_objects, as_texts, node_names
from numpyro_partitions._src.tables.numbers import is_number
from numpyro_partitions._src.tables.rows import Row
from numpyro_partitions._src.tables.table import TableInput
from numpyro_partitions._src.tables.tie_layouts import is_saved_index

_NODE_NAMES = ("node", "id", "nodeid", "name", "vertexnames", "vertex", "actor", "label", "nodes")
_INDEX = "index of the frame"  # stands for a frame's labels among its columns


@dataclass(frozen=True)
class NodeTable:
    table: InputTable
    network_column: str | None
    is_file: bool

    @classmethod
    def of(cls, given: TableInput, network_columns: Collection[str], **options: Any) -> "NodeTable":
        is_file = isinstance(given, str | os.PathLike)
        if isinstance(given, pd.DataFrame) and _has_labels(given):
            given = given.assign(**{_INDEX: given.index.to_numpy()})
        table = InputTable.of(given, allow_empty=True, lacks_header=_is_bare, **options)
        if table.frame.empty:
            raise ValueError("The node table has no rows. List every node, isolates included.")
        return cls(table, column_named(table.frame, network_columns), is_file)

    def possible_names(self) -> set[str]:
        """The texts that may be names of nodes, before it is known which column holds them."""
        frame = self.table.frame
        column = column_named(frame, _NODE_NAMES)
        return set(self.table.names(frame.columns[0] if column is None else column))

    def with_first_line(self, named: np.ndarray) -> "NodeTable":
        """A file of names alone may have no header, which shows if a tie names its first line."""
        frame = self.table.frame
        first = frame.columns[0]
        if not self.is_file or frame.shape[1] > 1 or plain_name(first) in _NODE_NAMES:
            return self
        if first == "0":  # `_is_bare` has found that there is no header
            return self
        if category_key(first) in map(category_key, as_texts(pd.unique(named))):
            whole = pd.DataFrame({"node": [first, *frame[first]]})
            return replace(self, table=replace(self.table, frame=whole))
        warnings.warn(
            f"The list of nodes starts with {first!r}, which is taken as its header. If that is a "
            "node, add the line `node` above it.",
            stacklevel=2,
        )
        return self

    def node_column(self, given: str | None, named: np.ndarray) -> Hashable:
        """The column `given`, or "node", or else the one that holds most of the `named` nodes."""
        frame = self.table.frame
        if given is not None:
            return given if given in frame else find_column(frame, given)
        if (column := column_named(frame, ["node"])) is not None:
            return column
        wanted = {category_key(text) for text in as_texts(pd.unique(named))}

        def merit(column: Hashable) -> tuple[int, bool, bool]:
            held = {category_key(text) for text in as_texts(pd.unique(node_names(frame[column])))}
            is_usual = plain_name(column) in _NODE_NAMES
            return len(wanted & held), is_usual, is_saved_index(column)

        candidates = [column for column in frame if column != self.network_column]
        if not candidates:
            raise ValueError("The node table has no column of nodes. Add one named 'node'.")
        best = max(candidates, key=merit)
        num_found, is_usual, _ = merit(best)
        has_rival = any(merit(other)[0] == num_found for other in candidates if other != best)
        if num_found and not is_usual and best != _INDEX and (has_rival or best != candidates[0]):
            warnings.warn(
                f"The nodes that the ties name are found in the column {best!r} of the node table. "
                "If that is wrong, name the right column 'node'.",
                stacklevel=2,
            )
        return best

    def listing(self, column: Hashable, name: Hashable) -> Listing:
        """The nodes, with no ties. `name` is what to call the network if no column does."""
        frame = self.table.frame
        nodes = filled_names(frame, column, "node")
        if self.network_column is None:
            owners = as_objects([name] * len(frame))
        else:
            owners = filled_names(frame, self.network_column, "node")
            spellings = pd.Series(as_texts(owners)).map(category_key)
            if not pd.DataFrame({"net": spellings, "node": nodes}).duplicated().any():
                owners = merge_spellings(owners, f"the column {self.network_column!r}")
        network, names = pd.factorize(owners)
        listing = Listing(names.tolist(), network, nodes, np.zeros((0, 2), int), np.zeros(0))
        if (twice := pd.Index(_labels(listing, network, nodes)).duplicated()).any():
            row = twice.argmax()
            other_cure = ", or name the column of networks with `network` (--network)"
            raise ValueError(
                f"Network {owners[row]!r} lists node {nodes[row]!r} twice; keep one row"
                f"{other_cure if self.network_column is None else ''}."
            )
        return listing

    def attributes(self, node_column: Hashable | None) -> dict[str, np.ndarray]:
        frame = self.table.frame
        others = [key for key in frame if key not in (node_column, self.network_column, _INDEX)]
        typed = self.table.typed(others) if self.is_file else frame
        return {key: typed[key].to_numpy() for key in others}


def find_rows(roster: Listing, network: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The place in `roster` of each node, or -1. `network` holds places in `roster.names`."""
    known = _labels(roster, roster.network, roster.nodes)
    return find_names(_labels(roster, network, nodes), known, "the names of the nodes")


def point_out_absent(roster: Listing, rows: np.ndarray) -> None:
    """Warn of listed nodes that no matrix has."""
    if (absent := np.setdiff1d(np.arange(len(roster.nodes)), rows)).size:
        warnings.warn(
            f"{len(absent):,} nodes of the node table, such as {roster.nodes[absent[0]]!r}, are in "
            "no matrix, and are left out. To keep them, give each a row and a column.",
            stacklevel=2,
        )


def _labels(roster: Listing, network: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """One text for each node, which tells it from namesakes in other networks."""
    if len(roster.names) == 1:
        return as_texts(nodes)
    return as_texts(as_objects(roster.names))[network] + ": " + as_texts(nodes)


def _has_labels(frame: pd.DataFrame) -> bool:
    return frame.index.nlevels == 1 and not is_numbered(frame.index)


def _is_bare(rows: list[Row]) -> bool:
    """A file that is one column of numbers has no header."""
    cells = [cell.strip() for cell in rows[0].cells if cell.strip()]
    return len(cells) == 1 and is_number(cells[0])
