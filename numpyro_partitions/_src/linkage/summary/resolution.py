"""The result of entity resolution."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from numpyro_partitions._src.linkage.data.known_pairs import ANSWER, check_positions, side_by_side
from numpyro_partitions._src.linkage.data.problem import ColumnUse, Problem
from numpyro_partitions._src.linkage.data.stacking import free_name
from numpyro_partitions._src.linkage.distortion.fit import DistortionFit, true_values
from numpyro_partitions._src.linkage.fit import PairFit
from numpyro_partitions._src.linkage.options import DECIMALS, DEFAULT_REVIEW_SIZE, check_at_least
from numpyro_partitions._src.linkage.summary import estimate, report, wording
from numpyro_partitions._src.linkage.summary.entities import representative_values
from numpyro_partitions._src.linkage.summary.numbering import number_entities
from numpyro_partitions._src.posterior.distances import Scores, pairwise_scores


class Resolution:
    """What :func:`resolve` found. Printed, it gives its :meth:`summary`.

    Arrays follow the rows of the input, with several tables one after another.
    """

    def __init__(
        self,
        problem: Problem,
        uses: Sequence[ColumnUse],
        codes: Mapping[str, np.ndarray],
        fit: PairFit | DistortionFit,
    ) -> None:
        self._problem, self._uses, self._codes, self._fit = problem, uses, codes, fit
        if isinstance(fit, DistortionFit):
            found = estimate.estimate_of(fit.run)
            self._numbers = number_entities(found.labels, problem.earlier_numbers)
        else:
            found, self._numbers = fit.estimate, fit.numbers
        self._clusters = found.labels  # numbered with no gaps
        #: Each record's entity, in an estimate chosen to minimise Binder's loss: the expected
        #: number of pairs that are wrongly linked or wrongly kept apart. Entities are numbered from
        #: 0, except that those of a `start` keep their numbers.
        self.labels: np.ndarray = self._numbers[found.labels]
        #: For each record, the probability that its entity has exactly the records of its cluster.
        self.confidence: np.ndarray = found.confidence
        #: `[chains, draws, ...]` by name: `z_num_clusters`, and other traces of the model.
        self.traces: dict[str, np.ndarray] = fit.run.traces
        #: The number of entities, and whether the chains agree.
        self.diagnostics: estimate.Diagnostics = estimate.diagnose(
            self.traces["z_num_clusters"], found
        )

    @property
    def links(self) -> sparse.csr_array:
        """Sparse `[records, records]`: the probability that two records are one entity."""
        return self._fit.run.links

    @property
    def draws(self) -> np.ndarray:
        """`[chains, draws, records]`: evenly spaced draws of the partition."""
        return self._fit.run.draws

    @property
    def table(self) -> pd.DataFrame:
        """The input rows with `cluster` and `confidence`, and `file` if there were several."""
        confidence = self.confidence.round(DECIMALS)
        return self._problem.table.assign(cluster=self.labels, confidence=confidence)

    @property
    def columns(self) -> pd.DataFrame:
        """By column: `read_as`, its comparison or role, and `notes` on what was found in it."""
        rows = [(use.column, use.read_as, " ".join(use.notes)) for use in self._uses]
        return pd.DataFrame(rows, columns=ColumnUse._fields).set_index("column")

    @property
    def scores(self) -> Scores | None:
        """The pairwise precision, recall and F1 of `labels`, if `truth` was given."""
        truth = self._problem.truth
        if truth is None:
            return None
        return pairwise_scores(self.labels[truth >= 0], truth[truth >= 0])

    def entities(self) -> pd.DataFrame:
        """One row for each cluster, with its size, its confidence and its representative values.

        The representative values are the commonest among the cluster's records. The distortion
        model gives the most probable values instead, with their probabilities.
        """
        problem, fit = self._problem, self._fit
        codes = {**self._codes, **problem.blocking_codes}
        values = representative_values(problem.table, codes, self._clusters)
        if isinstance(fit, DistortionFit):
            values = true_values(fit.run, self._clusters, fit.records, fit.fields).join(values)
        _, first, size = np.unique(self._clusters, return_index=True, return_counts=True)
        facts = {
            "cluster": self._numbers,
            free_name("num_records", list(problem.table)): size,
            "confidence": self.confidence[first].round(DECIMALS),
        }
        return pd.concat([pd.DataFrame(facts), values], axis=1)

    def review(self, size: int = DEFAULT_REVIEW_SIZE) -> pd.DataFrame:
        """Up to `size` pairs whose answers would help most, side by side, the best first.

        `first` and `second` are row numbers from 1. Fill in the empty column `match` with yes or
        no, and give the table to :func:`resolve` as `answers`.
        """
        check_at_least("The number of pairs to review", size, 1)
        first, second = np.asarray(self._fit.questions(size), int).reshape(-1, 2).T
        pairs = {
            "first": first,
            "second": second,
            "probability": self.links[first, second] if first.size else np.zeros(0),
            "linked": self.labels[first] == self.labels[second],
            ANSWER: pd.Series([None] * first.size, dtype=object),
        }
        return side_by_side(self._problem.table, pd.DataFrame(pairs))

    def levels(self) -> pd.DataFrame:
        """What was learned about each `level` of agreement of each `column`.

        `among_matches` and `among_non_matches` are its shares, and `evidence` is the natural log
        of their ratio.
        """
        return self._pair_fit().levels()

    def evidence(self, pairs: np.ndarray | Sequence[Sequence[int]]) -> pd.DataFrame:
        """Why records are linked or not: each `column`'s `level` and `evidence`, for each `pair`.

        :param pairs: pairs of positions from 0.
        """
        positions = check_positions(np.asarray(pairs), len(self.labels), "`pairs`")
        return self._pair_fit().evidence(positions)

    def summary(self) -> str:
        """How each column was read, the number of entities, and whether the chains agree."""
        return f"{wording.describe_input(self._problem, self._uses)}\n{describe_outcome(self)}"

    def report(self) -> str:
        """One self-contained HTML page, with the evidence for the most doubtful entities."""
        findings = report.Findings(
            self._problem,
            self._uses,
            self._fit.run,
            self._clusters,
            self._numbers,
            self.confidence,
            self.diagnostics,
            self._remarks(),
        )
        pair_fit = None if isinstance(self._fit, DistortionFit) else self._fit
        return report.render(findings, pair_fit)

    def __repr__(self) -> str:
        return self.summary()

    def _pair_fit(self) -> PairFit:
        if isinstance(self._fit, DistortionFit):
            raise ValueError(
                "The distortion model weighs whole clusters, so it has no evidence on pairs. Use "
                "`model='pairs'` for that."
            )
        return self._fit

    def _remarks(self) -> list[str]:
        fit, remarks = self._fit, []
        if not isinstance(fit, DistortionFit):
            remarks.append(wording.candidate_sentence(fit.num_candidates, fit.missed_share))
        remarks += [*fit.notes, wording.estimate_sentence(self._clusters)]
        if self._problem.truth is not None:
            remarks += wording.truth_sentences(self.labels, self.draws, self._problem.truth)
        return remarks


def describe_outcome(result: Resolution) -> str:
    """The second half of the summary, for the command, which prints the first before sampling."""
    count = wording.count_sentence(result.diagnostics)
    agreement = wording.agreement_sentence(result.diagnostics, len(result.traces["z_num_clusters"]))
    return "\n".join([*result._remarks(), count, agreement])
