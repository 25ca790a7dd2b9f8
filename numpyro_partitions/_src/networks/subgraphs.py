"""Counts of small subgraphs: copies of one graph, and the types of triples of nodes."""

from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations, permutations
import math
from types import ModuleType

import numpy as np

from numpyro_partitions._src.base.types import NumpyOrJax
from numpyro_partitions._src.networks.counts import Count, Counter
from numpyro_partitions._src.networks.graph_batch import GraphBatch, Pair, possible_ties, total

#: Davis and Leinhardt's types of directed *triad*, or triple of nodes. The digits count its mutual,
#: one-way and empty pairs. Each type lists its ties among nodes a, b and c; "ab" runs from a to b.
TRIADS = {
    "003": "",
    "012": "ab",
    "102": "ab ba",
    "021D": "ba bc",
    "021U": "ab cb",
    "021C": "ab bc",
    "111D": "ab ba cb",
    "111U": "ab ba bc",
    "030T": "ab bc ac",
    "030C": "ab bc ca",
    "201": "ab ba bc cb",
    "120D": "ba bc ac ca",
    "120U": "ab cb ac ca",
    "120C": "ab bc ac ca",
    "210": "ab bc cb ac ca",
    "300": "ab ba bc cb ac ca",
}
#: The types with no, one, two and three undirected ties.
UNDIRECTED_TRIADS = ("003", "102", "201", "300")
# A triad's *code* is a number below 64, whose bit b says whether the triad has `_TRIAD_TIES[b]`.
_TRIAD_TIES = possible_ties(3, directed=True)
#: The most ways to map a small graph's nodes to a network's nodes that `_placements` will try.
_MAX_PLACEMENTS = 2_000_000


@dataclass(eq=False)
class Copies(Count):
    """The number of copies of a small graph, given by its ties; further ties do not matter."""

    ties: tuple[Pair, ...]
    directed: bool

    def dense(self, adjacency: NumpyOrJax, present: np.ndarray, xp: ModuleType) -> NumpyOrJax:
        places = _placements(self.ties, present.shape[-1], self.directed)
        senders, receivers = places[..., 0], places[..., 1]
        return adjacency[..., senders, receivers].prod(-1).sum(-1)

    def counter(self, network: int, order: np.ndarray) -> Counter:
        def count(batch: GraphBatch) -> np.ndarray:
            places = _placements(self.ties, batch.size, self.directed).tolist()
            found = (_has_all(batch, ties) for ties in places)
            return total(found, np.min_scalar_type(len(places)))

        return Counter(("copies", self.ties), count)


@dataclass(eq=False)
class Triads(Count):
    """The number of triples of nodes whose type is among `kinds`, which are keys of TRIADS."""

    kinds: tuple[str, ...]

    def dense(self, adjacency: NumpyOrJax, present: np.ndarray, xp: ModuleType) -> NumpyOrJax:
        if math.comb(present.shape[-1], 3) > _MAX_PLACEMENTS:
            raise ValueError(
                f"{present.shape[-1]:,} nodes have more than {_MAX_PLACEMENTS:,} triples, which is "
                "the limit. Drop the term, or use smaller networks."
            )
        triples = np.array(list(combinations(range(present.shape[-1]), 3)), int).reshape(-1, 3)
        codes = sum(
            adjacency[..., triples[:, i], triples[:, j]].astype(int) << bit
            for bit, (i, j) in enumerate(_TRIAD_TIES)
        )
        # Padding comes last, so a triple is real if its last node is.
        is_real = present[:, triples[:, -1]]
        return xp.sum(xp.asarray(self._table(), float)[codes] * is_real, -1)

    def counter(self, network: int, order: np.ndarray) -> Counter:
        table = self._table().astype(np.min_scalar_type(math.comb(len(order), 3)))

        def count(batch: GraphBatch) -> np.ndarray:
            triples = combinations(range(batch.size), 3)
            return total((table.take(batch.triad(nodes)) for nodes in triples), table.dtype)

        return Counter(("triads", self.kinds), count)

    def _table(self) -> np.ndarray:
        return np.isin(_triad_kinds(), self.kinds)


def _has_all(batch: GraphBatch, ties: list[list[int]]) -> np.ndarray:
    """Which graphs have all these ties. The smallest arrays are combined first, which is cheap."""
    arrays = sorted((batch.ties[i, j] for i, j in ties), key=np.size)
    return reduce(np.bitwise_and, arrays)


@cache
def _triad_kinds() -> np.ndarray:
    """The type of each of the 64 triads, by its code."""
    kinds = np.empty(2 ** len(_TRIAD_TIES), object)
    for kind, ties in TRIADS.items():
        for names in permutations("abc"):
            code = sum(
                1 << bit
                for bit, (i, j) in enumerate(_TRIAD_TIES)
                if names[i] + names[j] in ties.split()
            )
            kinds[code] = kind
    return kinds.astype(str)


@cache
def _placements(ties: tuple[Pair, ...], size: int, directed: bool) -> np.ndarray:
    """Each set of ties among `size` nodes that forms the small graph, as [copies, ties, 2]."""
    needed = int(np.max(ties)) + 1
    if math.perm(size, needed) > _MAX_PLACEMENTS:
        raise ValueError(
            f"A subgraph of {needed} nodes fits among {size} nodes in {math.perm(size, needed):,} "
            f"ways; the limit is {_MAX_PLACEMENTS:,}. Drop the term, or use smaller networks."
        )
    found = set()
    for nodes in permutations(range(size), needed):
        placed = [(nodes[i], nodes[j]) for i, j in ties]
        if not directed:
            placed = [(min(tie), max(tie)) for tie in placed]
        found.add(tuple(sorted(placed)))
    return np.array(sorted(found), int).reshape(-1, len(ties), 2)
