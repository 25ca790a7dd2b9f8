"""One part of the table with all its chains, as a worker holds it from round to round.

A *round* is a few draws under fixed parameters. The part is sent those, and replies with counts.
Its records are numbered from 0: first those of the chained components, then the small components
by size. In a draw, each record's label is the first record of its cluster.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from numpyro_partitions._src.base.pairwise import PairScores
from numpyro_partitions._src.linkage.learning.weights import DAMPING, OTHER, Listing, Weigher
from numpyro_partitions._src.linkage.sampling.bundles import UNVISITED, Bundles
from numpyro_partitions._src.linkage.sampling.components import MOST_EXACT, Shape
from numpyro_partitions._src.linkage.sampling.exact import SmallComponents
from numpyro_partitions._src.linkage.sampling.history import changes_between
from numpyro_partitions._src.linkage.sampling.local_rules import LocalRules
from numpyro_partitions._src.linkage.sampling.sweep import Chained, Sweep, float_type

#: Splits and merges are proposed along the pairs whose weight is at first within this distance of
#: the threshold.
_STRONG_WITHIN = 6.0
#: In a large table, they are tried at this share of the rate of the Gibbs updates.
_SPLIT_MERGE_SHARE = 1 / 4


class Progress(NamedTuple):
    """All that the rounds have changed in a part."""

    labels: np.ndarray  # [chains, records]
    bundles: Bundles | None  # None at the start, or if no component is chained
    changes: tuple[sparse.csr_array, ...]  # the rows of its `History`, in pieces


class Share(NamedTuple):
    """What a worker is given to make a part of."""

    number: int
    component: np.ndarray
    listing: Listing
    in_census: np.ndarray  # for each pattern of the listing, its place in the census, or -1
    rules: LocalRules
    shape: Shape
    least_rate: float  # of visits to a bundle
    first_weigher: Weigher
    progress: Progress


class Round(NamedTuple):
    seed: int
    step: int  # the number of draws before this round
    num_draws: int
    log_size_weights: np.ndarray  # [chains, sizes]
    weigher: Weigher | None  # None if it is unchanged
    num_kept: int | None  # the number of draws kept so far; None during warm-up
    learns_bundles: bool
    counts_links: bool
    num_threads: int


class Counts(NamedTuple):
    """What a part reports of its latest draws."""

    by_size: list[np.ndarray]  # for each chain, the number of clusters of each size from 0
    patterns: np.ndarray  # places in the census
    links: np.ndarray  # for each of those, the pairs that are linked, averaged over the chains


class Part(NamedTuple):
    share: Share
    pairs: np.ndarray
    num_chained: int
    chained: Chained
    small: list[SmallComponents]
    progress: Progress
    #: These follow from the latest weigher and bundles.
    scores: PairScores | None = None
    small_likelihoods: tuple[np.ndarray, ...] = ()


def begin(share: Share) -> Part:
    component, pairs, rules = share.component, share.listing.pairs, share.rules
    sizes = np.bincount(component)[component]
    num_chained = int(np.sum(sizes > MOST_EXACT))
    weigher = share.first_weigher
    is_strong = weigher.weights(share.listing) > weigher.threshold - _STRONG_WITHIN
    chained = Chained.of(component[:num_chained], pairs, is_strong, rules, share.shape)
    small = [
        SmallComponents.of(np.flatnonzero(sizes == size).reshape(-1, size), pairs, rules)
        for size in np.unique(sizes[num_chained:])
    ]
    progress = share.progress
    if progress.bundles is None and num_chained:
        known = rules.known[:num_chained, 0] if rules.known.size else np.arange(num_chained)
        progress = progress._replace(bundles=Bundles.first(known))
    return Part(share, pairs, num_chained, chained, small, progress)


def report(part: Part, _: None) -> tuple[Part, Progress]:
    return part, part.progress


def advance(part: Part, order: Round) -> tuple[Part, Counts]:
    if order.weigher is not None:
        part = _weighed(part, order.weigher)
    labels, bundles, changes = part.progress
    sweep = None if bundles is None else _sweep(part, bundles)

    def run(chain: int) -> tuple[np.ndarray, np.ndarray]:
        return _run_chain(part, sweep, order, chain)

    chains = range(len(labels))
    if order.num_threads > 1 and sweep is not None:
        with ThreadPoolExecutor(order.num_threads) as threads:
            results = list(threads.map(run, chains))
    else:
        results = list(map(run, chains))
    draws = np.stack([draws for draws, _ in results], axis=1)

    if order.num_kept is not None:
        changes += (changes_between(labels if order.num_kept else None, draws),)
    elif bundles is not None:
        bundles = bundles.with_doubts(np.max([doubts for _, doubts in results], axis=0))
        if order.learns_bundles:
            bundles = bundles.with_clusters_of(draws[-1, :, : part.num_chained])
    part = part._replace(progress=Progress(draws[-1].copy(), bundles, changes))
    return part, _counts(part, order.counts_links)


def size_counts(labels: np.ndarray) -> np.ndarray:
    """The number of clusters of each size from 0."""
    counts = np.bincount(np.bincount(labels), minlength=2)
    counts[0] = 0
    return counts


def _weighed(part: Part, weigher: Weigher) -> Part:
    """With the scores of `PairEvidence` under this weigher."""
    threshold, chained = weigher.threshold, part.chained
    terms = weigher.weights(part.share.listing) - np.float32(threshold)
    sizes = np.arange(chained.components.size + 1)
    tables = (
        np.append(terms, np.float32(0))[chained.pair_of_entry],
        OTHER - threshold,
        1 / (1 + DAMPING * np.maximum(sizes - 2, 0)),
        threshold * np.maximum(sizes - 1, 0),
    )
    floats = (np.asarray(table, float_type()) for table in tables)
    scores = PairScores(chained.starts, chained.neighbours, *floats)  # type: ignore[arg-type]
    likelihoods = tuple(small.log_likelihoods(terms, scores) for small in part.small)
    return part._replace(scores=scores, small_likelihoods=likelihoods)


def _sweep(part: Part, bundles: Bundles) -> Sweep:
    assert part.scores is not None
    chained, least_rate = part.chained, part.share.least_rate
    num_padded = chained.components.size
    attention = bundles.attention(least_rate, num_padded) * max(least_rate, _SPLIT_MERGE_SHARE)
    sweep = Sweep(
        part.scores,
        chained.strong_stops,
        chained.components,
        chained.rules,
        attention.astype(float_type()),
        bundles.schedule(least_rate, num_padded),
    )
    return jax.device_put(sweep)  # once for all the round's draws


def _run_chain(
    part: Part, sweep: Sweep | None, order: Round, chain: int
) -> tuple[np.ndarray, np.ndarray]:
    """One chain's draws `[draws, records]`, and the highest doubts that it found."""
    rng = np.random.default_rng([order.seed, order.step, chain, 1 + part.share.number])
    size_weights = order.log_size_weights[chain]
    labels = part.progress.labels[chain]
    draws = np.empty((order.num_draws, labels.size), np.int32)
    for small, likelihoods in zip(part.small, part.small_likelihoods, strict=True):
        records = slice(small.records[0, 0], small.records[-1, -1] + 1)
        draws[:, records] = small.draw(rng, likelihoods, size_weights, order.num_draws)
    doubts = np.array(UNVISITED)
    if sweep is not None:
        labels = labels[: part.num_chained]
        for draw in draws:
            labels, found = sweep.draw(rng, labels, size_weights)
            draw[: labels.size] = labels
            doubts = np.maximum(doubts, found)
    return draws, doubts


def _counts(part: Part, counts_links: bool) -> Counts:
    labels, share = part.progress.labels, part.share
    by_size = list(map(size_counts, labels))
    if not counts_links:
        return Counts(by_size, np.zeros(0, int), np.zeros(0))
    first, second = part.pairs.T
    links = np.zeros(share.in_census.size)
    for of_chain in labels:
        is_linked = of_chain.take(first) == of_chain.take(second)
        links += np.bincount(share.listing.of_pair[is_linked], minlength=links.size) / len(labels)
    reported = np.flatnonzero((share.in_census >= 0) & (links > 0))
    return Counts(by_size, share.in_census[reported], links[reported])
