"""The report: one HTML page that needs no other file, no script and no network."""

from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_partitions import __version__
from numpyro_partitions._src.linkage.data.problem import ColumnUse, Problem
from numpyro_partitions._src.linkage.data.stacking import LONE_FRAME
from numpyro_partitions._src.linkage.fit import PairFit
from numpyro_partitions._src.linkage.summary import charts, doubts, wording
from numpyro_partitions._src.linkage.summary.estimate import Diagnostics
from numpyro_partitions._src.linkage.summary.history_run import HistoryRun
from numpyro_partitions._src.runs.running import LongRun
from numpyro_partitions._src.tables.columns import as_text

_MAX_CELL_LENGTH = 1000
_MAX_LISTED_ROWS = 12
_LEAST_SHOWN_SHARE = 0.001


class Findings(NamedTuple):
    problem: Problem
    uses: Sequence[ColumnUse]
    run: LongRun | HistoryRun
    labels: np.ndarray  # from 0, with no gaps
    numbers: np.ndarray  # by label, the entity's number in the result
    confidence: np.ndarray
    diagnostics: Diagnostics
    remarks: list[str]


class Cell(NamedTuple):
    text: str
    num_cut: int  # characters that are left out


class EvidenceLine(NamedTuple):
    """One line of the case for a link. It has no cells if it is about the whole record."""

    column: str
    cells: tuple[Cell, Cell] | None
    level: str
    evidence: float | None


class Contribution(NamedTuple):
    """What one column adds."""

    column: str
    meaning: str
    notes: tuple[str, ...]
    levels: list[dict[str, str | float]]
    mean_evidence: float | None  # among matches


def render(findings: Findings, fit: PairFit | None) -> str:
    """The page. Without a `fit` on pairs, it shows the doubtful records but no evidence."""
    import jinja2  # only a report needs it

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": "{:,}".format, "percent": _percent, "signed": _signed}
    environment.filters |= {"counted": wording.counted}
    folder = resources.files(__package__)
    environment.loader = jinja2.FunctionLoader(lambda name: (folder / name).read_text("utf-8"))

    problem, run, diagnostics = findings.problem, findings.run, findings.diagnostics
    doubtful = doubts.doubtful_entities(findings.labels, findings.confidence, run.links)
    links = [link for doubt in doubtful for link in doubt.links]
    contributions = _contributions(findings.uses, fit)
    fields = _fields(findings, fit, links)
    strengths = [level["evidence"] for column in contributions for level in column.levels]
    strengths += [field.evidence or 0.0 for lines in fields.values() for field in lines]
    return environment.get_template("report.html.jinja").render(
        version=__version__,
        table_names=[name for name in problem.table_names if name != LONE_FRAME],
        num_records=len(findings.labels),
        num_clusters=findings.labels.max() + 1,
        num_doubtful=np.unique(findings.labels[findings.confidence < doubts.SURE]).size,
        sure=doubts.SURE,
        diagnostics=diagnostics,
        agreement=wording.agreement_sentence(diagnostics, len(run.draws)),
        remarks=[*problem.notes, *wording.rule_sentences(problem), *findings.remarks],
        has_evidence=fit is not None,
        contributions=contributions,
        strongest=np.abs(np.ma.masked_invalid([1.0, *strengths])).max(),
        sizes=charts.size_bars(findings.labels, run.draws),
        trace=charts.trace_chart(run.traces["z_num_clusters"]),
        doubts=doubtful,
        numbers=findings.numbers,
        fields=fields,
        max_listed_rows=_MAX_LISTED_ROWS,
    )


def _percent(share: float) -> str:
    """A rare level must not read as an impossible one."""
    return f"<{_LEAST_SHOWN_SHARE:.1%}" if 0 < share < _LEAST_SHOWN_SHARE else f"{share:.1%}"


def _signed(evidence: float) -> str:
    return f"{evidence:+.1f}".replace("-", "\N{MINUS SIGN}") if round(evidence, 1) else "0.0"


def _contributions(uses: Sequence[ColumnUse], fit: PairFit | None) -> list[Contribution]:
    """Every column of the table, and then whatever else the model weighs."""
    levels_of = {} if fit is None else dict(list(fit.levels().groupby("column", sort=False)))
    own = {use.column for use in uses}
    contributions = []
    for use in [*uses, *(ColumnUse(name, "") for name in levels_of if name not in own)]:
        rows, mean = [], None
        if (levels := levels_of.get(use.column)) is not None:
            rows = levels.to_dict("records")
            mean = float((levels["among_matches"] * levels["evidence"]).sum())
        contributions.append(Contribution(use.column, wording.meaning(use), use.notes, rows, mean))
    return contributions


def _cell(value: object) -> Cell:
    text = "" if pd.isna(value) is True else as_text(value)
    return Cell(text[:_MAX_CELL_LENGTH], max(len(text) - _MAX_CELL_LENGTH, 0))


def _fields(
    findings: Findings, fit: PairFit | None, links: list[doubts.Link]
) -> dict[doubts.Link, list[EvidenceLine]]:
    """For each link, both records' cells beside the evidence that they give."""
    table = findings.problem.table
    shown = [use.column for use in findings.uses if use.read_as != "ignored"]
    evidence_of = {}
    if fit is not None and links:
        pairs = np.array([(link.first, link.second) for link in links])
        evidence_of = dict(list(fit.evidence(pairs).groupby("pair")))
    fields = {}
    for position, link in enumerate(links):
        cells = {
            name: (_cell(table[name].iloc[link.first]), _cell(table[name].iloc[link.second]))
            for name in shown
        }
        rows = evidence_of[position].itertuples() if position in evidence_of else ()
        weighed = [
            EvidenceLine(row.column, cells.get(row.column), row.level, row.evidence) for row in rows
        ]
        lines = []
        for name in shown:
            own = [field for field in weighed if field.column == name]
            lines += own or [EvidenceLine(name, cells[name], "", None)]
        fields[link] = lines + [field for field in weighed if field.cells is None]
    return fields
