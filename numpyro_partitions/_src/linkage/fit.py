"""What a run of the pair model has found, and why.

A pair's *pattern* is its *level* of agreement in each column. The two *laws* are the distributions
of patterns among matches and among non-matches, and their log ratio is a pattern's *evidence*.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from numpyro_partitions._src.linkage.comparing.candidates import Candidates, Compared
from numpyro_partitions._src.linkage.comparing.census import Distinct
from numpyro_partitions._src.linkage.comparing.pair_space import NO_PAIRS, as_keys, union
from numpyro_partitions._src.linkage.data.conflicts import KNOWN_PAIRS
from numpyro_partitions._src.linkage.learning import listing
from numpyro_partitions._src.linkage.learning.learned import Learned
from numpyro_partitions._src.linkage.learning.weights import Weigher
from numpyro_partitions._src.linkage.notes import notes_on
from numpyro_partitions._src.linkage.summary.estimate import Estimate
from numpyro_partitions._src.linkage.summary.history_run import HistoryRun
from numpyro_partitions._src.linkage.summary.questions import choose_questions
from numpyro_partitions._src.linkage.update import Changes

WHOLE_RECORD = "whole record"


@dataclass(frozen=True)
class PairFit:
    """A finished run of the pair model, with what it learned."""

    run: HistoryRun
    estimate: Estimate
    #: The number of each of the estimate's clusters.
    numbers: np.ndarray
    candidates: Candidates
    learned: Learned
    #: As warm-up left it.
    weigher: Weigher
    #: How often the chains disagreed, and started their kept draws again.
    num_retries: int
    #: None, unless the run added to an earlier one.
    changes: Changes | None

    @property
    def num_candidates(self) -> int:
        return self.learned.listing.keys.size

    @cached_property
    def missed_share(self) -> float:
        """The estimated share of the true pairs that the model does not list."""
        return self.learned.audit.missed_share(self.weigher)

    @property
    def notes(self) -> tuple[str, ...]:
        notes = notes_on(self.candidates, self.learned, self.weigher.laws)
        if self.num_retries:
            notes += ("The chains disagreed at first, so warm-up was made longer.",)
        if self.changes is not None:
            notes += (
                f"Rows since the earlier run: {self.changes.num_new:,} added and "
                f"{self.changes.num_gone:,} removed. An edited row counts as both.",
                f"Sampled {self.changes.num_touched:,} records that are new or near a change. The "
                "others keep their earlier draws, and the evidence is as it was learned then.",
            )
        return notes

    def levels(self) -> pd.DataFrame:
        """Each level's shares among matches and non-matches, the most alike first."""
        comparer, laws = self.candidates.comparer, self.weigher.laws
        rows = [
            {
                "column": name,
                "level": comparer.level_name(position, level),
                "among_matches": laws.match[position, level],
                "among_non_matches": laws.non_match[position, level],
                "evidence": laws.by_level[position, level],
            }
            for position, name in enumerate(comparer.names)
            for level in np.flatnonzero(laws.match[position])[::-1]
        ]
        return pd.DataFrame(rows)

    def evidence(self, pairs: np.ndarray) -> pd.DataFrame:
        """A row for each column of each pair, and one for what no single column accounts for."""
        comparer, listed = self.candidates.comparer, self.learned.listing
        patterns = comparer.compare(pairs)
        compared = Compared.each(as_keys(pairs), patterns)
        with_partner = listed.keys[listed.has_common_partner]
        total = self.weigher.weights(listing.describe(compared, self._rarities, with_partner))
        by_column = Distinct.each(patterns.levels).look_up(self.weigher.laws.by_level)
        by_column += self._rarities.by_column(compared)
        remainder = total - by_column.sum(axis=0)
        rows = []
        for pair in range(len(pairs)):
            for position, name in enumerate(comparer.names):
                level = comparer.level_name(position, int(patterns.levels[position, pair]))
                if patterns.swapped[position, pair]:
                    level += ", crosswise"
                rows.append((pair, name, level, by_column[position, pair]))
            rows.append((pair, WHOLE_RECORD, "the columns taken together", remainder[pair]))
        return pd.DataFrame(rows, columns=["pair", "column", "level", "evidence"])

    def questions(self, count: int) -> np.ndarray:
        settled = union(as_keys(self.candidates.rules.get(name, NO_PAIRS)) for name in KNOWN_PAIRS)
        has_lists = self.candidates.space.lists is not None
        model = self.learned.listing, self.weigher
        return choose_questions(*model, self.run.links, settled, count, has_lists)

    @cached_property
    def _rarities(self) -> listing.Rarities:
        return listing.Rarities(self.candidates.columns, self.learned.counted_labels)
