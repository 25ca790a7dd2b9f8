"""Maximum likelihood for exponential random partition models."""

from collections.abc import Callable, Mapping, Sequence
import contextlib
from functools import partial
from typing import cast
import warnings

import jax
import numpy as np

from numpyro_partitions._src.base.checks import check_count, check_values
from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.mle.fit_result import FitResult, FitWarning
from numpyro_partitions._src.mle.penalized_fit import Penalty, as_penalty
from numpyro_partitions._src.mle.terms import listed
from numpyro_partitions._src.tables.columns import as_text
from numpyro_partitions._src.teams.design import GroupDesign, Terms, aligned_terms, as_terms
from numpyro_partitions._src.teams.distribution import check_steps, from_design
from numpyro_partitions._src.teams.fit_exact import fit_exactly
from numpyro_partitions._src.teams.fit_problem import ERPMProblem, Observation, Solution
from numpyro_partitions._src.teams.fit_simulated import fit_by_simulation
from numpyro_partitions._src.teams.limits import Limits
from numpyro_partitions._src.teams.moments import exact_method
from numpyro_partitions._src.teams.simulator import Seed
from numpyro_partitions._src.teams.term_builders import Term, categories
from numpyro_partitions._src.teams.waves import Wave, read_waves


def fit_erpm(
    labels: ArrayInput,
    terms: Terms | Sequence[Terms],
    min_size: int = 1,
    max_size: int | None = None,
    *,
    min_groups: int = 1,
    max_groups: int | None = None,
    presence: ArrayInput | None = None,
    fixed: Mapping[str, float] | None = None,
    penalty: Penalty | ArrayInput | None = None,
    exact: bool = True,
    precision: float = 0.02,
    num_chains: int = 32,
    thinning: int | None = None,
    seed: Seed = 0,
) -> FitResult:
    r"""Fit an :class:`ERPM` by maximum likelihood, which solves :math:`E_\theta[s] = s(z)`.

    Where the normaliser is exact, so is the fit. Otherwise it is Robbins-Monro over many chains,
    finished by Newton steps on simulated moments, with the log-likelihood by path sampling. A
    `FitWarning` says if no maximum likelihood estimate exists, if the model is degenerate (its
    draws are unlike the data, even if their mean matches), or if the fit did not converge.

    Reference: Hoffman, Block and Snijders, *Modeling partitions of individuals*.

    :param labels: each person's group, under any names; or a list of several such partitions,
        which then share the coefficients. In a list, a missing label means that the person was
        absent. A table or an array may have the partitions in its rows or in its columns.
    :param terms: a list from `terms.group`; for several partitions, also one list for each.
    :param presence: a table of people and partitions, in either orientation, with 0 where someone
        was absent and otherwise 1.
    :param fixed: coefficients to hold fixed, by the name of their term.
    :param penalty: as for :func:`fit_ergm`: the strength of a ridge, or a JAX function of the
        coefficients. It gives finite estimates where none maximise the likelihood.
    :param exact: False simulates even where the fit could be exact.
    :param precision: the Monte Carlo error to aim for, in standard errors.
    :param thinning: moves between draws; by default doubled, up to a cap, until the autocorrelation
        is below 0.6.

    >>> from numpyro_partitions.terms import group
    >>> fit = fit_erpm(["red", "red", "blue", "blue", "green"], [group.num_groups()])
    >>> fit.coef.round(3), round(fit.log_likelihood, 3)
    (array([0.152]), -3.944)
    """
    check_values("precision", precision, lambda x: (x >= 1e-3) & (x <= 1), "from 0.001 to 1")
    check_count("num_chains", num_chains, minimum=8)
    check_steps("thinning", thinning, 1)
    limits_for = partial(
        Limits.of,
        min_size=min_size,
        max_size=max_size,
        min_groups=min_groups,
        max_groups=max_groups,
    )
    observations = _observations(labels, presence, terms, limits_for)
    names = observations[0].design.names
    fixed = dict(fixed or {})
    if unknown := [name for name in fixed if name not in names]:
        raise ValueError(f"`fixed` names {unknown}, but the terms are {names}.")
    check_values("fixed", list(fixed.values()), np.isfinite, "finite")
    fixed_values = np.array([fixed.get(name, np.nan) for name in names], float)
    function = None if penalty is None else as_penalty(penalty, names)
    problem = ERPMProblem(observations, names, fixed_values, function)

    exact = exact and all(exact_method(design) for design, _ in observations)
    if exact:
        found = fit_exactly(problem)
    else:
        with jax.enable_x64():
            found = fit_by_simulation(problem, num_chains, thinning, precision, seed)
    fit = _as_result(problem, found, exact, tuple(fixed))
    if message := fit.problem():
        warnings.warn(message, FitWarning, stacklevel=2)
    return fit


