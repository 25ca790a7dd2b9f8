"""The rows of a site that read two labels, as a short list of entries against a *background*.

Rows with the same data are of one *kind*, and have the same log probability in the same slots. In a
network most rows are of one kind, "no tie". That is the background, whose total follows from the
clusters' sizes. Only the other rows are listed, so a move costs an item's ties, and not all pairs.

A list may hold any pairs, so the background is a way to count and assumes nothing: a pair that has
no row of that kind gets an entry of weight -1, which takes the background away again.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

from jax import Array
import numpy as np

from numpyro_partitions._src.analysis.rows import RowFunction
from numpyro_partitions._src.base.ties import Ties, padded, padded_length
from numpyro_partitions._src.compiling.reusable import run_now


class Loops(NamedTuple):
    """The rows that read one item's label twice, padded with rows of weight zero."""

    items: Array
    kinds: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class PairTerm:
    """One site's rows, in the form that the moves use."""

    function: RowFunction
    examples: np.ndarray  # a row of each kind, and then padding
    ties: Ties
    loops: Loops
    #: The background's kind and its weight, 1 or 0. The first entry of each is for the pairs whose
    #: source is the lower item, and the second for the others.
    background_kinds: np.ndarray
    background_weights: np.ndarray

    @classmethod
    def of(cls, function: RowFunction, num_items: int) -> Self | None:
        """It is None if JAX is tracing the data."""
        found = run_now(lambda: (function.items_of_rows({}), function.data_of_rows()))
        if found is None:
            return None
        items, data = found
        pairs = np.column_stack(items).astype(np.int64)
        examples, kinds = _kinds([np.asarray(x) for x in data], function.num_rows)

        sources, targets = pairs.T
        sides = [
            _against_background(pairs[is_on_side], kinds[is_on_side], num_items, is_upper)
            for is_upper, is_on_side in [(True, sources < targets), (False, sources > targets)]
        ]
        listed_pairs = np.concatenate([side.pairs for side in sides])
        listed_kinds = np.concatenate([side.kinds for side in sides])
        weights = np.concatenate([side.weights for side in sides])
        is_loop = sources == targets
        loops = sources[is_loop].astype("i4"), kinds[is_loop].astype("i4"), np.ones(is_loop.sum())
        return cls(
            function=function,
            examples=padded(examples, padded_length(len(examples))).astype(np.int32),
            ties=Ties.of(listed_pairs, listed_kinds, weights, num_items),
            loops=Loops._make(padded(x, padded_length(len(x))) for x in loops),
            background_kinds=np.array([side.background_kind for side in sides], np.int32),
            background_weights=np.array([side.background_weight for side in sides], float),
        )


def _kinds(data: list[np.ndarray], num_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and the kind of each row."""
    first_rows, kinds = np.zeros(1, np.int64), np.zeros(num_rows, np.int64)
    for array in data:
        for column in array.reshape(num_rows, -1).T:
            _, codes = np.unique(column, return_inverse=True)
            combined = kinds * (codes.max() + 1) + codes
            _, first_rows, kinds = np.unique(combined, return_index=True, return_inverse=True)
    return first_rows, kinds


class _Side(NamedTuple):
    """The rows on one side of the diagonal."""

    background_kind: int
    background_weight: float
    pairs: np.ndarray  # of the entries
    kinds: np.ndarray
    weights: np.ndarray


def _against_background(pairs: np.ndarray, kinds: np.ndarray, n: int, is_upper: bool) -> _Side:
    counts = np.bincount(kinds, minlength=1)
    commonest = int(counts.argmax())
    num_pairs = n * (n - 1) // 2
    if 2 * counts[commonest] <= num_pairs:  # a background would lengthen the list
        return _Side(0, 0.0, pairs, kinds, np.ones(len(kinds)))

    is_common = kinds == commonest
    sources, targets = pairs[is_common].T
    num_common = np.bincount(sources * n + targets, minlength=n * n).reshape(n, n)
    is_on_side = ~np.tri(n, dtype=bool) if is_upper else np.tri(n, k=-1, dtype=bool)
    is_odd = is_on_side & (num_common != 1)
    return _Side(
        background_kind=commonest,
        background_weight=1.0,
        pairs=np.concatenate([pairs[~is_common], np.argwhere(is_odd)]),
        kinds=np.concatenate([kinds[~is_common], np.full(is_odd.sum(), commonest)]),
        weights=np.concatenate([np.ones((~is_common).sum()), num_common[is_odd] - 1.0]),
    )
