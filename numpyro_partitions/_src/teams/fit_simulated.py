"""Maximum likelihood for exponential random partition models, by simulation.

It follows the three phases in section 5.2 of Hoffman, Block and Snijders, *Modeling partitions of
individuals*: estimate the statistics' covariance, take Robbins-Monro steps, and check the result on
a large sample. Each of their draws is replaced by one from each of many chains. That makes the
whole covariance matrix usable for scaling the steps, and the variation between chains gives the
Monte Carlo errors.

A draw is a partition's statistics less the observed ones. If the data are extreme in some
direction, no maximum likelihood estimate (MLE) exists, and the partitions that are equally extreme
form the data's *face*.
"""

import numpy as np
import pandas as pd

from numpyro_partitions._src.mle.newton import Whitening
from numpyro_partitions._src.teams.design import GroupDesign
from numpyro_partitions._src.teams.distribution import even_groups
from numpyro_partitions._src.teams.fit_exact import fit_exactly
from numpyro_partitions._src.teams.fit_likelihood import log_likelihood
from numpyro_partitions._src.teams.fit_problem import (
    BIMODAL,
    DEGENERATE,
    EQUAL_WITHIN,
    ERPMProblem,
    Observation,
    Remarks,
    Solution,
    is_bimodal,
)
from numpyro_partitions._src.teams.fit_steps import (
    NewtonEnd,
    covariance,
    newton_steps,
    robbins_monro,
)
from numpyro_partitions._src.teams.moments import Paths, exact_method
from numpyro_partitions._src.teams.simulator import FEW, Seed, Simulator, autocorrelation
from numpyro_partitions._src.teams.terms import isolates

# `_explore` doubles the moves between draws until they near `_EXPLORED_THINNINGS` times the
# thinning, and takes `_DRAWS_PER_DISTANCE` draws at each length.
_EXPLORED_THINNINGS, _DRAWS_PER_DISTANCE = 8, 3
# Chains from an extreme partition get `_ROUNDS_TO_RETURN` rounds to come within `_FAR` standard
# deviations of the data.
_ROUNDS_TO_RETURN, _FAR = 8, 6
_STUCK_AUTOCORRELATION = 0.9
#: Without an MLE, the reported finite coefficients go so far towards the data's face that every
#: simulated partition off the face loses at least this much log weight.
_OFF_FACE_PENALTY = 20


def fit_by_simulation(
    problem: ERPMProblem, num_chains: int, thinning: int | None, precision: float, seed: Seed
) -> Solution:
    """Start at the exact fit of the size terms, find the MLE, and integrate back to the start."""
    chains = Simulator(problem, num_chains, thinning, seed)
    base, base_log_normalizer = _fit_size_terms(problem)
    whole = _explore(chains)
    point = base[problem.free]
    if problem.free.any():
        point = robbins_monro(chains, point, whole)
    end = newton_steps(chains, point, whole, precision)
    point, found = end.point, end.assessment

    value, error = log_likelihood(chains, end, base, base_log_normalizer)
    caution = _caution(chains, end)
    if found.recession is not None:
        heights = chains.cloud() @ found.recession.direction
        nearest_off_face = -heights[heights < -EQUAL_WITHIN].max()
        point = point + found.recession.direction * _OFF_FACE_PENALTY / nearest_off_face

    remarks = Remarks(
        caution=caution, log_likelihood_se=float(error), diagnostics=_diagnostics(chains, end)
    )
    information = np.eye(found.own.basis.shape[1])
    return Solution(
        point, found.own, information, float(value), end.converged, found.recession, remarks
    )


def _fit_size_terms(problem: ERPMProblem) -> tuple[np.ndarray, float]:
    """The exact fit of the size terms alone, with zeros for the others, and its log normaliser."""
    is_size_term = np.all([design.by_size_alone for design, _ in problem.observations], axis=0)
    # A last term held at zero keeps the list from being empty.
    observations = []
    for design, labels in problem.observations:
        terms = [term for term, keep in zip(design.terms, is_size_term, strict=True) if keep]
        size_design = GroupDesign.of([*terms, isolates()], design.limits)
        if exact_method(size_design) is None:
            raise ValueError("There are too many people for limits on the number of groups.")
        observations.append(Observation(size_design, labels))
    names = [*np.array(problem.names)[is_size_term].tolist(), ""]
    size_problem = ERPMProblem(observations, names, np.append(problem.fixed[is_size_term], [0.0]))

    fit = fit_exactly(size_problem)
    is_usable = fit.converged and fit.recession is None and not fit.remarks["caution"]
    size_coef = size_problem.embed(fit.point if is_usable else np.zeros_like(fit.point))
    coef = np.zeros(is_size_term.size)
    coef[is_size_term] = size_coef[:-1]
    each = (Paths(design).moments(size_coef).log_normalizer for design, _ in observations)
    return coef, sum(each)


def _explore(chains: Simulator) -> Whitening:
    """Walk ever further from the data, to see in which directions the statistics can vary."""
    problem = chains.problem
    uniform = np.zeros(problem.free.size)
    for doublings in range(int(np.log2(_EXPLORED_THINNINGS * chains.thinning))):
        chains.draw(uniform, _DRAWS_PER_DISTANCE, steps=2**doublings)
    chains.draw(uniform, FEW)
    chains.restart()
    observed = chains.observed[problem.free]
    return problem.whitening(covariance(chains.cloud()), observed, "all simulated partitions")


def _has_another_mode(chains: Simulator, coef: np.ndarray, own: Whitening) -> bool:
    """Whether chains that start with the fewest or the most groups stay away from the data."""
    half = chains.num_chains // 2
    for which, (design, _) in enumerate(chains.problem.observations):
        extremes = [even_groups(design.limits, count) for count in (1, design.limits.num_items)]
        chains.labels[which] = np.repeat(extremes, [half, chains.num_chains - half], axis=0)
    for _ in range(_ROUNDS_TO_RETURN):
        last = chains.draw(coef, FEW)[-1][:, chains.problem.free]
        distances = np.abs(last / own.scale)[:, ~own.unidentified]
        is_far = distances.max(1, initial=0) > _FAR
        if max(is_far[:half].mean(), is_far[half:].mean()) <= 0.5:
            return False
    return True


def _caution(chains: Simulator, end: NewtonEnd) -> str | None:
    """The gravest doubt about the fit, if there is one."""
    matches_the_data = end.converged and not chains.problem.penalty
    if matches_the_data and is_bimodal(end.assessment.draws):
        return BIMODAL
    if _has_another_mode(chains, chains.problem.embed(end.point), end.assessment.own):
        return DEGENERATE.format("chains from an extreme partition never come near the data")
    if not end.converged:
        return DEGENERATE.format("no coefficients gave draws that match the data")
    if autocorrelation(end.draws).max() > _STUCK_AUTOCORRELATION:
        return f"The chains barely move in {chains.thinning:,} steps. Raise `thinning`."
    return None


def _diagnostics(chains: Simulator, end: NewtonEnd) -> dict[str, object]:
    problem, found = chains.problem, end.assessment
    names = np.array(problem.names)[problem.free]
    return {
        "convergence_ratios": pd.Series(found.ratios, names),
        "monte_carlo_se": pd.Series(np.where(found.own.unidentified, np.nan, found.error), names),
        "autocorrelation": pd.Series(autocorrelation(end.draws), problem.names),
        "thinning": chains.thinning,
        "num_moves": chains.num_moves,
    }