def _as_result(
    problem: ERPMProblem, found: Solution, exact: bool, fixed: tuple[str, ...]
) -> FitResult:
    """The solution for the free coefficients, as a result for all of them."""
    coef = problem.embed(found.coef())
    cov = np.full((coef.size, coef.size), np.nan)
    cov[np.ix_(problem.free, problem.free)] = found.cov()
    direction = limit_coef = None
    if found.recession is not None:
        direction = np.where(np.isfinite(coef), 0.0, problem.embed(found.recession.direction, 0.0))
        direction = direction / np.abs(direction).max()
        limit_coef = problem.embed(found.point)

    effective_df = None
    if problem.penalty:
        from_penalty = found.cov() @ problem.penalty_at(found.point).curvature
        effective_df = float(problem.free.sum() - np.trace(from_penalty))

    finite_coef = np.nan_to_num(problem.embed(found.point))
    models = [from_design(design, finite_coef, exact) for design, _ in problem.observations]
    several = len(models) > 1
    data = np.concatenate([labels for _, labels in problem.observations])
    return FitResult(
        problem.names,
        coef,
        cov,
        found.log_likelihood,
        data.size,
        found.converged,
        data=data,
        model=models if several else models[0],
        resample=partial(_bootstrap, problem, exact) if several else None,
        fixed=fixed,
        direction=direction,
        limit_coef=limit_coef,
        effective_df=effective_df,
        **found.remarks,
    )


def _observations(
    labels: ArrayInput,
    presence: ArrayInput | None,
    terms: Terms | Sequence[Terms],
    limits_for: Callable[[int], Limits],
) -> list[Observation]:
    given: list[Terms] = listed(terms)
    has_list_for_each = bool(given) and isinstance(given[0], list | tuple)
    lists = (
        [as_terms(own) for own in given] if has_list_for_each else [as_terms(cast(Terms, given))]
    )
    sizes = {term.num_items for own in lists for term in own if term.num_items}
    waves = read_waves(labels, presence, sizes)
    if not has_list_for_each:
        lists *= len(waves)
    if len(lists) != len(waves) or len({len(own) for own in lists}) > 1:
        raise ValueError(
            f"Give one list of terms, or one list of the same length for each of the "
            f"{len(waves)} partition(s); got lists of {[len(own) for own in lists]} terms."
        )
    observations = []
    for wave, own in zip(waves, lists, strict=True):
        codes = categories("labels", wave.groups)
        design = GroupDesign.of(_for_those_present(own, wave), limits_for(codes.size))
        # The check gets the groups' own names, not their codes, so that an error can quote them.
        design.limits.check(np.array([as_text(name) for name in wave.groups]))
        observations.append(Observation(design, codes))
    return observations


def _for_those_present(terms: list[Term], wave: Wave) -> list[Term]:
    if wave.people is None:
        return [term._only(wave.is_present) for term in aligned_terms(terms, None)]
    present = wave.people[wave.is_present]
    aligned = []
    for term in terms:
        lists_everyone = term.num_items in (None, len(wave.people))
        term = term._labelled_as(wave.people if lists_everyone else present)
        aligned.append(term._only(wave.is_present))
    return aligned


def _bootstrap(
    problem: ERPMProblem, exact: bool, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Refit to partitions drawn with replacement from the observed ones."""
    if not exact:
        raise ValueError("The bootstrap needs an exact fit. Use `se`, or the posterior.")
    units = problem.observations
    replicates = np.full((count, len(problem.names)), np.nan)
    for row in replicates:
        resampled = [units[i] for i in rng.integers(len(units), size=len(units))]
        with contextlib.suppress(ValueError):  # this resample leaves a coefficient unidentified
            row[:] = problem.embed(fit_exactly(problem._replace(observations=resampled)).coef())
    return replicates
