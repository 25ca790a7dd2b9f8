"""The games of a model, and their counts between tiers."""

from typing import NamedTuple

import jax
from jax import Array
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.types import NumpyOrJax


class Games(NamedTuple):
    """For each pair that met, its players and the first one's results."""

    first: NumpyOrJax
    second: NumpyOrJax
    wins: NumpyOrJax
    losses: NumpyOrJax
    draws: NumpyOrJax | None = None  # None if the likelihood has no draws
    at_home: NumpyOrJax | None = None

    @property
    def are_known(self) -> bool:
        """Whether all are fixed data, rather than traced values."""
        return all(isinstance(column, np.ndarray) for column in self if column is not None)

    @property
    def kinds(self) -> list[NumpyOrJax]:
        """Each pair's number of each *kind* of result.

        The kinds are a win and a loss; or a win, a draw and a loss; or those three on neutral
        ground, and then at home.
        """
        if self.draws is None:
            return [self.wins, self.losses]
        results = [self.wins, self.draws, self.losses]
        if self.at_home is None:
            return results
        return [own * is_there for is_there in (~self.at_home, self.at_home) for own in results]

    @property
    def points(self) -> tuple[NumpyOrJax, NumpyOrJax]:
        """The wins of the first and the second player, with half a win for a draw."""
        if self.draws is None:
            return self.wins, self.losses
        return self.wins + self.draws / 2, self.losses + self.draws / 2

    def counts(self, labels: Array, num_tiers: int) -> Array:
        """[kind, a, b]: the results of first players in tier a against second ones in tier b."""
        cells = labels[self.first] * num_tiers + labels[self.second]
        # Integer sums stay exact where float32 would stop at 2^24.
        sums = [jax.ops.segment_sum(own, cells, num_tiers**2) for own in self.kinds]
        return jnp.stack(sums).reshape(-1, num_tiers, num_tiers).astype(float)
