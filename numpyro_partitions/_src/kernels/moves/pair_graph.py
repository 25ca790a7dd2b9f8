"""The likelihoods as one graph of candidate pairs, for the moves that follow them.

The likelihood gives each pair of items a *term* (see `PairScores`). It *lists* the candidate pairs,
and all other pairs share one term. An *entry* is a position in the arrays of listed pairs. Two
items are *linked* when they share a cluster.

A listed pair is *strong* unless the likelihood would much rather have its two items alone than
together. The moves propose along strong pairs, and reach all other pairs through a uniformly random
item. That costs little mixing: where clusters are small, the prior odds of a link are about 1 / n,
so a weak pair is linked less often than a given item is drawn at random.

In most data sets, most items have no likely link. Each item has an *attention*, a probability that
follows the rough odds of its best link, and the moves spend time on the item in proportion.
"""

from collections.abc import Sequence
import math
from typing import NamedTuple, Self

from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.likelihood import ClusterLikelihood
from numpyro_partitions._src.base.loops import fused, put, take
from numpyro_partitions._src.base.pairwise import PairRules, PairScores

#: A pair is strong if its log likelihood together, less that of both items alone, is above this.
_LEAST_GAIN = -3.0
#: An item's attention is the odds of its best link over `_NOTABLE_ODDS`, clipped to the range from
#: `_LEAST_ATTENTION` to 1.
_NOTABLE_ODDS = 1 / 16
_LEAST_ATTENTION = 1 / 16


