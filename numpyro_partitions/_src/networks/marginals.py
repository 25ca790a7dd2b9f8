"""The exact distribution of statistics under an exponential random graph model (ERGM).

The statistics need not be in the model. Coefficients are [draws, networks, k], for the model's k
statistics, and each distribution is averaged over the draws. A *row* of a network's support is a
set of graphs with equal statistics, and a *dyad* is a pair of nodes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from numpyro_partitions._src.networks.columns import DesignColumn
from numpyro_partitions._src.networks.design import GraphDesign
from numpyro_partitions._src.networks.dyad_model import dyad_rows
from numpyro_partitions._src.networks.enumerated_model import support_rows
from numpyro_partitions._src.networks.supports import plan_support

_CHUNK_CELLS = 2**20  # (draw, row) pairs held at once
_DECIMALS = 9  # values that agree to this many decimals differ only by rounding
# A convolution needs values on a grid: multiples of one step, itself a multiple of a millionth.
_FINEST_GRID = 1e6
_GRID_TOLERANCE = 1e-12
_MAX_GRID_POINTS = 2**20
_MAX_CONVOLUTION = 10**10  # grid points x pairs x draws


class Marginal(NamedTuple):
    """The sorted values of one statistic, and their probabilities."""

    values: np.ndarray
    probs: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, probs: np.ndarray) -> "Marginal":
        """From values that may repeat."""
        distinct, which = np.unique(values, return_inverse=True)
        return cls(distinct, np.bincount(which, probs))


def marginals(model: GraphDesign, column: DesignColumn, coef: np.ndarray) -> Iterator[Marginal]:
    """The distribution of one statistic in each network."""
    design = GraphDesign(model.networks, [*model.columns, column])
    for network in range(len(model.networks)):
        marginal = _convolved(design, network, coef) if design.additive else None
        if marginal is None:
            values, log_probs = joint(design, 1, network, coef)
            marginal = Marginal.of(values[:, 0], np.exp(log_probs))
        yield marginal


def joint(
    design: GraphDesign, num_extra: int, network: int, coef: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The extra statistics in each row of the support, and the row's log probability.

    The design holds the model's statistics, and then `num_extra` that have no coefficient.
    """
    rows = support_rows(design, network, plan_support(design, network)).possible()
    in_model, extra = rows.statistics[:, :-num_extra], rows.statistics[:, -num_extra:]
    log_total = np.full(len(rows.log_weights), -np.inf)
    step = max(1, _CHUNK_CELLS // len(log_total))
    for start in range(0, len(coef), step):
        logits = coef[start : start + step, network] @ in_model.T + rows.log_weights
        logits -= _log_sum(logits, axis=1)
        log_total = np.logaddexp(log_total, _log_sum(logits, axis=0).ravel())
    return rounded(extra), log_total - np.log(len(coef))


def rounded(values: np.ndarray) -> np.ndarray:
    """Merge values that differ only by rounding."""
    return np.round(values, _DECIMALS)


def _convolved(design: GraphDesign, network: int, coef: np.ndarray) -> Marginal | None:
    """The distribution of the design's last statistic, by convolving its independent dyads.

    Returns None if the values lie on no grid, or if the grid would take too much work.
    """
    statistics, log_weights = dyad_rows(design, network)
    in_model, values = statistics[..., :-1], statistics[..., -1]
    common_divisor = np.gcd.reduce(np.round(values * _FINEST_GRID).astype(int).ravel())
    spacing = common_divisor / _FINEST_GRID if common_divisor else 1.0
    lowest = values.min(-1, keepdims=True)
    shifts = np.round((values - lowest) / spacing).astype(int)
    on_grid = np.allclose(
        shifts * spacing + lowest, values, rtol=_GRID_TOLERANCE, atol=_GRID_TOLERANCE * spacing
    )
    num_points = shifts.max(-1).sum() + 1
    work = num_points * len(shifts) * len(coef)
    if not on_grid or num_points > _MAX_GRID_POINTS or work > _MAX_CONVOLUTION:
        return None
    logits = np.einsum("dk,psk->pds", coef[:, network], in_model) + log_weights[:, None]
    mass, reachable = _sum_of_shifts(shifts, softmax(logits, -1), log_weights > -np.inf)
    sums = lowest.sum() + spacing * np.flatnonzero(reachable)
    return Marginal(rounded(sums), mass.mean(0)[reachable])


def _sum_of_shifts(
    shifts: np.ndarray, probs: np.ndarray, allowed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The probability [draws, sums] of each sum of one shift per pair, and whether it can occur.

    A *shift* is what one state of a pair adds to the statistic, in grid steps above the pair's
    least value. Whether a sum can occur is tracked apart, since the tails' probabilities underflow.

    :param shifts: [pairs, states], as is `allowed`.
    :param probs: [pairs, draws, states]
    """
    num_draws = probs.shape[1]
    mass, reachable = np.ones((num_draws, 1)), np.ones(1, bool)
    for pair_shifts, pair_probs, states in zip(shifts, probs, allowed, strict=True):
        length = len(reachable)
        next_mass = np.zeros((num_draws, length + pair_shifts.max()))
        next_reachable = np.zeros(next_mass.shape[1], bool)
        for shift, prob in zip(pair_shifts[states], pair_probs.T[states], strict=True):
            next_mass[:, shift : shift + length] += mass * prob[:, None]
            next_reachable[shift : shift + length] |= reachable
        mass, reachable = next_mass, next_reachable
    return mass, reachable


def _log_sum(logits: np.ndarray, axis: int) -> np.ndarray:
    peak = logits.max(axis, keepdims=True)
    return peak + np.log(np.exp(logits - peak).sum(axis, keepdims=True))
