"""The table as components, and those packed into parts.

A *component* is a set of records that listed pairs or known matches connect. In the model, an
entity lies within one component. So given the weights of the cluster sizes, the components are
independent, and how they are packed into *parts* has no effect on the target.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from numpyro_partitions._src.linkage.comparing.pair_space import as_keys, as_pairs
from numpyro_partitions._src.linkage.data.graphs import components_of

#: Components of up to so many records are summed exactly. Larger ones are *chained*.
MOST_EXACT = 5
#: The model lists no pair that would connect more records than this.
MOST_CONNECTED = 250_000
#: The quantiles of the weights at which their bands end, judged on every so many pairs.
_BANDS, _SAMPLE_STRIDE = (0.5, 0.25, 0.15, 0.1, 0.06, 0.03, 0.01), 100
#: A part holds about this many records and listed pairs.
_WORK_PER_PART = 500_000


def bounded_components(pairs: np.ndarray, weights: np.ndarray, num_records: int) -> np.ndarray:
    """Each record's component, once the weakest pairs that make one too large are left out.

    :param weights: infinite for a pair that must stay.
    """
    component = components_of(pairs, num_records)
    if np.bincount(component).max() <= MOST_CONNECTED:
        return component
    # Pairs are taken in from the strongest down, a band at a time. A band that would make a
    # component too large is taken in there one pair at a time.
    is_fixed = np.isinf(weights)
    piece = components_of(pairs[is_fixed], num_records)
    pairs, weights = pairs[~is_fixed], weights[~is_fixed]
    for least in np.quantile(weights[::_SAMPLE_STRIDE], _BANDS) if weights.size else ():
        in_band = weights >= least
        piece = _with_band(piece, piece[pairs[in_band]], weights[in_band])
        is_left = ~in_band & (piece[pairs[:, 0]] != piece[pairs[:, 1]])
        pairs, weights = pairs[is_left], weights[is_left]
    return _with_band(piece, piece[pairs], weights)


def _with_band(piece: np.ndarray, bridges: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each record's piece, after these pairs of pieces are joined wherever there is room."""
    sizes = np.bincount(piece)
    merged = components_of(bridges, sizes.size)
    is_oversized = (np.bincount(merged, sizes) > MOST_CONNECTED)[merged]
    contested = np.flatnonzero(is_oversized[bridges[:, 0]] & (bridges[:, 0] != bridges[:, 1]))
    root = _roots(sizes, bridges[contested], weights[contested])
    return pd.factorize(np.where(is_oversized, sizes.size + root, merged))[0].astype(np.int32)[
        piece
    ]


def _roots(piece_sizes: np.ndarray, bridges: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each piece, one that stands for all that it is joined to, strongest pairs first."""
    keys = as_keys(bridges)[np.argsort(-weights, kind="stable")]
    _, first_places = np.unique(keys, return_index=True)
    bridges = as_pairs(keys[np.sort(first_places)])
    sizes = piece_sizes.tolist()
    joined = DisjointSet(np.unique(bridges).tolist())
    for one, other in bridges.tolist():
        one, other = joined[one], joined[other]
        total = sizes[one] + sizes[other]
        if total <= MOST_CONNECTED and joined.merge(one, other):
            sizes[joined[one]] = total
    root = np.arange(len(sizes))
    root[list(joined)] = [joined[x] for x in joined]
    return root


class Shape(NamedTuple):
    """The size to which a part's chained components are padded."""

    num_records: int
    num_pairs: int


class Packing(NamedTuple):
    #: Each record's part, or -1 for a record that is alone in its component.
    part: np.ndarray
    #: Parts of one shape share their compiled code.
    shapes: list[Shape]
    #: The number of records and pairs in each part.
    work: np.ndarray
    #: The number of chained records and pairs in all the parts.
    chained_work: int


def pack(component: np.ndarray, pairs: np.ndarray) -> Packing:
    """Parts of nearly equal work. A component that exceeds a part's share gets one of its own."""
    sizes = np.bincount(component)
    num_pairs = np.bincount(component[pairs[:, 0]], minlength=sizes.size)
    work = sizes + num_pairs
    largest_first = np.argsort(-work, kind="stable")
    largest_first = largest_first[sizes[largest_first] > 1]
    large, ordinary = np.split(largest_first, [int(np.sum(work > _WORK_PER_PART))])

    num_ordinary = int(np.ceil(work[ordinary].sum() / _WORK_PER_PART))
    part = np.full(sizes.size, -1)
    part[large] = np.arange(large.size)
    if ordinary.size:
        # Dealing back and forth evens out the parts better than dealing in a circle.
        lap, place = np.divmod(np.arange(ordinary.size), num_ordinary)
        part[ordinary] = large.size + np.where(lap % 2, num_ordinary - 1 - place, place)

    is_chained = sizes > MOST_EXACT
    totals = [
        np.bincount(part[is_chained], amounts[is_chained], large.size + num_ordinary)
        for amounts in (sizes, num_pairs)
    ]
    shapes = []
    for alike in np.split(np.array(totals, int), [large.size], axis=1):
        shapes += [Shape(*map(_rounded_up, alike.max(axis=1, initial=0)))] * alike.shape[1]
    of_parts = np.bincount(part[largest_first], work[largest_first], len(shapes))
    return Packing(part[component], shapes, of_parts, int(work[is_chained].sum()))


def _rounded_up(count: int) -> int:
    """Up by less than a quarter, to a round number, so that similar runs share compiled code."""
    unit = 1 << max(int(count).bit_length() - 3, 4)
    return (int(count) // unit + 1) * unit
