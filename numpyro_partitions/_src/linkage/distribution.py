"""A likelihood on partitions from sparse evidence about pairs."""

import jax
from jax import Array, lax
import jax.numpy as jnp
from jax.typing import ArrayLike
import numpy as np
from numpy.typing import NDArray
from numpyro.distributions import constraints
from scipy import sparse

from numpyro_partitions._src.base.checks import check_values, concrete, is_no_data, known_or_traced
from numpyro_partitions._src.base.labels import as_labels, tally
from numpyro_partitions._src.base.likelihood import ClusterLikelihood, expand
from numpyro_partitions._src.base.pairwise import PairScores
from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.linkage.rules import checked_pairs


class PairEvidence(ClusterLikelihood):
    r"""Log evidence that listed pairs of items share a cluster.

    With weights w, threshold t and damping d, a cluster of s items has log likelihood

    .. math:: \frac{\sum_{i < j} (w_{ij} - t)}{1 + d \, (s - 2)} + t \, (s - 1)

    so a singleton gets 0 and a lone pair just its weight. This is a composite likelihood: it
    counts each item in many pairs, and is not a normalised density of any data. Check its
    probabilities against known answers, and do not expect a latent parameter of the weights to be
    learned properly unless the model supplies the normaliser.

    The evidence is in the parameters, and the value is an empty array. True stands for that:
    `numpyro.sample("evidence", PairEvidence(z, pairs, weights), obs=True)`.

    :param pairs: fixed integers `[P, 2]`: each pair of different items once, in either order.
    :param weights: `[P]`, the log likelihood ratio of a match against a non-match; -inf forbids
        the pair.
    :param other: the weight of every pair that is not listed. The default is strong evidence
        against, which other pairs can outweigh; with -inf, all pairs of a cluster must be listed.
    :param threshold: without damping, two large clusters gain by merging if the mean weight of the
        pairs between them is above it.
    :param damping: how much the pairs of a cluster repeat one another, from 0 to 1. Evidence grows
        with a cluster's pairs up to about `1 / damping` items, and only with its items beyond.

    >>> evidence = PairEvidence(np.array([0, 0, 1]), [[0, 1], [1, 2]], np.array([4.0, 1.0]))
    >>> float(evidence.log_prob(True))
    4.0
    """

    support = constraints.independent(constraints.real, 2)
    _instead_of_mask = "To leave evidence out, drop its pairs or set their weights to 0."

    def __init__(
        self,
        labels: ArrayLike,
        pairs: ArrayLike,
        weights: ArrayLike,
        *,
        other: ArrayLike = -10.0,
        threshold: ArrayLike = 0.0,
        damping: ArrayLike = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        n = as_labels(labels, limit=np.iinfo(np.int32).max).shape[-1]
        listed = checked_pairs("pairs", pairs, n).astype(np.int32)
        starts, neighbours, entries = sparse_rows(listed, n)
        check_parameters(len(listed), weights, other, threshold, damping)
        weights = jnp.asarray(weights, float)
        scalars = [jnp.asarray(x, float) for x in (other, threshold, damping)]
        batch = lax.broadcast_shapes(weights.shape[:-1], *(x.shape for x in scalars))
        self.weights = expand(weights, batch, 1)
        self.other, self.threshold, self.damping = (expand(x, batch, 0) for x in scalars)
        self.pairs = np.broadcast_to(listed, batch + listed.shape)
        self.starts, self.neighbours, self.entries = (
            np.broadcast_to(x, batch + x.shape) for x in (starts, neighbours, entries)
        )
        super().__init__(labels, (0,), batch, validate_args=validate_args)

    def _scale(self, sizes: Array) -> Array:
        return 1 / (1 + self.damping * jnp.maximum(sizes - 2, 0))

    def _offset(self, sizes: Array) -> Array:
        return self.threshold * jnp.maximum(sizes - 1, 0)

    def cluster_log_probs(self, labels: Array, value: Array) -> Array:
        """The formula above. A cluster's unlisted pairs are counted, never visited."""
        n = labels.size
        first, second = labels[lax.optimization_barrier(jnp.asarray(self.pairs))].T
        cluster = jnp.where(first == second, first, n)  # n drops a pair that is split
        sizes = tally(labels, n).astype(float)
        listed = jax.ops.segment_sum(self.weights - self.threshold, cluster, n, mode="drop")
        num_unlisted = sizes * (sizes - 1) / 2 - tally(cluster, n)
        unlisted = num_unlisted * jnp.where(num_unlisted > 0, self.other - self.threshold, 0.0)
        total = listed + unlisted
        # Keeping -inf out of the product keeps the gradient in `damping` a number.
        impossible = jnp.isneginf(total)
        scaled = self._scale(sizes) * jnp.where(impossible, 0.0, total)
        return jnp.where(impossible, -jnp.inf, scaled + self._offset(sizes))

    def pair_scores(self, value: Array) -> PairScores:
        rows = tuple(jnp.asarray(x) for x in (self.starts, self.neighbours, self.entries))
        starts, neighbours, entries = lax.optimization_barrier(rows)
        sizes = jnp.arange(starts.size, dtype=float)
        excesses = self.weights[entries] - self.threshold
        other = self.other - self.threshold
        return PairScores(
            starts, neighbours, excesses, other, self._scale(sizes), self._offset(sizes)
        )

    def check_value(self, value: ArrayInput) -> Array:
        if not is_no_data(value):
            raise ValueError("PairEvidence takes no data but its `weights`. Pass `obs=True`.")
        return jnp.zeros(known_or_traced(value).shape[: -self.event_dim] + self.event_shape)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.zeros(self.shape(sample_shape))


def check_parameters(
    num_pairs: int, weights: ArrayLike, other: ArrayLike, threshold: ArrayLike, damping: ArrayLike
) -> None:
    """Raise unless these can be the parameters of a :class:`PairEvidence`."""
    known = concrete(weights)
    shape = jnp.asarray(weights).shape if known is None else known.shape
    if shape[-1:] != (num_pairs,):
        raise ValueError(
            f"`weights` must have one entry for each of {num_pairs:,} pairs, not shape {shape}."
        )
    check_values("weights", weights, lambda x: x < np.inf, "finite or -inf")
    check_values("other", other, lambda x: x < np.inf, "finite or -inf")
    check_values("threshold", threshold, np.isfinite, "finite")
    check_values("damping", damping, lambda x: (x >= 0) & (x <= 1), "from 0 to 1")


def sparse_rows(pairs: NDArray[np.integer], n: int) -> tuple[NDArray[np.int32], ...]:
    """The symmetric sparse matrix of the pairs: row starts, columns, and each entry's pair."""
    first, second = pairs.T
    if (first == second).any():
        item = first[first == second][0]
        raise ValueError(f"`pairs` pairs item {item} with itself. Remove that row.")
    ends = np.concatenate([first, second]), np.concatenate([second, first])
    numbers = np.tile(np.arange(len(pairs), dtype=np.int32), 2)
    matrix = sparse.csr_array((numbers, ends), shape=(n, n))
    if matrix.nnz < numbers.size:
        distinct, counts = np.unique(np.sort(pairs, axis=1), axis=0, return_counts=True)
        raise ValueError(
            f"`pairs` lists {distinct[counts.argmax()].tolist()} more than once. List each pair "
            "once, in either order."
        )
    return tuple(x.astype(np.int32) for x in (matrix.indptr, matrix.indices, matrix.data))
