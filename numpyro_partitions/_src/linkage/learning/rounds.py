"""Learning the two laws with no labels, from pairs alone and then from draws of the partition.

The *laws* are the distributions of a pair's *pattern*, its level of agreement in each column, among
matches and among non-matches. The *census* counts the pairs with each pattern: exactly for the
*candidates*, which a search found to be similar, and from a sample for the others.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from numpyro_partitions._src.linkage.comparing.census import Census
from numpyro_partitions._src.linkage.learning import lessons
from numpyro_partitions._src.linkage.learning.first_guess import can_start_as_match, first_laws
from numpyro_partitions._src.linkage.learning.fitting import Fitter
from numpyro_partitions._src.linkage.learning.laws import Laws, Verdict


class Answers(NamedTuple):
    """The candidates that the user has settled."""

    #: Where each one's pattern stands in the census.
    patterns: np.ndarray
    is_match: np.ndarray
    #: What competing links, supporting links and rare values add to each answered pair's log odds,
    #: beyond its pattern. If this is empty, the answers settle only their own pairs.
    context: np.ndarray


class Learner:
    """Holds the current laws. Each renewal is one step of expectation-maximisation (EM).

    :param laws: those to start from, in place of a first guess.
    """

    def __init__(
        self,
        census: Census,
        num_records: int,
        naming: np.ndarray,
        is_category: np.ndarray,
        answers: Answers,
        laws: Laws | None = None,
    ) -> None:
        self.census, self.answers = census, answers
        self._fitter = Fitter(census, naming, is_category)
        self.adopt(laws or first_laws(census, self._fitter, num_records))

    def adopt(self, laws: Laws) -> None:
        self.laws = laws
        self._verdict = Verdict(laws, self.census.patterns)
        self._evidence = self._verdict.evidence
        #: What the answers teach, as coefficients of `lessons.features`; empty if nothing.
        self.lesson = np.zeros(0)
        answered, is_match, context = self.answers
        if context.size:
            log_odds = self._evidence[answered] + laws.log_prior_odds + context
            self.lesson = lessons.learn(self._features[answered], log_odds, is_match)
            self._evidence = self._evidence + self._features @ self.lesson

    def learn_from_pairs(self, num_steps: int) -> None:
        """Treat the pairs as independent, which needs no partition."""
        census = self.census
        answered, is_match, context = self.answers
        is_open = can_start_as_match(census.patterns) | (context.size > 0)
        for _ in range(num_steps):
            chance = self._chance() * is_open
            matches = census.candidates * chance
            np.add.at(matches, answered, is_match - chance[answered])
            self._renew(matches)

    def learn_from_links(self, linked: np.ndarray) -> None:
        """Renew the laws, from how many pairs of each pattern of the census a draw links."""
        self._renew(linked * self.census.stands_for)

    def _chance(self) -> np.ndarray:
        return expit(self._evidence + self.laws.log_prior_odds)

    def _renew(self, matches: np.ndarray) -> None:
        census = self.census
        matches = np.maximum(matches, 0)
        # A match that the search missed may be in the sample, where it would stand for very many
        # pairs. So sampled pairs never count as matches, and as non-matches only by their chance of
        # being one.
        others = census.others * (1 - self._chance())
        non_matches = np.maximum(census.candidates - matches, 0) + others
        laws = self._fitter.with_matches(self.laws, matches)
        self.adopt(self._fitter.with_non_matches(laws, self._verdict.class_shares * non_matches))

    @cached_property
    def _features(self) -> np.ndarray:
        return lessons.features(self.census.patterns)
