"""Cluster likelihoods that depend on the data through sums of statistics.

An item's *row* is a 1 and then its statistics, or all zeros if its data are missing. The sum of the
rows of a cluster is then the number of its items that have data, and their summed statistics. An
item without data stays in the partition, but changes no cluster's likelihood.
"""

import copy
from typing import NamedTuple, Self

import jax
from jax import Array, lax, random
import jax.numpy as jnp
from jax.typing import ArrayLike
import numpy as np
from numpyro.distributions import Distribution

from numpyro_partitions._src.base.batch import draw
from numpyro_partitions._src.base.callers import warn_if_predicting
from numpyro_partitions._src.base.checks import known_or_traced
from numpyro_partitions._src.base.joining import log_chances_of_joining
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.likelihood import ClusterLikelihood, below_count
from numpyro_partitions._src.base.partition import ExchangeablePartition
from numpyro_partitions._src.base.types import NumpyOrJax


class Collapsed(ClusterLikelihood):
    """Base class of mixtures whose cluster parameters are integrated out.

    A subclass gives :meth:`statistics` and :meth:`log_marginal`, and gets the fast moves. With
    :meth:`draw_parameters` and :meth:`component` it can also be sampled.

    An item that is masked, or whose data are all NaN, is left out of every `size` and `total`.
    """

    _instead_of_mask = "Give the mask one entry for each item."

    def statistics(self, value: Array) -> Array:
        """`[items, d]`: for each item, numbers that are summed over its cluster."""
        raise NotImplementedError(f"{type(self).__name__} must define `statistics`.")

    def log_marginal(self, size: Array, total: Array) -> Array:
        """The log density of a cluster of `size` items whose statistics sum to `total`."""
        raise NotImplementedError(f"{type(self).__name__} must define `log_marginal`.")

    def log_gain(self, size: Array, total: Array, item: Array) -> Array:
        """The log density of one more item, with statistics `item`. Override it for speed."""
        before = jnp.where(size > 0, self.log_marginal(size, total), 0.0)
        return self.log_marginal(size + 1, total + item) - before

    def draw_parameters(self, key: Array, size: Array, total: Array) -> dict[str, Array]:
        """One cluster's parameters from their posterior, which for size 0 is their prior."""
        raise NotImplementedError(f"{type(self).__name__} must define `draw_parameters`.")

    def component(self, **parameters: Array) -> Distribution:
        """The distribution of one item, given its cluster's parameters."""
        raise NotImplementedError(f"{type(self).__name__} must define `component`.")

    def _can_hide(self, present: NumpyOrJax) -> bool:
        item_axes = present.shape[present.ndim - self.event_dim + 1 :]
        hides_whole_items = all(length == 1 for length in item_axes)
        return hides_whole_items or super()._can_hide(present)

    def _rows(self, value: Array, is_new: bool = False) -> Array:
        """`[items, 1 + d]`: each item's row. A mask does not apply to new items."""
        is_cell_seen = value == value  # false at NaN
        if self._present is not None and not is_new:
            is_cell_seen &= self._present
        is_seen = is_cell_seen.reshape(len(value), -1).any(1)
        # Missing items borrow a real one, so that no NaN reaches a subclass or a gradient.
        by_item = is_seen.reshape(-1, *[1] * (value.ndim - 1))
        borrowed = jnp.where(by_item, value, value[jnp.argmax(is_seen)])
        statistics = jnp.asarray(self.statistics(borrowed), float)
        rows = jnp.pad(statistics, [(0, 0), (1, 0)], constant_values=1)
        return jnp.where(is_seen[:, None], rows, 0.0)

    def _log_gain_of_row(self, summed: Array, row: Array) -> Array:
        """`log_gain` of an item's row, given the sum of a cluster's rows."""
        return jnp.where(row[0] > 0, self.log_gain(summed[0], summed[1:], row[1:]), 0.0)

    def totals(self, labels: Array, value: Array) -> tuple[Array, Array]:
        """For each label below n, the number of items with data, and their summed statistics."""
        summed = jax.ops.segment_sum(self._rows(value), labels, labels.size)
        return summed[:, 0], summed[:, 1:]

    def cluster_log_probs(self, labels: Array, value: Array) -> Array:
        return self._log_marginals(labels, value)

    def _log_marginals(self, labels: Array, value: Array) -> Array:
        """`log_marginal` of each label. A family may compute the same more precisely."""
        sizes, totals = self.totals(labels, value)
        # Unused labels borrow a real cluster, so that no subclass need handle size 0 here.
        is_used = sizes > 0
        source = jnp.where(is_used, jnp.arange(labels.size), jnp.argmax(is_used))
        log_probs = jax.vmap(self.log_marginal)(sizes[source], totals[source])
        return jnp.where(is_used, log_probs, 0.0)

    def blocks(self, value: Array, items: Array) -> "_Blocks":
        rows = self._rows(value)[items]
        return _Blocks(self, rows, jnp.zeros_like(rows))

    def _pointwise(self, value: Array) -> Array:
        labels = below_count(self.labels)
        rows = self._rows(value)
        of_the_others = jax.ops.segment_sum(rows, labels, labels.size)[labels] - rows
        return jax.vmap(self._log_gain_of_row)(of_the_others, rows)

    def _centred(self, items: NumpyOrJax) -> tuple[Self, Array]:
        """A likelihood and data with the statistics of `items`, computed as precisely as can be."""
        return self, jnp.asarray(items)

    def sample_parameters(self, key: Array, value: ArrayLike) -> dict[str, Array]:
        """A posterior draw of the cluster parameters: for each item, those of its cluster."""
        likelihood, data = self._prepared(value)
        return self._parameters_given(key, *likelihood.totals(below_count(self.labels), data))

    def _parameters_given(self, key: Array, sizes: Array, totals: Array) -> dict[str, Array]:
        """`sample_parameters`, from the `totals` of the labels that `below_count` gives."""
        labels = below_count(self.labels)
        drawn = jax.vmap(self.draw_parameters)(random.split(key, labels.size), sizes, totals)
        return {name: values[labels] for name, values in drawn.items()}

    def log_predictive(
        self, new: ArrayLike, value: ArrayLike, prior: ExchangeablePartition
    ) -> Array:
        """The log density of one more item at each row of `new`, given the labels and the data.

        :param prior: the partition prior for n + 1 items, which says where that item would sit.
        """
        new = known_or_traced(new)
        if new.shape[1:] != self.event_shape[1:] or new.ndim != self.event_dim:
            raise ValueError(f"Each row of `new` must have shape {self.event_shape[1:]}.")
        for_new, new_items = self._centred(new)
        return self._log_predictive_of(for_new, for_new._rows(new_items, is_new=True), value, prior)

    def _log_predictive_of(
        self, for_new: Self, new_rows: Array, value: ArrayLike, prior: ExchangeablePartition
    ) -> Array:
        """`log_predictive` of the items to which the likelihood `for_new` gives these rows."""
        labels = below_count(self.labels)
        n = labels.size
        if not isinstance(prior, ExchangeablePartition) or prior.num_items != n + 1:
            raise ValueError(f"`prior` must be an exchangeable prior for {n + 1} items, one more.")
        likelihood, data = self._prepared(value)
        # With n + 1 labels, at least one is free for a new cluster.
        summed = jax.ops.segment_sum(likelihood._rows(data), labels, n + 1)
        log_chances = log_chances_of_joining(prior, tally(labels, n + 1))

        def density(row: Array) -> Array:
            gains = jax.vmap(for_new._log_gain_of_row, (0, None))(summed, row)
            return jax.nn.logsumexp(log_chances + gains)

        return lax.map(density, new_rows)

    def _with_parameters_of(self, fitted: Self) -> Self:
        """This likelihood of more items, with the parameters that `fitted` has for the first ones.

        An array that has grown holds something for each row, such as a covariate, and is kept.
        """
        merged = copy.copy(self)
        for name, value in vars(fitted).items():
            is_numeric = isinstance(value, Array | np.ndarray | float)
            if is_numeric and np.shape(value) == np.shape(getattr(self, name, ())):
                setattr(merged, name, value)
        return merged

    def _after(self, fitted: Self) -> Self:
        """This likelihood without the items that `fitted` has, for drawing the others' data."""
        rest = copy.copy(self)
        rest.labels = self.labels[fitted.labels.size :]
        rest._event_shape = (self.event_shape[0] - fitted.event_shape[0], *self.event_shape[1:])
        return rest

    def _item_of_row(self) -> Array:
        """For each entry of the data's first axis, the item that it belongs to."""
        return jnp.arange(self.event_shape[0])

    def _sample_given(self, key: Array, parameters: dict[str, Array]) -> Array:
        """Data for all items, given the parameters of each item's cluster."""

        def item(own_key: Array, own_parameters: dict[str, Array]) -> Array:
            return self.component(**own_parameters).sample(own_key)

        return jax.vmap(item)(random.split(key, self.labels.size), parameters)

    def _means_given(self, summed: Array) -> Array | None:
        """The data's predictive mean, given a sum of rows for each item, if a formula is known."""
        return None

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        cure = (
            "Use `result.to_arviz(posterior_predictive=True)` for replicates of the data, and "
            "`result.predict` for new rows; `summary` has both for an `MCMC`."
        )
        warn_if_predicting(self, cure)
        return draw(_sample_one, self, key, tuple(sample_shape))


