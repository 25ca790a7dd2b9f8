"""The command's files: checked before the long work, and written after it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
import shutil
import tempfile
from typing import TYPE_CHECKING
import uuid

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.checks import import_extra
from numpyro_partitions._src.base.types import FilePath
from numpyro_partitions._src.linkage.data.known_pairs import holds_answers
from numpyro_partitions._src.linkage.engines import resources
from numpyro_partitions._src.tables.writing import check_outputs, write_table

if TYPE_CHECKING:
    from numpyro_partitions._src.linkage.summary.resolution import Resolution

_LIBRARIES = {".xlsx": "openpyxl", ".parquet": "pyarrow"}
_SHEET_ROWS, _SHEET_CELL_LENGTH = 2**20, 32_767
_CONTROL_CHARACTER = "[\x00-\x08\x0b\x0c\x0e-\x1f]"
_PLOT_DPI = 150


def check_writable(path: Path) -> None:
    """Try to write in the file's folder, since permissions alone do not show a read-only disk."""
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from None


@dataclass(frozen=True)
class Outputs:
    """Where to write each result; None if it was not asked for."""

    out: Path | None
    review: Path | None
    entities: Path | None
    report: Path | None
    plot: Path | None
    review_size: int

    @property
    def _tables(self) -> list[Path]:
        return [path for path in (self.out, self.review, self.entities) if path]

    def check(self, inputs: Sequence[Path], checkpoint: Path | None) -> None:
        """Raise if a file could not be written, or would replace one that the user needs."""
        paths = [*self._tables, self.report, checkpoint]
        check_outputs(paths, inputs, figure=self.plot)
        if self.report and self.report.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"The report is a web page, so end {self.report.name} in .html.")
        for path in filter(None, [*paths, self.plot]):
            check_writable(path)
        for path in self._tables:
            if library := _LIBRARIES.get(path.suffix.lower()):
                import_extra(library, "tables")
        if self.review and self.review.exists() and holds_answers(self.review):
            raise ValueError(
                f"{self.review} holds answers, which would be lost. Give it to --answers, and "
                "choose another name for --review."
            )

    def check_cells(self, table: pd.DataFrame) -> None:
        """Raise if the disk, or a workbook that is asked for, could not hold these records."""
        if self.out:
            resources.check_room_for_table(self.out, table)
        if not any(path.suffix.lower() == ".xlsx" for path in self._tables):
            return
        cure = "Write .csv or .parquet instead of .xlsx."
        if self.out and self.out.suffix.lower() == ".xlsx" and len(table) >= _SHEET_ROWS:
            raise ValueError(f"A sheet cannot hold {len(table):,} rows. {cure}")
        for name in table:
            cells = table[name].fillna("").astype(str).str
            unfit = (cells.len() > _SHEET_CELL_LENGTH) | cells.contains(_CONTROL_CHARACTER)
            if unfit.any():
                row = unfit.argmax() + 1
                raise ValueError(f"A sheet cannot hold row {row} of column {name!r}. {cure}")

    def write(
        self, result: "Resolution", truth: np.ndarray | None, show: Callable[[str], None]
    ) -> None:
        """Write every file that can be written, and only then raise for any that failed."""
        writers: list[tuple[Path | None, Callable[[Path], str]]] = [
            (self.out, lambda path: _write_rows(result, path)),
            (self.entities, lambda path: _write_entities(result, path)),
            (self.review, lambda path: _write_review(result, path, self.review_size)),
            (self.report, lambda path: _write_report(result, path)),
            (self.plot, lambda path: _write_plot(result, path, truth)),
        ]
        failures = []
        for path, writer in writers:
            if path is None:
                continue
            try:
                show(writer(path))
            except OSError as error:
                failures.append(f"Cannot write {path}: {error.strerror or error}.")
        if failures:
            cure = "Close any program that has the file open, make room, or choose another place."
            raise ValueError(" ".join([*failures, cure]))


def _write_rows(result: "Resolution", path: Path) -> str:
    write_table(result.table, path)
    return f"Wrote the rows, each with a cluster and a confidence, to {path}."


def _write_entities(result: "Resolution", path: Path) -> str:
    write_table(result.entities(), path)
    return f"Wrote one row for each entity to {path}."


def _write_review(result: "Resolution", path: Path, size: int) -> str:
    pairs = result.review(size)
    write_table(pairs, path)
    if pairs.empty:
        return f"No pair needs a review, so {path} has only column names."
    return (
        f"Wrote the pairs to review, {len(pairs):,} in all, to {path}. Put yes or no in its column "
        f"'match', and run again with --answers {path}."
    )


def _write_report(result: "Resolution", path: Path) -> str:
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")  # the page appears whole or not at all
    try:
        draft.touch()
        if target.exists():
            shutil.copymode(target, draft)
        draft.write_text(result.report(), encoding="utf-8", errors="replace")
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    return f"Wrote the report to {path}."


def _write_plot(result: "Resolution", path: Path, truth: np.ndarray | None) -> str:
    save_size_plot(result.draws, truth, path)
    return f"Wrote the posterior of the cluster sizes to {path}."


def save_size_plot(draws: np.ndarray, truth: np.ndarray | None, path: FilePath) -> None:
    """Plot the number of clusters of each size, beside the truth if every record has one."""
    from numpyro_partitions._src.posterior import plot_sizes  # Matplotlib is slow to import

    is_complete = truth is not None and truth.min() >= 0
    axes = plot_sizes.counts_by_size(draws, truth=truth if is_complete else None)
    axes.figure.canvas.figure.savefig(path, dpi=_PLOT_DPI)  # the canvas holds the whole figure
