"""Writing tables safely: whole or not at all, and never over a file named in `inputs`."""

from collections.abc import Iterable
from decimal import Decimal
from numbers import Integral
import os
from pathlib import Path
import re
import shutil
from typing import BinaryIO
import uuid

import pandas as pd

from numpyro_partitions._src.base.checks import import_extra
from numpyro_partitions._src.base.types import FilePath
from numpyro_partitions._src.tables.formulas import escape, escape_column
from numpyro_partitions._src.tables.rows import TAB_SUFFIXES
from numpyro_partitions._src.tables.table import TableInput, frame_view

_FIGURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")

# What a sheet of an .xlsx workbook can hold.
_MAX_SHEET_ROWS = 2**20
_MAX_CELL_LENGTH = 32767
_MAX_DIGITS = 15
_CONTROL_CHARACTER = re.compile(r"[\0-\x08\x0b\x0c\x0e-\x1f]")


def _check_output(path: FilePath, inputs: FilePath | Iterable[FilePath | None] | None) -> Path:
    """Raise unless a file can be put at `path` without replacing one of `inputs`."""
    path = Path(path).expanduser()
    if inputs is None or isinstance(inputs, str | os.PathLike):
        inputs = [inputs]
    sources = [Path(source).expanduser() for source in inputs if source]
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise ValueError(f"{path} is an input and will not be overwritten. Choose another name.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file. Give the name of a file to write.")
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if path.suffix.lower() in (".xls", ".ods", ".gz", ".zip"):
        raise ValueError(f"Cannot write {path.suffix} files. Use .csv, .tsv, .xlsx or .parquet.")
    return path


def check_outputs(
    paths: Iterable[FilePath | None] = (),
    inputs: Iterable[FilePath | None] = (),
    *,
    figure: FilePath | None = None,
) -> None:
    """Raise now, before a long run, if a file could not be written or would replace another.

    :param paths: the files to write; None stands for one that was not asked for.
    :param inputs: files that must not be replaced, under any name.
    :param figure: a file for Matplotlib, whose ending must name a format that it writes.
    """
    if figure is not None:
        import_extra("matplotlib", "plot")
        if Path(figure).suffix.lower() not in _FIGURES:
            raise ValueError(f"Cannot save a figure as {figure}. End it in {', '.join(_FIGURES)}.")
    inputs = list(inputs)
    wanted = [path for path in [*paths, figure] if path is not None]
    places = [_check_output(path, inputs).resolve() for path in wanted]
    if repeated := [place for place in places if places.count(place) > 1]:
        raise ValueError(
            f"Two results would be written to {repeated[0].name}. Give each its own file."
        )


def write_table(
    table: TableInput, path: FilePath, *, inputs: FilePath | Iterable[FilePath | None] | None = ()
) -> None:
    """Write a pandas or Polars frame as CSV, or as .tsv, .xlsx or .parquet by the file's ending.

    The file appears whole or not at all. In CSV and TSV, text that a spreadsheet would run as a
    formula gets a leading apostrophe, which :func:`read_table` takes off again.

    :param inputs: files that must not be replaced, under any name.

    >>> import tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = Path(folder.name) / "out.csv"
    >>> write_table(pd.DataFrame({"note": ["=1+1"], "x": [-2]}), path)
    >>> path.read_text(encoding="utf-8-sig").split()
    ['note,x', "'=1+1,-2"]
    >>> folder.cleanup()
    """
    frame = frame_view(table, allow_empty=True)
    path = _check_output(path, inputs)
    suffix = path.suffix.lower()
    path = path.resolve()  # a symbolic link stays, and the file that it leads to is replaced
    # Write beside the file and then rename. A rename is atomic, so no reader sees half a file.
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            _write_by_suffix(frame, file, suffix)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _write_by_suffix(table: pd.DataFrame, file: BinaryIO, suffix: str) -> None:
    if suffix == ".parquet":
        import_extra("pyarrow", "tables")
        table.to_parquet(file, index=False)
    elif suffix == ".xlsx":
        _write_workbook(table, file)
    else:
        _write_text(table, file, separator="\t" if suffix in TAB_SUFFIXES else ",")


def _write_text(table: pd.DataFrame, file: BinaryIO, separator: str) -> None:
    for name in table.iloc[:0].select_dtypes(exclude=["number", "bool", "datetime"]):
        table[name] = escape_column(table[name])
    table.columns = table.iloc[:0].rename(columns=escape).columns
    table.to_csv(  # which formats a part of the rows at a time
        file,
        sep=separator,
        index=False,
        lineterminator="\r\n",
        encoding="utf-8-sig",  # without a byte-order mark, Excel assumes a legacy encoding
    )


def _with_all_digits(value: object) -> object:
    """An exact number as text, if a spreadsheet would round it."""
    if isinstance(value, Integral | Decimal):
        num_digits = sum(map(str.isdigit, str(value)))
        return str(value) if num_digits > _MAX_DIGITS else value
    return value


def _write_workbook(table: pd.DataFrame, file: BinaryIO) -> None:
    openpyxl = import_extra("openpyxl", "tables")
    if len(table) >= _MAX_SHEET_ROWS:  # the column names take one row
        raise ValueError(f"A sheet cannot hold {len(table):,} rows. Write .csv or .parquet.")
    book = openpyxl.Workbook()
    for line, values in enumerate([table.columns, *table.itertuples(index=False)], 1):
        for column, value in enumerate(map(_with_all_digits, values), 1):
            if isinstance(value, str):
                if len(value) > _MAX_CELL_LENGTH or _CONTROL_CHARACTER.search(value):
                    raise ValueError(
                        f"A sheet cannot hold the text in row {line - 1} of column "
                        f"{table.columns[column - 1]!r}. Write .csv or .parquet."
                    )
                book.active.cell(line, column, value).data_type = "s"  # never a formula
            elif not pd.isna(value):
                book.active.cell(line, column, value)
    book.save(file)
