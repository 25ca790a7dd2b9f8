"""Adding records to a table that was resolved before, from the checkpoint of that run.

The laws stay as they were learned, and only the new records are searched for. A *circle* is a set
of records that the earlier draws linked, directly or through others. It is *touched* if a new
record could join it, if it has lost a record, or if a known pair concerns it. The touched circles
and the new records are sampled again, and all other records keep their earlier draws.
"""

from pathlib import Path
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_partitions._src.linkage.comparing.candidates import Candidates, Compared
from numpyro_partitions._src.linkage.comparing.pair_space import (
    NO_PAIRS,
    as_keys,
    as_pairs,
    find,
    union,
)
from numpyro_partitions._src.linkage.data.conflicts import KNOWN_PAIRS, Rules, find_conflicts
from numpyro_partitions._src.linkage.data.links import same_rows
from numpyro_partitions._src.linkage.data.problem import Problem
from numpyro_partitions._src.linkage.learning import listing
from numpyro_partitions._src.linkage.learning.learned import Audit, Learned, within_bounds
from numpyro_partitions._src.linkage.learning.weights import Listing, Weigher
from numpyro_partitions._src.linkage.sampling.history import History
from numpyro_partitions._src.linkage.sampling.part import size_counts
from numpyro_partitions._src.linkage.stages import load_pairs
from numpyro_partitions._src.linkage.storing import from_arrays, holds
from numpyro_partitions._src.linkage.summary.estimate import Estimate
from numpyro_partitions._src.linkage.summary.numbering import EarlierNumbers
from numpyro_partitions._src.tables.columns import as_text

#: A new record could join a circle if one of their pairs is within this distance of the threshold.
_WITHIN_REACH = 6.0
#: At least this share of the table's rows must be earlier ones, or the laws may not suit it.
_LEAST_EARLIER = 0.5
_CURE = "Give that run's --out as the start instead, which resolves the whole table again."


class Finished(NamedTuple):
    """What a finished run leaves for a later one."""

    history: History
    weigher: Weigher
    estimate: Estimate
    numbers: np.ndarray  # of the estimate's clusters
    first_unused_number: int
    row_hashes: np.ndarray
    #: The prior, and each column that the model uses with the way that it does so.
    setting: str


class Changes(NamedTuple):
    """How many rows are new, how many earlier ones are gone, and how many were sampled again."""

    num_new: int
    num_gone: int
    num_touched: int


def row_hashes(problem: Problem) -> np.ndarray:
    """A hash of each row's cells, in the columns that are compared or that a rule concerns."""
    unused = [x for x, use in problem.set_aside.items() if use.read_as not in ("block", "source")]
    cells = problem.table.drop(columns=unused)
    texts = cells[sorted(cells)].apply(_as_in_any_format)
    return pd.util.hash_pandas_object(texts, index=False).to_numpy()


def _as_in_any_format(column: pd.Series) -> pd.Series:
    """The cells as text, whichever kind of file or frame held them. An empty text is missing."""
    if not isinstance(column.dtype, pd.StringDtype):
        column = column.astype(object).map(as_text, na_action="ignore").astype("string")
    stripped = column.str.strip()
    return stripped.mask(stripped == "")


def describe_setting(candidates: Candidates, problem: Problem, prior: str) -> str:
    uses = [f"{column.name} as {column.kind}" for column in candidates.columns]
    uses += [f"{name} as a block" for name in problem.roles.block]
    if problem.roles.source is not None:
        uses.append(f"{problem.roles.source} as a source")
    if problem.roles.one_per_file:
        uses.append("one record for each file")
    if candidates.has_rivals:
        uses.append("rivals")
    return f"the prior {prior}, and {', '.join(uses)}"


def _in_any_order(setting: str) -> list[str]:
    return sorted(re.split(", (?:and )?", setting))


def _check_same_setting(path: Path, earlier: str, present: str) -> None:
    if earlier == present:
        return
    if _in_any_order(earlier) == _in_any_order(present):
        raise ValueError(
            f"The columns are in another order than in the run in {path}, which used {earlier}. "
            "Put them in that order, as it can decide which of them name an entity."
        )
    raise ValueError(f"The run in {path} used {earlier}. This one would use {present}. {_CURE}")


