"""R-hat and the effective sample size (ESS) of a trace, on ranks as in Vehtari et al. (2021).

They are those of ArviZ, which takes longer to import than a short run takes to sample.
"""

from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri


class Mixing(NamedTuple):
    r_hat: float
    ess: float


def mixing(trace: np.ndarray) -> Mixing:
    """Rank-normalised split R-hat and bulk ESS of `[chains, draws]`."""
    if not np.isfinite(trace).all():
        return Mixing(np.inf, 0.0)
    if np.ptp(trace) == 0:
        return Mixing(np.nan, np.nan)
    if np.ptp(trace, axis=1).max() == 0:  # each chain is stuck at its own value
        return Mixing(np.inf, float(len(trace)))
    half = trace.shape[1] // 2
    halves = np.concatenate([trace[:, :half], trace[:, -half:]])
    bulk = _normal_scores(halves)
    tails = _normal_scores(np.abs(halves - np.median(halves)))
    with np.errstate(divide="ignore", invalid="ignore"):
        # The tails' R-hat is undefined if all draws are equally far from their median.
        r_hat = np.fmax(gelman_rubin(bulk), gelman_rubin(tails))
        ess = effective_sample_size(bulk)
    # Draws that alternate can give an estimate that is negative, or far above their number.
    most = bulk.size * np.log10(bulk.size)
    return Mixing(float(r_hat), float(most if ess < 0 else np.minimum(ess, most)))


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Blom's normal quantile for each value's rank. Equal values share their mean rank."""
    _, kinds, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    scores = ndtri((ranks - 3 / 8) / (values.size + 1 / 4))
    return scores[kinds].reshape(values.shape)
