"""Exact maximum likelihood for exponential random graph models (ERGMs)."""

from collections.abc import Mapping
from dataclasses import replace
import warnings

import numpy as np

from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.mle.coefficients import Reported, fixed_values
from numpyro_partitions._src.mle.fit_result import FitResult, FitWarning
from numpyro_partitions._src.mle.penalized_fit import Penalty, as_penalty, fit_penalized
from numpyro_partitions._src.mle.table_fit import fit_tables, unidentified
from numpyro_partitions._src.mle.table_likelihood import TableLikelihood
from numpyro_partitions._src.networks.data import Networks
from numpyro_partitions._src.networks.design import Terms
from numpyro_partitions._src.networks.distribution import ergm_of
from numpyro_partitions._src.networks.model import GraphModel
from numpyro_partitions._src.networks.model_choice import graph_model
from numpyro_partitions._src.networks.standardising import FAR, standardise

_REMEDY = "Remove or fix the terms that the data say little about, or add a penalty."


def fit_ergm(
    networks: Networks,
    terms: Terms,
    *,
    fixed: Mapping[str, float] | None = None,
    penalty: Penalty | ArrayInput | None = None,
) -> FitResult:
    r"""Fit one `ERGM` to all the networks, by Newton's method on the exact likelihood.

    The fit is in float64 whatever JAX's setting. If the maximum likelihood estimate (MLE) does not
    exist, the result holds its limit and a `FitWarning` says so. The sample size in the Bayesian
    information criterion is the number of possible ties that were observed, present or absent.
    Covariates are centred and scaled inside the fit, and the results are in their own units.

    :param fixed: coefficients to hold, by the result's names, as in ``{"mutual": 0.5}``.
    :param penalty: a strength :math:`\lambda`, or one per coefficient, for the ridge penalty
        :math:`\sum_j \lambda_j \theta_j^2 / 2`; or any smooth JAX function of the coefficients.
        It is subtracted from the log-likelihood, and the fit uses a quasi-Newton method, L-BFGS.

    >>> from numpyro_partitions.terms import graph
    >>> networks = Networks([[[0, 1, 1], [1, 0, 0], [1, 0, 0]]], directed=False)
    >>> fit = fit_ergm(networks, [graph.edges()])
    >>> np.exp(fit.coef).round(6)  # two ties present, one absent
    array([2.])
    """
    model = graph_model(networks, terms)
    names = model.design.names
    if (excluded := model.own_likelihood.offsets == -np.inf).any():
        raise ValueError(
            f"Network {networks.names[excluded.argmax()]!r} breaks a constraint of the model. "
            "Relax the constraint, or leave the network out."
        )
    if not networks.num_dyads:
        raise ValueError("No network has an observed pair of nodes, so there is nothing to fit.")
    values = fixed_values(fixed, names)
    is_free = np.isnan(values)
    function = None if penalty is None else as_penalty(penalty, names)
    likelihood, reported = _free_likelihood(model, values)
    if not is_free.any():
        log_likelihood = float(
            likelihood.evaluate(np.zeros((1, 0)), np.ones((1, len(networks)))).value[0]
        )
        fit = FitResult(
            names, values, np.zeros((len(names),) * 2), log_likelihood, networks.num_dyads
        )
    elif function is None:
        _check_identified(networks, likelihood, np.array(names)[is_free])
        fit = fit_tables(likelihood, names, networks.num_dyads, reported)
    else:
        fit = fit_penalized(likelihood, names, networks.num_dyads, function, reported)
    fit = replace(
        fit,
        cov=np.where(np.outer(is_free, is_free), fit.cov, np.nan),
        fixed=tuple(np.array(names)[~is_free].tolist()),
        remedy=_REMEDY,
        data=networks.adjacency,
        model=ergm_of(model, fit.finite_coef),
    )
    if problem := fit.problem():
        warnings.warn(problem, FitWarning, stacklevel=2)
    return fit


def _free_likelihood(model: GraphModel, values: np.ndarray) -> tuple[TableLikelihood, Reported]:
    """The likelihood of the coefficients at which `values` is NaN, with centred covariates."""
    is_free = np.isnan(values)
    standard = standardise(model, FAR, is_free)
    if is_free.all():
        return standard.model.own_likelihood, Reported(standard.inverse.T, np.zeros(len(values)))
    # No column is centred against a fixed one, so a fixed coefficient is only rescaled.
    held = values * standard.matrix.diagonal()
    offset = np.where(is_free, np.nan_to_num(held) @ standard.inverse, values)
    return standard.model.own_likelihood.hold(held), Reported(standard.inverse[is_free].T, offset)


def _check_identified(networks: Networks, likelihood: TableLikelihood, names: np.ndarray) -> None:
    collinear = unidentified(likelihood)
    if not collinear.any():
        return
    others = f" and in all {len(networks) - 1} others" if len(networks) > 1 else ""
    raise ValueError(
        f"The statistics {names[collinear].tolist()} are collinear or constant over all graphs in "
        f"network {networks.names[0]!r}{others}, so their coefficients are not identified. Remove "
        "one."
    )
