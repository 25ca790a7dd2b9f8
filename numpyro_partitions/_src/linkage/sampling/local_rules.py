"""The rules of `link_rules`, for the records of one part."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.pairwise import PairRules
from numpyro_partitions._src.linkage.comparing.pair_space import NO_PAIRS
from numpyro_partitions._src.linkage.data.conflicts import Rules, differ_in_blocking, share_a_source
from numpyro_partitions._src.linkage.data.graphs import components_of
from numpyro_partitions._src.linkage.rules import must_stay_apart, partner_table


class LocalRules(NamedTuple):
    """Each array is `[records, columns]`, with no column if there is no such rule."""

    source: np.ndarray
    blocking: np.ndarray
    non_matches: np.ndarray  # the records that each is known not to be, padded with -1
    known: np.ndarray  # the first record of those that it is known to be

    @classmethod
    def of_table(cls, rules: Rules, num_records: int) -> "LocalRules":
        no_columns = np.zeros((num_records, 0), np.int32)
        known = no_columns
        if "matches" in rules:
            known = leaders(components_of(rules["matches"], num_records))[:, None]
        non_matches = partner_table(rules.get("non_matches", NO_PAIRS), num_records)
        source, blocking = rules.get("source", no_columns), rules.get("blocks", no_columns)
        return cls(source, blocking, non_matches, known)

    def of(self, records: np.ndarray, place: np.ndarray) -> "LocalRules":
        """For some records. `place` has each record's position among them, or -1."""
        others = self.non_matches[records]
        non_matches = np.where(others >= 0, place[others], -1)
        known = place[self.known[records]]
        return LocalRules(self.source[records], self.blocking[records], non_matches, known)

    def padded(self, num_kept: int, num_records: int) -> "LocalRules":
        """The first records, and then some that no rule concerns."""
        padding = [(0, num_records - num_kept), (0, 0)]
        return LocalRules(*(np.pad(x[:num_kept], padding, constant_values=-1) for x in self))

    def apart(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        same_source = share_a_source(self.source[first], self.source[second])
        differ = differ_in_blocking(self.blocking[first], self.blocking[second])
        return same_source | differ | np.any(self.non_matches[first] == second[..., None], axis=-1)

    def together(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.any(self.known[first] == self.known[second], axis=-1)

    def for_moves(self) -> tuple[PairRules, ...]:
        """Inside compiled code, the rules as the moves take them."""
        source, blocking, non_matches, known = map(jnp.asarray, self)
        apart = None
        if source.size or blocking.size or non_matches.size:
            apart = partial(must_stay_apart, source, blocking, non_matches)
        groups = known[:, 0] if known.size else None
        return () if apart is None and groups is None else (PairRules(apart, groups),)


def leaders(labels: np.ndarray) -> np.ndarray:
    """For each record, the first record with its label. No label may be negative."""
    first = np.full(labels.max(initial=0) + 1, labels.size, np.int32)
    np.minimum.at(first, labels, np.arange(labels.size, dtype=np.int32))
    return first[labels]