class PairGraph(NamedTuple):
    scores: PairScores  # with each item's strong pairs first
    strong_stops: Array  # where each item's strong pairs end
    attention: Array
    rules: tuple[PairRules, ...]
    bound: Array | None  # whether a rule binds each item to another; None if no rule can
    #: If given, no cluster may hold items of two components. No listed pair may join two.
    components: Array | None = None

    @classmethod
    def of(cls, likelihoods: Sequence[tuple[ClusterLikelihood, Array]]) -> Self:
        """From likelihoods with their data. Exactly one must have scores, and all others rules."""
        offered_scores = [likelihood.pair_scores(data) for likelihood, data in likelihoods]
        offered_rules = [likelihood.pair_rules(data) for likelihood, data in likelihoods]
        (scores,) = (x for x in offered_scores if x is not None)
        rules = tuple(x for x in offered_rules if x is not None)
        scores, strong_stops, best_terms = _strong_first(scores)
        attention = _attention(scores, best_terms)
        groupings = [rule.groups for rule in rules if rule.groups is not None]
        if not groupings:
            return cls(scores, strong_stops, attention, rules, None)
        has_partner = [tally(groups, groups.size)[groups] > 1 for groups in groupings]
        bound = jnp.stack(has_partner).any(axis=0)
        return cls(scores, strong_stops, jnp.where(bound, 1.0, attention), rules, bound)

    @property
    def num_items(self) -> int:
        return self.strong_stops.size

    @property
    def keeps_apart(self) -> bool:
        return any(rule.apart is not None for rule in self.rules)

    def entries(self, item: Array) -> tuple[Array, Array]:
        """Where an item's pairs start and stop."""
        return take(self.scores.starts, item), take(self.scores.starts, item + 1)

    def strong_entries(self, item: Array) -> tuple[Array, Array]:
        return take(self.scores.starts, item), take(self.strong_stops, item)

    def apart(self, item: Array, other: Array) -> Array:
        """Whether a rule keeps two items apart."""
        verdicts = (rule.apart(item, other) for rule in self.rules if rule.apart is not None)
        return sum(verdicts, jnp.array(False))

    def can_meet(self, item: Array, other: Array) -> Array:
        """Whether two items are in one component."""
        if self.components is None:
            return jnp.array(True)
        return take(self.components, item) == take(self.components, other)

    def together(self, item: Array, other: Array) -> Array:
        """Whether a rule keeps two items together."""
        groupings = (rule.groups for rule in self.rules if rule.groups is not None)
        verdicts = (take(groups, item) == take(groups, other) for groups in groupings)
        return sum(verdicts, jnp.array(False))

    def with_unlisted(self, listed: Array, num_unlisted: Array) -> Array:
        """`listed`, plus `num_unlisted` times the term of an unlisted pair, which may be -inf."""
        return listed + jnp.where(num_unlisted > 0, num_unlisted * self.scores.other, 0.0)

    def link(self, labels: Array, item: Array, slot: Array, size: Array) -> Array:
        """The sum of the terms between an item and the `size` other items with label `slot`."""

        def add(entry: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            listed, num_unlisted = found
            inside = take(labels, take(self.scores.neighbours, entry)) == slot
            term = jnp.where(inside, take(self.scores.terms, entry), 0.0)
            return listed + term, num_unlisted - inside

        start, stop = self.entries(item)
        stop = jnp.where(size > 0, stop, start)
        return self.with_unlisted(*lax.fori_loop(start, stop, add, (jnp.zeros(()), size)))

    def log_gain(self, size: Array, total: Array, link: Array) -> Array:
        """The change in log likelihood as an item joins a cluster of `size` others.

        `total` sums the terms among those others, and `link` their terms with the item.
        """
        scale, offset = self.scores.scale, self.scores.offset
        grown = take(scale, size + 1)
        rescaled = (grown - take(scale, size)) * total
        return grown * link + rescaled + (take(offset, size + 1) - take(offset, size))


def _pair_gain(scores: PairScores, terms: Array) -> Array:
    """The log likelihood of two items together, less that of both alone."""
    pair = min(2, scores.scale.size - 1)
    return scores.scale[pair] * terms + scores.offset[pair] - 2 * scores.offset[1]


def _attention(scores: PairScores, best_terms: Array) -> Array:
    """Each item's attention, from the highest of three rough odds of a link.

    They are the odds of joining its best neighbour in a large cluster, of joining that neighbour
    alone at prior odds of 1 / n, and of joining any one of n unlisted items.
    """
    log_n = math.log(best_terms.size)
    listed = jnp.maximum(best_terms, _pair_gain(scores, best_terms) - log_n)
    log_odds = jnp.maximum(listed, _pair_gain(scores, scores.other))  # of n unlisted pairs
    return jnp.clip(jnp.exp(log_odds) / _NOTABLE_ODDS, _LEAST_ATTENTION, 1.0)


def _strong_first(scores: PairScores) -> tuple[PairScores, Array, Array]:
    """The scores with each item's strong pairs first, where those end, and each item's top term."""
    n = scores.starts.size - 1
    # A spare entry lets a move read before it knows whether an item has any pair.
    neighbours = jnp.pad(scores.neighbours.astype(jnp.int32), (0, 1))
    terms = jnp.pad(scores.terms.astype(float), (0, 1))
    starts = scores.starts.astype(jnp.int32)
    is_strong = _pair_gain(scores, terms) > _LEAST_GAIN

    def place(entry: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Strong pairs fill the item's row from the front, and the others from the back."""
        order, front, back, best = state
        strong = take(is_strong, entry)
        order = put(order, jnp.where(strong, front, back), entry)
        return order, front + strong, back - ~strong, jnp.maximum(best, take(terms, entry))

    def sort_row(item: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        order, stops, bests = state
        start, stop = take(starts, item), take(starts, item + 1)
        unsorted = order, start, stop - 1, jnp.full((), -jnp.inf, float)
        order, front, _, best = lax.fori_loop(start, stop, place, unsorted)
        return order, put(stops, item, front), put(bests, item, best)

    empty = jnp.zeros_like(neighbours), jnp.zeros(n, jnp.int32), jnp.zeros(n)
    order, strong_stops, best_terms = fused(lambda: lax.fori_loop(0, n, sort_row, empty))
    ordered = scores._replace(starts=starts, neighbours=neighbours[order], terms=terms[order])
    return ordered, strong_stops, best_terms
