"""The two laws of agreement, among matches and among non-matches, and the evidence they give.

A law is a distribution of a pair's *pattern*, which is its level of agreement in each column. Among
matches the columns err independently, except that several errors at once may be rarer than that
implies, and that some matches have *moved*: in a few columns they agree only as strangers do.
Non-matches are a mixture of classes, such as strangers, neighbours and relatives, with independent
columns in each. A pattern's evidence is the log ratio of its two probabilities.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from numpyro_partitions._src.linkage.comparing.census import Distinct
from numpyro_partitions._src.linkage.comparing.patterns import EQUAL

#: Patterns with this many unequal columns, or more, share one correction.
MOST_CHANGES = 4
#: If a pair's names differ, the probability of each class of relatives is multiplied by this, so
#: that relatives are preferred to a match with an error.
BENEFIT_OF_DOUBT = 2.0
#: Every table may hold this many pairs of relatives that are too few to form a class.
UNSEEN_RELATIVES = 2.0
_TINY = 1e-30


class Laws(NamedTuple):
    """Tables of probabilities are `[columns, levels]`, given that both cells are present."""

    #: The table among matches.
    match: np.ndarray
    #: By the number of unequal columns, the log of a factor on the probability among matches.
    by_changes: np.ndarray
    #: For each column, the log of a factor of at most 1 on that probability if a cell is missing.
    gaps: np.ndarray
    #: The table of all non-matches together.
    non_match: np.ndarray
    #: A table for each class of non-matches, and its number of pairs.
    classes: np.ndarray
    class_sizes: np.ndarray
    #: For each class, whether it differs in the name but is alike otherwise.
    is_relatives: np.ndarray
    num_matches: np.ndarray
    #: Whether each column names the entity.
    naming: np.ndarray
    #: The columns that change together when an entity moves, and the share of matches that have.
    moving: np.ndarray
    share_moved: np.ndarray

    @property
    def log_prior_odds(self) -> float:
        """The log odds that a random pair is a match."""
        return float(np.log(self.num_matches / max(self.class_sizes.sum(), 1)))

    @property
    def by_level(self) -> np.ndarray:
        """Each level's evidence, were it all that is known about a pair."""
        return log(self.match) - log(self.non_match)


def log(probabilities: np.ndarray) -> np.ndarray:
    """The logarithm, kept finite for levels that no pair has."""
    return np.log(probabilities + _TINY)


def num_changes(patterns: Distinct) -> np.ndarray:
    """Each pattern's number of unequal columns, up to `MOST_CHANGES`."""
    return np.minimum(np.sum(patterns.levels < EQUAL, axis=0), MOST_CHANGES)


def stayed_and_moved(laws: Laws, patterns: Distinct) -> tuple[np.ndarray, np.ndarray]:
    """Among matches, the log probability of each pattern and of not having moved, or of having."""
    stayed = patterns.total(log(laws.match)) + laws.by_changes[num_changes(patterns)]
    if not laws.share_moved:
        return stayed, np.full(stayed.size, -np.inf)
    moved = patterns.total(log(np.where(laws.moving[:, None], laws.non_match, laws.match)))
    return stayed + np.log1p(-laws.share_moved), moved + np.log(laws.share_moved)


class _ClassMixture(NamedTuple):
    log_probability: np.ndarray
    class_shares: np.ndarray


@dataclass(frozen=True)
class Verdict:
    """What the laws say of some patterns."""

    laws: Laws
    patterns: Distinct

    @cached_property
    def evidence(self) -> np.ndarray:
        return self._among_matches - np.logaddexp(self._among_classes, self._among_unseen)

    @property
    def class_shares(self) -> np.ndarray:
        """`[classes, patterns]`: each class's share of a pattern's non-matches."""
        in_some_class = expit(self._among_classes - self._among_unseen)
        return self._mixture.class_shares * in_some_class

    @cached_property
    def _among_matches(self) -> np.ndarray:
        laws, patterns = self.laws, self.patterns
        # Cells go missing together, so only the most telling gap counts.
        gap = np.min(laws.gaps[:, None] * ~patterns.present, axis=0)
        stayed, moved = stayed_and_moved(laws, patterns)
        return np.logaddexp(stayed, moved) + gap

    @cached_property
    def _among_classes(self) -> np.ndarray:
        """Each pattern's log probability among the classes of non-matches.

        A class estimates its rare levels poorly. So the result is floored at the probability under
        independent columns among all non-matches.
        """
        by_chance = self.patterns.total(log(self.laws.non_match))
        return np.maximum(self._mixture.log_probability, by_chance)

    @cached_property
    def _among_unseen(self) -> np.ndarray:
        """Unseen relatives are like matches, but are strangers in one part of the name."""
        laws = self.laws
        of_name = self.patterns.look_up(laws.by_level)[laws.naming].min(axis=0, initial=0)
        log_share = np.log(UNSEEN_RELATIVES / max(laws.class_sizes.sum(), 1))
        return np.where(of_name < 0, log_share + self._among_matches - of_name, -np.inf)

    @cached_property
    def _mixture(self) -> _ClassMixture:
        laws, patterns = self.laws, self.patterns
        log_weights = log(laws.class_sizes / laws.class_sizes.sum())
        joint = patterns.total(log(laws.classes)) + log_weights[:, None]
        other_name = np.any(patterns.differences[laws.naming] > 0, axis=0)
        joint += np.log(BENEFIT_OF_DOUBT) * np.outer(laws.is_relatives, other_name)
        highest = joint.max(axis=0)
        relative = np.exp(joint - highest)
        total = relative.sum(axis=0)
        return _ClassMixture(highest + np.log(total), relative / total)
