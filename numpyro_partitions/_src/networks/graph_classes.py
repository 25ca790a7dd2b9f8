"""Visiting every graph, or one stand-in for many, in chunks.

Nodes that the statistics cannot tell apart have the same *colour*. Graphs that differ only by a
relabelling within colours form a *class*, and have equal statistics. A *stand-in* is one graph of a
class, and its *weight* is the number of graphs that it stands for.

Every graph on n nodes is a graph on the first n - 1 nodes, *extended* by the ties of the last.
Relabelling the first n - 1 nodes maps the extensions of one graph one to one onto the extensions of
another in its class. So it is enough to extend each stand-in, and count the results by its weight.

Classes are found by relabelling each graph in an order that depends on its structure, and merging
equal results. Only graphs that are equal after a relabelling ever merge. A hash collision, or a
tie in the order, can therefore split a class and cost time, but cannot change a count.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
import math
from typing import NamedTuple

import numpy as np

from numpyro_partitions._src.mle.supports import Tally
from numpyro_partitions._src.networks.graph_batch import GraphBatch, Pair, possible_ties, total
from numpyro_partitions._src.networks.matrices import UNOBSERVED

_CHUNK = 2**20  # graphs
_RELABELLING_COST = 8  # chunks that are to be relabelled are this many times smaller
_TIES_PER_CHUNK = 18  # this many unobserved ties vary within one chunk of `Completions`
_HASH_ROUNDS = 3  # a node's hash depends on the nodes up to this many ties away
# Salts, so that a node's colour and each kind of neighbour enter its hash differently.
_COLOUR, _SENT, _RECEIVED, _MUTUAL = 1, 2, 3, 4


class Chunk(NamedTuple):
    """Graphs, and how many graphs each stands for."""

    graphs: GraphBatch
    weights: np.ndarray | float

    def flat_weights(self) -> np.ndarray:
        return np.broadcast_to(self.weights, self.graphs.shape).ravel()


def num_ties(size: int, directed: bool) -> int:
    ordered_pairs = size * (size - 1)
    return ordered_pairs if directed else ordered_pairs // 2


@dataclass(frozen=True)
class AllGraphs:
    """Every graph on nodes with the given colours, which are sorted."""

    colours: tuple[int, ...]
    directed: bool

    @property
    def free_ties(self) -> int:
        return num_ties(len(self.colours), self.directed)

    @property
    def log2_visits(self) -> float:
        """A lower bound on log2 of the number of graphs visited, which is close on many nodes."""
        # A class holds at most one graph for each relabelling of all nodes but the last.
        nodes_per_colour = np.bincount(self.colours[:-1] or [0])
        log_relabellings = sum(math.lgamma(count + 1) for count in nodes_per_colour)
        return self.free_ties - log_relabellings / math.log(2)

    @property
    def log2_stored(self) -> float:
        """A like bound on log2 of the number of stand-ins, on all nodes but the last."""
        return self.log2_visits - self.free_ties + num_ties(len(self.colours) - 1, self.directed)

    def chunks(self) -> Iterator[Chunk]:
        return _extensions(self.colours[:-1], self.directed, _CHUNK)


@dataclass(frozen=True)
class Completions:
    """Every way to fill in the unobserved ties of one network, listed as in `possible_ties`."""

    ties: tuple[int, ...]
    colours: tuple[int, ...]  # all different
    directed: bool
    log2_stored = 0.0

    @property
    def free_ties(self) -> int:
        return self.ties.count(UNOBSERVED)

    @property
    def log2_visits(self) -> float:
        return self.free_ties

    def chunks(self) -> Iterator[Chunk]:
        size = len(self.colours)
        known = dict(zip(possible_ties(size, self.directed), self.ties, strict=True))
        free = [pair for pair, tie in known.items() if tie == UNOBSERVED]
        inner, outer = free[:_TIES_PER_CHUNK], free[_TIES_PER_CHUNK:]
        ties = {pair: np.array([tie == 1], np.uint8) for pair, tie in known.items()}
        ties |= _unpack(np.arange(2 ** len(inner)), inner)
        for code in range(2 ** len(outer)):
            outer_ties = _unpack(np.array([code]), outer)
            yield Chunk(GraphBatch(size, self.directed, ties | outer_ties), 1.0)


@lru_cache(maxsize=32)
def classes(colours: tuple[int, ...], directed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Stand-ins for all graphs on nodes of these sorted colours, and their weights, least first.

    A stand-in is a *bit code*: bit b says whether it has tie b of `possible_ties`.
    """
    if len(set(colours)) == len(colours):  # no two nodes can be swapped
        codes = np.arange(2 ** num_ties(len(colours), directed))
        return codes, np.ones(len(codes))
    found = Tally()
    for batch, weights in _extensions(colours[:-1], directed, _CHUNK // _RELABELLING_COST):
        found.add([_relabelled(batch, colours)], weights)
    rows, weights = found.result()
    order = np.argsort(weights, kind="stable")
    return rows[order, 0].astype(np.int64), weights[order]


def _extensions(colours: tuple[int, ...], directed: bool, chunk: int) -> Iterator[Chunk]:
    """Each stand-in, with each set of ties to one more node.

    A chunk's axes are [ties that node sends, ties it receives, stand-ins], without the first if the
    graphs are undirected.
    """
    last = len(colours)
    masks = np.arange(2**last)
    new = _unpack(masks[:, None], [(i, last) for i in range(last)])
    if directed:
        new |= _unpack(masks[:, None, None], [(last, i) for i in range(last)])
    codes, weights = classes(colours, directed)
    step = max(1, chunk // 2 ** len(new))
    for start in range(0, len(codes), step):
        old = _unpack(codes[start : start + step], possible_ties(last, directed))
        own = weights[start : start + step]
        all_equal = own[0] == own[-1]  # they are sorted, and one common weight is faster to tally
        yield Chunk(GraphBatch(last + 1, directed, old | new), own[0] if all_equal else own)


def _unpack(codes: np.ndarray, pairs: list[Pair]) -> dict[Pair, np.ndarray]:
    return {pair: ((codes >> bit) & 1).astype(np.uint8) for bit, pair in enumerate(pairs)}


def _relabelled(batch: GraphBatch, colours: tuple[int, ...]) -> np.ndarray:
    """The bit code of each graph after sorting the nodes of each colour by a structural hash."""
    places = _sorted_places(batch, colours)
    bits = np.zeros((batch.size, batch.size), np.int64)
    for bit, pair in enumerate(batch.pairs):
        bits[pair] = 1 << bit
    if not batch.directed:
        bits = bits + bits.T
    width = np.uint8(batch.size)
    # The flat cell that each tie moves to. An absent tie gets cell 0, which lies on the diagonal
    # and so adds nothing.
    cells = ((places[i] * width + places[j]) * batch.ties[i, j] for i, j in batch.pairs)
    return total((bits.take(cell) for cell in cells), np.int64)


def _sorted_places(batch: GraphBatch, colours: tuple[int, ...]) -> list[np.ndarray]:
    """Each node's new position: its colour's first, plus how many of that colour sort before it."""
    hashes = _structural_hashes(batch, colours)
    places = [np.full(batch.shape, colours.index(colour), np.uint8) for colour in colours]
    for i, j in possible_ties(batch.size, directed=False):
        if colours[i] == colours[j]:
            after = hashes[i] > hashes[j]
            places[i] += after
            places[j] += ~after
    return places


def _structural_hashes(batch: GraphBatch, colours: tuple[int, ...]) -> list[np.ndarray]:
    """A hash of each node's surroundings, which does not depend on how the nodes are numbered.

    Each round adds the scrambled hashes of a node's neighbours to its own.
    """
    nodes = range(batch.size)
    ties = batch.ties
    hashes = [_mix(np.array([colour], np.uint32), _COLOUR) for colour in colours]
    for _ in range(_HASH_ROUNDS):
        sent = [_mix(each, _SENT) for each in hashes]
        parts = [[ties[i, j] * sent[j] for j in nodes if j != i] for i in nodes]
        if batch.directed:
            for j in nodes:
                received, mutual = _mix(hashes[j], _RECEIVED), _mix(hashes[j], _MUTUAL)
                for i in set(nodes) - {j}:
                    parts[i] += [ties[j, i] * received, (ties[i, j] & ties[j, i]) * mutual]
        hashes = [total([hashes[i], *parts[i]], np.uint32) for i in nodes]
    return hashes


def _mix(values: np.ndarray, salt: int) -> np.ndarray:
    """Scramble 32-bit integers by multiplying and shifting. The constants affect only speed."""
    values = (values + np.uint32(salt * 0x3C6EF372 % 2**32)) * np.uint32(0x9E3779B1)
    values = (values ^ (values >> 15)) * np.uint32(0x85EBCA6B)
    return values ^ (values >> 13)
