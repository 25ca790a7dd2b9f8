"""All the draws of all the chains, stored as what changes from one draw to the next.

In a draw, each record's label is its cluster's *leader*, one of its records that the cluster's
other records alone decide. Most labels never change, so a history takes far less memory than its
draws would. Records that no draw links, even through others, can be summarised apart.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from numpyro_partitions._src.linkage.data.graphs import components_of


def changes_between(before: np.ndarray | None, draws: np.ndarray) -> sparse.csr_array:
    """The rows of a history for `[draws, chains, records]`, which follow `before` or come first."""
    _, num_chains, num_records = draws.shape
    if before is None:
        before = np.tile(np.arange(num_records, dtype=np.int32), (num_chains, 1))
    previous = np.concatenate([before[None], draws[:-1]])
    places = np.flatnonzero(draws != previous)
    starts = np.searchsorted(places, np.arange(len(draws) * num_chains + 1) * num_records)
    entries = (
        draws.ravel()[places] + 1,
        (places % num_records).astype(np.int32),
        starts.astype(np.int32),
    )
    return sparse.csr_array(entries, shape=(starts.size - 1, num_records))


class History(NamedTuple):
    #: A row for each chain of the first draw, then of the second, and so on; a column for each
    #: record. An entry is a new label plus one. Before the first draw, each record leads itself.
    changes: sparse.csr_array
    num_chains: int

    @property
    def num_draws(self) -> int:
        return self.changes.shape[0] // self.num_chains

    @property
    def num_records(self) -> int:
        return self.changes.shape[1]

    def replay(self) -> Iterator[np.ndarray]:
        """Each draw `[chains, records]` in turn. It is one array, which is changed in place."""
        changes = self.changes
        labels = np.tile(np.arange(self.num_records, dtype=np.int32), (self.num_chains, 1))
        for row in range(changes.shape[0]):
            entries = slice(changes.indptr[row], changes.indptr[row + 1])
            chain = row % self.num_chains
            labels[chain, changes.indices[entries]] = changes.data[entries] - 1
            if chain == self.num_chains - 1:
                yield labels

    def draws(self) -> np.ndarray:
        """`[chains, draws, records]`"""
        draws = np.empty((self.num_chains, self.num_draws, self.num_records), np.int32)
        for number, labels in enumerate(self.replay()):
            draws[:, number] = labels
        return draws

    def circles(self) -> np.ndarray:
        """Each record's *circle*: the records that some draw links it to, and so on from those."""
        links = np.stack([self.changes.indices, self.changes.data - 1]).T
        return components_of(links, self.num_records)

    def is_unsettled(self, circles: np.ndarray) -> np.ndarray:
        """For each record, whether any two draws differ on its circle."""
        first = next(self.replay())
        has_changed = np.any(first != first[0], axis=0)
        has_changed[self.changes.indices[self.changes.indptr[self.num_chains] :]] = True
        is_unsettled = np.zeros(circles.max() + 1, bool)
        is_unsettled[circles[has_changed]] = True
        return is_unsettled[circles]

    def split(self, groups: list[np.ndarray]) -> Iterator["History"]:
        """The histories of some sets of whole circles, with each set's records numbered from 0."""
        place = np.zeros(self.num_records, np.int32)
        by_record = self.changes.tocsc()
        for records in groups:
            place[records] = np.arange(records.size)
            changes = by_record[:, records].tocsr()
            changes.data = place[changes.data - 1] + 1
            yield History(changes, self.num_chains)

    @classmethod
    def joined(
        cls, parts: list[tuple[np.ndarray, sparse.csr_array]], shape: tuple[int, int, int]
    ) -> "History":
        """From some sets of records with their changes. Any other record is always alone.

        :param shape: the numbers of chains, draws and records.
        """
        num_chains, num_draws, num_records = shape
        nothing = sparse.csr_array((num_chains * num_draws, 0), dtype=np.int32)
        renamed = [nothing]
        for records, changes in parts:
            labels = records[changes.data - 1].astype(np.int32) + 1
            renamed.append(
                sparse.csr_array((labels, changes.indices, changes.indptr), changes.shape)
            )
        beside = sparse.hstack(renamed, format="csr")
        columns = np.concatenate([[], *(records for records, _ in parts)]).astype(np.int32)
        entries = beside.data, columns[beside.indices], beside.indptr
        return cls(sparse.csr_array(entries, (nothing.shape[0], num_records)), num_chains)
