"""Results made from draws that a test chooses, so that what they should say is known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from numpyro_partitions._src.linkage.comparing.columns import read_columns
from numpyro_partitions._src.linkage.data.known_pairs import Known
from numpyro_partitions._src.linkage.data.problem import ColumnUse, read_problem
from numpyro_partitions._src.linkage.options import Reading, Roles
from numpyro_partitions._src.linkage.summary.estimate import estimate_of
from numpyro_partitions._src.linkage.summary.resolution import Resolution
from numpyro_partitions.summary import LongRun, coclustering, partition_traces

EQUAL, DIFFERENT, WHOLE_RECORD = 2.0, -1.5, -0.3


def run_of(draws):
    draws = np.asarray(draws)
    traces = {"z_num_clusters": partition_traces(draws)["num_clusters"]}
    return LongRun(traces, draws, coclustering(draws, sparse=True), np.zeros(draws.shape[:2], bool))


def resolution_of(table, draws, questions=(), **roles):
    """Its evidence is `EQUAL` or `DIFFERENT` for each column, and `WHOLE_RECORD` for each pair."""
    problem = read_problem([table], Reading(), Roles(**roles), Known())
    columns = read_columns(problem.compared, problem.roles.comparisons, ())
    weights = {"equal": EQUAL, "different": DIFFERENT}

    def levels():
        rows = [
            (c.name, level, 0.5, 0.5 / np.exp(w), w)
            for c in columns
            for level, w in weights.items()
        ]
        names = ["column", "level", "among_matches", "among_non_matches", "evidence"]
        return pd.DataFrame(rows, columns=names)

    def evidence(pairs):
        rows = []
        for position, (i, j) in enumerate(pairs):
            for column in columns:
                level = "equal" if column.codes[i] == column.codes[j] else "different"
                rows.append((position, column.name, level, weights[level]))
            rows.append((position, "whole record", "usual", WHOLE_RECORD))
        return pd.DataFrame(rows, columns=["pair", "column", "level", "evidence"])

    fit = SimpleNamespace(run=run_of(draws), num_candidates=3, missed_share=0.02, notes=())
    fit.estimate = estimate_of(fit.run)
    fit.numbers = np.unique(fit.estimate.labels)
    fit.levels, fit.evidence = levels, evidence
    fit.questions = lambda count: np.array(questions, int).reshape(-1, 2)[:count]
    uses = [*(ColumnUse(c.name, c.kind, c.notes) for c in columns), *problem.set_aside.values()]
    return Resolution(problem, uses, {c.name: c.codes for c in columns}, fit)
