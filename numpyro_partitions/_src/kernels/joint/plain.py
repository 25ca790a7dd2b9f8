"""The weights of likelihoods on items with no atoms, which a model may have beside the others."""

import jax
from jax import Array
import jax.numpy as jnp

from numpyro_partitions._src.analysis.conditional import Conditional
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.likelihood import below_count
from numpyro_partitions._src.kernels.joint.weigher import Weigher, Weights
from numpyro_partitions._src.kernels.moves.statistics import Statistics


class FixedSlots(Weigher):
    """:param table: `[items, slots]`, the log likelihood of an item in a slot."""

    def __init__(self, table: Array) -> None:
        self.table = jnp.where(jnp.isnan(table), -jnp.inf, table)

    def blank(self, key: Array, program: Program) -> Weights:
        return Weights(jnp.zeros(len(self.table)))

    def weigh(
        self, state: Weights, labels: Array, is_changed: Array, keeps_atoms: Array
    ) -> Weights:
        return Weights(jnp.take_along_axis(self.table, labels[:, None], 1)[:, 0])

    def log_odds(self, state: Weights, labels: Array, slots: Array) -> Array:
        return self.table[:, slots[1]] - self.table[:, slots[0]]


class CollapsedClusters(Weigher):
    """All of a conditional's likelihoods that factorise over clusters."""

    def __init__(self, conditional: Conditional) -> None:
        self.conditional = conditional

    def blank(self, key: Array, program: Program) -> Weights:
        return Weights(jnp.zeros(self.conditional.prior.num_items))

    def weigh(
        self, state: Weights, labels: Array, is_changed: Array, keeps_atoms: Array
    ) -> Weights:
        return Weights(self.conditional.cluster_log_probs(below_count(labels)))

    def log_odds(self, state: Weights, labels: Array, slots: Array) -> Array:
        statistics = Statistics(self.conditional)

        def in_slot(slot: Array) -> Array:
            own_rows = jnp.where(labels[:, None] == slot, statistics.rows, 0.0)
            return jax.vmap(statistics.log_gain)(own_rows.sum(0) - own_rows, statistics.rows)

        first, second = jax.vmap(in_slot)(slots)
        return second - first
