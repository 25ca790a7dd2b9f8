"""A baseline: the ESC-NB model by single-site Gibbs over all clusters, compiled with Numba."""

import math

from numba import njit
import numpy as np


@njit
def _log_sizes(r: float, p: float, sizes: np.ndarray) -> float:
    """The paper's eq. 14 on the scale of log r and logit p."""
    total = math.log(r) - r + (sizes.sum() + 2) * math.log(p) + 2 * math.log1p(-p)
    each = r * math.log1p(-p) - math.log1p(-((1 - p) ** r)) - math.lgamma(r)
    for size in sizes:
        total += each + math.lgamma(size + r)
    return total


@njit
def _evidence(counts: np.ndarray, theta: np.ndarray, powers: np.ndarray) -> float:
    total = 0.0
    for value in range(theta.size):
        total += theta[value] * powers[value, counts[value]]
    return total


@njit
def _powers(theta: np.ndarray, beta: float, most: int) -> np.ndarray:
    powers = np.ones((theta.size, most + 1))
    for count in range(most):
        powers[:, count + 1] = powers[:, count] * (1 + (1 - beta) / (beta * theta))
    return powers


@njit
def _log_field(beta: float, theta: np.ndarray, counts: np.ndarray, n: int, most: int) -> float:
    """One field's likelihood and Beta(1, 50) prior, on the scale of logit beta."""
    powers = _powers(theta, beta, most)
    total = (n + 1) * math.log(beta) + 50 * math.log1p(-beta)
    for cluster in range(len(counts)):
        total += math.log(_evidence(counts[cluster], theta, powers))
    return total


@njit
def _jitter(p: float, step: float) -> float:
    return 1 / (1 + (1 / p - 1) * math.exp(-step))


@njit
def run(records: np.ndarray, probs: np.ndarray, sweeps: int) -> np.ndarray:
    """The number of clusters after each sweep, for complete records in clusters of up to 30."""
    np.random.seed(0)
    n, fields = records.shape
    most, k, r, p, beta = 31, n, 1.0, 0.5, np.full(fields, 0.02)
    labels, sizes = np.arange(n), np.ones(n + 1, np.int64)
    counts = np.zeros((fields, n + 1, probs.shape[1]), np.int64)
    for i in range(n):
        for f in range(fields):
            counts[f, i, records[i, f]] = 1
    inverse, weights = np.empty((fields, n + 1)), np.empty(n + 1)
    powers, trace = np.empty((fields, probs.shape[1], most + 1)), np.empty(sweeps)
    for sweep in range(sweeps):
        for f in range(fields):
            powers[f] = _powers(probs[f], beta[f], most)
            for c in range(k):
                inverse[f, c] = 1 / _evidence(counts[f, c], probs[f], powers[f])
        rate = r / ((1 - p) ** -r - 1)
        for i in range(n):
            c = labels[i]
            sizes[c] -= 1
            for f in range(fields):
                counts[f, c, records[i, f]] -= 1
                inverse[f, c] = 1 / _evidence(counts[f, c], probs[f], powers[f])
            if sizes[c] == 0:  # the last cluster fills the gap
                k -= 1
                sizes[c], inverse[:, c], counts[:, c] = sizes[k], inverse[:, k], counts[:, k]
                counts[:, k] = 0
                for j in range(n):
                    labels[j] = c if labels[j] == k else labels[j]
            sizes[k] = 0
            for c in range(k):
                weights[c] = sizes[c] + r
            for f in range(fields):
                x, b = records[i, f], beta[f]
                for c in range(k):
                    weights[c] *= b + (1 - b) * powers[f, x, counts[f, c, x]] * inverse[f, c]
            left, c = np.random.random() * (weights[:k].sum() + (k + 1) * rate), 0
            while c < k and left >= weights[c]:
                left -= weights[c]
                c += 1
            labels[i], k = c, k + (c == k)
            sizes[c] += 1
            for f in range(fields):
                counts[f, c, records[i, f]] += 1
                inverse[f, c] = 1 / _evidence(counts[f, c], probs[f], powers[f])

        score = _log_sizes(r, p, sizes[:k])
        for _ in range(4):  # along the ridge of equal mean size, and across it
            step = 0.3 * np.random.normal()
            new_r, new_p = r * math.exp(step), _jitter(p, 0.08 * np.random.normal() - step)
            new = _log_sizes(new_r, new_p, sizes[:k])
            if math.log(np.random.random()) < new - score:
                r, p, score = new_r, new_p, new
        for f in range(fields):
            proposed = _jitter(beta[f], 0.6 * np.random.normal())
            change = _log_field(proposed, probs[f], counts[f, :k], n, most)
            change -= _log_field(beta[f], probs[f], counts[f, :k], n, most)
            if math.log(np.random.random()) < change:
                beta[f] = proposed
        trace[sweep] = k
    return trace
