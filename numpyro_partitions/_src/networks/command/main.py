"""The subcommand `networks`: the maximum likelihood fit, and then the posterior."""

import argparse
from collections.abc import Callable
import sys
import warnings

import numpy as np
from numpyro import diagnostics
import pandas as pd

from numpyro_partitions._src.command.reporting import show
from numpyro_partitions._src.kernels.auto import AutoGibbs
from numpyro_partitions._src.mle.fit_result import FitResult, FitWarning
from numpyro_partitions._src.networks.command import inputs
from numpyro_partitions._src.networks.command.model import model as own_model
from numpyro_partitions._src.networks.design import Term
from numpyro_partitions._src.networks.distribution import graph_model_of
from numpyro_partitions._src.networks.fit import fit_ergm
from numpyro_partitions._src.networks.formula import parse_terms
from numpyro_partitions._src.networks.standardising import standardise
from numpyro_partitions._src.networks.terms import nodematch
from numpyro_partitions._src.runs.sample import sample

_WARMUP = 500
_TARGET_ACCEPTANCE = 0.9
_INTERVAL = 0.9


def analyse(args: argparse.Namespace, model: Callable[..., None] = own_model) -> None:
    terms = None if args.terms is None else parse_terms(args.terms)
    if args.files:
        networks, match = inputs.read_networks(args), args.match
    else:
        show(inputs.SIMULATED)
        networks, match = inputs.simulate_teams(args.seed), [] if terms else ["gender"]
    if terms is None:
        terms = inputs.default_terms(networks, match)
    else:
        terms += map(nodematch, match)
    num_ties = np.sum(networks.adjacency == 1) // (1 if networks.directed else 2)
    show(f"{networks}: {num_ties:,} ties among {networks.num_dyads:,} possible ones")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the printed fit says the same
        fit = fit_ergm(networks, terms, penalty=args.penalty)
    is_several = len(networks) > 1
    show(f"\n{'Pooled maximum' if is_several else 'Maximum'} likelihood\n{fit}")
    if args.samples:
        show("\nHierarchical posterior" if is_several else "\nPosterior")
        _sample_posterior(model, fit, terms, args)


def _sample_posterior(
    model: Callable[..., None], fit: FitResult, terms: list[Term], args: argparse.Namespace
) -> None:
    tables = graph_model_of(fit.model)
    networks = tables.networks
    # One prior cannot suit a covariate in every unit, and float32 cannot hold a large one.
    standard = standardise(tables, least_distance=0.0)
    if standard.model is not tables:
        show("The priors are for centred and scaled covariates. The table is in their own units.")
        terms = [Term(lambda _: standard.model.design.columns)]
    shared = ("coef", "spread") if len(networks) > 1 else ("coef",)
    result = sample(
        AutoGibbs(model, nuts={"target_accept_prob": _TARGET_ACCEPTANCE, "dense_mass": [shared]}),
        networks,
        terms,
        len(fit.names),
        key=args.seed,
        num_warmup=_WARMUP,
        num_samples=args.samples,
        progress_bar=sys.stderr.isatty(),
    )
    draws = result.draws
    coef = np.asarray(draws["coef"], float) @ standard.inverse
    named = dict(zip(fit.names, np.moveaxis(coef, -1, 0), strict=True))
    _show_summary(named | {name: np.asarray(draws[name], float) for name in shared[1:]})
    r_hat = max(diagnostics.split_gelman_rubin(site).max() for site in draws.values())
    divergences = result.get_extra_fields()["diverging"].sum()
    show(f"Largest R-hat {r_hat:.4f}; {divergences} divergences")


def _show_summary(draws: dict[str, np.ndarray]) -> None:
    """NumPyro's table, whose two decimals would show the coefficient of an income as 0.00."""
    table = pd.DataFrame(diagnostics.summary(draws, _INTERVAL)).T.astype(float)
    formats = {"n_eff": "{:.0f}".format, "r_hat": "{:.2f}".format}
    show(table.to_string(float_format="{:#.4g}".format, formatters=formats))
