"""The laws that best explain counts of matches and non-matches.

The two *laws* are the distributions, among matches and among non-matches, of a pair's *pattern*:
its level of agreement in each column. Non-matches are a mixture of *classes*, such as strangers and
relatives. The *name* is the column or two that name the entity.

With no labels, a class of non-matches could pass for the matches themselves. One rule prevents
that, and `stand_apart` states it. A class that breaks the rule is dropped, unless it is the
largest.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from numpyro_partitions._src.linkage.comparing.census import Census, Distinct
from numpyro_partitions._src.linkage.comparing.patterns import ALIKE, DIFFERENCE, EQUAL
from numpyro_partitions._src.linkage.learning.laws import (
    MOST_CHANGES,
    Laws,
    num_changes,
    stayed_and_moved,
)
from numpyro_partitions._src.linkage.learning.moving import moving_columns

#: The prior probability of each level among matches, from "different" to "equal".
_USUAL_MATCH = np.array([0.024, 0.018, 0.018, 0.024, 0.05, 0.07, 0.1, 0.64])
#: That prior counts as `_PRIOR_MATCHES` matches, plus `_PRIOR_SHARE` of the matches seen. It grows
#: with them because the many pairs of a large entity repeat the same few errors.
_PRIOR_MATCHES = 20
_PRIOR_SHARE = 0.05
#: `_correction_by_changes` adds this to each count, seen and expected, which draws their ratio
#: towards 1.
_PRIOR_CHANGES = 10
#: This is taken off each level's count of matches, lest a few chance links vouch for one another.
_BY_CHANCE = 2
#: The share of matches that have moved starts at the first of these, and stays above the second.
_FIRST_SHARE_MOVED, _LEAST_SHARE_MOVED = 0.01, 1e-6
#: A missing cell counts against a match if its rate among matches is below this fraction of its
#: rate among all pairs.
_SELDOM_MISSING = 0.5
#: The prior counts among non-matches: `_PRIOR_NON_MATCHES` pairs that differ, and
#: `_PRIOR_OF_A_LEVEL` at every level. They matter only in tables of a few rows.
_PRIOR_NON_MATCHES = 100
_PRIOR_OF_A_LEVEL = 0.5
#: A class's prior counts are one average non-match, plus this fraction of one usual match.
_PRIOR_AGREEMENT = 0.1
#: Those who share a part of a name are alike in another column at most this many times as often as
#: all non-matches.
_NAMESAKES_AGREE = 5

#: With fewer columns than this, the patterns cannot tell classes of non-matches apart.
FEWEST_COLUMNS_FOR_CLASSES = 3
#: With only one column, each level from `ALIKE` up has at most this fraction of the non-matches at
#: the level below it.
_TAIL_FALLS = (0.3, 0.1, 0.1)

#: How often a class must differ for `stand_apart`: over all columns, in the name, and in one other
#: column. On this scale, 0 is how often matches differ (never, for the name), and 1 is how often
#: all non-matches do.
_BROADLY = 0.6
_IN_THE_NAME = 0.7
_IN_ANOTHER = 0.4
#: By level, what a name adds to differing broadly if only a part of it, such as a surname, agrees.
_HALF_A_NAME = np.array([0, 0, 0.5, 1, 0.75, 0, 0, 0])
#: A column counts as the name or the other column if it is present in over `_OFTEN_PRESENT` of the
#: class's pairs, and its rate of differing is over `_TELLING` higher among non-matches than among
#: matches.
_OFTEN_PRESENT = 0.3
_TELLING = 0.3


class Standing(NamedTuple):
    """For each class or pattern, the two ways in which it may differ from matches."""

    broadly: np.ndarray
    as_relatives: np.ndarray

    @property
    def apart(self) -> np.ndarray:
        return self.broadly | self.as_relatives


def stand_apart(shares_of_levels: np.ndarray, presence: np.ndarray, laws: Laws) -> Standing:
    """Non-matches differ in most columns, or else in the name and in one other column.

    The second kind are relatives, or restaurants in one hotel. Pairs that differ only in the name
    are left to be nicknames, and those that differ only outside it to be people who have moved.

    :param shares_of_levels: `[classes, columns, levels]`, given that both values are present.
    :param presence: `[classes, columns]`, how often both values are present.
    """
    # `room` is how much more often non-matches differ than matches, and `excess` is how much more
    # often each class differs than matches.
    of_matches = np.where(laws.naming, 0, laws.match @ DIFFERENCE)
    room = np.maximum(laws.non_match @ DIFFERENCE - of_matches, 0)
    excess = shares_of_levels @ DIFFERENCE - of_matches
    half_a_name = laws.naming * (shares_of_levels @ _HALF_A_NAME)
    broadly = np.sum(presence * (excess + half_a_name), axis=1) >= _BROADLY * (presence @ room)

    is_telling = (room > _TELLING) & (presence > _OFTEN_PRESENT)
    shares = np.where(is_telling, excess / np.maximum(room, _TELLING), 0)
    can_name = laws.naming if laws.naming.any() else ~laws.naming
    rows = np.arange(len(shares))
    name = np.where(can_name, shares, -np.inf).argmax(axis=1)  # the part of it that differs most
    in_the_name = shares[rows, name]
    shares[rows, name] = 0
    in_another = shares.max(axis=1)
    return Standing(broadly, (in_the_name >= _IN_THE_NAME) & (in_another >= _IN_ANOTHER))


def _normalised(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(axis=-1, keepdims=True)


class Fitter:
    """Fits the laws to counts by pattern. Levels that no pair has get no probability."""

    def __init__(self, census: Census, naming: np.ndarray, is_category: np.ndarray) -> None:
        self._patterns, self._is_category = census.patterns, is_category
        self._possible = census.patterns.tally(census.everything) > 0
        self._possible[:, [0, EQUAL]] = True
        self._usual_match = _normalised(_USUAL_MATCH * self._possible)
        everything = self._non_match_law(census.patterns.tally(census.everything))
        num_pairs = max(census.everything.sum(), 1)
        self._share_missing = ~census.patterns.present @ census.everything / num_pairs
        moving = moving_columns(census, everything, naming)
        #: Before anything is learned: all pairs are non-matches, of one class.
        self.untaught = Laws(
            match=self._usual_match,
            by_changes=np.zeros(MOST_CHANGES + 1),
            gaps=np.zeros(naming.size),
            non_match=everything,
            classes=everything[None],
            class_sizes=np.array([num_pairs]),
            is_relatives=np.array([False]),
            num_matches=np.array(1.0),
            naming=naming,
            moving=moving,
            share_moved=np.array(_FIRST_SHARE_MOVED * moving.any()),
        )

    def with_matches(self, laws: Laws, matches: np.ndarray) -> Laws:
        """`laws`, with the law of matches fitted to their counts, `[patterns]`."""
        total = matches.sum()
        stayed = matches
        if laws.moving.any():
            as_stayed, as_moved = stayed_and_moved(laws, self._patterns)
            stayed = matches * expit(as_stayed - as_moved)
            share_moved = max(total - stayed.sum() - _BY_CHANCE, 0) / (total + _PRIOR_MATCHES)
            laws = laws._replace(share_moved=np.array(max(share_moved, _LEAST_SHARE_MOVED)))
        prior = (_PRIOR_MATCHES + _PRIOR_SHARE * total) * self._usual_match
        counts = np.maximum(self._patterns.tally(stayed) - _BY_CHANCE, 0)
        match = _normalised(counts + prior)
        by_changes = _correction_by_changes(self._patterns, stayed, match)
        num_matches = np.maximum(total, np.finfo(np.float32).eps)
        return laws._replace(
            match=match, by_changes=by_changes, gaps=self._gaps(matches), num_matches=num_matches
        )

    def _gaps(self, matches: np.ndarray) -> np.ndarray:
        """Each column's log factor against a match if its cell is missing.

        Records that lack a cell may be of a kind that has few duplicates.
        """
        seen = np.maximum(~self._patterns.present @ matches - _BY_CHANCE, 0)
        expected = matches.sum() * self._share_missing
        ratio = (seen + 1) / (expected + 1)
        # The factor is 1 down to a ratio of `_SELDOM_MISSING`. Squaring lets it then fall quickly
        # to about the ratio itself.
        return np.log(np.minimum(ratio / _SELDOM_MISSING, 1) ** 2)

    def with_non_matches(self, laws: Laws, by_class: np.ndarray) -> Laws:
        """`laws`, with the law of non-matches fitted to their counts, `[classes, patterns]`."""
        counts = self._patterns.tally(by_class)
        sizes = by_class.sum(axis=1) + np.finfo(float).eps
        pooled = self._non_match_law(counts.sum(axis=0))
        if len(pooled) == 1 and not self._is_category[0]:
            pooled = _with_falling_tail(pooled[0], self._possible[0])[None]
        laws = laws._replace(non_match=pooled)
        if len(pooled) < FEWEST_COLUMNS_FOR_CLASSES:
            return laws._replace(classes=pooled[None], class_sizes=sizes.sum(keepdims=True))

        # In a table of a few rows a class would learn little but its own prior, so it is topped up.
        lacking = max(_PRIOR_NON_MATCHES - sizes.sum(), 0)
        shared_prior = _PRIOR_OF_A_LEVEL * self._possible + lacking * pooled
        rare_levels = shared_prior * _normalised(sizes)[:, None, None]
        prior = pooled + _PRIOR_AGREEMENT * self._usual_match + rare_levels
        classes = _as_strangers_beyond_the_name(_normalised(counts + prior), pooled, laws.naming)
        presence = counts.sum(axis=2) / sizes[:, None]
        standing = stand_apart(classes, presence, laws)
        kept = standing.apart | (sizes == sizes.max())
        is_small = sizes < np.sqrt(2 * sizes.sum())  # fewer pairs than there are records
        often_agree = (classes @ DIFFERENCE < 1 / 2) & (pooled @ DIFFERENCE > 1 / 2)
        beyond_chance = often_agree.sum(axis=1) > 1  # namesakes share just one column
        is_relatives = standing.as_relatives & is_small & beyond_chance & laws.naming.any()
        return laws._replace(
            classes=classes[kept], class_sizes=sizes[kept], is_relatives=is_relatives[kept]
        )

    def _non_match_law(self, counts: np.ndarray) -> np.ndarray:
        prior = _PRIOR_OF_A_LEVEL * self._possible
        prior[:, 0] += np.where(self._is_category, 1, _PRIOR_NON_MATCHES)
        return _normalised(counts + prior)


def _as_strangers_beyond_the_name(
    classes: np.ndarray, pooled: np.ndarray, naming: np.ndarray
) -> np.ndarray:
    """A class that shares just a part of the name agrees elsewhere little more than by chance.

    Otherwise it would take in the few matches that share a surname and a date of birth. A class
    that shares the whole name is left free, as the branches of a firm also share a phone.
    """
    mostly_differ = classes @ DIFFERENCE > 1 / 2
    is_telling = pooled @ DIFFERENCE > 1 / 2
    shares = ~mostly_differ & is_telling
    are_namesakes = shares[:, naming].any(axis=1) & ~shares[:, ~naming].any(axis=1)
    are_namesakes &= mostly_differ[:, naming].any(axis=1)
    is_capped = are_namesakes[:, None] & mostly_differ & ~naming
    capped = classes.copy()
    capped[..., ALIKE:] = np.minimum(classes, _NAMESAKES_AGREE * pooled)[..., ALIKE:]
    return np.where(is_capped[..., None], _normalised(capped), classes)


def _with_falling_tail(law: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Make a lone column's non-matches rarer at each higher level of likeness.

    Unconstrained, their law would explain every pair, and leave none to be a match.
    """
    law = law.copy()
    highest_unlike = np.flatnonzero(possible[:ALIKE]).max()
    ceiling = law[highest_unlike]
    for level, fall in enumerate(_TAIL_FALLS, ALIKE):
        ceiling *= fall
        if possible[level]:
            law[level] = ceiling = min(law[level], ceiling)
    return law


def _correction_by_changes(
    patterns: Distinct, matches: np.ndarray, match: np.ndarray
) -> np.ndarray:
    """The log ratio of the matches seen with 0, 1, ... unequal columns to those expected.

    Only the entry for one unequal column may be positive. To favour several errors at once would
    let relatives pass as matches.
    """
    seen = np.bincount(num_changes(patterns), matches, MOST_CHANGES + 1)
    used = np.flatnonzero(matches > np.finfo(np.float32).eps)
    expected = np.zeros((MOST_CHANGES + 1, used.size))
    expected[0] = matches[used]
    # Column by column, a match moves up one change with the chance that its cells are unequal.
    for present, equal in zip(patterns.present[:, used], match[:, EQUAL], strict=True):
        changed = expected[:-1] * present * (1 - equal)
        expected[:-1] -= changed
        expected[1:] += changed
    ratio = (seen + _PRIOR_CHANGES) / (expected.sum(axis=1) + _PRIOR_CHANGES)
    is_single = np.arange(MOST_CHANGES + 1) == 1
    return np.log(np.where(is_single, ratio, np.minimum(ratio, 1)))
