"""The few kinds of count from which every graph term is made.

A *count* is a number computed from a network's *ties*, or edges. Each built-in count is computed in
two independent ways: from adjacency matrices, in NumPy or JAX, for data; and with bit operations on
a `GraphBatch`, in exact integers, for enumerating all graphs. `xp` is `numpy` or `jax.numpy`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import compress
import math
from types import ModuleType
from typing import Literal, TypeAlias

import numpy as np

from numpyro_partitions._src.base.types import NumpyOrJax
from numpyro_partitions._src.networks.data import real_pairs
from numpyro_partitions._src.networks.graph_batch import GraphBatch, total

#: Which ties make up a node's degree; with "any" it is the number of neighbours.
DegreeMode: TypeAlias = Literal["in", "out", "any"]
#: What each degree, or each number of shared partners, adds to a count.
ValueOfNumber: TypeAlias = Callable[[np.ndarray], np.ndarray]

_MANTISSA_BITS = 52  # sums of integers this long are exact in a float64
_MOST_DECIMALS = 6
_DECIMAL_ERROR = 1e-15  # relative; a value this close to a short decimal is taken for it


@dataclass(frozen=True)
class Counter:
    """A count in the form that the enumeration needs. Its value is `count(batch) / scale`.

    Enumerations are cached by `key`, so counters with equal keys must give equal counts.
    """

    key: Hashable
    count: Callable[[GraphBatch], np.ndarray] = field(compare=False)
    scale: float = 1.0
    max_graphs: float = math.inf  # a slow count lowers the limit on enumeration


class Count(ABC):
    """One number for each network of a sample."""

    @abstractmethod
    def dense(self, adjacency: NumpyOrJax, present: np.ndarray, xp: ModuleType) -> NumpyOrJax:
        """The count [..., networks] from adjacency matrices [..., networks, n, n].

        Smaller networks are padded with zeros, and `present` [networks, n] marks the real nodes.
        """

    @abstractmethod
    def counter(self, network: int, order: np.ndarray) -> Counter:
        """The counter for one network. A batch's node p is the network's node `order[p]`."""

    def pattern(self, network: int) -> np.ndarray | None:
        """A matrix [n, n] that shows which nodes the count tells apart; None if it tells none.

        A swap of two nodes that leaves the matrix unchanged must leave the count unchanged too.
        """
        return None


@dataclass(eq=False)
class Ties(Count):
    """The sum of `weights` [networks, n, n] over ties, plus `mutual` for each mutual pair."""

    weights: np.ndarray
    sizes: np.ndarray
    directed: bool
    mutual: int = 0

    def dense(self, adjacency: NumpyOrJax, present: np.ndarray, xp: ModuleType) -> NumpyOrJax:
        # Each tie of a mutual pair carries half of `mutual`.
        weights = self.weights + self.mutual / 2 * xp.swapaxes(adjacency, -1, -2)
        return _sum_over_pairs(adjacency * weights, self.directed, xp)

    def pattern(self, network: int) -> np.ndarray:
        return self.weights[network, : self.sizes[network], : self.sizes[network]]

    def counter(self, network: int, order: np.ndarray) -> Counter:
        real = self.weights[network][np.ix_(order, order)]
        weights, scale = _as_integers(np.append(real, [self.mutual]), len(order) ** 2)
        matrix = weights[:-1].reshape(real.shape)
        mutual = weights[-1]

        def count(batch: GraphBatch) -> np.ndarray:
            ties = batch.ties
            parts = [ties[pair] * matrix[pair] for pair in batch.pairs if matrix[pair]]
            if mutual:
                parts += [(ties[i, j] & ties[j, i]) * mutual for i, j in batch.pairs if i < j]
            return total(parts, weights.dtype)

        return Counter(("ties", weights.tobytes()), count, scale)

    def dyad_values(self, network: int) -> np.ndarray:
        """What each pair i < j adds with no tie, i to j and, if directed, j to i and both."""
        i, j = np.triu_indices(self.sizes[network], 1)
        forward, back = self.weights[network, i, j], self.weights[network, j, i]
        states = [np.zeros_like(forward), forward]
        if self.directed:
            states += [back, forward + back + self.mutual]
        return np.stack(states, -1)


@dataclass(eq=False)
class Degrees(Count):
    """The sum of `value(degree)` over all nodes, or over those that are `counted`."""

    mode: DegreeMode
    value: ValueOfNumber
    counted: np.ndarray | None = None  # [networks, n]

    def dense(self, adjacency: NumpyOrJax, present: np.ndarray, xp: ModuleType) -> NumpyOrJax:
        reverse = xp.swapaxes(adjacency, -1, -2)
        ties = {"out": adjacency, "in": reverse, "any": xp.maximum(adjacency, reverse)}[self.mode]
        table = xp.asarray(self.value(np.arange(present.shape[-1])), float)
        degrees = ties.sum(-1).astype(int)
        return xp.sum(table[degrees] * (present if self.counted is None else self.counted), -1)

    def pattern(self, network: int) -> None:
        assert self.counted is None, "only two-mode networks have it, and they use no symmetry"

    def counter(self, network: int, order: np.ndarray) -> Counter:
        table, scale = _as_integers(self.value(np.arange(len(order))), len(order))
        counted = [self.counted is None or bool(self.counted[network, node]) for node in order]

        def count(batch: GraphBatch) -> np.ndarray:
            masks = batch.sources if self.mode == "in" else batch.targets
            if self.mode == "any" and batch.directed:
                masks = [
                    sent | received for sent, received in zip(masks, batch.sources, strict=True)
                ]
            degrees = map(np.bitwise_count, compress(masks, counted))
            return total(map(table.take, degrees), table.dtype)

        return Counter(("degrees", self.mode, table.tobytes(), tuple(counted)), count, scale)


@dataclass(eq=False)
class Partners(Count):
    """The sum of `value(number of two-paths from i to j)` over ties if `tied`, else all pairs."""

    tied: bool
    value: ValueOfNumber
    directed: bool

    def dense(self, adjacency: NumpyOrJax, present: np.ndarray, xp: ModuleType) -> NumpyOrJax:
        table = xp.asarray(self.value(np.arange(present.shape[-1])), float)
        two_paths = (adjacency @ adjacency).astype(int)
        counted = adjacency if self.tied else real_pairs(present)
        return _sum_over_pairs(table[two_paths] * counted, self.directed, xp)

    def counter(self, network: int, order: np.ndarray) -> Counter:
        table, scale = _as_integers(self.value(np.arange(len(order))), len(order) ** 2)

        def count(batch: GraphBatch) -> np.ndarray:
            # Among n nodes a pair has at most n - 2 partners, so the last entry never applies.
            parts = (
                batch.with_partners(number, self.tied) * value
                for number, value in enumerate(table[:-1])
                if value
            )
            return total(parts, table.dtype)

        return Counter(("partners", self.tied, table.tobytes()), count, scale)


def _sum_over_pairs(values: NumpyOrJax, directed: bool, xp: ModuleType) -> NumpyOrJax:
    """Sum matrices [..., n, n], in which an undirected pair stands twice."""
    cells_per_pair = 1 if directed else 2
    return xp.sum(values, (-1, -2)) / cells_per_pair


def _as_integers(values: np.ndarray, num_summands: int) -> tuple[np.ndarray, float]:
    """`values * scale` as integers, and that scale. Sums of `num_summands` of them are exact.

    Equal sums then compare equal whatever the order of addition. Short decimals are kept exactly,
    and other values to about 13 digits. The integer type is the narrowest that holds the sums.
    """
    values = np.asarray(values, float)
    largest_sum = np.abs(values).max() * num_summands
    for scale in 10.0 ** np.arange(_MOST_DECIMALS + 1):
        error = np.abs(values * scale - np.round(values * scale)).max()
        fits = largest_sum * scale < 2**_MANTISSA_BITS
        if fits and error <= _DECIMAL_ERROR * largest_sum * scale:
            break
    else:
        scale = 2.0 ** np.floor(_MANTISSA_BITS - np.log2(largest_sum))
    # Rounding can enlarge each summand. A negative bound asks for a signed type.
    dtype = np.min_scalar_type(-int(largest_sum * scale) - num_summands - 1)
    return np.round(values * scale).astype(dtype), float(scale)