def _sample_one(likelihood: Collapsed, key: Array) -> Array:
    for_clusters, for_items = random.split(key)
    _, width = jax.eval_shape(likelihood.statistics, jnp.zeros(likelihood.event_shape)).shape
    no_size, no_total = jnp.zeros(()), jnp.zeros(width)

    def parameters_of(label: Array) -> dict[str, Array]:
        # Items with one label use one key, and so get the same parameters.
        cluster_key = random.fold_in(for_clusters, label)
        return likelihood.draw_parameters(cluster_key, no_size, no_total)

    return likelihood._sample_given(for_items, jax.vmap(parameters_of)(likelihood.labels))


class _Blocks(NamedTuple):
    likelihood: Collapsed
    rows: Array  # [items, blocks, 1 + d]
    summed: Array  # [slots, blocks, 1 + d]

    def log_predictive(self, item: Array) -> Array:
        over_slots = jax.vmap(jax.vmap(self.likelihood._log_gain_of_row), (0, None))
        return over_slots(self.summed, self.rows[item])

    def _shift(self, item: Array, change: Array) -> "_Blocks":
        summed = self.summed + change[..., None] * self.rows[item]
        # An emptied slot is set to exact zeros, so that no rounding builds up.
        return self._replace(summed=jnp.where(summed[..., :1] > 0, summed, 0.0))

    def add(self, item: Array, slot: Array) -> "_Blocks":
        return self._shift(item, slot.astype(self.summed.dtype))

    def remove(self, item: Array, slot: Array) -> "_Blocks":
        return self._shift(item, -slot.astype(self.summed.dtype))
