"""One part of the table with all its chains, as a worker holds it from round to round.

A *round* is a few draws under fixed parameters. The part is sent those, and replies with counts.
Its records are numbered from 0: first those of the chained components, then the small components
by size. In a draw, each record's label is the first record of its cluster.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import sparse

from numpyro_partitions._src.base.pairwise import PairScores
from numpyro_partitions._src.linkage.learning.weights import DAMPING, OTHER, Listing, Weigher
from numpyro_partitions._src.linkage.sampling.bundles import Bundles
from numpyro_partitions._src.linkage.sampling.components import MOST_EXACT, Shape
from numpyro_partitions._src.linkage.sampling.exact import SmallComponents
from numpyro_partitions._src.linkage.sampling.history import changes_between
from numpyro_partitions._src.linkage.sampling.local_rules import LocalRules
from numpyro_partitions._src.linkage.sampling.regions import Regions, rescued
from numpyro_partitions._src.linkage.sampling.sweep import Chained, Sweep, float_type

#: Splits and merges are proposed along the pairs whose weight is at first within this distance of
#: the threshold.
_STRONG_WITHIN = 6.0
#: In a large table, they are tried at this share of the rate of the Gibbs updates, once early
#: warm-up has explored.
_SPLIT_MERGE_SHARE = 1 / 4
#: The regions of so many lessons of warm-up are kept.
_LESSONS_KEPT = 5
#: With fewer chained records, the chains' threads would mostly wait for one another.
_FEWEST_FOR_THREADS = 1000


class Progress(NamedTuple):
    """All that the rounds have changed in a part."""

    labels: np.ndarray  # [chains, records]
    bundles: Bundles | None  # None at the start, or if no component is chained
    regions: tuple[Regions, ...]  # from the latest lessons of warm-up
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
    explores: bool  # whether to spend more on splits and merges
    learns_bundles: bool
    rescues: bool  # whether a chain that is far behind in a region may copy another
    counts_links: bool
    num_threads: int


class Counts(NamedTuple):
    """What a part reports of its latest draws."""

    by_size: list[np.ndarray]  # for each chain, the number of clusters of each size from 0
    patterns: np.ndarray  # places in the census
    links: np.ndarray  # for each of those, the pairs that are linked, averaged over the chains
    #: Over all chains, the records that follow another, and those that the last draw relabelled.
    num_linked: int
    num_changed: int


class Part(NamedTuple):
    share: Share
    ends: np.ndarray  # [2, pairs]
    num_chained: int
    chained: Chained
    small: list[SmallComponents]
    progress: Progress
    #: These follow from the latest weigher. A pair's gain is its weight less an unlisted pair's.
    gains: np.ndarray | None = None
    scores: PairScores | None = None
    small_likelihoods: tuple[np.ndarray, ...] = ()
    #: Once warm-up has ended, every round makes the same sweep.
    fixed_sweep: Sweep | None = None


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
    return Part(share, np.ascontiguousarray(pairs.T), num_chained, chained, small, progress)


def report(part: Part, _: None) -> tuple[Part, Progress]:
    return part, part.progress


def advance(part: Part, order: Round) -> tuple[Part, Counts]:
    if order.weigher is not None:
        part = _weighed(part, order.weigher)
    labels, bundles, regions, changes = part.progress
    sweep = part.fixed_sweep
    if sweep is None and bundles is not None:
        sweep = _sweep(part, bundles, order.explores)

    def run(chain: int) -> tuple[np.ndarray, np.ndarray]:
        return _run_chain(part, sweep, order, chain)

    chains = range(len(labels))
    if order.num_threads > 1 and part.num_chained >= _FEWEST_FOR_THREADS:
        with ThreadPoolExecutor(order.num_threads) as threads:
            results = list(threads.map(run, chains))
    else:
        results = list(map(run, chains))
    draws = np.stack([draws for draws, _ in results], axis=1)

    if order.num_kept is not None:
        changes += (changes_between(labels if order.num_kept else None, draws),)
        part = part._replace(fixed_sweep=sweep)
    elif bundles is not None:
        bundles = bundles.with_doubts(np.max([doubts for _, doubts in results], axis=0), len(draws))
        if order.learns_bundles:
            latest = draws[-1, :, : part.num_chained]
            bundles = bundles.with_clusters_of(latest)
            regions = (*regions, Regions.of(latest, part.ends, part.share.rules))[-_LESSONS_KEPT:]
        if order.rescues:
            size_weights = order.log_size_weights.max(axis=0)
            log_weights = [_log_weights(part, own, size_weights) for own in draws[-1]]
            chained = np.s_[:, : part.num_chained]
            draws[-1][chained] = rescued(draws[-1][chained], np.stack(log_weights)[chained])
    part = part._replace(progress=Progress(draws[-1].copy(), bundles, regions, changes))
    before_last = draws[-2] if len(draws) > 1 else labels
    return part, _counts(part, before_last, order.counts_links)


def size_counts(labels: np.ndarray) -> np.ndarray:
    """The number of clusters of each size from 0."""
    counts = np.bincount(np.bincount(labels), minlength=2)
    counts[0] = 0
    return counts


def _weighed(part: Part, weigher: Weigher) -> Part:
    """With the scores of `PairEvidence` under this weigher."""
    threshold, chained = weigher.threshold, part.chained
    weights = weigher.weights(part.share.listing)
    terms = weights - np.float32(threshold)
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
    return part._replace(
        gains=weights - np.float32(OTHER), scores=scores, small_likelihoods=likelihoods
    )


def _sweep(part: Part, bundles: Bundles, explores: bool = False) -> Sweep:
    assert part.scores is not None
    chained, least_rate = part.chained, part.share.least_rate
    num_padded = chained.components.size
    attention = bundles.attention(least_rate, num_padded)
    if not explores:
        attention *= max(least_rate, _SPLIT_MERGE_SHARE)
    return Sweep(
        part.scores,
        chained.strong_stops,
        chained.components,
        chained.rules,
        attention.astype(float_type()),
        bundles.schedule(least_rate, num_padded),
    )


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
    if sweep is None:
        return draws, np.zeros(0)
    assert part.scores is not None and part.gains is not None
    for regions in part.progress.regions:
        if regions.records.size:
            labels = regions.draw(rng, labels, part.gains, part.scores, size_weights)
    chained = slice(part.num_chained)
    totals = _totals(part, labels)[chained]
    draws[:, chained], doubts = sweep.draw(rng, labels[chained], totals, size_weights, len(draws))
    return draws, doubts


def _log_weights(part: Part, labels: np.ndarray, log_size_weights: np.ndarray) -> np.ndarray:
    """For each label, the log of its cluster's prior weight and likelihood."""
    assert part.scores is not None
    sizes = np.bincount(labels, minlength=labels.size)
    scale, offset = np.asarray(part.scores.scale), np.asarray(part.scores.offset)
    return scale[sizes] * _totals(part, labels) + offset[sizes] + log_size_weights[sizes]


def _totals(part: Part, labels: np.ndarray) -> np.ndarray:
    """For each label, the sum of the terms of its cluster's pairs."""
    assert part.scores is not None and part.gains is not None
    first, second = map(labels.take, part.ends)
    sizes = np.bincount(labels, minlength=labels.size)
    as_if_unlisted = sizes * (sizes - 1) / 2 * float(part.scores.other)
    return as_if_unlisted + np.bincount(first, part.gains * (first == second), labels.size)


def _counts(part: Part, before_last: np.ndarray, counts_links: bool) -> Counts:
    labels, share = part.progress.labels, part.share
    by_size = list(map(size_counts, labels))
    links = np.zeros(share.in_census.size)
    for of_chain in labels if counts_links else ():
        first, second = map(of_chain.take, part.ends)
        links += np.bincount(share.listing.of_pair, first == second, links.size) / len(labels)
    reported = np.flatnonzero((share.in_census >= 0) & (links > 0))
    return Counts(
        by_size,
        patterns=share.in_census[reported],
        links=links[reported],
        num_linked=labels.size - int(sum(map(np.sum, by_size))),
        num_changed=int(np.count_nonzero(labels != before_last)),
    )
