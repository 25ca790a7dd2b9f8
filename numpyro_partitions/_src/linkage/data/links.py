"""Files that say which records belong together: known pairs, and an earlier run's clusters."""

from collections.abc import Collection
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.linkage.data.conflicts import find_conflicts
from numpyro_partitions._src.linkage.data.graphs import components_of
from numpyro_partitions._src.linkage.data.stacking import Table
from numpyro_partitions._src.linkage.summary.numbering import EarlierNumbers
from numpyro_partitions._src.tables.columns import numeric_columns, require_columns
from numpyro_partitions._src.tables.records import encode_records
from numpyro_partitions._src.tables.table import as_frame

#: The columns of a file of pairs that hold row numbers.
ENDS = ["first", "second"]
#: The columns that a result adds to its input.
ADDED_COLUMNS = ("cluster", "confidence")

_NOT_FOUND = -1
_LARGEST_NUMBER = 2**53  # beyond it, a float would round
#: There is a warning if less than this share of an earlier result's rows are recognised.
_USUALLY_FOUND = 0.8


def read_pairs(pairs: Table, table: Table, *, ignore: Collection[str] = ()) -> np.ndarray:
    """Pairs of the records of `table`, as `[pairs, 2]` positions from 0.

    :param pairs: a path or a frame whose columns `first` and `second` hold row numbers from 1. If
        it also has the records' cells, as `name_first` and `name_second`, a record that has moved
        to another row is found by those.
    :param ignore: columns whose cells may have changed.
    """
    listed = as_frame(pairs, allow_empty=True, text=True)
    records = as_frame(table, text=True)
    # All the first ends, and then all the second.
    stated = numeric_columns(listed, ENDS).T.ravel() - 1
    is_row = (stated >= 0) & (stated < len(records)) & (stated % 1 == 0)
    found = np.where(is_row, stated, _NOT_FOUND).astype(int)
    shown = [name for name in records if all(f"{name}_{end}" in listed for end in ENDS)]
    if shown:
        found = _follow_records(listed, records[shown], found, ignore)
        fault = (
            "but its cells are not those of that row, nor of just one other. Correct or remove the "
            "pair; or, if the row numbers are right, keep only the columns 'first' and 'second'."
        )
    else:
        fault = f"but the records are numbered from 1 to {len(records):,}."
    is_lost = found == _NOT_FOUND
    if is_lost.any():
        lost = is_lost.argmax()
        pair_number = lost % len(listed) + 1
        raise ValueError(f"Pair {pair_number} names row {stated[lost] + 1:.10g}, {fault}")
    return found.reshape(len(ENDS), -1).T


def _follow_records(
    pairs: pd.DataFrame, table: pd.DataFrame, stated: np.ndarray, ignore: Collection[str]
) -> np.ndarray:
    """The row of `table` for each end (each of a pair's two records), or -1 if it is not found.

    A record is recognised by all its cells or, failing that, by those that are not ignored.
    """
    shown = list(table)
    of_ends = [pairs[[f"{name}_{end}" for name in shown]].set_axis(shown, axis=1) for end in ENDS]
    cells = pd.concat(of_ends)
    found = _find_rows(table, cells, shown, stated)
    steady = [name for name in shown if name not in ignore]
    is_lost = found == _NOT_FOUND
    if is_lost.any() and 0 < len(steady) < len(shown):
        found = np.where(is_lost, _find_rows(table, cells, steady, stated), found)
    return found


def _find_rows(
    table: pd.DataFrame, cells: pd.DataFrame, columns: list[str], stated: np.ndarray
) -> np.ndarray:
    """For each row of `cells`, the row of `table` that has the same cells, or -1.

    That is the `stated` row if it fits. Otherwise exactly one row must fit.
    """
    of_table, wanted = _content_codes(table, cells, columns)
    unrepeated = of_table.drop_duplicates(keep=False)
    only_row = _take_found(unrepeated.index.to_numpy(), pd.Index(unrepeated).get_indexer(wanted))
    is_in_place = _take_found(of_table.to_numpy(), stated) == wanted.to_numpy()
    return np.where(is_in_place, stated, only_row)


def read_clusters(
    earlier: Table,
    table: Table,
    *,
    ignore: Collection[str] = (),
    source: ArrayInput | None = None,
    blocks: ArrayInput | None = None,
    matches: ArrayInput | None = None,
    non_matches: ArrayInput | None = None,
) -> np.ndarray:
    """Starting labels for `table` from an earlier result; rows that are new start alone.

    Rows are recognised by their cells in the columns that both tables have, so their order may
    have changed. The last four arguments are those of `link_rules`: known matches are joined, and
    an earlier cluster that breaks a rule is taken apart.

    :param earlier: a path or a frame with a `cluster` column.
    :param ignore: columns whose cells may have changed.
    """
    earlier = as_frame(earlier, text=True)
    rows = earlier_rows(earlier, as_frame(table, text=True), ignore)
    return obeying_rules(clusters_in(earlier, rows), source, blocks, matches, non_matches)


