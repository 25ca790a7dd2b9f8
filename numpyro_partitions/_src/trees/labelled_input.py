"""Annotations and parameters from pandas, put in the forest's order by their labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.alignment import is_numbered, order_by_labels


def annotations_in_order(
    given: pd.DataFrame | pd.Series, entries: pd.MultiIndex, leaves: Sequence[np.ndarray]
) -> np.ndarray:
    """Padded rows, from a frame with a row for each tree and a column for each leaf.

    :param entries: the name and the function of each tree. A Series serves for one tree.
    :param leaves: the names of the leaves of each tree.
    """
    frame = given.to_frame().T.reset_index(drop=True) if isinstance(given, pd.Series) else given
    wanted = _row_labels(frame.index, entries)
    order = order_by_labels(frame.index, wanted, "The frame of annotations")
    values = frame.to_numpy(float, na_value=np.nan)
    values = values if order is None else values[order]

    columns = pd.Index(list(map(str, frame.columns)), dtype=object)
    is_leaf = columns.isin(np.concatenate(leaves))
    if is_numbered(frame.columns) or not is_leaf.any() or len(values) != len(leaves):
        return values
    if (is_wrong := ~is_leaf | columns.duplicated()).any():
        raise ValueError(
            f"The annotations' label {columns[is_wrong][0]!r} is repeated or names no leaf. "
            "Correct or remove it."
        )
    padded = np.full((len(leaves), max(map(len, leaves))), np.nan)
    for row, names in enumerate(leaves):
        positions = columns.get_indexer(names)
        padded[row, : len(names)] = np.where(positions < 0, np.nan, values[row, positions])
    return padded


def parameter_in_order(
    given: pd.DataFrame | pd.Series, names: Sequence[str], entries: pd.MultiIndex
) -> pd.DataFrame | pd.Series:
    """A parameter whose last axis has these `names`, if any, and whose first may be of trees."""
    if isinstance(given, pd.Series) and names:
        return _picked(given, pd.Index(names))
    if isinstance(given, pd.DataFrame) and names:
        given = _picked(given.T, pd.Index(names)).T
    return _picked(given, _row_labels(given.index, entries))


def _row_labels(given: pd.Index, entries: pd.MultiIndex) -> pd.Index:
    """The labels of the trees, of the kind that is given: names, functions, or pairs of both."""
    if given.nlevels > 1:
        return entries
    names, functions = entries.get_level_values(0), entries.get_level_values(1)
    return functions if functions.isin(given).all() else names


def _picked(given: pd.Series | pd.DataFrame, wanted: pd.Index) -> pd.Series | pd.DataFrame:
    """The wanted rows. Other labels, such as those of a fit's table, leave the order as it is."""
    if given.index.is_unique and wanted.isin(given.index).all():
        return given.loc[wanted]
    return given
