"""Hard constraints on which records may be the same entity."""

from typing import NamedTuple

import jax
from jax import Array, lax
import jax.numpy as jnp
from jax.typing import ArrayLike
import numpy as np
import numpyro
from numpyro.distributions import constraints
import pandas as pd

from numpyro_partitions._src.base.blocks import bit, pack_bits
from numpyro_partitions._src.base.checks import check_values, concrete
from numpyro_partitions._src.base.grouping import first_equal
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.likelihood import ClusterLikelihood
from numpyro_partitions._src.base.loops import take
from numpyro_partitions._src.base.pairwise import PairRules
from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.linkage.data.conflicts import (
    Conflicts,
    differ_in_blocking,
    find_conflicts,
    share_a_source,
)
from numpyro_partitions._src.linkage.data.graphs import components_of, graph_of

#: The most entries in the table of known non-matches. It has a row for each record, padded to the
#: longest row.
_MOST_ENTRIES = 50_000_000
_MOST_ROWS_SHOWN = 10


class _RuleArrays(NamedTuple):
    """The rules, with a row for each record. The code -1 constrains nothing."""

    source: Array  # [n, columns]
    blocking: Array  # [n, blocking columns]
    known_labels: Array  # [n]: the partition that the known matches make by themselves
    non_matches: Array  # [n, the most of any record]: the records that it is known not to be


class _RuleBlocks(NamedTuple):
    """The clusters of `LinkRules` during a blocked Gibbs sweep; see `Blocks`.

    A block here is a small set of items that are updated together, and has nothing to do with
    blocking columns. Each array `[items or slots, blocks]` holds bit masks over a block's items.
    """

    barred: Array  # the items that an item may not join
    bound: Array  # the other items that it must stay with
    members: Array  # the items in each slot's cluster

    def log_predictive(self, item: Array) -> Array:
        bound = self.bound[item]
        has_no_barred = (self.members & self.barred[item]) == 0
        keeps_matches = (bound == 0) | ((self.members & bound) != 0)
        return jnp.where(has_no_barred & keeps_matches, 0.0, -jnp.inf)

    def add(self, item: Array, slot: Array) -> "_RuleBlocks":
        return self._replace(members=self.members | jnp.where(slot, bit(item), 0))

    def remove(self, item: Array, slot: Array) -> "_RuleBlocks":
        return self._replace(members=self.members & ~bit(item))


class LinkRules(ClusterLikelihood):
    """Probability 1 if the partition obeys the rules and 0 if not. Its value is empty.

    The arguments are those of :func:`link_rules`, and the attributes those of `_RuleArrays`.
    """

    support = constraints.independent(constraints.real, 2)
    _instead_of_mask = "Call `link_rules` outside the mask."

    def __init__(
        self,
        labels: ArrayLike,
        source: ArrayInput | None = None,
        blocks: ArrayInput | None = None,
        matches: ArrayInput | None = None,
        non_matches: ArrayInput | None = None,
    ) -> None:
        n = np.shape(labels)[-1]
        self.source = _as_codes("source", source, n)
        self.blocking = _as_codes("blocks", blocks, n)
        matches = checked_pairs("matches", matches, n)
        non_matches = checked_pairs("non_matches", non_matches, n)
        known_labels = components_of(matches, n)
        self.known_labels = known_labels.astype(np.int32)
        self.non_matches = partner_table(non_matches, n)
        self.has_matches = bool(matches.size)
        if matches.size or non_matches.size:
            conflicts = find_conflicts(known_labels, self.source, self.blocking, non_matches)
            _refuse_contradictions(known_labels, conflicts)
        super().__init__(labels, item_shape=(0,))

    def cluster_log_probs(self, labels: Array, value: Array) -> Array:
        """-inf for each cluster that breaks a rule. The labels must be from 0 to n - 1.

        This is `find_conflicts` for traced labels, and also checks that known matches are together.
        """
        n = labels.size
        source, blocking, known_labels, non_matches = self._arrays()
        is_with_non_match = (non_matches >= 0) & (labels[non_matches] == labels[:, None])
        breaks_rule = is_with_non_match.any(axis=1)
        for codes in source.T:
            repeats_source = first_equal(labels, codes) != jnp.arange(n)
            breaks_rule |= (codes >= 0) & repeats_source
        highest = jax.ops.segment_max(blocking, labels, n)[labels]
        breaks_rule |= ((blocking >= 0) & (blocking != highest)).any(axis=1)
        if self.has_matches:
            # Known matches share a label only if it is both the least and the greatest of theirs.
            breaks_rule |= jax.ops.segment_min(labels, known_labels, n)[known_labels] != labels
            breaks_rule |= jax.ops.segment_max(labels, known_labels, n)[known_labels] != labels
        num_breaking = tally(jnp.where(breaks_rule, labels, n), n)
        return jnp.where(num_breaking > 0, -jnp.inf, 0.0)

    def blocks(self, value: Array, items: Array) -> _RuleBlocks:
        source, blocking, known_labels, non_matches = (array[items] for array in self._arrays())
        # Each of these is `[items, items, blocks]`.
        barred = share_a_source(source, source[:, None])
        barred |= differ_in_blocking(blocking, blocking[:, None])
        barred |= jnp.any(non_matches[:, None] == items[..., None], axis=-1)
        bound = (known_labels[:, None] == known_labels) & (items[:, None] != items)
        return _RuleBlocks(pack_bits(barred), pack_bits(bound), jnp.zeros(items.shape, jnp.uint32))

    def pair_rules(self, value: Array) -> PairRules:
        source, blocking, known_labels, non_matches = self._arrays()
        apart = None
        if source.size or blocking.size or non_matches.size:
            apart = jax.tree_util.Partial(must_stay_apart, source, blocking, non_matches)
        return PairRules(apart, known_labels if self.has_matches else None)

    def match_codes(self, value: Array) -> Array | None:
        return jnp.asarray(self.blocking) if self.blocking.shape[1] else None

    def start(self) -> Array | None:
        return jnp.asarray(self.known_labels) if self.has_matches else None

    def _arrays(self) -> _RuleArrays:
        arrays = (self.source, self.blocking, self.known_labels, self.non_matches)
        # The barrier stops XLA from slowly folding work on these constants at compile time.
        return lax.optimization_barrier(_RuleArrays(*map(jnp.asarray, arrays)))


