"""The support of some counts over all graphs on a network's nodes.

A *count* is a number computed from a graph's ties (see `counts.py`). The *support* has one *row*
for each distinct value of the counts, with the number of graphs that have it.

Nodes that no count can tell apart share a *colour*. Graphs that differ by a relabelling within
colours form a *class*, and the enumeration visits only *stand-ins*, each weighted by the number of
graphs that it stands for (see `graph_classes.py`).
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache
import math
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from numpyro_partitions._src.mle.supports import Support, Tally, distinct_rows
from numpyro_partitions._src.networks.counts import Count, Counter
from numpyro_partitions._src.networks.design import GraphDesign
from numpyro_partitions._src.networks.graph_batch import GraphBatch, Pair, possible_ties, total
from numpyro_partitions._src.networks.graph_classes import AllGraphs, Chunk, Completions
from numpyro_partitions._src.networks.matrices import UNOBSERVED

#: Limits on the graphs visited, the classes held in memory, and the distinct rows of a support.
MAX_GRAPHS, MAX_CLASSES, MAX_ROWS = 2**33, 2**22, 2**22
_MAX_REMEMBERED = 2**25  # up to this many graphs visited, each one's row is kept for drawing
_QUIET_SECONDS = 3  # a progress bar shows only after this long
_MAX_NODES = 64  # a node's neighbours are the bits of one 64-bit integer


class TooLarge(ValueError):
    """A network has too many graphs to enumerate."""


class TooManyRows(Exception):
    """A support has passed MAX_ROWS."""


class TieShares(NamedTuple):
    """Ties between the same two colours are of one kind. The last kind is the diagonal."""

    shares: np.ndarray  # [rows, kinds]: for one tie of the kind, the share of graphs that have it
    kinds: np.ndarray  # [n, n]


class Enumeration:
    """Counts over a space of graphs. Everything is computed when first needed, and kept."""

    def __init__(self, space: AllGraphs | Completions, counters: tuple[Counter, ...]) -> None:
        self.space = space
        self.counters = counters
        self._rows: list[np.ndarray] | None = None

    @cached_property
    def support(self) -> Support:
        """The support, with one column of statistics for each counter."""
        scales = [counter.scale for counter in self.counters]
        return Support(self._integers.statistics / scales, self._integers.counts)

    @cached_property
    def tie_shares(self) -> TieShares:
        """How often each tie occurs among the graphs of each row of the support.

        A stand-in represents its relabellings, so only averages over ties of one kind are right.
        """
        colours, counts = self.space.colours, self.support.counts
        by_colours: dict[tuple[int, int], list[Pair]] = {}
        for i, j in possible_ties(len(colours), self.space.directed):
            by_colours.setdefault((colours[i], colours[j]), []).append((i, j))
        diagonal = len(by_colours)
        kinds = np.full((len(colours), len(colours)), diagonal)
        for kind, pairs in enumerate(by_colours.values()):
            for pair in pairs:
                kinds[pair] = kind
        if not self.space.directed:
            kinds = np.minimum(kinds, kinds.T)

        shares = np.zeros((len(counts), diagonal + 1))
        for (graphs, weights), rows in self._located():
            for kind, pairs in enumerate(by_colours.values()):
                share = total((graphs.ties[pair] for pair in pairs), np.uint8) / len(pairs)
                weighted = np.broadcast_to(share * weights, graphs.shape).ravel()
                shares[:, kind] += np.bincount(rows, weighted, len(counts))
        return TieShares(shares / counts[:, None], kinds)

    def remember_rows(self) -> None:
        """Keep the row of every graph visited, if that fits, so that `draw` need not recount."""
        if self._rows is None and self.space.log2_visits <= math.log2(_MAX_REMEMBERED):
            dtype = np.min_scalar_type(len(self.support.counts))
            self._rows = [rows.astype(dtype) for _, rows in self._located()]

    def draw(self, rows: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """For each of `rows`, a uniform graph among those in it, from uniforms [draws, 1 + n].

        The first uniform picks a rank among the row's graphs. We walk through the chunks and
        count that rank down, until it falls on a stand-in.
        """
        counts = self.support.counts
        colours = np.array(self.space.colours)
        for_rank, for_shuffle = uniforms[:, 0], uniforms[:, 1:]
        ranks = np.minimum(np.floor(for_rank * counts[rows]), counts[rows] - 1)
        result = np.zeros((len(rows), len(colours), len(colours)), np.int8)
        for chunk, chunk_rows in self._located():
            weights = chunk.flat_weights()
            in_chunk = np.bincount(chunk_rows, weights, len(counts))
            found = np.flatnonzero((ranks >= 0) & (ranks < in_chunk[rows]))
            if found.size:
                by_row = np.argsort(chunk_rows, kind="stable")
                row_starts = np.cumsum(in_chunk) - in_chunk
                targets = row_starts[rows[found]] + ranks[found]
                which = by_row[np.searchsorted(np.cumsum(weights[by_row]), targets, side="right")]
                result[found] = chunk.graphs.matrices(which)
            ranks -= in_chunk[rows]
            if (ranks < 0).all():
                break
        # A stand-in becomes any member of its class under a random relabelling within colours.
        shuffle = np.argsort(colours + for_shuffle, -1)
        draws = np.arange(len(rows))[:, None, None]
        return result[draws, shuffle[:, :, None], shuffle[:, None]]

    @cached_property
    def _integers(self) -> Support:
        found = Tally()
        for batch, weights in self._chunks():
            found.add(self._columns(batch), weights)
            if found.num_rows > MAX_ROWS:
                raise TooManyRows
        support = found.result()
        if len(support.counts) > MAX_ROWS:
            raise TooManyRows
        return support

    def _columns(self, batch: GraphBatch) -> list[np.ndarray]:
        columns = [counter.count(batch) for counter in self.counters]
        # Graphs that differ only in ties that no counter reads must still be counted each.
        if np.broadcast_shapes(*(column.shape for column in columns)) != batch.shape:
            columns[0] = np.broadcast_to(columns[0], batch.shape)
        return columns

    def _chunks(self) -> Iterator[Chunk]:
        label = f"Enumerating graphs on {len(self.space.colours)} nodes"
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(
            desc=label,
            total=1.0,
            delay=_QUIET_SECONDS,
            mininterval=1,
            leave=False,
            bar_format=layout,
        ) as progress:
            expected = 2**self.space.log2_visits
            for chunk in self.space.chunks():
                yield chunk
                # `expected` is a little low, so never use up more than half of what is left.
                share = math.prod(chunk.graphs.shape) / expected
                progress.update(min(share, (1 - progress.n) / 2))

    def _located(self) -> Iterator[tuple[Chunk, np.ndarray]]:
        """Each chunk, with the row of the support that each of its graphs is in."""
        known = self._integers.statistics
        for index, chunk in enumerate(self._chunks()):
            if self._rows is not None:
                yield chunk, self._rows[index]
                continue
            distinct, inverse = distinct_rows(self._columns(chunk.graphs))
            # Rows are numbered by first appearance, so the known ones keep their numbers.
            _, rows = distinct_rows(list(np.concatenate([known, distinct]).T))
            yield chunk, rows[len(known) :][inverse]


_shared_enumeration = lru_cache(maxsize=512)(Enumeration)


class NetworkSupport(NamedTuple):
    """An enumeration as one network sees it: its node p is the network's node `order[p]`."""

    enumeration: Enumeration
    order: np.ndarray
    columns: dict[Count, int]

    def counts(self) -> dict[Count, np.ndarray]:
        statistics = self.enumeration.support.statistics
        return {count: statistics[:, column] for count, column in self.columns.items()}

    def restore(self, matrices: np.ndarray) -> np.ndarray:
        """Put matrices [..., n, n] back in the network's own order."""
        places = np.argsort(self.order)
        return matrices[..., places[:, None], places]