class Update:
    """An earlier run, in terms of the present table's records."""

    def __init__(self, path: Path, problem: Problem, setting: str) -> None:
        arrays = load_pairs(path).arrays
        if not holds("finished", arrays):
            raise ValueError(f"The run in {path} has not finished. Resume it with --checkpoint.")
        self.earlier = earlier = from_arrays("finished", Finished, arrays)
        self._learned = from_arrays("learned", Learned, arrays)
        _check_same_setting(path, earlier.setting, setting)
        #: For each record, its row in the earlier table, or -1 if it is new.
        self._row = same_rows(pd.Series(row_hashes(problem)), pd.Series(earlier.row_hashes))
        self._old = np.flatnonzero(self._row >= 0)
        if self._old.size < _LEAST_EARLIER * self._row.size:
            raise ValueError(
                f"Only {self._old.size:,} of the {self._row.size:,} rows are known to {path}. "
                "Give the earlier rows together with the new ones. If most are new, give that "
                "run's --out as the start instead."
            )
        #: For each earlier row, its record now, or -1 if it is gone.
        self._record = np.full(earlier.row_hashes.size, -1, np.int32)
        self._record[self._row[self._old]] = self._old
        self._earlier_circles = earlier.history.circles()
        self._circle = self._carried(self._earlier_circles)
        #: The earlier estimate, with each new record alone.
        self.labels = pd.factorize(self._carried(earlier.estimate.labels))[0]

    def changes(self, is_touched: np.ndarray) -> Changes:
        num_new, num_gone = np.sum(self._row < 0), np.sum(self._record < 0)
        return Changes(int(num_new), int(num_gone), int(is_touched.sum()))

    @property
    def numbers(self) -> EarlierNumbers:
        earlier = self.earlier
        of_row = np.append(earlier.numbers[earlier.estimate.labels], [-1])
        return EarlierNumbers(of_row[self._row], earlier.first_unused_number)

    def learn(self, candidates: Candidates) -> Learned:
        """The earlier model, with the new records' pairs."""
        weigher = self.earlier.weigher._replace(num_records=self._row.size)
        old = self._present(self._learned.listing)
        searched = candidates.search(np.flatnonzero(self._row < 0))
        rivals = self._learned.rivals
        if candidates.has_rivals:
            ends = self._record[as_pairs(rivals)]
            rivals = union([as_keys(ends[ends.min(axis=1) >= 0]), searched.keys])
        candidates.meet_rivals(rivals)

        def judge(compared: Compared) -> np.ndarray:
            return listing.strong_links(compared, weigher)

        first = candidates.compare(searched.keys[find(searched.keys, old.keys) < 0])
        is_near = self._whole_circles(as_pairs(judge(first)))
        near = old.of(is_near[old.pairs].all(axis=1))
        grown = candidates.grow(
            Compared(near.keys, near.levels, near.of_pair).with_more(first), judge
        )
        is_fresh = find(grown.keys, old.keys) < 0
        fresh = grown._replace(keys=grown.keys[is_fresh], of_pair=grown.of_pair[is_fresh])
        with_partner = candidates.with_common_partner(as_pairs(judge(grown)))
        labels = self._carried(self._learned.counted_labels)
        described = listing.describe(
            fresh, listing.Rarities(candidates.columns, labels), with_partner
        )
        merged = _sorted(Listing.joined([old, listing.plausible(described, weigher)]))
        listed, cut = within_bounds(merged, weigher, candidates.rules.get("matches", NO_PAIRS))
        return self._learned._replace(
            listing=listed,
            weigher=weigher,
            counted_labels=labels,
            rivals=rivals,
            audit=Audit.of(candidates, searched, grown.keys, listed.keys),
            cut=cut if cut.num_pairs else self._learned.cut,
        )

    def touched(self, learned: Learned, rules: Rules) -> np.ndarray:
        """For each record, whether it is sampled again."""
        is_new, weigher = self._row < 0, learned.weigher
        of_new = learned.listing.of(is_new[learned.listing.pairs].any(axis=1))
        in_reach = of_new.pairs[weigher.weights(of_new) > weigher.threshold - _WITHIN_REACH]
        has_lost = np.isin(self._circle, self._earlier_circles[self._record < 0])
        known = [rules.get(name, NO_PAIRS).ravel() for name in KNOWN_PAIRS]
        # With one record for each file, a row that has moved to another file can break the rule.
        no_columns = np.zeros((is_new.size, 0), np.int32)
        conflicts = find_conflicts(
            self.labels, rules.get("source", no_columns), no_columns, NO_PAIRS
        )
        changed = np.flatnonzero(is_new | has_lost | conflicts.source)
        return self._whole_circles(np.concatenate([changed, in_reach.ravel(), *known]))

    def held_counts(self, is_touched: np.ndarray) -> np.ndarray:
        """The numbers, by size, of the entities that are not touched."""
        return size_counts(self.labels[~is_touched])

    def history(self, sampled: History, is_touched: np.ndarray) -> History:
        """The new draws of the touched records, beside the earlier draws of the others."""
        touched, untouched = np.flatnonzero(is_touched), np.flatnonzero(~is_touched)
        (new,) = sampled.split([touched])
        (kept,) = self.earlier.history.split([self._row[untouched]])
        shape = sampled.num_chains, sampled.num_draws, sampled.num_records
        return History.joined([(touched, new.changes), (untouched, kept.changes)], shape)

    def estimate(self, of_touched: Estimate, is_touched: np.ndarray) -> Estimate:
        earlier = self.earlier.estimate
        beyond = self.labels.max() + 1
        labels = np.where(is_touched, beyond + of_touched.labels, self.labels)
        confidence = np.where(is_touched, of_touched.confidence, earlier.confidence[self._row])
        disputed = self._record[earlier.disputed]
        still_disputed = disputed[np.all((disputed >= 0) & ~is_touched[disputed], axis=1)]
        return Estimate(
            pd.factorize(labels)[0],
            confidence,
            np.concatenate([still_disputed, of_touched.disputed]),
            np.append(earlier.part_r_hats, of_touched.part_r_hats),
        )

    def _carried(self, of_earlier_rows: np.ndarray) -> np.ndarray:
        """Earlier labels for the present records. Each new record gets one of its own."""
        labels = of_earlier_rows.max() + 1 + np.arange(self._row.size)
        labels[self._old] = of_earlier_rows[self._row[self._old]]
        return labels

    def _whole_circles(self, records: np.ndarray) -> np.ndarray:
        return np.isin(self._circle, self._circle[records])

    def _present(self, earlier: Listing) -> Listing:
        """The earlier pairs of which both records are still there."""
        ends = self._record[earlier.pairs]
        is_there = (ends[:, 0] >= 0) & (ends[:, 1] >= 0)
        return _sorted(earlier._replace(keys=as_keys(ends)).of(is_there))


def _sorted(pairs: Listing) -> Listing:
    return pairs.of(np.argsort(pairs.keys, kind="stable"))
