"""From the laws to the weights of `PairEvidence`.

A pair's *pattern* is its level of agreement in each column. The *laws* are the distributions of
patterns among matches and among non-matches, and their log ratio is a pattern's *evidence*.

A pair's *weight* is its pattern's evidence, with two corrections: for sharing a rare value, and for
having a *common partner*, a third record that both probably match. Only the pairs that could
plausibly match are *listed*, with a weight of their own.
"""

from typing import NamedTuple

import numpy as np

from numpyro_partitions._src.linkage.comparing.census import Distinct
from numpyro_partitions._src.linkage.comparing.pair_space import as_pairs, batches
from numpyro_partitions._src.linkage.learning import lessons
from numpyro_partitions._src.linkage.learning.laws import Laws, Verdict

#: The weight of a pair that is not listed, and the least of one that is.
OTHER = -6.0
#: See `PairEvidence`. It begins to matter in entities of about a hundred records.
DAMPING = 0.01
#: The threshold is set as if there were at least this many matches for each record.
_FEWEST_MATCHES = 0.1
#: A pair with a common partner passes the threshold with only this share of the evidence that an
#: average match would show in the same columns.
_SHARE_TO_SHOW = 1 / 4
_PATTERNS_AT_ONCE = 50_000


class Listing(NamedTuple):
    """A set of pairs, with all that their weights depend on but the laws."""

    keys: np.ndarray
    #: The distinct patterns, `[columns, patterns]`, and the position of each pair's among them.
    levels: np.ndarray
    of_pair: np.ndarray
    #: The correction for the values that the two records share.
    rarity: np.ndarray
    has_common_partner: np.ndarray

    @property
    def pairs(self) -> np.ndarray:
        return as_pairs(self.keys)

    @property
    def patterns(self) -> Distinct:
        return Distinct(self.levels, self.of_pair)

    def of(self, pairs: np.ndarray) -> "Listing":
        """Some of the pairs, by their positions or by a mask."""
        patterns = self.patterns.of(pairs)
        corrections = self.rarity[pairs], self.has_common_partner[pairs]
        return Listing(self.keys[pairs], patterns.levels, patterns.of_pair, *corrections)

    @classmethod
    def joined(cls, parts: list["Listing"]) -> "Listing":
        """The pairs of all the parts, one after another."""
        patterns = Distinct.joined([part.patterns for part in parts])
        return cls(
            np.concatenate([part.keys for part in parts]),
            patterns.levels,
            patterns.of_pair,
            np.concatenate([part.rarity for part in parts]),
            np.concatenate([part.has_common_partner for part in parts]),
        )


class Weigher(NamedTuple):
    """The parameters of the weights. They take a few kilobytes, whatever the table's size."""

    laws: Laws
    #: What the user's answers teach (see `lessons.py`); empty if nothing.
    lesson: np.ndarray
    #: That two records are from different sources is itself this much evidence.
    for_sources: float
    num_records: int

    @property
    def threshold(self) -> float:
        """The log odds against a random pair being a match."""
        fewest = _FEWEST_MATCHES * self.num_records
        odds = self.laws.class_sizes.sum() / max(float(self.laws.num_matches), fewest)
        return float(np.log(max(odds, 1)) + self.for_sources)

    def evidence(self, levels: np.ndarray) -> np.ndarray:
        """The evidence of each of the patterns `[columns, patterns]`."""
        evidence = np.empty(levels.shape[1])
        for batch in batches(evidence.size, _PATTERNS_AT_ONCE):
            patterns = Distinct.each(levels[:, batch])
            evidence[batch] = Verdict(self.laws, patterns).evidence
            if self.lesson.size:
                evidence[batch] += lessons.features(patterns) @ self.lesson
        return evidence

    def log_odds(self, levels: np.ndarray) -> np.ndarray:
        """The log odds that a pair is a match, judged by each of these patterns alone."""
        return self.evidence(levels) + self.laws.log_prior_odds

    def weights(self, listing: Listing) -> np.ndarray:
        # Records with few columns in common cannot pass the threshold even if they match, and
        # would each count against the entity that holds them both.
        laws = self.laws
        of_a_column = np.sum(laws.match * laws.by_level, axis=1)
        of_a_match = np.sum(of_a_column[:, None] * listing.patterns.present, axis=0)
        allowance = np.maximum(self.threshold - _SHARE_TO_SHOW * of_a_match, 0).astype(np.float32)

        evidence = (self.evidence(listing.levels) + self.for_sources).astype(np.float32)
        weights = evidence[listing.of_pair] + listing.rarity
        weights += listing.has_common_partner * allowance[listing.of_pair]
        return np.maximum(weights, np.float32(OTHER))
