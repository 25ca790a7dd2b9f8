"""The sentences that say how the records were read, and what was found."""

from collections.abc import Sequence

import numpy as np

from numpyro_partitions._src.linkage.data.problem import ColumnUse, Problem
from numpyro_partitions._src.linkage.summary.estimate import (
    MAX_PART_R_HAT,
    MAX_R_HAT,
    Diagnostics,
    totals_agree,
)
from numpyro_partitions._src.posterior.distances import pairwise_scores

_MAX_SCORED_DRAWS = 100  # each chain is thinned to about this many draws for the scores
_MEANINGS = {
    "custom": "compared by your function",
    "unused": "not used",
    "file": "added, to say which file a row came from",
    "block": "block: an entity's records agree on it",
    "source": "source: an entity has at most one record from each",
    "truth": "truth: used only to score the result",
}


def counted(count: int, singular: str, plural: str | None = None) -> str:
    """A count with its noun, such as "1 record" or "2,000 records"."""
    if count == 1:
        return f"1 {singular}"
    plural = plural or f"{singular}s"
    return f"{count:,} {plural}"


def meaning(use: ColumnUse) -> str:
    return _MEANINGS.get(use.read_as, use.read_as)


def rule_sentences(problem: Problem) -> list[str]:
    sentences = []
    if problem.roles.one_per_file:
        sentences.append("An entity has at most one record in each file.")
    num_matches = len(problem.rules.get("matches", ()))
    num_others = len(problem.rules.get("non_matches", ()))
    if num_matches or num_others:
        matches = counted(num_matches, "match", "matches")
        others = counted(num_others, "non-match", "non-matches")
        sentences.append(f"The known pairs are {matches} and {others}.")
    return sentences


def describe_input(problem: Problem, uses: Sequence[ColumnUse]) -> str:
    records = counted(len(problem.table), "record")
    lines = [f"Read {records} from {', '.join(problem.table_names)}."]
    width = max(len(use.column) for use in uses)
    for use in uses:
        lines.append(f"  {use.column:<{width}}  {meaning(use)}")
        lines += [f"  {'':<{width}}    {note}" for note in use.notes]
    return "\n".join([*lines, *problem.notes, *rule_sentences(problem)])


def candidate_sentence(num_candidates: int, missed_share: float) -> str:
    pairs = counted(num_candidates, "candidate pair")
    return f"Kept {pairs}, which miss an estimated {missed_share:.1%} of the true pairs."


def estimate_sentence(labels: np.ndarray) -> str:
    sizes = np.bincount(labels)
    entities = counted(sizes.size, "entity", "entities")
    return (
        f"The best estimate has {entities}: {np.sum(sizes > 1):,} with several records, and the "
        f"largest with {sizes.max():,}."
    )


def truth_sentences(labels: np.ndarray, draws: np.ndarray, truth: np.ndarray) -> list[str]:
    known = truth >= 0
    scores = pairwise_scores(labels[known], truth[known])
    stride = max(draws.shape[1] // _MAX_SCORED_DRAWS, 1)
    drawn = pairwise_scores(draws[:, ::stride][..., known], truth[known])
    entities = counted(truth.max() + 1, "entity", "entities")
    return [
        f"The truth has {entities} in {counted(known.sum(), 'record')}: precision "
        f"{scores.precision:.3f}, recall {scores.recall:.3f}, F1 {scores.f1:.3f}.",
        f"An average draw misses {drawn.fnr.mean():.1%} of the true links (FNR), and "
        f"{drawn.fdr.mean():.1%} of its links are false (FDR).",
    ]


def count_sentence(diagnostics: Diagnostics) -> str:
    low, high = diagnostics.interval
    return f"Entities: {diagnostics.num_entities:,.1f}, 95% interval {low:,} to {high:,}."


def agreement_sentence(diagnostics: Diagnostics, num_chains: int) -> str:
    r_hat, ess = diagnostics.r_hat, diagnostics.ess
    if np.isnan(r_hat):
        facts = "every draw has the same number of entities"
    elif np.isinf(r_hat):
        facts = "each is stuck at its own number of entities"
    else:
        limit = f" (above {MAX_R_HAT})" if r_hat > MAX_R_HAT else ""
        facts = f"R-hat is {r_hat:.3f}{limit} and the effective sample size {ess:,.0f}"
    if not np.isnan(diagnostics.part_r_hat):
        limit = f" (above {MAX_PART_R_HAT})" if diagnostics.part_r_hat > MAX_PART_R_HAT else ""
        facts += f", with R-hat {diagnostics.part_r_hat:.3f}{limit} in the worst part of the table"
    subject = "The chains" if num_chains > 1 else "The halves of the single chain"
    if diagnostics.chains_agree:
        return f"{subject} agree: {facts}."
    cure = "Raise the numbers of warm-up draws and of samples before you rely on"
    links = counted(diagnostics.num_disputed, "link")
    dispute = f"one nearly always makes {links} that another nearly never makes"
    if totals_agree(r_hat, diagnostics.part_r_hat):
        return (
            f"{subject} agree on the number of entities: {facts}. But they do not agree on every "
            f"link: {dispute}. {cure} the probabilities for the records concerned."
        )
    if diagnostics.num_disputed:
        facts += f", and {dispute}"
    return f"{subject} do not agree: {facts}. {cure} the probabilities."
