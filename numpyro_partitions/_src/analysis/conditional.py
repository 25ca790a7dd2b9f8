"""The distribution of a partition given all other sites, in the form that the fast moves use."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.analysis.partition_use import PartitionUse
from numpyro_partitions._src.analysis.program import Program, site_log_probs
from numpyro_partitions._src.base.likelihood import ClusterLikelihood
from numpyro_partitions._src.base.partition import ExchangeablePartition


class Observed(NamedTuple):
    """A likelihood that factorises over clusters, with its data."""

    likelihood: ClusterLikelihood
    data: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Conditional:
    """The prior of a partition, times a factor for each cluster, times one for each item."""

    prior: ExchangeablePartition
    observed: tuple[Observed, ...]
    #: For a labelled prior, its number of slots.
    num_slots: int | None = field(default=None, metadata={"static": True})
    #: `[items, slots]`: the log likelihood of an item in a slot, from sites such as `mu[z]`.
    slot_log_probs: Array | None = None

    def cluster_log_probs(self, labels: Array) -> Array:
        """The log likelihood of the items with each label, summed over the likelihoods."""
        total = jnp.zeros(labels.size)
        for likelihood, data in self.observed:
            total += likelihood.cluster_log_probs(labels, data)
        return total


def conditional_of(use: PartitionUse, program: Program, labels: Array) -> Conditional:
    """The conditional of the site `use.site`, given the other sites' values in `program`."""
    sites = program.trace({use.site: labels})
    prior = sites[use.site]["fn"]
    if use.num_slots:
        prior = prior.prior
    observed = []
    for name in use.by_cluster:
        likelihood, data = sites[name]["fn"]._prepared(sites[name]["value"])
        # The barrier stops XLA from slowly folding work on the data at compile time.
        observed.append(Observed(likelihood, lax.optimization_barrier(data)))
    slot_log_probs = _slot_log_probs(use, program, labels) if use.by_item else None
    return Conditional(prior, tuple(observed), use.num_slots, slot_log_probs)


def _slot_log_probs(use: PartitionUse, program: Program, labels: Array) -> Array:
    """Run the model once for each slot, with every item in that slot.

    An item's log probability depends on its own label alone, so the other labels do not matter.
    """

    def with_all_items_in(slot: Array) -> Array:
        sites = program.trace({use.site: jnp.full_like(labels, slot)})
        total = jnp.zeros(labels.size)
        for name, item_axis in use.by_item.items():
            items_first = jnp.moveaxis(site_log_probs(sites[name]), item_axis, 0)
            total += items_first.reshape(labels.size, -1).sum(1)
        return total

    return lax.map(with_all_items_in, jnp.arange(use.num_slots or 0)).T
