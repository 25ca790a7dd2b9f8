"""From a run to one partition, its confidence, and a verdict on the chains."""

from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from numpyro_partitions._src.posterior.distances import confidence
from numpyro_partitions._src.posterior.estimate import point_estimate
from numpyro_partitions._src.runs.convergence import as_chains, disputed_pairs
from numpyro_partitions._src.runs.running import LongRun

MAX_R_HAT = 1.05
#: The limit for the worst of a table's parts is looser, since it is the largest of many.
MAX_PART_R_HAT = 1.2
INTERVAL = (0.025, 0.975)
_EVEN_ODDS = 0.5
_NUM_RESTARTS = 8


class Diagnostics(NamedTuple):
    """The posterior of the number of entities, and whether the chains agree."""

    num_entities: float  #: the posterior mean
    interval: tuple[int, int]  #: the central 95% interval of the number of entities
    r_hat: float  #: split R-hat of that number; NaN if it never changed
    ess: float  #: its effective sample size; NaN if it never changed
    num_disputed: int  #: links that one chain nearly always makes, and another nearly never
    chains_agree: bool  #: R-hat is at most 1.05, `part_r_hat` at most 1.2, and no link is disputed
    #: the highest R-hat of the number of entities in a part of a large table; otherwise NaN
    part_r_hat: float = np.nan


class Estimate(NamedTuple):
    """One partition, and how far the draws bear it out."""

    labels: np.ndarray  # numbered by first appearance
    confidence: np.ndarray
    disputed: np.ndarray  # [pairs, 2]: links that one chain nearly always makes, and another not
    part_r_hats: np.ndarray  # of the number of entities in each part, if the table is cut in parts


def estimate_of(run: LongRun) -> Estimate:
    labels = estimate_labels(run)
    # Chains that are stuck in different partitions may still count the same number of entities.
    disputed = disputed_pairs(as_chains(run.draws))
    return Estimate(labels, record_confidence(run, labels), disputed, np.zeros(0))


def estimate_labels(run: LongRun) -> np.ndarray:
    """A partition chosen to minimise Binder's loss, numbered by first appearance.

    That loss is the expected number of pairs that are wrongly joined or wrongly kept apart, so
    joining a pair helps only if its probability is above 1/2. Splitting a cluster along the
    connected components of such likely links therefore never raises the loss. A component in which
    all pairs are likely is best left whole, so only the others, which are few, need a search. The
    search is local, and may miss the minimum.
    """
    likely = sparse.csr_array(run.links > _EVEN_ODDS)
    _, labels = connected_components(likely, directed=False)
    num_partners = np.diff(likely.indptr)  # each record is its own partner too
    lacks_a_link = num_partners < np.bincount(labels)[labels]
    unsettled = np.flatnonzero(np.isin(labels, labels[lacks_a_link]))
    if unsettled.size:
        draws = run.draws[..., unsettled]
        searched = point_estimate(draws, "binder", num_restarts=_NUM_RESTARTS)
        labels[unsettled] = labels.size + searched  # beyond any label that is in use
    return pd.factorize(labels)[0]


def record_confidence(run: LongRun, labels: np.ndarray) -> np.ndarray:
    """For each record, the probability that its entity has exactly the records of its cluster."""
    links = run.links.tocoo()
    # A record with no uncertain link has the same cluster in every draw, as do the other records of
    # that cluster, so all of them can be left out.
    uncertain = np.unique(links.row[links.data < 1])
    of_record = np.ones(labels.size)
    if uncertain.size:
        draws = run.draws[..., uncertain]
        of_record[uncertain] = confidence(draws, labels[uncertain], exact=True)
    return of_record


def diagnose(num_entities: np.ndarray, estimate: Estimate) -> Diagnostics:
    """From the number of entities in each draw, `[chains, draws]`."""
    counts = num_entities.astype(float)
    low, high = np.quantile(counts, INTERVAL, method="inverted_cdf")
    r_hat, ess = mixing(counts)
    of_parts = estimate.part_r_hats
    part_r_hat = float(np.fmax.reduce(of_parts)) if of_parts.size > 1 else np.nan
    num_disputed = len(estimate.disputed)
    agree = totals_agree(r_hat, part_r_hat) and num_disputed == 0
    interval = int(low), int(high)
    return Diagnostics(float(counts.mean()), interval, r_hat, ess, num_disputed, agree, part_r_hat)


def totals_agree(r_hat: float, part_r_hat: float) -> bool:
    """An R-hat of NaN, for a number that never changed, passes."""
    return not (r_hat > MAX_R_HAT or part_r_hat > MAX_PART_R_HAT)


def mixing(trace: np.ndarray) -> tuple[float, float]:
    """R-hat and the effective sample size. Chains stuck at different values get R-hat = inf."""
    if np.ptp(trace) == 0:
        return np.nan, np.nan
    ess = float(effective_sample_size(trace))
    # In a short chain that alternates, the estimate can be negative or beyond the draws made.
    plausible = 0 < ess < trace.size
    return float(split_gelman_rubin(trace)), ess if plausible else float(trace.size)
