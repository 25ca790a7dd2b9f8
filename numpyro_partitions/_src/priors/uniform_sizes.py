"""The prior that is uniform on cluster sizes, given their number."""

from functools import lru_cache
from typing import NamedTuple

from jax import Array, lax, random
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.priors.given_count import CountLaw, GivenCount

#: The limit on n times the largest possible k, which is the work of `_log_num_profiles`.
_MAX_CELLS = 400_000_000

# The bisection for the rate in `sample_given`. Any rate gives exact draws, so it may be rough.
_LEAST_RATE = 1e-10
_GREATEST_RATE = 20.0
_BISECTIONS = 20


@lru_cache(maxsize=8)
def _log_num_profiles(n: int, max_clusters: int) -> np.ndarray:
    """Log of the number of ways to write n as a sum of k = 1, ..., `max_clusters` sorted parts.

    Take 1 from each part and transpose the Ferrers diagram: the count is also the number of ways to
    write n - k with parts of at most k. With ways_k[m] that number for a total of m, the recursion
    is ways_k[m] = ways_(k - 1)[m] + ways_k[m - k].
    """
    log_ways = np.append([0.0], np.full(n, -np.inf))  # with no parts, only 0 can be written
    result = np.empty(max_clusters)
    for k in range(1, max_clusters + 1):
        num_needed = n - k + 1
        # In rows of length k, m - k lies above m, so the recursion is a sum down each column.
        rows = np.pad(log_ways[:num_needed], (0, -num_needed % k)).reshape(-1, k)
        log_ways = np.logaddexp.accumulate(rows, axis=0).ravel()
        result[k - 1] = log_ways[n - k]
    return result


class _GapTries(NamedTuple):
    num_tries: Array
    gaps: Array  # from the last try
    is_accepted: Array


class UniformSizes(GivenCount):
    """A number of clusters k, then sorted sizes uniformly, then a uniform allocation.

    The prior is that of Casella, Moreno and Giron (2014). The number of items times the largest
    possible k may be at most 400 million.

    :param num_clusters: as for :class:`LorenzPartition`.

    >>> round(float(jnp.exp(UniformSizes(4, 2).log_prob(jnp.array([0, 0, 0, 1])))), 3)
    0.125
    """

    def __init__(
        self, num_items: int, num_clusters: CountLaw, *, validate_args: bool | None = None
    ) -> None:
        super().__init__(num_items, num_clusters, validate_args)
        if self.num_items * self.log_count.size > _MAX_CELLS:
            raise ValueError(
                f"UniformSizes on {num_items:,} items allows up to {_MAX_CELLS // num_items:,} "
                "clusters. Give `num_clusters` as a vector of that many probabilities or fewer."
            )

    def log_prob_given(self, k: Array, sizes: Array, counts: Array) -> Array:
        return self.log_prob_of_sorted(k, sizes)

    def log_prob_of_sorted(self, k: Array, falling: Array) -> Array:
        log_num_profiles = jnp.asarray(_log_num_profiles(self.num_items, self.log_count.size))
        return -log_num_profiles[k - 1]

    def sample_given(self, key: Array, k: Array) -> Array:
        """Uniform sorted sizes, by rejection on the gaps between them.

        Each cluster gets one item, which leaves n - k *spare* items. Gap j is the j-th largest size
        less the next, and gap k is the smallest size less 1. Each unit of gap j uses j spare items.
        If gap j is geometric, with probability in proportion to exp(-rate j gap), then all lists of
        gaps that use n - k items are equally likely, for any rate. Gaps 2 to k are drawn so. Gap 1
        takes the items that they leave, and the list is accepted with probability exp(-rate gap_1),
        which supplies the missing factor. The rate is chosen to make acceptance likely.
        """
        num_spare = self.num_items - k
        j = jnp.arange(1, self.log_count.size + 1)
        rate = _rate_that_uses(num_spare, j, k)

        def attempt(previous: _GapTries) -> _GapTries:
            # An exponential, scaled and rounded down, is geometric.
            waits = random.exponential(random.fold_in(key, previous.num_tries), j.shape)
            is_drawn = (j > 1) & (j <= k)
            gaps = jnp.where(is_drawn, waits / (rate * j), 0).astype(jnp.int32)
            first_gap = num_spare - jnp.sum(j * gaps)
            is_accepted = (first_gap >= 0) & (waits[0] > rate * first_gap)
            gaps = gaps.at[0].set(first_gap.astype(jnp.int32))
            return _GapTries(previous.num_tries + 1, gaps, is_accepted)

        start = _GapTries(jnp.int32(0), jnp.zeros(j.shape, jnp.int32), jnp.array(False))
        gaps = lax.while_loop(lambda attempts: ~attempts.is_accepted, attempt, start).gaps
        gaps_below = jnp.cumsum(gaps[::-1])[::-1]
        return jnp.where(j <= k, 1 + gaps_below, 0)


def _rate_that_uses(num_spare: Array, j: Array, k: Array) -> Array:
    """The rate at which the geometric gaps j <= k use `num_spare` items on average."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = jnp.sqrt(low * high)
        uses_too_many = jnp.sum(j / jnp.expm1(j * middle), where=j <= k) > num_spare
        return jnp.where(uses_too_many, middle, low), jnp.where(uses_too_many, high, middle)

    start = jnp.asarray(_LEAST_RATE), jnp.asarray(_GREATEST_RATE)
    _, rate = lax.fori_loop(0, _BISECTIONS, halve, start)
    return rate
