"""The distribution of a partition given all other sites, in the form that the fast moves use."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.analysis.label_function import LabelFunction
from numpyro_partitions._src.analysis.partition_use import PartitionUse
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.analysis.rows import RowFunction, Rows, find_rows
from numpyro_partitions._src.base.likelihood import ClusterLikelihood
from numpyro_partitions._src.base.partition import ExchangeablePartition
from numpyro_partitions._src.base.types import Site, Values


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
    #: The number of slots of a labelled prior, or the cap that a likelihood puts on the clusters.
    num_slots: int | None = field(default=None, metadata={"static": True})
    #: `[items, slots]`: the log likelihood of an item in a slot, from sites such as `mu[z]`.
    slot_log_probs: Array | None = None

    def cluster_log_probs(self, labels: Array) -> Array:
        """The log likelihood of the items with each label, summed over the likelihoods."""
        total = jnp.zeros(labels.size)
        for likelihood, data in self.observed:
            total += likelihood.cluster_log_probs(labels, data)
        return total


class ItemTerm(NamedTuple):
    """A site whose rows each read one item's label, at given values of the other sites."""

    rows: Rows
    items: Array | None  # of each row; None if row i is item i
    num_items: int
    num_slots: int

    @classmethod
    def of(cls, function: RowFunction, values: Values, num_items: int, num_slots: int) -> Self:
        is_direct = function.items[0] is function.row and function.num_rows == num_items
        items = None if is_direct else function.items_of_rows(values)[0]
        return cls(function.at(values), items, num_items, num_slots)

    def of_rows(self, labels: Array) -> Array:
        return labels if self.items is None else labels[self.items]

    def log_probs(self, slot: Array, atoms: Sequence[Values] = ()) -> Array:
        """The log probability of each item's rows, if it were in this slot."""
        return self._by_item(self.rows.log_probs([slot], atoms))

    def table(self) -> Array:
        """`[items, slots]`."""
        slots = jnp.arange(self.num_slots, dtype=jnp.int32)
        return self._by_item(lax.map(lambda slot: self.rows.log_probs([slot]), slots).T)

    def _by_item(self, by_row: Array) -> Array:
        if self.items is None:
            return by_row
        return jax.ops.segment_sum(by_row, self.items, self.num_items)


def conditional_of(use: PartitionUse, program: Program, labels: Array) -> Conditional:
    """The conditional of the site `use.site`, given the other sites' values in `program`.

    It leaves out the sites that factorise over pairs of items or of clusters.
    """
    return conditional_at(use, program, program.trace({use.site: labels}))


def conditional_at(use: PartitionUse, program: Program, sites: dict[str, Site]) -> Conditional:
    """The same, from the sites of a run of `program`."""
    conditional = cluster_conditional(use, sites)
    if not use.by_item or not use.num_slots:
        return conditional
    values = {name: sites[name]["value"] for name in use.shapes}
    functions = item_rows(use, program).values()
    terms = [ItemTerm.of(own, values, use.num_items, use.num_slots) for own in functions]
    return replace(conditional, slot_log_probs=slot_table(terms))


def cluster_conditional(use: PartitionUse, sites: dict[str, Site]) -> Conditional:
    """The prior, and the likelihoods that factorise over clusters."""
    prior = sites[use.site]["fn"]
    if use.num_slots:
        prior = prior.prior
    observed = []
    for name in use.by_cluster:
        likelihood, data = sites[name]["fn"]._prepared(sites[name]["value"])
        # The barrier stops XLA from slowly folding work on the data at compile time.
        observed.append(Observed(likelihood, lax.optimization_barrier(data)))
    return Conditional(prior, tuple(observed), use.max_clusters)


def item_rows(use: PartitionUse, program: Program) -> dict[str, RowFunction]:
    """The rows of the sites that factorise over items, with the data of `program`."""
    if program.is_same_call(use.program):
        return use.by_item
    # Under `jit_model_args` a step is given traced arguments, which the proof has not seen.
    found = {}
    for name in use.by_item:
        function = LabelFunction.trace(program.with_free(use.shapes), use.shapes, use.site, name)
        found[name] = find_rows(function.graph(), use.site, use.num_slots or 0).with_one_end()
    return found


def slot_table(terms: Sequence[ItemTerm]) -> Array:
    """`[items, slots]`: the log likelihood of each item in each slot."""
    return sum((term.table() for term in terms[1:]), start=terms[0].table())
