"""A sample of networks of mixed sizes, with their attributes. A *tie* is an edge."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.networks.attributes import Attributed
from numpyro_partitions._src.networks.labelled import (
    aligned_attributes,
    has_two_sets_of_labels,
    in_one_order,
)
from numpyro_partitions._src.networks.matrices import (
    UNOBSERVED,
    check_size,
    num_nodes,
    numbered_modes,
    read_network,
)
from numpyro_partitions._src.networks.reading.graphs import read_graphs
from numpyro_partitions._src.networks.reading.tables import Request, read_tables
from numpyro_partitions._src.tables.table import TableInput

if TYPE_CHECKING:
    import networkx


@jax.tree_util.register_static
class Networks(Attributed):
    """Binary networks without self-ties, all directed or all undirected.

    :param adjacencies: one square matrix per network. Entry ``[i, j]`` is 1 for a tie from ``i``
        to ``j``, 0 for none, and NaN or -1 where the tie was not observed.
    :param attributes: one dict per network. A value is a vector (one number or text per node), a
        matrix (one number per pair), or a scalar that describes the whole network.
    :param directed: may be left out when some matrix is asymmetric.
    :param names: what results and errors call the networks; by default 0, 1, ...
    :param nodes: the node names of each network; by default a frame's labels, or 0, 1, ...
    :param two_mode: for networks whose ties only join two kinds of node, or *modes*. True says that
        each matrix has one mode in its rows and the other in its columns. With square matrices of
        all nodes, give the attribute that holds the modes, or a vector of them for each network.

    pandas matrices and attributes are matched by their labels. ``adjacency`` holds the matrices,
    padded with zeros to the largest of ``sizes``, and ``modes`` is None or holds 1 or 2 for each
    node. Indexing by position, slice or mask selects networks.

    >>> pair, path = [[0, 1], [1, 0]], [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
    >>> networks = Networks([pair, path], directed=False)
    >>> networks
    Networks(2 undirected, 2 to 3 nodes)
    >>> networks.adjacency.shape
    (2, 3, 3)
    """

    def __init__(
        self,
        adjacencies: Iterable[ArrayInput | sparse.sparray],
        attributes: Sequence[Mapping[str, object]] | None = None,
        directed: bool | None = None,
        *,
        names: Sequence[Hashable] | None = None,
        nodes: Sequence[Sequence[Hashable]] | None = None,
        two_mode: bool | str | Sequence[ArrayInput] | None = None,
    ) -> None:
        given = list(adjacencies)
        if not given:
            raise ValueError("There are no networks: pass at least one adjacency matrix.")
        if two_mode is None:
            two_mode = all(map(has_two_sets_of_labels, given))
        is_incidence = two_mode is True
        modes = None if isinstance(two_mode, bool | str) else two_mode
        lists = {"attributes": attributes, "names": names, "nodes": nodes, "two_mode": modes}
        for label, values in lists.items():
            is_one = isinstance(values, Mapping | pd.DataFrame)
            if values is not None and (is_one or len(values) != len(given)):
                raise ValueError(f"`{label}` must be a list of {len(given)}: one per network.")
        check_size([num_nodes(each, is_incidence) for each in given])
        if is_incidence and directed:
            raise ValueError(
                "A matrix with a mode on each side has no directions; drop `directed`."
            )
        self.names = list(range(len(given)) if names is None else names)
        node_lists = [None] * len(given) if nodes is None else list(nodes)
        networks = [
            read_network(*each, is_incidence)
            for each in zip(given, self.names, node_lists, strict=True)
        ]
        self.sizes = np.array([len(network.ties) for network in networks])
        self.nodes = [network.nodes for network in networks]
        self.directed = _is_directed(
            [each.ties for each in networks], directed, two_mode is not False
        )
        self.modes = [each.modes for each in networks if each.modes is not None] or None

        width = self.sizes.max()
        self.adjacency = np.zeros((len(given), width, width), np.int8)
        self.attributes = []
        for index, (network, size) in enumerate(zip(networks, self.sizes, strict=True)):
            self._check_ties(index, network.ties)
            self.adjacency[index, :size, :size] = network.ties
            own = {} if attributes is None else attributes[index]
            own = aligned_attributes(
                own, network.labels, network.modes, self.names[index], node_lists[index]
            )
            self.attributes.append({key: self._shaped(index, key, own[key]) for key in own})
        if isinstance(two_mode, str):
            self._set_modes(self.node_values(two_mode), repr(two_mode))
        elif modes is not None:
            self._set_modes(modes, "`two_mode`")
        self.adjacency.flags.writeable = False  # compiled code treats it as a constant

    @classmethod
    def from_networkx(
        cls,
        graphs: "Iterable[networkx.Graph]",
        *,
        weight: str | bool | None = None,
        min_weight: float | None = None,
        two_mode: str | bool | None = None,
    ) -> "Networks":
        """From NetworkX graphs, with their node and graph attributes.

        An edge whose ``tie`` attribute is NaN is unobserved. The options are those of
        `from_tables`, with attributes in place of columns: by default ``weight`` and ``bipartite``.
        """
        return cls(**read_graphs(graphs, weight, min_weight, two_mode)._asdict())

    @classmethod
    def from_tables(
        cls,
        nodes: TableInput | Sequence[TableInput] | None = None,
        edges: TableInput | Sequence[TableInput] | None = None,
        *,
        directed: bool | None = None,
        network: str | None = None,
        node: str | None = None,
        source: str | None = None,
        target: str | None = None,
        tie: str = "tie",
        weight: str | bool | None = None,
        min_weight: float | None = None,
        two_mode: str | bool | None = None,
        **reading: Any,
    ) -> "Networks":
        """From a table of nodes and one of ties, or from the ties alone. Each is a frame or a path.

        :param nodes: a row for each node, isolates included. Its other columns are attributes.
        :param edges: a row for each tie, or a matrix; or a list of such tables, one per network.
        :param directed: may be left out if a matrix, two modes or Gephi's column ``Type`` tell.
        :param network: the column that tells networks apart, by default "net" if there is one.
            ``node``, ``source`` and ``target`` likewise name columns that have no usual name.
        :param tie: a column that holds 1, 0, or nothing for a tie that was not observed.
        :param weight: the column of weights, by default one such as "weight" or "count". False
            ignores them. A weight of 0 is no tie, and an empty cell is unobserved.
        :param min_weight: the least weight of a tie; by default any positive weight is one.
        :param two_mode: True if sources and targets, or a matrix's rows and columns, are two kinds
            of node; or the column of ``nodes`` with their kinds, by default "mode" or "bipartite".
        :param reading: options of `read_table`, such as ``encoding``.
        """
        if edges is None:
            nodes, edges = None, nodes
        if edges is None or isinstance(nodes, list | tuple):
            raise ValueError("Pass one table of nodes and then the ties, or the ties alone.")
        request = Request(
            directed,
            network=network,
            node=node,
            source=source,
            target=target,
            tie=tie,
            weight=weight,
            min_weight=min_weight,
            two_mode=two_mode,
            reading=reading,
        )
        return cls(**read_tables(nodes, edges, request)._asdict())

    def with_adjacency(self, adjacency: ArrayInput) -> "Networks":
        """The same nodes with other ties, such as a draw of `ERGM`."""
        if isinstance(adjacency, list | tuple) and len(adjacency) == len(self):
            pairs = zip(adjacency, self.nodes, strict=True)
            adjacency = [
                in_one_order(matrix, pd.Index(nodes), "`adjacency`")[0]
                if isinstance(matrix, pd.DataFrame)
                else matrix
                for matrix, nodes in pairs
            ]
        adjacency = np.asarray(adjacency)
        if adjacency.shape != self.adjacency.shape:
            raise ValueError(
                f"`adjacency` must have shape {self.adjacency.shape}, not {adjacency.shape}."
            )
        matrices = [
            padded[:size, :size] for padded, size in zip(adjacency, self.sizes, strict=True)
        ]
        return Networks(
            matrices,
            self.attributes,
            self.directed,
            names=self.names,
            nodes=self.nodes,
            two_mode=self.modes or False,
        )

    @property
    def num_dyads(self) -> int:
        """How many possible ties were observed, present or absent."""
        ordered = np.sum(possible_cells(self)) - np.sum(self.adjacency == UNOBSERVED)
        return int(ordered) if self.directed else int(ordered) // 2

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, selection: int | slice | Sequence[int] | np.ndarray) -> "Networks":
        chosen = np.atleast_1d(np.arange(len(self))[selection])
        return Networks(
            [self.adjacency[i, : self.sizes[i], : self.sizes[i]] for i in chosen],
            [self.attributes[i] for i in chosen],
            self.directed,
            names=[self.names[i] for i in chosen],
            nodes=[self.nodes[i] for i in chosen],
            two_mode=False if self.modes is None else [self.modes[i] for i in chosen],
        )

    def __repr__(self) -> str:
        span = " to ".join(map(str, sorted({self.sizes.min(), self.sizes.max()})))
        kind = "directed" if self.directed else "undirected"
        modes = "" if self.modes is None else " of two modes"
        return f"Networks({len(self)} {kind}, {span} nodes{modes})"

    def _set_modes(self, vectors: Sequence[ArrayInput], what: str) -> None:
        for index, (vector, size) in enumerate(zip(vectors, self.sizes, strict=True)):
            if np.asarray(vector).shape != (size,):
                raise self._error(index, f"has {size} nodes, so {what} needs {size} modes for it")
        modes = numbered_modes([mode for vector in vectors for mode in np.asarray(vector)], what)
        self.modes = np.split(modes, np.cumsum(self.sizes)[:-1])
        if (within := np.argwhere((self.adjacency != 0) & ~possible_cells(self))).size:
            index, *pair = within[0]
            first, second = (self.nodes[index][i] for i in pair)
            raise self._error(
                index,
                f"has two modes, but a tie between {first!r} and {second!r}, which are of one. "
                "Remove it, or pass `two_mode=False`",
            )

    def _check_ties(self, index: int, matrix: np.ndarray) -> None:
        nodes = self.nodes[index]
        if len(nodes) != len(matrix):
            raise self._error(index, f"has {len(matrix)} nodes, but {len(nodes)} node names")
        if (loops := np.flatnonzero(np.diag(matrix))).size:
            raise self._error(index, f"has a self-tie at node {nodes[loops[0]]!r}. Remove it")
        if not self.directed and (uneven := np.argwhere(matrix != matrix.T)).size:
            first, second = (nodes[i] for i in uneven[0])
            raise self._error(
                index,
                f"is undirected, but its matrix is asymmetric at nodes {first!r} and {second!r}. "
                "Make it symmetric, or pass `directed=True`",
            )


def real_nodes(networks: Networks) -> np.ndarray:
    """Which places [networks, n] of the padded matrices are nodes."""
    return np.arange(networks.adjacency.shape[-1]) < networks.sizes[:, None]


def real_pairs(present: np.ndarray) -> np.ndarray:
    """Which cells [networks, n, n] are pairs of different nodes, from `real_nodes`."""
    return present[:, :, None] & present[:, None, :] & ~np.eye(present.shape[-1], dtype=bool)


def padded_modes(networks: Networks) -> np.ndarray:
    """Each node's mode [networks, n]: 1 or 2, and 0 for padding."""
    assert networks.modes is not None
    modes = np.zeros(networks.adjacency.shape[:2], np.int8)
    modes[real_nodes(networks)] = np.concatenate(networks.modes)
    return modes


def possible_cells(networks: Networks) -> np.ndarray:
    """Which cells [networks, n, n] can hold a tie."""
    cells = real_pairs(real_nodes(networks))
    if networks.modes is not None:
        modes = padded_modes(networks)
        cells &= modes[:, :, None] != modes[:, None, :]
    return cells


def has_unobserved(adjacency: np.ndarray) -> np.ndarray:
    """Whether each matrix has a tie that was not observed."""
    return np.any(adjacency == UNOBSERVED, (-1, -2))


def _is_directed(matrices: list[np.ndarray], directed: bool | None, two_mode: bool) -> bool:
    if directed is not None:
        return bool(directed)
    is_symmetric = all(np.array_equal(matrix, matrix.T) for matrix in matrices)
    if is_symmetric and not two_mode:
        raise ValueError(
            "Every matrix is symmetric, so the networks may be undirected, or directed with "
            "all ties mutual. Pass `directed=False` or `directed=True`."
        )
    return not is_symmetric
