"""The prior as a weight for each cluster, by its size alone, so that the parts can be drawn apart.

A prior on partitions ties all clusters together. Given its parameters and one auxiliary variable,
each prior of `model.py` is a product of one weight for each cluster. Those variables depend on the
partition only through its *counts*, the numbers of clusters of size 0, 1, 2 and so on. Drawing them
given the counts, and then the parts given them, is a Gibbs sampler for the stated model.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, gammaln, log_expit, logsumexp

from numpyro_partitions._src.linkage.size_bands import log_negative_binomial, size_bands

#: A size that no cluster has can draw a weight too small for float32. It is as good as impossible.
_LEAST_LOG_WEIGHT = -1e4
#: Until the first clusters have formed, sizes are taken to be as rare as this power of themselves.
_FIRST_EXPONENT = -2.5
_SLICE_ROUNDS = 2
#: The width of a slice's first interval, in the unbounded parameters.
_SLICE_WIDTH = 2.0


class SizeWeights:
    """Gives the log weights of clusters of size 0 to `largest`. That of size 0 is zero."""

    def __init__(self, prior: str, num_records: int, largest: int) -> None:
        self._prior, self._num_records = prior, num_records
        self._sizes = np.arange(1, largest + 1)
        self._log_factorials = gammaln(self._sizes + 1)
        self._bands = size_bands(num_records)

    def first_parameters(self) -> np.ndarray:
        """On an unbounded scale: log r and logit p, or log concentration and logit discount."""
        concentration = np.log(self._num_records / 2)
        first = {"escd": [], "escnb": [0, 0], "dp": [concentration], "py": [concentration, 0]}
        return np.array(first[self._prior], float)

    def broad(self) -> np.ndarray:
        """Weights to start with. The counts of a start with no links would make links too rare."""
        expected = np.log(self._num_records / 2) + _FIRST_EXPONENT * np.log(self._sizes)
        return _table(expected + self._log_factorials)

    def expected(self, counts: np.ndarray) -> np.ndarray:
        """The mean weights under "escd". Unlike drawn ones, they close no size to a cluster."""
        return self._in_bands(np.log(self._band_shapes(counts)))

    def draw(
        self, rng: np.random.Generator, parameters: np.ndarray, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next parameters, and the weights, given the counts."""
        # The ESC priors have a factor k! for k clusters. It is the integral of u^k e^-u over u.
        log_u = _log_gammas(rng, np.array(counts.sum() + 1.0))
        if self._prior == "escd":
            log_draws = _log_gammas(rng, self._band_shapes(counts))
            return parameters, self._in_bands(log_draws - logsumexp(log_draws) + log_u)
        sizes = np.flatnonzero(counts)
        if self._prior == "escnb":
            parameters = _slice(rng, parameters, lambda x: _escnb(x, sizes, counts[sizes]))
            log_law = _negative_binomial(parameters, self._sizes)
            return parameters, _table(log_law + log_u + self._log_factorials)
        parameters = _slice(rng, parameters, lambda x: _crp(x, sizes, counts[sizes]))
        concentration, discount = _crp_parameters(parameters)
        log_open = np.log(concentration)
        if discount > 0:  # see `CRP._draw_log_open`
            shape = np.array(concentration / discount + counts.sum())
            log_open = np.log(discount) + _log_gammas(rng, shape)
        return parameters, _table(log_open + _log_crp_sizes(discount, self._sizes))

    def _band_shapes(self, counts: np.ndarray) -> np.ndarray:
        shapes = self._bands.shapes
        return shapes + np.bincount(self._bands.band[: counts.size - 1], counts[1:], shapes.size)

    def _in_bands(self, log_of_band: np.ndarray) -> np.ndarray:
        largest = self._sizes.size
        log_law = log_of_band[self._bands.band[:largest]] + self._bands.log_share[:largest]
        return _table(np.maximum(log_law, _LEAST_LOG_WEIGHT) + self._log_factorials)


def _table(from_size_one: np.ndarray) -> np.ndarray:
    return np.append([0.0], from_size_one)


def _log_gammas(rng: np.random.Generator, shapes: np.ndarray) -> np.ndarray:
    """Logs of gamma draws. With a small shape, the draw itself would underflow."""
    tiny = np.finfo(np.float32).tiny
    log_uniforms = -rng.exponential(size=shapes.shape)
    return np.log(rng.gamma(shapes + 1)) + log_uniforms / np.maximum(shapes, tiny)


def _negative_binomial(parameters: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The log probabilities of `ESCNB`'s sizes."""
    log_r, logit_p = parameters
    return log_negative_binomial(sizes, np.exp(log_r), log_expit(logit_p), log_expit(-logit_p))


def _escnb(parameters: np.ndarray, sizes: np.ndarray, counts: np.ndarray) -> float:
    """The log posterior of log r and logit p, under Gamma(1, 1) and Beta(2, 2)."""
    log_r, logit_p = parameters
    log_prior = log_r - np.exp(log_r) + 2 * (log_expit(logit_p) + log_expit(-logit_p))
    return float(log_prior + counts @ _negative_binomial(parameters, sizes))


def _crp_parameters(parameters: np.ndarray) -> tuple[float, float]:
    return np.exp(parameters[0]), expit(parameters[1]) if parameters.size > 1 else 0.0


def _log_crp_sizes(discount: float, sizes: np.ndarray) -> np.ndarray:
    return gammaln(sizes - discount) - gammaln(1 - discount)


def _crp(parameters: np.ndarray, sizes: np.ndarray, counts: np.ndarray) -> float:
    """The log posterior of the unbounded parameters, under Gamma(1, 2 / n) and a uniform prior."""
    concentration, discount = _crp_parameters(parameters)
    num_records, num_clusters = sizes @ counts, counts.sum()
    log_prior = parameters[0] - 2 * concentration / num_records
    log_openings = (num_clusters - 1) * parameters[0]
    if parameters.size > 1:
        log_prior += log_expit(parameters[1]) + log_expit(-parameters[1])
        ratio = concentration / discount
        log_rising = gammaln(ratio + num_clusters) - gammaln(ratio + 1)
        log_openings = (num_clusters - 1) * np.log(discount) + log_rising
    log_total = gammaln(concentration + num_records) - gammaln(concentration + 1)
    return float(log_prior + log_openings + counts @ _log_crp_sizes(discount, sizes) - log_total)


def _slice(
    rng: np.random.Generator, point: np.ndarray, log_density: Callable[[np.ndarray], float]
) -> np.ndarray:
    """Slice sampling along random directions, by shrinking an interval (Neal, 2003)."""
    current = log_density(point)
    for _ in range(_SLICE_ROUNDS * point.size):
        direction = rng.normal(size=point.size)
        level = current - rng.exponential()
        low = -_SLICE_WIDTH * rng.random()
        high = low + _SLICE_WIDTH
        while True:
            step = rng.uniform(low, high)
            current = log_density(point + step * direction)
            if current >= level:
                break
            low, high = (step, high) if step < 0 else (low, step)
        point = point + step * direction
    return point
