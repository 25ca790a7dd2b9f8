"""Fitting the laws to the candidates, before any partition is drawn."""

import numpy as np

from numpyro_partitions._src.linkage.comparing.candidates import Candidates, Compared
from numpyro_partitions._src.linkage.comparing.census import Census
from numpyro_partitions._src.linkage.comparing.columns import naming_columns
from numpyro_partitions._src.linkage.comparing.pair_space import NO_PAIRS, as_keys, find
from numpyro_partitions._src.linkage.data.conflicts import KNOWN_PAIRS
from numpyro_partitions._src.linkage.learning.listing import strong_links
from numpyro_partitions._src.linkage.learning.rounds import Answers, Learner
from numpyro_partitions._src.linkage.learning.weights import Weigher

#: The pairs that are no candidates are represented by this many random ones, or by one for every
#: `_RECORDS_PER_RANDOM_PAIR` records if that is more.
_RANDOM_PAIRS = 100_000
_RECORDS_PER_RANDOM_PAIR = 4
#: Steps of expectation-maximisation: while the candidates still grow, and once they are complete.
_STEPS_TO_GROW, _STEPS = 12, 60
NO_CONTEXT = np.zeros(0)


class Teacher:
    def __init__(self, candidates: Candidates) -> None:
        self._candidates = candidates
        space, columns = candidates.space, candidates.columns
        count = max(_RANDOM_PAIRS, space.num_records // _RECORDS_PER_RANDOM_PAIR)
        sample, self._num_allowed = space.random(np.random.default_rng(0), count)
        self._sample = candidates.compare(np.sort(as_keys(sample)))
        self._for_sources = np.log(max(space.num_pairs, 1) / max(self._num_allowed, 1))
        positions = np.arange(len(candidates.comparer.names))
        self._naming = np.isin(positions, naming_columns(columns))
        categories = [i for i, column in enumerate(columns) if column.kind == "category"]
        self.is_category = np.isin(positions, categories)

    def answered(self, compared: Compared) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the known pairs among the candidates, and which are matches."""
        matches, non_matches = (self._candidates.rules.get(x, NO_PAIRS) for x in KNOWN_PAIRS)
        positions = find(as_keys(np.concatenate([matches, non_matches])), compared.keys)
        is_match = np.arange(positions.size) < len(matches)
        is_open = positions >= 0  # the others are settled by a source or a blocking column
        return positions[is_open], is_match[is_open]

    def strong_links(self, compared: Compared) -> np.ndarray:
        """The set of likely matches, by a quick fit."""
        learner = self.learner(compared, NO_CONTEXT, _STEPS_TO_GROW)
        return strong_links(compared, self.weigher(learner))

    def learner(
        self, compared: Compared, context: np.ndarray | None, num_steps: int = _STEPS
    ) -> Learner:
        """A fitted learner. `context` is that of `Answers`, or None to ignore the known pairs."""
        positions, is_match = self.answered(compared)
        if context is None:
            positions, is_match, context = positions[:0], is_match[:0], NO_CONTEXT
        patterns = compared.patterns
        others = self._sample.patterns.of(find(self._sample.keys, compared.keys) < 0)
        census = Census.of(patterns, others, self._num_allowed, positions)
        answered = census.positions(patterns.levels[:, patterns.of_pair[positions]])
        answers = Answers(answered, is_match, context)
        num_records = self._candidates.space.num_records
        learner = Learner(census, num_records, self._naming, self.is_category, answers)
        learner.learn_from_pairs(num_steps)
        return learner

    def weigher(self, learner: Learner) -> Weigher:
        num_records = self._candidates.space.num_records
        return Weigher(learner.laws, learner.lesson, self._for_sources, num_records)
