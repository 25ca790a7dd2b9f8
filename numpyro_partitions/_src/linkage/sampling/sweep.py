"""One draw of a part's chained components: splits and merges, and then a Gibbs sweep of bundles.

Everything about the part is an argument, so all parts of one shape share the compiled code.
"""

import threading
from typing import NamedTuple

import jax
from jax import Array
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.pairwise import PairScores
from numpyro_partitions._src.compiling.reusable import Reusable
from numpyro_partitions._src.kernels.moves.clusters import Clusters
from numpyro_partitions._src.kernels.moves.factors import SIGNS
from numpyro_partitions._src.kernels.moves.neighbour_split_merge import neighbour_split_merge
from numpyro_partitions._src.kernels.moves.pair_graph import PairGraph
from numpyro_partitions._src.kernels.moves.size_prior import SizeCounts
from numpyro_partitions._src.linkage.sampling.bundle_gibbs import bundle_gibbs
from numpyro_partitions._src.linkage.sampling.bundles import BUNDLES_PER_RECORD, Schedule
from numpyro_partitions._src.linkage.sampling.components import Shape
from numpyro_partitions._src.linkage.sampling.local_rules import LocalRules, leaders


class Chained(NamedTuple):
    """A part's chained records and their listed pairs, padded with records that never move.

    The first three arrays and `strong_stops` are those of `PairScores` and `PairGraph`.
    """

    starts: np.ndarray
    neighbours: np.ndarray
    pair_of_entry: np.ndarray
    strong_stops: np.ndarray
    components: np.ndarray
    rules: LocalRules

    @classmethod
    def of(
        cls,
        component: np.ndarray,
        pairs: np.ndarray,
        is_strong: np.ndarray,
        rules: LocalRules,
        shape: Shape,
    ) -> "Chained":
        """From the chained records' components, and from all the pairs and rules of the part."""
        own = np.flatnonzero(pairs[:, 0] < component.size)
        record, neighbour = np.concatenate([pairs[own], pairs[own, ::-1]]).T
        pair = np.tile(own.astype(np.int32), 2)
        order = np.argsort(2 * record + ~is_strong[pair], kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(record, minlength=shape.num_records)))
        num_strong = np.bincount(record[is_strong[pair]], minlength=shape.num_records)
        padding = 0, 2 * shape.num_pairs - order.size
        apart_from_all = -1 - np.arange(shape.num_records - component.size)
        return cls(
            starts=starts.astype(np.int32),
            neighbours=np.pad(neighbour[order], padding),
            pair_of_entry=np.pad(pair[order], padding, constant_values=-1),
            strong_stops=(starts[:-1] + num_strong).astype(np.int32),
            components=np.append(component, apart_from_all).astype(np.int32),
            rules=rules.padded(component.size, shape.num_records),
        )


class Sweep(NamedTuple):
    """All that a draw depends on but the chain."""

    scores: PairScores
    strong_stops: np.ndarray
    components: np.ndarray
    rules: LocalRules
    attention: np.ndarray  # how often each record tries a split or a merge
    schedule: Schedule

    def draw(
        self, rng: np.random.Generator, labels: np.ndarray, log_size_weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next labels, each the first record of its cluster, and the bundles' doubts."""
        num_padded = self.components.size
        seeds = rng.integers(2**32, size=(1 + BUNDLES_PER_RECORD) * num_padded, dtype=np.uint32)
        padded = np.append(labels, np.arange(labels.size, num_padded)).astype(np.int32)
        by_size = np.zeros(num_padded + 1, float_type())
        by_size[: log_size_weights.size] = log_size_weights[: by_size.size]
        arguments = self, seeds, padded, by_size
        with _COMPILING:  # or each thread would compile it
            compiled = _DRAW.prepare(*arguments)
        drawn, doubts = compiled(*arguments)
        return leaders(np.asarray(drawn)[: labels.size]), np.asarray(doubts)


def float_type() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(float)


class _Product(NamedTuple):
    """A prior that is a product of one weight for each cluster, as `SizeRatios`."""

    log_size_weights: Array

    def log_ratio(self, counts: SizeCounts, change: Array) -> Array:
        weights = self.log_size_weights.at[change].get(mode="promise_in_bounds")
        return jnp.sum(SIGNS * weights)

    def confirms(self, proposed: Array, counts: SizeCounts, change: Array, uniform: Array) -> Array:
        return proposed


def _draw(sweep: Sweep, seeds: Array, labels: Array, by_size: Array) -> tuple[Array, Array]:
    n = labels.size
    graph = PairGraph(
        sweep.scores,
        jnp.asarray(sweep.strong_stops),
        jnp.asarray(sweep.attention),
        sweep.rules.for_moves(),
        bound=None,
        components=jnp.asarray(sweep.components),
    )
    clusters = Clusters.of(labels, graph, 1 + BUNDLES_PER_RECORD)
    clusters = neighbour_split_merge(seeds[:n], clusters, graph, _Product(by_size), n)
    clusters, doubts = bundle_gibbs(seeds[n:], clusters, graph, by_size, sweep.schedule, 2 * n)
    return clusters.partition(), doubts


# `resolve` promises to write nothing, so the compiled code stays in memory.
_DRAW = Reusable(_draw, on_disk=False)
_COMPILING = threading.Lock()
