"""Matching pandas input by its labels, since two Series on the same items may differ in order."""

from collections.abc import Sequence
from typing import TypeVar
import warnings

import numpy as np
import pandas as pd

T = TypeVar("T")


def labels_of(values: object) -> pd.Index | None:
    """The index of a Series or a frame, and None for any other input."""
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def order_by_labels(
    given: pd.Index | None, wanted: pd.Index | None, what: str
) -> np.ndarray | None:
    """Where each `wanted` label is among those `given`, or None to match by position.

    Positions decide if a side has no labels or repeats one. They also decide if the labels differ
    and the lengths agree, with a warning unless one side is only numbered from 0.

    :param what: the input that has the `given` labels, for messages.
    """
    if given is None or wanted is None or given.equals(wanted):
        return None
    if not (given.is_unique and wanted.is_unique):
        return None
    positions = given.get_indexer(wanted)
    if (positions < 0).all():  # a file's names are text, where a frame's may be numbers
        positions = _as_text(given).get_indexer(_as_text(wanted))
    either_is_numbered = is_numbered(given) or is_numbered(wanted)
    is_same_length = len(given) == len(wanted)
    if (positions >= 0).all() and (is_same_length or not is_numbered(wanted)):
        return positions
    if either_is_numbered:
        return None
    absent = wanted[positions < 0].tolist()[0]
    if not is_same_length:
        raise ValueError(f"{what} has no entry with the label {absent!r}. Add one.")
    warnings.warn(
        f"{what} has no entry with the label {absent!r}, so it is matched by position. Give it "
        "the same labels, or pass `.to_numpy()` if its order is right.",
        stacklevel=3,
    )
    return None


def by_name(values: T, names: Sequence[str], what: str) -> T | np.ndarray:
    """A Series in the order of `names`, and any other input as it is."""
    if not isinstance(values, pd.Series):
        return values
    order = order_by_labels(values.index, pd.Index(names), what)
    return values.to_numpy() if order is None else values.to_numpy()[order]


def _as_text(labels: pd.Index) -> pd.Index:
    texts = pd.Index(list(map(str, labels)), dtype=object)
    return texts if texts.is_unique else labels


def is_numbered(labels: pd.Index) -> bool:
    """Whether they are only the positions 0, 1, 2 and so on."""
    return labels.equals(pd.RangeIndex(len(labels)))