def plan_support(
    design: GraphDesign, network: int, given: np.ndarray | None = None
) -> NetworkSupport:
    """Plan the support over all graphs, or over the ways to fill in the unobserved ties of `given`.

    Nothing is counted yet, but a network past the limits on graphs or classes is refused.
    """
    networks = design.networks
    size = int(networks.sizes[network])
    directed = networks.directed
    space: AllGraphs | Completions
    modes = None if networks.modes is None else networks.modes[network]
    # Refuse a hopeless size before looking for symmetry.
    if (given is None and modes is None) or size > _MAX_NODES:
        _check_size(design, network, AllGraphs((0,) * size, directed), MAX_GRAPHS)
    if given is None and modes is not None:
        # Only ties between the modes vary. Sorting lets networks of one shape share the work.
        order = np.argsort(modes, kind="stable")
        space = _completions(np.where(modes[order, None] != modes[order], UNOBSERVED, 0), directed)
    elif given is None:
        patterns = [np.zeros((size, size))]  # so that there is always one
        for count in design.counts:
            if (pattern := count.pattern(network)) is not None:
                patterns.append(pattern)
        order, colours = _symmetry(np.stack(patterns, -1))
        space = AllGraphs(colours, directed)
    else:
        order = np.arange(size)
        space = _completions(given[:size, :size], directed)
    counters = {count: count.counter(network, order) for count in design.counts}
    distinct = tuple(dict.fromkeys(counters.values()))
    limit = min(MAX_GRAPHS, *(counter.max_graphs for counter in distinct))
    _check_size(design, network, space, limit)
    columns = {count: distinct.index(counter) for count, counter in counters.items()}
    return NetworkSupport(_shared_enumeration(space, distinct), order, columns)


