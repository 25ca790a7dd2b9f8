"""The log-likelihood of a simulated fit.

Without a maximum likelihood estimate, it is that of the limit: the probability of the data among
the partitions that are as extreme as they are, which form the data's *face*.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from numpyro_partitions._src.base.labels import canonical
from numpyro_partitions._src.teams.fit_problem import EQUAL_WITHIN
from numpyro_partitions._src.teams.fit_steps import NewtonEnd
from numpyro_partitions._src.teams.simulator import FEW, Simulator

#: The number of nodes of the Gauss-Legendre rule in path sampling.
_NUM_NODES = 12
#: `_by_counting` goes from the start to the estimate in this many stages, of which the first is at
#: `_FIRST_STAGE` of the way. Each of the others is further by one factor.
_NUM_STAGES, _FIRST_STAGE = 48, 0.01
#: Counting needs this share of the chains to have found the data by themselves.
_LEAST_FINDERS = 0.25


class Estimate(NamedTuple):
    value: float
    error: float


def log_likelihood(
    chains: Simulator, end: NewtonEnd, base: np.ndarray, base_log_normalizer: float
) -> Estimate:
    """At the end of the search. `base` are coefficients whose normaliser is known."""
    coef, found = chains.problem.embed(end.point), end.assessment
    shares, weights = _path(is_long=found.recession is not None)
    num_draws = max(FEW, len(end.draws) // 3)
    gain = _by_path_sampling(
        chains, base, coef - base, zip(shares, weights, strict=True), num_draws
    )
    # The limit is this point's model given that the partition is on the face. So its likelihood is
    # divided by the share of the draws that lie there.
    value = base @ chains.observed - base_log_normalizer + gain.value - np.log(found.share)
    by_path = Estimate(min(float(value), 0.0), gain.error)  # noise must not take it past certainty
    counted = None if found.recession is None else _by_counting(chains, end, base)
    return counted if counted and counted.error <= by_path.error else by_path


def _path(is_long: bool) -> tuple[np.ndarray, np.ndarray]:
    """Shares of the way from the start to the estimate, falling, and their weights in an integral.

    On the way to a limit nearly all change comes early, so a long path has more nodes there.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NUM_NODES * (3 if is_long else 1))
    shares, weights = (1 - nodes) / 2, weights / 2  # from [-1, 1] to [0, 1]
    return (shares**2, 2 * shares * weights) if is_long else (shares, weights)


def _by_path_sampling(
    chains: Simulator,
    base: np.ndarray,
    change: np.ndarray,
    path: Iterable[tuple[float, float]],
    num_draws: int,
) -> Estimate:
    """What the log-likelihood gains by this change of the coefficients.

    The gradient of the log-likelihood is minus the mean of the draws, so it can be integrated
    along the line.
    """
    by_chain = np.zeros(chains.num_chains)
    for share, weight in path:
        draws = chains.draw_after(FEW, base + share * change, num_draws)
        by_chain -= weight * draws.mean(0) @ change
    return Estimate(by_chain.mean(), float(by_chain.std(ddof=1) / np.sqrt(chains.num_chains)))


def _by_counting(chains: Simulator, end: NewtonEnd, base: np.ndarray) -> Estimate | None:
    """From how often the data themselves are drawn, if the face holds so few partitions.

    All partitions with the data's statistics, their *twins*, are equally likely under any
    coefficients. So the data's share among those can be counted on the way from `base` to the
    estimate, by chains that have forgotten the data and that still move freely.
    """
    coef = chains.problem.embed(end.point)
    twins, hits = np.zeros((2, chains.num_chains))
    chains.draw(base, FEW)
    for share in np.geomspace(_FIRST_STAGE, 1.0, _NUM_STAGES):
        twins_before = twins.sum()
        for _ in range(FEW):
            twins += _are_twins(chains.draw(base + share * (coef - base), 1)[0])
            hits += _are_at_the_data(chains)
        if twins.sum() - twins_before > FEW * chains.num_chains / 2:
            break  # from here on they would stay where they are
    if np.mean(hits > 0) < _LEAST_FINDERS:
        return None
    assert end.assessment.recession is not None
    heights = end.draws[..., chains.problem.free] @ end.assessment.recession.direction
    twins_on_face = _log_share(_are_twins(end.draws).sum(0), (heights > -EQUAL_WITHIN).sum(0))
    data_among_twins = _log_share(hits, twins)
    if twins_on_face is None or data_among_twins is None:
        return None
    error = np.hypot(twins_on_face.error, data_among_twins.error)
    return Estimate(twins_on_face.value + data_among_twins.value, float(error))


def _are_twins(draws: np.ndarray) -> np.ndarray:
    return np.all(np.abs(draws) < EQUAL_WITHIN, axis=-1)


def _are_at_the_data(chains: Simulator) -> np.ndarray:
    pairs = zip(chains.labels, chains.problem.observations, strict=True)
    each = [np.all(np.asarray(canonical(now)) == seen.labels, axis=1) for now, seen in pairs]
    return np.all(each, axis=0)


def _log_share(parts: np.ndarray, wholes: np.ndarray) -> Estimate | None:
    """The log of one count over another, with the error that the independent chains show."""
    if not parts.any():
        return None
    share = parts.sum() / wholes.sum()
    error = np.linalg.norm(parts - share * wholes) / parts.sum()
    return Estimate(float(np.log(share)), float(error))
