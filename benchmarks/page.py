"""The page of current figures. Each benchmark replaces its own section there."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
import re

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
NAMES = (
    "startup",
    "devices",
    "linkage",
    "large_tables",
    "entity_resolution",
    "real_files",
    "text_files",
    "scale",
    "reference_posteriors",
    "mixtures",
    "own_models",
    "summaries",
    "networks",
    "teams",
    "ranking",
    "draws",
    "trees",
    "readers",
)
_HEAD = """# Benchmarks

Each section gives one topic's command, method and figures. `python -m benchmarks` runs them all, in
about three hours, and writes this page. They need the `benchmarks` extra, and most need the
reference data in `NUMPYRO_PARTITIONS_REFERENCE`.

- *Effective draws*, or ESS, is the number of independent draws that would be as informative as a
  chain's.
- *Times better* is our figure over the other's, or the inverse where less is better. Below 1, ours
  is worse.
- A figure that is *recorded separately* is from a run on another machine, so its ratio is rough.
  All others are from the same run as ours.
- *Compile* is the seconds that JAX takes before the first result. It is not part of our figure
  unless the method says so. No compilation cache is used.
- *Peak MB* is the most memory that the process held.
- *Tenfold* is how many times more the same work costs on ten times the data.

The two cores of the machine slow each other when both are busy, and times vary by up to half from
run to run. Nothing has been timed on a GPU.
"""

Cell = float | str | None


@dataclass
class Row:
    """One figure. `peer` is in the unit of `ours`."""

    measure: str
    ours: float | str
    unit: str = ""  # with none, the two figures are not divided
    peer: Cell = None
    peer_name: str = ""
    recorded: bool = False  # the peer's figure was recorded separately, not in this run
    higher_is_better: bool = False
    like_for_like: bool = True  # whether both do the same work
    compile_seconds: float | None = None
    peak_megabytes: float | None = None
    tenfold: float | None = None  # the cost on ten times the data, over this one

    def cells(self) -> dict[str, Cell]:
        peer_name = None
        if self.peer is not None:
            peer_name = self.peer_name + (", recorded separately" if self.recorded else "")
        return {
            "Measure": f"{self.measure} ({self.unit})" if self.unit else self.measure,
            "Ours": self.ours,
            "Other": self.peer,
            "The other is": peer_name,
            "Times better": self._ratio(),
            "Compile, s": self.compile_seconds,
            "Peak MB": self.peak_megabytes,
            "Tenfold": self.tenfold,
        }

    def _ratio(self) -> float | None:
        if isinstance(self.ours, str) or isinstance(self.peer, str):
            return None
        if not (self.peer and self.unit and self.like_for_like):
            return None
        return self.ours / self.peer if self.higher_is_better else self.peer / self.ours


def _text(cell: Cell) -> str:
    if cell is None or isinstance(cell, str):
        return cell or ""
    return f"{cell:,.0f}" if abs(cell) >= 999.5 else f"{cell:.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    """A Markdown table whose first column names the rows."""
    rule = ["---", *["--:"] * (len(header) - 1)]
    return "\n".join("| " + " | ".join(map(_text, cells)) + " |" for cells in (header, rule, *rows))


def named_table(rows: Sequence[dict[str, Cell]]) -> str:
    """The same from cells by column, without the columns that are empty throughout."""
    header = [name for name in rows[0] if any(_text(row[name]) for row in rows)]
    return table(header, [[row[name] for name in header] for row in rows])


def figures(rows: Iterable[Row]) -> str:
    return named_table([row.cells() for row in rows])


def update(name: str, title: str, body: str) -> None:
    """Replace one benchmark's section. Its body must hold the command that renews it."""
    _, *old_sections = (PAGE.read_text() if PAGE.exists() else "").split("\n## ")
    sections = {}
    for text in old_sections:
        old_title, old_body = text.split("\n", 1)
        old_name = re.search(r"`python -m benchmarks (\w+)`", old_body)[1]
        sections[old_name] = old_title, old_body.strip()
    sections[name] = title, body.strip()

    contents, text = "", ""
    for title, body in (sections[name] for name in NAMES if name in sections):
        anchor = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
        contents += f"- [{title}](#{anchor})\n"
        text += f"\n## {title}\n\n{body}\n"
    PAGE.write_text(f"{_HEAD}\n{contents}{text}")
