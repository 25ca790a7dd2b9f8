"""What the chains spend their time on, which they learn during warm-up and then keep fixed.

A *bundle* is a set of records that a move takes from one cluster to another in one step. Each
record is one, unless known matches tie it to others, which then make one together. The *learned*
bundles are the clusters that warm-up has seen, and their overlaps. They let three records that
plainly belong together choose between two entities, which one at a time they never would.

A bundle's *doubt* is the odds of its best other cluster against its present one, up to 1. Its
*rate*, the chance that a sweep visits it, follows its doubt. The rates do not depend on the state
once warm-up has ended, so they leave the target as it is.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from numpyro_partitions._src.posterior.draws import own_sizes

#: From this doubt on, a bundle is visited in every sweep.
_FULL_DOUBT = 0.01
#: A larger bundle is visited less often, so that it costs as much as this many records.
_FULL_SIZE = 8
#: If visits find less doubt than before, each draw multiplies the doubt by at least this.
_MEMORY = 0.5
#: Below this doubt, a learned bundle is dropped unless the chains still show it.
_LEAST_DOUBT = 1e-3
#: For each record, there is room for so many bundles, and for so many of their members.
BUNDLES_PER_RECORD, MEMBERS_PER_RECORD = 2, 5
#: The doubt that a sweep reports for a bundle that it did not visit.
UNVISITED = -1.0


class Schedule(NamedTuple):
    """The bundles as a sweep takes them, padded to fixed lengths."""

    starts: np.ndarray  # bundle b is `members[starts[b]:starts[b + 1]]`
    members: np.ndarray
    rates: np.ndarray


class Bundles(NamedTuple):
    starts: np.ndarray
    members: np.ndarray
    doubts: np.ndarray
    #: The bundles before this position are not learned, and hold each record once.
    num_fixed: np.ndarray

    @classmethod
    def first(cls, known_labels: np.ndarray) -> "Bundles":
        """One for each cluster of the partition that the known matches make by themselves."""
        sets = _clusters(known_labels, least_size=1)
        num_sets = sets.shape[0]
        return cls(sets.indptr, sets.indices, np.ones(num_sets), np.array(num_sets))

    def with_doubts(self, found: np.ndarray, num_draws: int) -> "Bundles":
        """After some draws whose visits `found` these doubts."""
        found = found[: self.doubts.size]
        recalled = np.maximum(found, _MEMORY**num_draws * self.doubts)
        return self._replace(doubts=np.where(found == UNVISITED, self.doubts, recalled))

    def with_clusters_of(self, draws: np.ndarray) -> "Bundles":
        """With the clusters of each of `[chains, records]`, and the overlaps of them all."""
        num_records = draws.shape[1]
        overlaps = overlaps_of(draws)
        seen = [_clusters(partition, least_size=2) for partition in [overlaps, *draws]]
        present = np.ones(self.members.size, bool)
        own = sparse.csr_array(
            (present, self.members, self.starts), (self.doubts.size, num_records)
        )
        sets = sparse.vstack([own, *seen], format="csr")

        # The sum of random numbers, one for each record, tells sets apart.
        marks = np.random.default_rng(0).integers(2**62, size=(num_records,))
        sums = pd.Series(np.add.reduceat(marks[sets.indices], sets.indptr[:-1]))
        positions = np.arange(sums.size)
        doubts = np.append(self.doubts, np.ones(sums.size - self.doubts.size))
        is_fixed = positions < self.num_fixed
        # A small set that the chains place differently is in doubt, whatever its visits found.
        sizes = np.diff(sets.indptr)
        first_members = sets.indices[sets.indptr[:-1]]
        overlap_sizes = own_sizes(overlaps)
        largest = np.max(list(map(own_sizes, draws)), axis=0)
        is_contested = (overlap_sizes < largest) & (overlap_sizes <= _FULL_SIZE)
        doubts[is_contested[first_members] & (sizes <= overlap_sizes[first_members])] = 1
        is_shown_again = sums.duplicated(keep="last").to_numpy()
        is_wanted = is_fixed | is_shown_again | (doubts >= _LEAST_DOUBT)
        kept = positions[is_wanted & ~sums.duplicated().to_numpy()]

        urgency = np.where(is_fixed, np.inf, doubts / sizes)
        kept = kept[np.argsort(-urgency[kept], kind="stable")][: BUNDLES_PER_RECORD * num_records]
        kept = np.sort(kept[np.cumsum(sizes[kept]) <= MEMBERS_PER_RECORD * num_records])
        chosen = sets[kept]
        return self._replace(starts=chosen.indptr, members=chosen.indices, doubts=doubts[kept])

    def schedule(self, least_rate: float, num_padded: int) -> Schedule:
        rates = np.clip(self.doubts / _FULL_DOUBT, least_rate, 1)
        learned = slice(int(self.num_fixed), None)
        rates[learned] *= np.minimum(_FULL_SIZE / np.diff(self.starts)[learned], 1)
        room = BUNDLES_PER_RECORD * num_padded - rates.size
        return Schedule(
            np.pad(self.starts, (0, room), mode="edge").astype(np.int32),
            np.pad(self.members, (0, MEMBERS_PER_RECORD * num_padded - self.members.size)).astype(
                np.int32
            ),
            np.pad(rates, (0, room)).astype(np.float32),
        )

    def attention(self, least_rate: float, num_padded: int) -> np.ndarray:
        """For each record, the rate that the most doubtful of its bundles calls for."""
        rates = np.clip(self.doubts / _FULL_DOUBT, least_rate, 1)
        attention = np.zeros(num_padded)
        np.maximum.at(attention, self.members, np.repeat(rates, np.diff(self.starts)))
        return attention


def overlaps_of(draws: np.ndarray) -> np.ndarray:
    """Labels, by first appearance, that are equal where those of all `[chains, records]` are."""
    overlaps = np.zeros(draws.shape[1], np.int64)
    for labels in draws:
        overlaps = pd.factorize(overlaps * labels.size + labels)[0]
    return overlaps


def _clusters(labels: np.ndarray, least_size: int) -> sparse.csr_array:
    """A row for each cluster of at least this size, with True for its records."""
    records = np.arange(labels.size)
    sets = sparse.csr_array((np.ones(labels.size, bool), (labels, records)))
    return sets[np.diff(sets.indptr) >= least_size]
