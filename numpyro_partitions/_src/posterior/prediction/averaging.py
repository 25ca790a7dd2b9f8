"""Averaging and resampling draws whose weights differ from item to item."""

import numpy as np
from scipy.special import logsumexp

from numpyro_partitions._src.base.types import NumpyOrJax


class WeightedMean:
    """The weighted mean over draws that come in chunks. It is NaN where all weights are zero."""

    def __init__(self) -> None:
        self.log_total = np.array(-np.inf)  # of the weights
        self._mean = np.array(0.0)

    def add(self, log_weights: NumpyOrJax, values: NumpyOrJax) -> None:
        """Take in a chunk. Both arrays have its draws on their first axis, and broadcast."""
        logs = np.asarray(log_weights, float)
        log_total = np.logaddexp(self.log_total, logsumexp(logs, axis=0))
        unit = np.where(np.isfinite(log_total), log_total, 0.0)
        of_earlier = np.exp(self.log_total - unit) * self._mean
        self._mean = of_earlier + np.sum(np.exp(logs - unit) * values, axis=0)
        self.log_total = log_total

    @property
    def mean(self) -> np.ndarray:
        return np.where(np.isfinite(self.log_total), self._mean, np.nan)


def resampled(log_weights: np.ndarray) -> np.ndarray:
    """`[draws, items]`: for each item, draws that are repeated in proportion to their weights.

    The resampling is systematic, so with equal weights each draw keeps its place.
    """
    num_draws = len(log_weights)
    places = (np.arange(num_draws) + 0.5) / num_draws
    sources = np.empty(log_weights.shape, np.int32)
    for item, logs in enumerate(log_weights.T):
        is_possible = np.isfinite(logs.max())
        weights = np.exp(logs.astype(float) - logs.max()) if is_possible else np.ones(num_draws)
        cumulative = np.cumsum(weights)
        sources[:, item] = np.searchsorted(cumulative, places * cumulative[-1])
    return sources
