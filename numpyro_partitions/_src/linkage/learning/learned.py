"""From the records to the model that is sampled: its listed pairs, and the first laws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from numpyro_partitions._src.linkage.clock import Clock
from numpyro_partitions._src.linkage.comparing.candidates import Candidates, Compared, Searched
from numpyro_partitions._src.linkage.comparing.census import Census, Distinct
from numpyro_partitions._src.linkage.comparing.pair_space import (
    NO_KEYS,
    NO_PAIRS,
    as_pairs,
    find,
    union,
)
from numpyro_partitions._src.linkage.learning import lessons, listing
from numpyro_partitions._src.linkage.learning.rounds import Answers, Learner
from numpyro_partitions._src.linkage.learning.teacher import NO_CONTEXT, Teacher
from numpyro_partitions._src.linkage.learning.weights import Listing, Weigher
from numpyro_partitions._src.linkage.sampling.components import bounded_components
from numpyro_partitions._src.linkage.stages import Stages


class Audit(NamedTuple):
    """The pairs of a few random records, by a far wider search."""

    patterns: Distinct
    is_missed: np.ndarray  # whether the model does not list the pair

    @classmethod
    def of(
        cls, candidates: Candidates, searched: Searched, found: np.ndarray, listed: np.ndarray
    ) -> "Audit":
        """`found` is the set of candidates, and `listed` the set of those that are listed."""
        is_audited = np.zeros(candidates.space.num_records, bool)
        is_audited[searched.audited] = True
        own = found[is_audited[as_pairs(found)].any(axis=1)]
        wider = candidates.compare(union([own, searched.wider]))
        return cls(wider.patterns, find(wider.keys, listed) < 0)

    def missed_share(self, weigher: Weigher) -> float:
        """It trusts the laws, so it cannot count matches that look nothing alike."""
        chance = expit(weigher.log_odds(self.patterns.levels))[self.patterns.of_pair]
        return float(chance[self.is_missed].sum() / max(chance.sum(), 1))


class Cut(NamedTuple):
    """The plausible pairs that are left out, lest they connect too many records."""

    num_pairs: int
    #: How many of them are matches, if each is judged by its own weight.
    num_matches: float


class Learned(NamedTuple):
    listing: Listing
    weigher: Weigher
    #: What renewing the laws needs.
    census: Census
    answers: Answers
    is_category: np.ndarray
    #: The rough entities over which the rarity of values was counted.
    counted_labels: np.ndarray
    #: The set of pairs that each pair is compared with, if the table has rivals.
    rivals: np.ndarray
    audit: Audit
    reached_limit: bool
    cut: Cut

    def learner(self) -> Learner:
        laws, num_records = self.weigher.laws, self.weigher.num_records
        return Learner(self.census, num_records, laws.naming, self.is_category, self.answers, laws)


#: From a model that does not know the answers, and some pairs, their probabilities of a link.
Trial = Callable[[Learned, np.ndarray], np.ndarray]


def learn(
    candidates: Candidates, stages: Stages, clock: Clock, has_answers: bool, trial: Trial
) -> Learned:
    """Search, compare and learn. `has_answers` says whether known pairs come from a review."""
    everyone = np.arange(candidates.space.num_records)
    searched = stages.result("searched", Searched, lambda: candidates.search(everyone))
    candidates.meet_rivals(searched.keys)
    teacher = Teacher(candidates)

    def compare() -> Compared:
        return candidates.grow(candidates.compare(searched.keys), teacher.strong_links)

    with clock.timing("learning"):
        compared = stages.result("compared", Compared, compare)

        def with_context(context: np.ndarray | None) -> Learned:
            return _learned(candidates, teacher, searched, compared, context)

        # A list of matches alone was chosen for its answer, and would teach that all pairs match.
        answered, is_match = teacher.answered(compared)
        has_both_kinds = is_match.any() and not is_match.all()
        if not (answered.size and (has_answers or has_both_kinds)):
            return with_context(NO_CONTEXT)
        # A short run measures what each answered pair's odds owe to anything but its pattern.
        unaware = with_context(None)
        links = trial(unaware, as_pairs(compared.keys[answered]))
        patterns = compared.patterns.of(answered)
        log_odds = unaware.weigher.log_odds(patterns.levels)[patterns.of_pair]
        return with_context(lessons.context(links, log_odds))


def _learned(
    candidates: Candidates,
    teacher: Teacher,
    searched: Searched,
    compared: Compared,
    context: np.ndarray | None,
) -> Learned:
    learner = teacher.learner(compared, context)
    weigher = teacher.weigher(learner)
    strong = as_pairs(listing.strong_links(compared, weigher))
    labels = listing.rough_entities(strong, weigher.num_records)
    rarities = listing.Rarities(candidates.columns, labels)
    described = listing.describe(compared, rarities, candidates.with_common_partner(strong))
    del strong
    matches = candidates.rules.get("matches", NO_PAIRS)
    listed, cut = within_bounds(listing.plausible(described, weigher), weigher, matches)
    return Learned(
        listing=listed,
        weigher=weigher,
        census=learner.census,
        answers=learner.answers,
        is_category=teacher.is_category,
        counted_labels=labels,
        rivals=searched.keys if candidates.has_rivals else NO_KEYS,
        audit=Audit.of(candidates, searched, compared.keys, listed.keys),
        reached_limit=compared.keys.size >= candidates.limit,
        cut=cut,
    )


def within_bounds(listed: Listing, weigher: Weigher, matches: np.ndarray) -> tuple[Listing, Cut]:
    """Without the weakest pairs, where those would connect more records than a part can hold."""
    pairs, weights = listed.pairs, weigher.weights(listed)
    connecting = np.concatenate([pairs, matches.astype(np.int32)])
    strengths = np.append(weights, np.full(len(matches), np.inf, np.float32))
    component = bounded_components(connecting, strengths, weigher.num_records)
    is_cut = component[pairs[:, 0]] != component[pairs[:, 1]]
    cut = Cut(int(is_cut.sum()), float(expit(weights[is_cut] - weigher.threshold).sum()))
    return listed.of(~is_cut) if cut.num_pairs else listed, cut
