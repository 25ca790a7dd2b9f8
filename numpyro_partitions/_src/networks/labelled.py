"""Putting pandas matrices and attributes in the order of a network's nodes, by their labels."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.alignment import is_numbered, labels_of, order_by_labels
from numpyro_partitions._src.tables.categories import category_key, find_names
from numpyro_partitions._src.tables.node_names import as_objects, as_texts, node_names


def has_two_sets_of_labels(given: object) -> bool:
    """Whether the rows and the columns of a frame that is not square name different nodes."""
    if not isinstance(given, pd.DataFrame) or given.shape[0] == given.shape[1]:
        return False
    is_labelled = not (is_numbered(given.index) or is_numbered(given.columns))
    return is_labelled and set(map(str, given.index)).isdisjoint(map(str, given.columns))


def in_one_order(
    frame: pd.DataFrame, labels: pd.Index | None, what: str
) -> tuple[pd.DataFrame, pd.Index | None]:
    """A square frame with its rows and its columns in the order of `labels`, or of its rows."""
    if frame.shape[0] != frame.shape[1]:
        return frame, labels
    if is_numbered(frame.index) and is_numbered(frame.columns):
        return frame, frame.index if labels is None else labels
    frame = frame.iloc[:, _order(frame.columns, frame.index, what)]
    own = frame.columns if is_numbered(frame.index) else frame.index
    if labels is None:
        return frame, frame.index if frame.index.equals(_node_labels(own)) else own
    order = _order(own, labels, what)
    return frame.iloc[order, order], labels


def _node_labels(labels: pd.Index) -> pd.Index:
    """The labels, with "7" as 7: `read_csv` gives a matrix's column names as text."""
    return pd.Index(node_names(labels.to_series()).tolist(), tupleize_cols=False)


def _order(given: pd.Index, wanted: pd.Index | None, what: str) -> np.ndarray | slice:
    """As `order_by_labels`, which also finds a label by another spelling."""
    if wanted is not None and given.is_unique and not wanted.isin(given).all():
        known, sought = (as_texts(as_objects(labels)) for labels in (given, wanted))
        is_respelt = set(map(category_key, sought)) <= set(map(category_key, known))
        if is_respelt and wanted.is_unique and len(set(known)) == len(known):
            positions = find_names(sought, known, f"the labels of {what[0].lower()}{what[1:]}")
            if (positions >= 0).all() and len(set(positions)) == len(positions):
                return positions
    order = order_by_labels(given, wanted, what)
    return slice(None) if order is None else order


def aligned_attributes(
    attributes: Mapping[str, object],
    labels: pd.Index | None,
    modes: np.ndarray | None,
    name: Hashable,
    named_by: object,
) -> dict[str, object]:
    """One network's attributes, with each Series and frame in the order of `labels`.

    :param named_by: the nodes' names as the user gave them, if any.
    """
    aligned = {key: attributes[key] for key in attributes}
    for key, value in aligned.items():
        if not isinstance(value, pd.Series | pd.DataFrame):
            continue
        if labels is None:  # the matrix has none, but the attributes must agree among themselves
            labels = value.index
        # Beside `nodes=table["id"]`, `table["age"]` is labelled by its rows and not by the nodes.
        is_by_row = is_numbered(value.index) or value.index.equals(labels_of(named_by))
        if named_by is None or not is_by_row:
            what = f"The attribute {key!r} of network {name!r}"
            aligned[key] = _aligned(value, labels, modes, what)
    return aligned


def _aligned(
    value: pd.Series | pd.DataFrame, labels: pd.Index, modes: np.ndarray | None, what: str
) -> object:
    is_part = len(value) < len(labels) and value.index.is_unique and value.index.isin(labels).all()
    if is_part and modes is not None and labels.is_unique:  # it describes one mode only
        if isinstance(value, pd.Series):
            return value.reindex(labels)
        if value.index.isin(labels[modes == 2]).all():
            value = value.T
        return value.reindex(index=labels[modes == 1], columns=labels[modes == 2])
    rows = _order(value.index, labels, what)
    if isinstance(value, pd.Series):
        return value.iloc[rows]
    if is_numbered(value.columns) and not is_numbered(labels):
        return value.iloc[rows, rows]  # only the rows are labelled
    columns = _order(value.columns, labels, what)
    is_by_columns = is_numbered(value.index) and not is_numbered(labels) and isinstance(rows, slice)
    return value.iloc[columns if is_by_columns else rows, columns]
