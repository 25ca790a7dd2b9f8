"""Likelihoods that factorise over clusters, and what the moves ask of one."""

from numbers import Real
from typing import ClassVar, NamedTuple, Self

import jax
from jax import Array, lax
import jax.numpy as jnp
from jax.typing import ArrayLike
import numpy as np
import pandas as pd

from numpyro_partitions._src.base.batch import Extensible, over_values
from numpyro_partitions._src.base.blocks import Blocks
from numpyro_partitions._src.base.callers import warn_if_scored_for_loo
from numpyro_partitions._src.base.checks import known_or_traced
from numpyro_partitions._src.base.grouping import first_equal
from numpyro_partitions._src.base.labels import as_labels
from numpyro_partitions._src.base.masks import fill_gaps
from numpyro_partitions._src.base.pairwise import PairRules, PairScores
from numpyro_partitions._src.base.slots import Slots
from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax


class ClusterLikelihood(Extensible):
    """Base class of likelihoods that are a product over the clusters of `labels`.

    All items together are one event, with items on its first axis. A subclass gives
    :meth:`cluster_log_probs`; its methods see one distribution of a batch, and use the labels that
    they are handed, never `self.labels`.
    """

    pytree_data_fields: tuple[str, ...] = ("labels",)
    _instead_of_mask = (
        "Mark the missing values in the data, if this likelihood has a mark for them."
    )
    #: What marks a missing cell in checked data, if the likelihood can skip one.
    _missing: ClassVar[np.generic | None] = None

    def __init__(
        self,
        labels: ArrayLike,
        item_shape: tuple[int, ...] = (),
        batch_shape: tuple[int, ...] = (),
        *,
        validate_args: bool | None = None,
    ) -> None:
        # Labels from `.labelled(K)` may exceed the number of items, so only their sign is checked.
        labels = as_labels(labels, limit=jnp.iinfo(jnp.int32).max)
        shape = lax.broadcast_shapes(labels.shape[:-1], batch_shape)
        if shape != batch_shape:
            # A batch of labels adds axes, which the parameters that the subclass has set need too.
            for name, value in list(vars(self).items()):
                if isinstance(value, Array | np.ndarray | float):
                    own_axes = np.ndim(value) - len(batch_shape)
                    setattr(self, name, expand(jnp.asarray(value), shape, own_axes))
        self.labels = expand(labels, shape, 1)
        super().__init__(shape, (labels.shape[-1], *item_shape), validate_args=validate_args)

    def cluster_log_probs(self, labels: Array, value: Array) -> Array:
        """The log likelihood of the items with each label below n; zero for labels not in use."""
        raise NotImplementedError(f"{type(self).__name__} must define `cluster_log_probs`.")

    def blocks(self, value: Array, items: Array) -> Blocks | None:
        """Empty :class:`Blocks` for `items[item, block]`. Blocked Gibbs needs them."""
        return None

    def _slots(self, key: Array, labels: Array, value: Array, num_slots: int) -> Slots:
        """The clusters as `Slots`, which the unblocked sweep needs."""
        raise NotImplementedError

    def pair_scores(self, value: Array) -> PairScores | None:
        """The likelihood as :class:`PairScores`, for the moves that follow candidate pairs."""
        return None

    def pair_rules(self, value: Array) -> PairRules | None:
        """The likelihood as :class:`PairRules`, which those moves obey."""
        return None

    def match_codes(self, value: Array) -> Array | None:
        """Integers `[n, fields]` on which likely cluster mates agree. They only steer the moves."""
        return None

    def start(self) -> Array | None:
        """A partition to start from, if this likelihood rules out singletons."""
        return None

    def check_value(self, value: ArrayInput) -> Array:
        """The data as an array, or an error that says what is wrong with them."""
        return jnp.asarray(self._read(value))

    def _read(self, value: ArrayInput) -> NumpyOrJax:
        """The checked data, with gaps marked. Known data stay in NumPy, at their own precision."""
        array = _with_nan_for_blanks(known_or_traced(value))
        shape = array.shape
        if shape[-self.event_dim :] != self.event_shape:
            raise ValueError(
                f"{type(self).__name__} needs data of shape {self.event_shape}, but got {shape}. "
                "There is a row for each label, and the parameters' shape sets the rest: for d "
                "columns, give a parameter d entries, as in `loc=np.zeros(d)`."
            )
        if isinstance(array, np.ndarray) and array.dtype.kind not in "biuf":
            raise ValueError(
                f"{type(self).__name__} needs numbers, not {array.dtype} values. "
                "`numpyro_partitions.data.encode_records` turns a table of text into codes."
            )
        self._check_one_data_set(shape)
        return array if self._missing is None else fill_gaps(array, self._present, self._missing)

    def _can_hide(self, present: NumpyOrJax) -> bool:
        return self._missing is not None

    def _prepared(self, value: ArrayInput) -> tuple[Self, Array]:
        """A likelihood and checked data with the same density, in the form that is most precise."""
        return self, self.check_value(value)

    def _check_before_sampling(self, value: ArrayInput) -> None:
        self.check_value(value)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> Array:
        def total(member: ClusterLikelihood, value: Array) -> Array:
            return member.cluster_log_probs(below_count(member.labels), value).sum()

        warn_if_scored_for_loo(self)
        likelihood, data = self._prepared(value)
        # The barrier stops XLA from slowly folding work on the data at compile time.
        return over_values(total, likelihood, lax.optimization_barrier(data))

    def pointwise_log_prob(self, value: ArrayLike) -> Array:
        """For each item, its log density given the labels and all other items."""
        return over_values(type(self)._pointwise, *self._prepared(value))

    def _pointwise(self, value: Array) -> Array:
        """The log likelihood of each item's cluster, less that of the cluster without the item.

        Clusters are independent, so one pass can hold out an item from every cluster at once.
        """
        labels = below_count(self.labels)
        n = labels.size
        items = jnp.arange(n, dtype=jnp.int32)
        with_item = self.cluster_log_probs(labels, value)[labels]

        def first_of_cluster(among: Array) -> Array:
            """For each item, the first member of its cluster `among` these, or n if none is."""
            firsts = jnp.full(n, n, jnp.int32).at[labels].min(jnp.where(among, items, n))
            return firsts[labels]

        def hold_out(state: _HeldOut) -> _HeldOut:
            is_held = first_of_cluster(state.is_waiting) == items
            rest = first_of_cluster(~is_held)
            log_probs = self.cluster_log_probs(jnp.where(is_held, items, rest), value)
            without_item = jnp.where(rest < n, log_probs[rest], 0.0)
            results = jnp.where(is_held, with_item - without_item, state.results)
            return _HeldOut(state.is_waiting & ~is_held, results)

        start = _HeldOut(jnp.ones(n, bool), with_item)
        return lax.while_loop(lambda state: state.is_waiting.any(), hold_out, start).results


class _HeldOut(NamedTuple):
    is_waiting: Array
    results: Array


def _with_nan_for_blanks(array: NumpyOrJax) -> NumpyOrJax:
    """Numbers mixed with None or `pandas.NA`, as floats. Any other array is returned as it is."""
    if not isinstance(array, np.ndarray) or array.dtype != object:
        return array
    is_blank = pd.isna(array)
    if not all(isinstance(cell, Real) for cell in array[~is_blank]):
        return array
    return np.where(is_blank, np.nan, array).astype(float)


def expand(array: Array, batch_shape: tuple[int, ...], own_axes: int) -> Array:
    """Give an array the batch axes. An array that has them already is returned itself."""
    shape = batch_shape + array.shape[array.ndim - own_axes :]
    return array if array.shape == shape else jnp.broadcast_to(array, shape)


@jax.jit
def below_count(labels: Array) -> Array:
    """The same partition with labels below the number of items."""
    return lax.cond(
        labels.max() < labels.size,
        lambda: labels.astype(jnp.int32),
        lambda: first_equal(labels, jnp.zeros_like(labels)),
    )
