"""The pairs of records whose answers would help most, for a person to review.

A pair's *doubt* runs from 0, if its link is certain either way, to 1 for even odds. Its *pattern*
is how closely its records agree in each column. An answer teaches the model about all pairs of that
pattern, and may join two whole entities. So a pair's *worth* is its squared doubt, times the log of
the number of pairs that its answer bears on. This is a rule of thumb, and affects no probability.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

from numpyro_partitions._src.linkage.comparing.pair_space import find
from numpyro_partitions._src.linkage.learning.weights import Listing, Weigher

#: The learned weights (log likelihood ratios) may be wrong, so a pair is in some doubt if its
#: weight is within about this distance of the threshold for a link.
_DOUBT_IN_THE_WEIGHTS = 2.0
#: A question's worth is multiplied by these once a pair is chosen that has the same pattern of
#: agreement, or shares an entity with it.
_SAME_PATTERN = 0.7
_SAME_ENTITY = 0.3
#: A pair in less doubt is never asked about.
_LEAST_DOUBT = 0.01
#: Only this many of the worthiest pairs compete, which keeps the choice quick.
_CONSIDERED = 20_000


def choose_questions(
    listing: Listing,
    weigher: Weigher,
    links: sparse.csr_array,
    settled: np.ndarray,
    count: int,
    has_lists: bool,
) -> np.ndarray:
    """Doubtful pairs that stand for many others, and that are unlike one another.

    :param links: `[records, records]`, the probability that two records are one entity.
    :param settled: the set of pairs that the user has already answered.
    :param has_lists: whether the records come from a few lists without duplicates.
    """
    pairs = listing.pairs
    if not len(pairs):
        return pairs
    first, second = pairs.T
    _, entity = connected_components(links > 1 / 2, directed=False)
    size = np.bincount(entity)[entity]
    doubt = _doubt(links[first, second])
    # If a record can match only one from each source, its rivals matter more than its own weight.
    if not has_lists:
        by_weight = expit((weigher.weights(listing) - weigher.threshold) / _DOUBT_IN_THE_WEIGHTS)
        doubt = np.maximum(doubt, _doubt(by_weight))
    is_answered = find(listing.keys, settled) >= 0
    doubt[is_answered] = 0

    pattern = listing.of_pair
    num_alike = listing.patterns.counts()[pattern]
    links_at_stake = np.where(entity[first] == entity[second], 1, size[first] * size[second])
    worth = np.where(doubt >= _LEAST_DOUBT, doubt**2 * np.log1p(num_alike + links_at_stake), 0)

    # Equal worth is common, and is settled at random lest the first rows get all the questions.
    order = np.random.default_rng(0).permutation(len(pairs))
    best = order[np.argsort(-worth[order], kind="stable")[:_CONSIDERED]]
    chosen = _pick_varied(worth[best], pattern[best], entity[pairs[best]], count)
    return pairs[best[chosen]]


def _pick_varied(
    worth: np.ndarray, pattern: np.ndarray, entities: np.ndarray, count: int
) -> list[int]:
    """Take the worthiest pair again and again, each time discounting the pairs that are like it."""
    worth = worth.copy()
    chosen: list[int] = []
    while len(chosen) < count and worth.max() > 0:
        pick = int(worth.argmax())
        chosen.append(pick)
        shared_ends = np.isin(entities, entities[pick])
        worth[pattern == pattern[pick]] *= _SAME_PATTERN
        worth[shared_ends.any(axis=1)] *= _SAME_ENTITY
        worth[shared_ends.all(axis=1)] *= _SAME_ENTITY
        worth[pick] = 0
    return chosen


def _doubt(probability: np.ndarray) -> np.ndarray:
    return 4 * probability * (1 - probability)
