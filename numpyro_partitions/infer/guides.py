"""What warm-up teaches the parallel moves about where links are and how large clusters get."""

from typing import NamedTuple, Self

from jax import Array
import jax.numpy as jnp

from numpyro_partitions.partitions.labels import leaders, tally

_MAX_PARTITIONS = 64
_MAX_LABELS = 2_000_000


class Guides(NamedTuple):
    """Moves must not depend on the current partition. By the end of warm-up these no longer do."""

    partitions: Array  # draws from warm-up, labelled by members
    size: Array  # of an item's cluster, on average
    step: Array

    @classmethod
    def start(cls, num_items: int, num_warmup: int) -> Self | None:
        if num_warmup < 2:
            return None
        count = min(_MAX_PARTITIONS, max(_MAX_LABELS // num_items, 1), num_warmup // 2)
        singletons = jnp.tile(jnp.arange(num_items, dtype=jnp.int32), (count, 1))
        return cls(singletons, jnp.float32(1), jnp.int32(0))

    def learn(self, labels: Array, num_warmup: int) -> "Guides":
        """Renew the partitions in rotation, until the last quarter of warm-up."""
        count, n = self.partitions.shape
        learning = self.step < 3 * num_warmup // 4
        row = self.step // max(num_warmup // 2 // count, 1) % count
        size = jnp.mean(tally(labels, n).astype(jnp.float32) ** 2)
        return Guides(
            self.partitions.at[jnp.where(learning, row, count)].set(leaders(labels), mode="drop"),
            jnp.where(learning, size, self.size),
            self.step + 1,
        )
