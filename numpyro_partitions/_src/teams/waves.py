"""The one or several partitions that a user gives, with the people who are present in each.

A *wave* is one of several occasions on which the same people formed groups.
"""

from collections.abc import Collection
import re
from typing import NamedTuple, cast
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.alignment import labels_of, order_by_labels
from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.tables.table import TableInput, as_frame
from numpyro_partitions._src.teams.term_builders import categories, shape_of, spelt_alike


class Wave(NamedTuple):
    groups: np.ndarray  # the names of the groups of those who are present
    is_present: np.ndarray  # for everyone
    people: pd.Index | None  # everyone's labels, if the partition had some


def read_waves(
    labels: ArrayInput, presence: ArrayInput | None, sizes: Collection[int]
) -> list[Wave]:
    """`sizes` are the numbers of people that the terms describe, if they describe any."""
    partitions = _partitions(labels, sizes)
    marks = [None] * len(partitions) if presence is None else _presence(presence, partitions)
    waves = []
    for number, (partition, marked) in enumerate(zip(partitions, marks, strict=True), 1):
        names = spelt_alike("labels", partition)
        may_be_absent = len(partitions) > 1 or marked is not None
        if may_be_absent and (is_na := names == "NA").any():
            warnings.warn("The label 'NA' is taken to mean that a person was absent.", stacklevel=4)
            names = names.copy()
            names[is_na] = None
        has_group = categories("labels", names, allow_missing=may_be_absent) >= 0
        is_present = has_group if marked is None else marked
        if len(faults := np.flatnonzero(is_present & ~has_group)):
            row = faults[0]
            raise ValueError(
                f"Person {row + 1} is marked as present in wave {number}, but has no group. Give "
                "them one, or mark them as absent."
            )
        if not is_present.any():
            raise ValueError(f"Nobody is present in wave {number}. Leave it out.")
        waves.append(Wave(names[is_present], is_present, labels_of(partition)))
    return waves


def _partitions(labels: ArrayInput, sizes: Collection[int]) -> list[ArrayInput]:
    if isinstance(labels, list | tuple) and labels and len(shape_of(labels[0])) > 0:
        return list(labels)
    if len(shape_of(labels)) != 2:
        return [labels]
    if not hasattr(labels, "columns"):
        array = np.asarray(labels)
        return list(array if _has_waves_in_rows(array, sizes) else array.T)

    table = as_frame(cast(TableInput, labels))
    by_rows, by_columns = _are_alike(table.index), _are_alike(table.columns)
    if by_columns and not isinstance(table.columns, pd.RangeIndex):
        # People may be named alike too, as p1 and p2 are.
        is_by_row = by_rows and table.shape[1] in sizes and len(table) not in sizes
    elif by_columns or (by_rows and not isinstance(table.index, pd.RangeIndex)):
        is_by_row = by_rows and _has_waves_in_rows(table.to_numpy(), sizes)
    else:
        raise ValueError(
            "`labels` is a table whose columns are not named as waves are, such as wave1 and "
            "wave2. Pass one column, or a list of columns."
        )
    return [column for _, column in (table.T if is_by_row else table).items()]


def _are_alike(names: pd.Index) -> bool:
    """Whether the names differ only in their numbers."""
    return len({re.sub(r"\d+", "", str(name)).casefold() for name in names}) == 1


def _has_waves_in_rows(array: np.ndarray, sizes: Collection[int]) -> bool:
    num_rows, num_columns = array.shape
    if num_rows in sizes or num_columns in sizes:
        return num_columns in sizes
    if _are_numbered(array) or _are_numbered(array.T):
        return _are_numbered(array)
    if num_rows <= num_columns:
        return True
    raise ValueError(
        f"`labels` may hold {num_rows} partitions of {num_columns} people, or {num_columns} of "
        f"{num_rows}. Pass `list(labels)` if each row is a partition, or `list(labels.T)`."
    )


def _are_numbered(rows: np.ndarray) -> bool:
    """Whether every row numbers its groups from 0, or every row from 1, with no gap."""
    numbers = pd.DataFrame(rows).apply(pd.to_numeric, errors="coerce")
    starts = numbers.min(axis=1)
    has_no_gaps = (numbers.max(axis=1) - starts + 1 == numbers.nunique(axis=1)).all()
    return bool(has_no_gaps and ((starts == 0).all() or (starts == 1).all()))


def _presence(presence: ArrayInput, partitions: list[ArrayInput]) -> list[np.ndarray]:
    """A table of 0 and 1 in either orientation, as a mask for each wave."""
    lengths = {shape_of(partition)[0] for partition in partitions}
    table = np.atleast_2d(np.asarray(presence, object))
    shape = len(partitions), max(lengths)
    if len(lengths) > 1 or table.shape not in (shape, shape[::-1]):
        raise ValueError(
            f"`presence` must have a cell for each of {shape[1]} people in each of {shape[0]} "
            f"waves, and each wave must list everyone, but its shape is {table.shape}."
        )
    if not pd.DataFrame(table).isin([0, 1]).all(axis=None):
        raise ValueError("`presence` must hold only 1 for present and 0 for absent.")
    masks, people = table.astype(bool), getattr(presence, "columns", None)
    has_group = np.array([~pd.isna(np.asarray(own, object)) for own in partitions])
    # A square table is in the orientation that marks nobody without a group as present.
    if table.shape != shape or (shape[0] == shape[1] and (masks & ~has_group).any()):
        masks, people = masks.T, labels_of(presence)
    elif shape[0] == shape[1] and has_group.all() and (masks != masks.T).any():
        raise ValueError(
            "There are as many waves as people, so the rows of `presence` could be either. Leave "
            "it out, and give absent people a missing label."
        )
    people = people if isinstance(people, pd.Index) else None
    orders = [order_by_labels(people, labels_of(own), "`presence`") for own in partitions]
    return [x if order is None else x[order] for x, order in zip(masks, orders, strict=True)]
