"""Checking draws of a partition from any sampler, and the counts that summaries are made of.

The counting functions use labels as array indices. They expect draws from `as_draws`, whose labels
lie from 0 to the number of items n, and single partitions from `as_partition`.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.checks import check_level
from numpyro_partitions._src.base.types import ArrayInput

#: Draws are visited in chunks of about this many labels, which keeps temporaries in the cache.
CHUNK = 2**16
#: `own_sizes` counts in an array with a cell for every integer up to the largest value. If that
#: value exceeds this many times the number of entries, it renumbers the values first.
_MAX_SPREAD = 8


def is_arviz(value: object) -> bool:
    """Whether the value is ArviZ data or one group of it, under ArviZ 0.23 or ArviZ 1."""
    return type(value).__name__ in ("InferenceData", "DataTree", "Dataset")


def tails(level: float) -> list[float]:
    """The quantiles at the ends of a central interval of this probability."""
    check_level(level)
    return [(1 - level) / 2, (1 + level) / 2]


def as_integers(draws: ArrayInput, name: str = "draws") -> np.ndarray:
    """Labels as an integer array [items], [draws, items] or [chains, draws, items]."""
    if isinstance(draws, dict) or hasattr(draws, "get_samples"):
        raise ValueError(f'`{name}` must be an array of labels, such as `run.get_samples()["z"]`.')
    if is_arviz(draws):
        raise ValueError(
            f'`{name}` must be an array of labels, not ArviZ data. Pass `idata.partitions["z"]`.'
        )
    try:
        array = np.asarray(draws)
        if array.dtype == object:
            array = np.array(array.tolist())
    except ValueError:
        raise ValueError(f"`{name}` is ragged: every draw must label the same items.") from None
    if array.size == 0:
        raise ValueError(f"`{name}` is empty: its shape is {array.shape}.")
    if not 1 <= array.ndim <= 3:
        raise ValueError(
            f"`{name}` must have the shape [items], [draws, items] or [chains, draws, items], "
            f"not {array.shape}."
        )
    if array.dtype.kind == "f":
        fits_int64 = np.abs(array) < 2.0**63  # NaN does not
        wrong = ~fits_int64 | (array != np.round(array))
        if wrong.any():
            raise ValueError(
                f"`{name}` must hold whole numbers, but it holds the fractional or missing label "
                f"{array[wrong][0]}. Pass draws of the labels, not their mean."
            )
    elif array.dtype.kind not in "iub":
        raise ValueError(
            f"`{name}` must hold integers, not {array.dtype}; `pandas.factorize` recodes labels."
        )
    return array if array.dtype.kind == "i" else array.astype(np.int64)


def as_draws(draws: ArrayInput, name: str = "draws") -> np.ndarray:
    """The draws in their own shape, with every label from 0 to the number of items n, inclusive.

    Labels in that range are kept, so draws numbered from 1 need no copy. If any label is outside
    it, every draw is renumbered by first appearance.
    """
    array = as_integers(draws, name)
    if array.min() >= 0 and array.max() <= array.shape[-1]:
        return array
    return np.stack([canonical(row) for row in flat(array)]).reshape(array.shape)


def as_partition(
    labels: ArrayInput, num_items: int | None = None, name: str = "estimate"
) -> np.ndarray:
    """One partition, given by numbers or names, as labels 0, 1, ... by first appearance."""
    array = np.asarray(labels)
    if array.ndim != 1 or num_items not in (None, array.size):
        raise ValueError(
            f"`{name}` must have one label for each of the {num_items or 'given'} items, but its "
            f"shape is {array.shape}."
        )
    are_names = array.dtype.kind in "OUS"
    # In a list of names, NumPy would turn a NaN into the name "nan".
    is_missing = pd.isna(np.asarray(labels, object) if are_names else array)
    if is_missing.any():
        raise ValueError(f"`{name}` has no label for item {is_missing.argmax()}.")
    return canonical(array if are_names else as_integers(array, name))


def canonical(labels: np.ndarray) -> np.ndarray:
    """One partition, numbered by first appearance."""
    codes, _ = pd.factorize(labels)
    return codes.astype(np.int32)


def flat(draws: np.ndarray) -> np.ndarray:
    """The draws as [draws, items]."""
    return draws.reshape(-1, draws.shape[-1])


def cluster_ids(draws: np.ndarray) -> Iterator[np.ndarray]:
    """Chunks of the draws as [rows, items], in which each cluster of each draw has its own id.

    Each row is a draw whose labels are shifted past those of the rows above it, so one `bincount`
    gives the cluster sizes of a whole chunk. Ids may have gaps, and start afresh in each chunk.
    The labels must not be negative.
    """
    rows = flat(draws)
    step = max(1, CHUNK // rows.shape[1])
    for start in range(0, len(rows), step):
        ids = rows[start : start + step].astype(np.intp)
        labels_per_row = ids.max() + 1
        ids += labels_per_row * np.arange(len(ids))[:, None]
        yield ids


def own_sizes(ids: np.ndarray) -> np.ndarray:
    """For each entry of non-negative `ids`, how many entries have its value, itself included."""
    if ids.max() > _MAX_SPREAD * ids.size:
        ids = canonical(ids.ravel()).reshape(ids.shape)
    return np.bincount(ids.ravel())[ids]


def overlaps(draws: np.ndarray, labels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each chunk of draws, two arrays [rows, items] that compare the draws with `labels`.

    The first holds the size of the item's cluster in the draw. The second holds the number of
    items, itself included, that share the item's cluster both in the draw and in `labels`.
    `labels` is one partition, numbered from 0.
    """
    num_clusters = int(labels.max()) + 1
    for ids in cluster_ids(draws):
        joint_ids = ids * num_clusters + labels  # one id for each pair of clusters
        yield own_sizes(ids), own_sizes(joint_ids)