def must_stay_apart(
    source: Array, blocking: Array, non_matches: Array, item: Array, other: Array
) -> Array:
    same_source = share_a_source(take(source, item), take(source, other))
    differ = differ_in_blocking(take(blocking, item), take(blocking, other))
    is_non_match = (take(non_matches, item) == other).any()
    return same_source | differ | is_non_match


def link_rules(
    name: str,
    labels: ArrayLike,
    *,
    source: ArrayInput | None = None,
    blocks: ArrayInput | None = None,
    matches: ArrayInput | None = None,
    non_matches: ArrayInput | None = None,
) -> None:
    """Condition a model on rules about its partition. Like `numpyro.factor`, this adds a site.

    The prior's parameters are conditioned on the rules too.

    :param source: each record's file or wave; an entity has at most one record from each.
    :param blocks: the blocking columns, as one value or one row for each record; an entity's
        records agree on all of them.
    :param matches: pairs of row numbers, from 0, that are the same entity.
    :param non_matches: pairs that are not.

    A value of `source` or `blocks` that is missing, or the integer -1, constrains nothing.
    """
    rules = LinkRules(labels, source, blocks, matches, non_matches)
    numpyro.sample(name, rules, obs=np.zeros(rules.event_shape), infer={"is_auxiliary": True})


def checked_pairs(name: str, values: ArrayInput | None, n: int) -> np.ndarray:
    """Fixed pairs of row numbers below n, as an array `[pairs, 2]`."""
    pairs = _fixed(name, [] if values is None else values)
    if not pairs.size:
        return np.zeros((0, 2), int)
    if pairs.shape[1:] != (2,) or pairs.dtype.kind not in "iu":
        raise ValueError(
            f"`{name}` must be pairs of integers, not {pairs.dtype} of shape {pairs.shape}."
        )
    check_values(name, pairs, lambda x: (x >= 0) & (x < n), f"row numbers from 0 to {n - 1}")
    return pairs


def _fixed(name: str, values: ArrayInput) -> np.ndarray:
    if (known := concrete(values)) is None:
        raise ValueError(f"`{name}` must be fixed data, not a traced value; see `jit_model_args`.")
    return known


def _as_codes(name: str, values: ArrayInput | None, n: int) -> np.ndarray:
    """`[n, columns]` integers that are equal where the values are, and -1 where one is missing."""
    if values is None:
        return np.zeros((n, 0), np.int32)
    known = _fixed(name, values)
    if known.shape[:1] != (n,) or known.ndim > 2:
        raise ValueError(
            f"`{name}` must have one row for each of {n} records, not shape {known.shape}."
        )
    flat_codes, _ = pd.factorize(known.ravel())
    codes = flat_codes.reshape(n, -1).astype(np.int32)
    if known.dtype.kind == "i":
        codes[known.reshape(n, -1) == -1] = -1
    return codes


def partner_table(non_matches: np.ndarray, n: int) -> np.ndarray:
    """For each record, those that it is paired with, padded with -1."""
    graph = graph_of(np.concatenate([non_matches, non_matches[:, ::-1]]), n)
    num_partners = np.diff(graph.indptr)
    width = int(num_partners.max())
    if n * width > _MOST_ENTRIES:
        raise ValueError(
            f"Record {num_partners.argmax()} is in {width:,} `non_matches`, and the limit for "
            f"{n:,} records is {_MOST_ENTRIES // n:,}. Use `source` or `blocks` for broad rules."
        )
    table = np.full((n, width), -1, np.int32)
    is_filled = np.arange(width) < num_partners[:, None]
    table[is_filled] = graph.indices
    return table


def _refuse_contradictions(known_labels: np.ndarray, conflicts: Conflicts) -> None:
    """Known matches, followed through, must not join records that another rule keeps apart."""
    by_reason = {
        "are a known non-match": conflicts.non_match,
        "have the same source": conflicts.source,
        "are in different blocks": conflicts.blocking,
    }
    for reason, in_conflict in by_reason.items():
        if in_conflict.any():
            label = known_labels[in_conflict.argmax()]
            rows = np.flatnonzero(known_labels == label)[:_MOST_ROWS_SHOWN]
            raise ValueError(
                f"The rules contradict each other: known matches join records {rows.tolist()} "
                f"(rows {(rows + 1).tolist()} of a file), but two of them {reason}. Remove one "
                "of those rules."
            )