def _completions(given: np.ndarray, directed: bool) -> Completions:
    ties = tuple(int(given[pair]) for pair in possible_ties(len(given), directed))
    return Completions(ties, tuple(range(len(given))), directed)


def _symmetry(patterns: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """Give one colour to nodes that can be swapped, and sort the nodes by colour.

    `patterns` [n, n, counts] stacks each `Count.pattern`. Returns the order of the nodes, and their
    colours in that order. Colours are sorted by a signature that ignores how nodes are numbered, so
    networks whose attributes are equal up to relabelling share an enumeration, unless signatures
    tie.
    """
    alike: list[list[int]] = []
    for node in range(len(patterns)):
        for nodes in alike:
            if _can_swap(patterns, node, nodes[0]):
                nodes.append(node)
                break
        else:
            alike.append([node])

    def signature(nodes: list[int]) -> tuple[int, list[list[float]], list[list[float]]]:
        sent = patterns[nodes[0]].tolist()
        received = patterns[:, nodes[0]].tolist()
        return -len(nodes), sorted(sent), sorted(received)

    # The last node gains nothing from symmetry, so it has the rarest colour.
    alike.sort(key=signature)
    colours = tuple(colour for colour, nodes in enumerate(alike) for _ in nodes)
    return np.concatenate(alike), colours


def _can_swap(patterns: np.ndarray, first: int, second: int) -> bool:
    swap = np.arange(len(patterns))
    swap[[first, second]] = second, first
    return np.array_equal(patterns[swap[:, None], swap], patterns)


def _check_size(
    design: GraphDesign, network: int, space: AllGraphs | Completions, limit: float
) -> None:
    if space.log2_visits > math.log2(limit):
        excess = f"visit about 2^{space.log2_visits:.1f}; the limit is 2^{math.log2(limit):.0f}"
    elif space.log2_stored > math.log2(MAX_CLASSES):
        excess = (
            f"store about 2^{space.log2_stored:.1f}; the limit is 2^{math.log2(MAX_CLASSES):.0f}"
        )
    else:
        return
    dependent = [column.name for column in design.columns if not column.additive]
    directed_only = "mutual, asymmetric, nodeicov, nodeocov, nodeifactor, nodeofactor, "
    raise TooLarge(
        f"Network {design.networks.names[network]!r} has {len(space.colours)} nodes and a support "
        f"of 2^{_free_ties(design, network, space)} graphs, so {', '.join(dependent)} cannot "
        f"be exact: enumeration would {excess}. Terms with independent dyads are exact at any "
        "size: edges, "
        f"{directed_only if space.directed else ''}nodecov, absdiff, nodematch, nodefactor, "
        f"nodemix and edgecov. The others need {_largest(design)}. Attributes with many distinct "
        "values lower that, and a custom term goes further with jax.numpy and `exchangeable=True`."
    )


def _free_ties(design: GraphDesign, network: int, space: AllGraphs | Completions) -> int:
    modes = design.networks.modes
    if modes is None or isinstance(space, Completions):
        return space.free_ties
    pairs = np.sum(modes[network] == 1) * np.sum(modes[network] == 2)
    return int(2 * pairs if space.directed else pairs)


def _largest(design: GraphDesign) -> str:
    if design.networks.modes is not None:
        return f"at most {math.log2(MAX_GRAPHS):.0f} possible ties"
    directed = design.networks.directed
    spaces = (AllGraphs((0,) * size, directed) for size in range(1, _MAX_NODES))
    fitting = [
        space
        for space in spaces
        if space.log2_visits <= math.log2(MAX_GRAPHS)
        and space.log2_stored <= math.log2(MAX_CLASSES)
    ]
    return f"at most {len(fitting)} nodes"
