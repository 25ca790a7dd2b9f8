"""What warm-up teaches the parallel moves about where links are and how large clusters get."""

from typing import NamedTuple, Self

from jax import Array
import jax.numpy as jnp

from numpyro_partitions.partitions.labels import leaders, tally

_MAX_PARTITIONS = 64
_MAX_LABELS = 2_000_000


class Guides(NamedTuple):
    """Moves must not depend on the current partition. By the end of warm-up these no longer do."""

    partitions: Array  # draws from the middle half of warm-up, labelled by members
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
        count, n = self.partitions.shape
        first, last = num_warmup // 4, 3 * num_warmup // 4
        row = (self.step.clip(first, last) - first) * count // (last - first)
        size = jnp.mean(tally(labels, n).astype(jnp.float32) ** 2)
        return Guides(
            self.partitions.at[row].set(leaders(labels), mode="drop"),
            jnp.where(self.step < last, size, self.size),
            self.step + 1,
        )

    def ready(self, num_warmup: int) -> Array:
        """The partitions once all are there; until then singletons, which guide nothing."""
        singletons = jnp.arange(self.partitions.shape[1], dtype=jnp.int32)
        return jnp.where(self.step > 3 * num_warmup // 4, self.partitions, singletons)
