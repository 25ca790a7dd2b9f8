"""The user's tables and options, checked and turned into what either model takes."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple
import zipfile

import numpy as np
import pandas as pd

from numpyro_partitions._src.linkage.data import links
from numpyro_partitions._src.linkage.data.known_pairs import Known, read_known_pairs
from numpyro_partitions._src.linkage.data.placeholders import placeholder_notes
from numpyro_partitions._src.linkage.data.stacking import (
    Stack,
    Table,
    find_name,
    paths_among,
    read_text,
    require_common_column,
    stack_tables,
)
from numpyro_partitions._src.linkage.options import ComparisonChoice, Reading, Roles
from numpyro_partitions._src.linkage.summary.numbering import EarlierNumbers
from numpyro_partitions._src.tables.records import encode_records


class ColumnUse(NamedTuple):
    """How one column was read."""

    column: str
    read_as: str  # a kind of comparison, or a role such as "ignored"
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Problem:
    """Records to resolve, and all that is known about them."""

    table: pd.DataFrame
    table_names: list[str]
    roles: Roles  # with columns spelt as in `table`
    set_aside: dict[str, ColumnUse]  # the columns that are not compared
    rules: dict[str, np.ndarray]  # keywords of `link_rules`
    start: np.ndarray | None
    truth: np.ndarray | None  # -1 where it is unknown
    notes: list[str]
    has_answers: bool = False  # whether some known pairs are answers to a review
    earlier_numbers: EarlierNumbers | None = None  # of the entities of `start`
    earlier_run: Path | None = None  # a checkpoint to add to, in place of `start`

    @property
    def compared(self) -> pd.DataFrame:
        return self.table.drop(columns=list(self.set_aside)).reset_index(drop=True)

    @property
    def blocking_codes(self) -> dict[str, np.ndarray]:
        """For each blocking column, the codes of its cells."""
        by_column = np.transpose(self.rules.get("blocks", []))
        return dict(zip(self.roles.block, by_column, strict=True))


def read_problem(tables: Sequence[Table], reading: Reading, roles: Roles, known: Known) -> Problem:
    stack = stack_tables(tables, reading)
    table = stack.table
    _check_added_columns(table)
    roles = _spell_as_in(table, roles)
    set_aside = _set_aside(stack, roles)
    compared = [name for name in table if name not in set_aside]
    require_common_column(stack, compared)
    if not compared:
        raise ValueError(
            "No column is left to compare records on: each is ignored, or is the truth, the source "
            "or a block. Leave at least one that describes the entities."
        )
    # The cells of these columns may have changed since the pairs or the earlier result were
    # written. That includes the added column of file names, as a file may have been renamed.
    changeable = list(roles.ignore)
    if stack.file_column is not None:
        changeable.append(stack.file_column)
    rules = _column_rules(stack, roles) | read_known_pairs(known, table, changeable)
    start, earlier_numbers = None, None
    earlier_run = next(filter(is_checkpoint, paths_among([known.start])), None)
    if known.start is not None and earlier_run is None:
        earlier = read_text(known.start)
        rows = links.earlier_rows(earlier, table, changeable)
        start = links.obeying_rules(links.clusters_in(earlier, rows), **rules)
        earlier_numbers = links.numbers_in(earlier, rows)
    return Problem(
        table=table,
        table_names=list(stack.columns_of),
        roles=roles,
        set_aside=set_aside,
        rules=rules,
        start=start,
        truth=_read_truth(table, roles),
        notes=stack.notes,
        has_answers=bool(known.answers),
        earlier_numbers=earlier_numbers,
        earlier_run=earlier_run,
    )


def is_checkpoint(path: Path) -> bool:
    """A workbook is a zip archive too, but holds no arrays."""
    if not (path.is_file() and zipfile.is_zipfile(path)):
        return False
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "header.npy" in archive.namelist()
    return False


def _check_added_columns(table: pd.DataFrame) -> None:
    if taken := [name for name in links.ADDED_COLUMNS if name in table]:
        raise ValueError(
            f"The table has a column {taken[0]!r}, which the result would add. Rename or remove "
            "it. To build on an earlier result, give that with the `start` option."
        )


def _spell_as_in(table: pd.DataFrame, roles: Roles) -> Roles:
    comparisons: dict[str, ComparisonChoice] = {}
    for name, comparison in roles.comparisons.items():
        if comparisons.setdefault(find_name(table, name), comparison) != comparison:
            raise ValueError(f"Column {name!r} is given two comparisons. Choose one.")
    return replace(
        roles,
        ignore=[find_name(table, name) for name in roles.ignore],
        block=list(dict.fromkeys(find_name(table, name) for name in roles.block)),
        truth=None if roles.truth is None else find_name(table, roles.truth),
        source=None if roles.source is None else find_name(table, roles.source),
        comparisons=comparisons,
    )


def _set_aside(stack: Stack, roles: Roles) -> dict[str, ColumnUse]:
    # A later role replaces an earlier one, so a source column that is also ignored is still a
    # source.
    named: dict[str, Sequence[str | None]] = {
        "ignored": roles.ignore,
        "file": [stack.file_column],
        "block": roles.block,
        "source": [roles.source],
        "truth": [roles.truth],
    }
    role_of = {name: role for role, names in named.items() for name in names if name is not None}
    twice = [name for name in roles.comparisons if name in role_of]
    twice += [name for name in roles.block if name in (roles.source, roles.truth)]
    if roles.truth is not None and roles.truth == roles.source:
        twice.append(roles.truth)
    if twice:
        raise ValueError(f"Column {twice[0]!r} is given two roles. Choose one.")
    uses = {name: ColumnUse(name, role) for name, role in role_of.items()}
    if ruled := [name for name, role in role_of.items() if role in ("block", "source")]:
        records = encode_records(stack.table, ruled, missing=roles.missing)
        for name, note in placeholder_notes(records).items():
            uses[name] = uses[name]._replace(notes=(note,))
    if roles.one_per_file:
        uses = _in_one_file_only(stack) | uses
    return uses


def _in_one_file_only(stack: Stack) -> dict[str, ColumnUse]:
    if stack.file_column is None:
        raise ValueError(
            "If the only file has no duplicates, there is nothing to link. Give several files, or "
            "name the column that tells a file's lists apart with the `source` option."
        )
    counts = Counter(name for own in stack.columns_of.values() for name in own)
    note = "Only one file has it. If another has it under another name, rename one."
    return {name: ColumnUse(name, "unused", (note,)) for name in counts if counts[name] == 1}


def _column_rules(stack: Stack, roles: Roles) -> dict[str, np.ndarray]:
    rules, sources = {}, []
    if roles.source is not None:
        codes = encode_records(stack.table, roles.source, missing=roles.missing).codes
        if len(codes) > 1 and (codes == 0).all():
            raise ValueError(
                f"All records have the same {roles.source!r}, so none could be linked. Leave out "
                "the `source` option, or name a column that tells the lists apart."
            )
        sources.append(codes)
    if roles.one_per_file:
        files = pd.factorize(stack.table[stack.file_column])[0]
        sources.append(files.astype(np.int32)[:, None])
    if sources:
        rules["source"] = np.hstack(sources)
    if roles.block:
        rules["blocks"] = encode_records(stack.table, roles.block, missing=roles.missing).codes
    return rules


def _read_truth(table: pd.DataFrame, roles: Roles) -> np.ndarray | None:
    if roles.truth is None:
        return None
    truth = encode_records(table, roles.truth, missing=roles.missing).codes[:, 0]
    if truth.max() < 0:
        raise ValueError(
            f"Column {roles.truth!r} is empty, so it cannot score the result. Fill it in for some "
            "records, or leave out the `truth` option."
        )
    return truth