def obeying_rules(
    clusters: np.ndarray,
    source: ArrayInput | None = None,
    blocks: ArrayInput | None = None,
    matches: ArrayInput | None = None,
    non_matches: ArrayInput | None = None,
) -> np.ndarray:
    """Labels with known matches joined, and with any cluster that breaks a rule taken apart."""
    matches, non_matches = _as_pairs(matches), _as_pairs(non_matches)
    labels = _joined(clusters, matches)
    n = labels.size
    conflicts = find_conflicts(labels, _as_codes(source, n), _as_codes(blocks, n), non_matches)
    broken_labels = labels[np.any(conflicts, axis=0)]
    kept_clusters = np.where(np.isin(labels, broken_labels), _NOT_FOUND, clusters)
    return _joined(kept_clusters, matches)


def _as_pairs(pairs: ArrayInput | None) -> np.ndarray:
    return np.array([] if pairs is None else pairs, int).reshape(-1, 2)


def _as_codes(values: ArrayInput | None, n: int) -> np.ndarray:
    """`[n, columns]` integers, with -1 where a value is missing or is -1."""
    frame = pd.DataFrame(values)
    present = frame.mask(frame == -1)
    codes = np.empty((n, frame.shape[1]), int)
    for position, (_, column) in enumerate(present.items()):
        if len(column) != n:
            raise ValueError(
                f"`source` and `blocks` must have one row for each of {n} records, not "
                f"{len(column)}."
            )
        codes[:, position], _ = pd.factorize(column)
    return codes


def earlier_rows(earlier: pd.DataFrame, table: pd.DataFrame, ignore: Collection[str]) -> np.ndarray:
    """Each row's position in `earlier`, or -1."""
    require_columns(earlier, "cluster")
    shared = [name for name in table if name in earlier and name not in ADDED_COLUMNS]
    if not shared:
        raise ValueError(
            "The earlier result shares no column with the table. Is it the right file?"
        )
    steady = [name for name in shared if name not in ignore]
    of_table, of_earlier = _content_codes(table, earlier, steady or shared)
    earlier_row = same_rows(of_table, of_earlier)

    num_found = np.sum(earlier_row != _NOT_FOUND)
    cure = "Ignore any column whose cells have changed."
    if not num_found:
        raise ValueError(
            f"No row of the earlier result is in the table. Is it the right file? {cure}"
        )
    if num_found < _USUALLY_FOUND * len(earlier):
        warnings.warn(
            f"Only {num_found:,} of the earlier result's {len(earlier):,} rows are in the table, "
            f"whose other rows start alone. {cure}",
            stacklevel=3,
        )
    return earlier_row


def clusters_in(earlier: pd.DataFrame, rows: np.ndarray) -> np.ndarray:
    """Codes for the clusters of these rows of an earlier result, and -1 for a row that is -1."""
    return _take_found(encode_records(earlier, "cluster").codes[:, 0], rows)


def numbers_in(earlier: pd.DataFrame, rows: np.ndarray) -> EarlierNumbers | None:
    """The clusters' own numbers, or None if they have names instead."""
    numbers = pd.to_numeric(earlier["cluster"].dropna(), errors="coerce").to_numpy(float)
    is_number = (numbers >= 0) & (numbers < _LARGEST_NUMBER) & (numbers == np.floor(numbers))
    if not is_number.all():
        return None
    of_row = np.full(len(earlier), _NOT_FOUND)
    of_row[earlier["cluster"].notna().to_numpy()] = numbers
    return EarlierNumbers(_take_found(of_row, rows), int(of_row.max()) + 1)


def same_rows(codes: pd.Series, earlier_codes: pd.Series) -> np.ndarray:
    """Each code's position among the earlier ones, or -1. Equal codes are paired off in order."""
    return _with_occurrence(earlier_codes).get_indexer(_with_occurrence(codes))


def _with_occurrence(codes: pd.Series) -> pd.MultiIndex:
    """Each code, with the number of times that it has come before."""
    return pd.MultiIndex.from_arrays([codes, codes.groupby(codes).cumcount()])


def _joined(clusters: np.ndarray, matches: np.ndarray) -> np.ndarray:
    """Labels that join the rows of each cluster but -1, and each pair of `matches`."""
    # The graph has a node for each row, and after those one for each cluster.
    n = clusters.size
    num_nodes = n + clusters.max() + 1
    rows = np.flatnonzero(clusters != _NOT_FOUND)
    memberships = np.column_stack([rows, n + clusters[rows]])
    components = components_of(np.concatenate([memberships, matches]), num_nodes)
    labels, _ = pd.factorize(components[:n])
    return labels


def _content_codes(
    table: pd.DataFrame, other: pd.DataFrame, columns: list[str]
) -> tuple[pd.Series, pd.Series]:
    """A number for each row of both tables, equal for rows that agree in these columns."""
    both = pd.concat([table[columns], other[columns]], ignore_index=True)
    by_column = pd.DataFrame(encode_records(both).codes)
    codes = by_column.groupby(list(by_column)).ngroup()
    return codes[: len(table)], codes[len(table) :]


def _take_found(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`values[positions]`, and -1 where the position is -1."""
    return np.append(values, [_NOT_FOUND])[positions]
