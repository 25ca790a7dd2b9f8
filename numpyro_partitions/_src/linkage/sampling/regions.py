"""An exact draw among all the ways to group a few bundles, where the chains have disagreed.

Two chains can divide some records in ways so different that no single bundle leads from one to the
other. A *region* is the smallest set that is made of whole clusters in every chain, and its *atoms*
are the sets of records that every chain keeps together. Warm-up notes such regions.

Whenever a chain's clusters in a region are unions of its atoms, all partitions of the atoms are
weighed and one is drawn. That is a Gibbs update, since the condition holds for all of them alike.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.pairwise import PairScores
from numpyro_partitions._src.linkage.data.graphs import components_of
from numpyro_partitions._src.linkage.sampling.bundles import overlaps_of
from numpyro_partitions._src.linkage.sampling.local_rules import LocalRules
from numpyro_partitions._src.linkage.sampling.subsets import draw_partitions, members_of_subsets

#: A region has at most so many atoms, and empty ones fill the other places.
_ATOMS = 10
#: With fewer atoms, or fewer that have several records, the moves of bundles are enough.
_FEWEST_ATOMS, _FEWEST_GROUPS = 3, 2
#: A state is hopeless if another has so much more log weight.
_FAR_BEHIND = 10.0
#: Regions are drawn together with those that need about as many places.
_WIDTHS = (5, 7, _ATOMS)


class Regions(NamedTuple):
    """Regions that share no record. An atom's *cell* is `region * _ATOMS + place`."""

    records: np.ndarray
    cells: np.ndarray  # of the records
    #: The part's pairs within a region, and for each its first cell times `_ATOMS` plus the place
    #: of its second.
    pairs: np.ndarray
    pair_cells: np.ndarray
    is_apart: np.ndarray  # [regions, places, places]: whether two atoms may not share a cluster

    @classmethod
    def of(cls, draws: np.ndarray, ends: np.ndarray, rules: LocalRules) -> "Regions":
        """From the chains' labels `[chains, records]`, and the part's pairs `[2, pairs]`."""
        num_records = draws.shape[1]
        atom = overlaps_of(draws)
        first_record = np.unique(atom, return_index=True)[1]
        region = _regions(draws)[first_record]
        num_atoms = np.bincount(region)
        num_groups = np.bincount(region, np.bincount(atom) > 1)
        is_kept = (
            (num_atoms >= _FEWEST_ATOMS) & (num_atoms <= _ATOMS) & (num_groups >= _FEWEST_GROUPS)
        )

        place = pd.Series(region).groupby(region).cumcount().to_numpy()
        number = np.cumsum(is_kept) - 1
        cell = np.full(max(num_records, ends.max(initial=0) + 1), -1, np.int32)
        cell[:num_records] = np.where(is_kept[region], number[region] * _ATOMS + place, -1)[atom]
        records = np.flatnonzero(cell >= 0).astype(np.int32)
        pairs = np.flatnonzero((cell >= 0)[ends[0]]).astype(np.int32)
        first, second = cell[ends[:, pairs]]
        is_inside = first // _ATOMS == second // _ATOMS
        pair_cells = (first * _ATOMS + second % _ATOMS)[is_inside]
        is_apart = _atoms_apart(records, cell, int(is_kept.sum()), rules)
        return cls(records, cell[records], pairs[is_inside], pair_cells, is_apart)

    def draw(
        self,
        rng: np.random.Generator,
        labels: np.ndarray,
        gains: np.ndarray,
        scores: PairScores,
        log_size_weights: np.ndarray,
    ) -> np.ndarray:
        """New labels. `gains` are the weights of the part's pairs, less an unlisted pair's."""
        num_cells = len(self.is_apart) * _ATOMS
        atom_sizes = np.bincount(self.cells, minlength=num_cells).reshape(-1, _ATOMS)
        first_record = np.zeros(atom_sizes.shape, np.int32)
        used, first_places = np.unique(self.cells, return_index=True)
        first_record.flat[used] = self.records[first_places]

        is_open = self._is_made_of_atoms(labels, first_record, atom_sizes)
        between = np.bincount(self.pair_cells, gains[self.pairs], num_cells * _ATOMS)
        between = between.reshape(-1, _ATOMS, _ATOMS)
        scale, offset = np.asarray(scores.scale), np.asarray(scores.offset)
        kind = np.searchsorted(_WIDTHS, np.count_nonzero(atom_sizes, axis=1))
        leaders = first_record.copy()
        for width in np.take(_WIDTHS, np.unique(kind[is_open])).tolist():
            rows = np.flatnonzero(is_open & (kind == _WIDTHS.index(width)))
            sizes = atom_sizes[rows, :width] @ members_of_subsets(width).T
            totals = _within_subsets(between[rows, :width, :width])
            totals += sizes * (sizes - 1) / 2 * float(scores.other)
            log_weights = scale[sizes] * totals + offset[sizes] + log_size_weights[sizes]
            log_weights[_within_subsets(self.is_apart[rows, :width, :width]) > 0] = -np.inf
            leaders[rows, :width] = first_record[rows[:, None], draw_partitions(rng, log_weights)]

        is_drawn = is_open[self.cells // _ATOMS]
        labels = labels.copy()
        labels[self.records[is_drawn]] = leaders.ravel()[self.cells[is_drawn]]
        return labels

    def _is_made_of_atoms(
        self, labels: np.ndarray, first_record: np.ndarray, atom_sizes: np.ndarray
    ) -> np.ndarray:
        of_atoms = labels[first_record]
        inside = np.sum(
            (of_atoms[:, :, None] == of_atoms[:, None, :]) * atom_sizes[:, None], axis=2
        )
        is_closed = np.all((inside == np.bincount(labels)[of_atoms]) | (atom_sizes == 0), axis=1)
        has_strayed = labels[self.records] != of_atoms.ravel()[self.cells]
        is_closed[self.cells[has_strayed] // _ATOMS] = False
        return is_closed


def _regions(draws: np.ndarray) -> np.ndarray:
    """Each record's region."""
    records = np.arange(draws.shape[1])
    links = [np.column_stack([records, labels]) for labels in draws]
    return components_of(np.concatenate(links), records.size)


def rescued(draws: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """`[chains, records]`, where a chain that is far behind in a region takes the best one's state.

    This is for warm-up only, as it is no reversible move. It serves regions of any size.

    :param log_weights: `[chains, records]`, that of each label's cluster.
    """
    region = _regions(draws)
    by_region = np.stack([np.bincount(region, own) for own in log_weights])
    is_behind = by_region < by_region.max(axis=0) - _FAR_BEHIND
    best = draws[by_region.argmax(axis=0)[region], np.arange(region.size)]
    return np.where(is_behind[:, region], best, draws)


def _atoms_apart(
    records: np.ndarray, cell: np.ndarray, num_regions: int, rules: LocalRules
) -> np.ndarray:
    """An empty atom stays alone, or some partitions would be counted more often than others."""
    is_empty = np.bincount(cell[records], minlength=num_regions * _ATOMS).reshape(-1, _ATOMS) == 0
    is_apart = (is_empty[:, :, None] | is_empty[:, None, :]) & ~np.eye(_ATOMS, dtype=bool)
    if rules.source.size or rules.blocking.size or rules.non_matches.size:
        members = pd.DataFrame({"region": cell[records] // _ATOMS, "record": records})
        region, first, second = members.merge(members, on="region").to_numpy().T
        barred = rules.apart(first, second) & (first != second)
        is_apart[region[barred], cell[first[barred]] % _ATOMS, cell[second[barred]] % _ATOMS] = True
    return is_apart


def _within_subsets(between: np.ndarray) -> np.ndarray:
    """From `[regions, places, places]`, the sum within each subset of the places."""
    sums = np.zeros((len(between), 1))
    for last in range(between.shape[1]):
        with_earlier = between[:, last, :last] + between[:, :last, last]
        added = np.einsum("rp,sp->rs", with_earlier.astype(float), members_of_subsets(last))
        sums = np.hstack([sums, sums + added + between[:, last, last, None]])
    return sums
