"""The search with which warm-up begins, for clusters that suit the data.

Valid moves can be trapped. If all clusters share a scale, one wide cluster makes it large, and then
no single split pays. So the search forces splits well past the best number of clusters so far, and
then forces merges down to one cluster. The other kernels run in between, so the shared sites keep
up. The chain then returns to the best state that it has seen, and only valid moves follow.
"""

from typing import NamedTuple, Self

from jax import Array
import jax.numpy as jnp

from numpyro_partitions._src.base.types import Values
from numpyro_partitions._src.kernels.metropolis import select

_SETTLING, _SPLITTING, _MERGING, _RETURNING, _OVER = range(5)
#: The draws before the first forced move, and those from one to the next.
_SETTLING_DRAWS, _DRAWS_PER_MOVE = 10, 2
#: Splits go on to twice the best number of clusters, and this many more.
_EXTRA_CLUSTERS = 6
#: The search takes at most this share of warm-up, and the splits this share of the search.
_SHARE_OF_WARMUP, _SHARE_FOR_SPLITS = 0.5, 0.6
#: After that, every search has returned within this many draws.
_LAST_RETURNS = 2


class Search(NamedTuple):
    phase: Array
    best_score: Array
    best_count: Array  # its number of clusters
    best_values: Values

    @classmethod
    def start(cls, values: Values, num_warmup: int) -> Self:
        has_time = _SHARE_OF_WARMUP * num_warmup > _SETTLING_DRAWS
        phase = jnp.int32(_SETTLING if has_time else _OVER)
        return cls(phase, jnp.array(-jnp.inf, float), jnp.int32(1), values)

    @property
    def is_on(self) -> Array:
        return self.phase < _OVER

    @property
    def is_settling(self) -> Array:
        return self.phase == _SETTLING

    @property
    def splits(self) -> Array:
        return self.phase == _SPLITTING

    def forces_move(self, step: Array) -> Array:
        is_forcing = (self.phase == _SPLITTING) | (self.phase == _MERGING)
        return is_forcing & (step % _DRAWS_PER_MOVE == 0)

    def resumed(self, values: Values) -> Values:
        """The values from which this draw starts."""
        own = {name: values[name] for name in self.best_values}
        return values | select(self.phase == _RETURNING, self.best_values, own)

    def having_seen(self, values: Values, score: Array, count: Array) -> "Search":
        seen = Search(self.phase, score, count, {name: values[name] for name in self.best_values})
        return select(self.is_on & (score > self.best_score), seen, self)

    def advanced(
        self, step: Array, count: Array, is_stuck: Array, num_warmup: int, has_rivals: bool
    ) -> "Search":
        """The search after a draw that ends with `count` clusters.

        :param is_stuck: whether a move was to be forced, and none was possible.
        :param has_rivals: whether other partitions search too. Their forced merges would undo this
            one's clusters, so it then keeps returning until their time is up.
        """
        has_settled = self.is_settling & (step + 1 >= _SETTLING_DRAWS)
        has_enough = self.splits & (count >= 2 * self.best_count + _EXTRA_CLUSTERS)
        # The sweep may close clusters as fast as they are forced open, or the other way round.
        deadline = _SHARE_OF_WARMUP * num_warmup
        is_late = jnp.where(self.splits, step > _SHARE_FOR_SPLITS * deadline, step > deadline)
        has_returned = step > deadline + _LAST_RETURNS if has_rivals else True
        is_done = has_settled | has_enough | is_stuck | is_late
        is_done = jnp.where(self.phase == _RETURNING, has_returned, is_done)
        return self._replace(phase=self.phase + (is_done & self.is_on))
