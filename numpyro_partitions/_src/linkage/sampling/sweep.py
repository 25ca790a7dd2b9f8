"""Draws of a part's chained components. Each makes splits and merges, and then moves bundles.

Everything about the part is an argument, so all parts of one shape share the compiled code.
"""

import threading
from typing import NamedTuple

import jax
from jax import Array, lax, random
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.loops import put
from numpyro_partitions._src.base.pairwise import PairScores
from numpyro_partitions._src.compiling.reusable import Reusable
from numpyro_partitions._src.kernels.keys import quick_key
from numpyro_partitions._src.kernels.moves.clusters import Clusters
from numpyro_partitions._src.kernels.moves.factors import SIGNS
from numpyro_partitions._src.kernels.moves.neighbour_split_merge import neighbour_split_merge
from numpyro_partitions._src.kernels.moves.pair_graph import PairGraph
from numpyro_partitions._src.kernels.moves.size_prior import SizeCounts
from numpyro_partitions._src.linkage.sampling.bundle_gibbs import bundle_gibbs
from numpyro_partitions._src.linkage.sampling.bundles import BUNDLES_PER_RECORD, UNVISITED, Schedule
from numpyro_partitions._src.linkage.sampling.components import Shape
from numpyro_partitions._src.linkage.sampling.local_rules import LocalRules, leaders

#: The most draws that one call makes.
MOST_DRAWS = 10
_KEY_WORDS = 2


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
        starts = np.append([0], np.cumsum(np.bincount(record, minlength=shape.num_records)))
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
        self,
        rng: np.random.Generator,
        start: np.ndarray,
        totals: np.ndarray,
        log_size_weights: np.ndarray,
        num_draws: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next draws `[draws, records]`, and the highest doubt found for each bundle.

        A record's label is the first record of its cluster.

        :param totals: for each label of `start`, the sum of the terms of its cluster's pairs.
        """
        num_padded = self.components.size
        labels = np.arange(num_padded, dtype=np.int32)
        labels[: start.size] = start
        by_size = _padded(log_size_weights, num_padded + 1)
        key = rng.integers(2**32, size=_KEY_WORDS, dtype=np.uint32)
        arguments = self, by_size, key, labels, _padded(totals, num_padded), np.int32(num_draws)
        with _COMPILING:  # or each thread would compile it
            compiled = _DRAWS.prepare(*arguments)
        draws, doubts = map(np.asarray, compiled(*arguments))
        return np.stack([leaders(draw) for draw in draws[:num_draws, : start.size]]), doubts


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    padded = np.zeros(size, float_type())
    padded[: values.size] = values[:size]
    return padded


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


class _Chain(NamedTuple):
    labels: Array
    totals: Array
    draws: Array
    doubts: Array


def _draws(
    sweep: Sweep, by_size: Array, words: Array, labels: Array, totals: Array, num_draws: Array
) -> tuple[Array, Array]:
    n = labels.size
    key = quick_key(random.wrap_key_data(words, impl="threefry2x32"))
    graph = PairGraph(
        sweep.scores,
        jnp.asarray(sweep.strong_stops),
        jnp.asarray(sweep.attention),
        sweep.rules.for_moves(),
        bound=None,
        components=jnp.asarray(sweep.components),
    )

    def draw(number: Array, chain: _Chain) -> _Chain:
        seeds = random.bits(
            random.fold_in(key, number), ((1 + BUNDLES_PER_RECORD) * n,), jnp.uint32
        )
        clusters = Clusters.of(chain.labels, graph, 1 + BUNDLES_PER_RECORD, chain.totals)
        clusters = neighbour_split_merge(seeds[:n], clusters, graph, _Product(by_size), n)
        clusters, doubts = bundle_gibbs(seeds[n:], clusters, graph, by_size, sweep.schedule, 2 * n)
        labels = clusters.partition()
        # Each cluster is named after one of its records, so totals by record are also by label.
        totals = clusters.totals[clusters.labels]
        return _Chain(
            labels, totals, put(chain.draws, number, labels), jnp.maximum(chain.doubts, doubts)
        )

    no_draws = jnp.zeros((MOST_DRAWS, n), jnp.int32)
    no_doubts = jnp.full(sweep.schedule.rates.size, UNVISITED, float)
    last = lax.fori_loop(jnp.int32(0), num_draws, draw, _Chain(labels, totals, no_draws, no_doubts))
    return last.draws, last.doubts


# `resolve` promises to write nothing, so the compiled code stays in memory.
_DRAWS = Reusable(_draws, on_disk=False)
_COMPILING = threading.Lock()
