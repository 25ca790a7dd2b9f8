"""The subcommand `teams`: the maximum likelihood fit, its goodness of fit, and the posterior."""

import argparse
import sys
import warnings

import numpy as np
from numpyro.diagnostics import print_summary
from numpyro.infer import init_to_value
import pandas as pd

from numpyro_partitions._src.base.types import Model
from numpyro_partitions._src.command.reporting import show
from numpyro_partitions._src.kernels.auto import AutoGibbs
from numpyro_partitions._src.mle.fit_result import FitResult, FitWarning
from numpyro_partitions._src.runs.sample import sample
from numpyro_partitions._src.tables.writing import check_outputs
from numpyro_partitions._src.teams import plot
from numpyro_partitions._src.teams.checks import check_chain, simulate
from numpyro_partitions._src.teams.command import model as default
from numpyro_partitions._src.teams.command.event import Event, choose_terms, read_event
from numpyro_partitions._src.teams.distribution import ERPM
from numpyro_partitions._src.teams.fit import fit_erpm
from numpyro_partitions._src.teams.summary import goodness_of_fit

_WARMUP = 200


def analyse(args: argparse.Namespace, model: Model = default.model) -> None:
    warnings.simplefilter("ignore", FitWarning)  # the printed fit says the same
    check_outputs(inputs=[args.people, args.ties], figure=args.plot)
    event = read_event(args)
    counts = pd.concat([wave.value_counts() for wave in event.waves])
    smallest, largest = args.sizes or (int(counts.min()), int(counts.max()))
    sizes = smallest, largest
    found = " and ".join(f"{x.count()} people in {x.nunique()} teams" for x in event.waves)
    show(f"{found}; sizes {smallest} to {largest} allowed\n")

    terms, prior_sd = choose_terms(event, sizes)
    fit = fit_erpm(event.waves, terms, *sizes, penalty=args.penalty, seed=args.seed)
    show(f"Maximum likelihood\n{fit}")
    _report_goodness_of_fit(event, fit, args)
    if args.samples:
        _report_posterior(model, event, fit, prior_sd, sizes, args)


def _report_goodness_of_fit(event: Event, fit: FitResult, args: argparse.Namespace) -> None:
    """For the last wave."""
    is_present = event.waves[-1].notna().to_numpy()
    check = goodness_of_fit(
        event.waves[-1][is_present],
        simulate(fit, which=len(event.waves) - 1, seed=args.seed),
        numeric=event.people.loc[is_present, event.diff],
        categorical=event.people.loc[is_present, event.same],
        ties=None if event.ties is None else event.ties[np.ix_(is_present, is_present)],
    )
    title = "Goodness of fit" + ", in the last wave" * (len(event.waves) > 1)
    show(f"\n{title}\n{check.summary()[['observed', 'mean', 'lower', 'upper']].round(2)}")
    if args.plot:
        axes = plot.goodness_of_fit(check)
        axes[0].figure.savefig(args.plot)


def _report_posterior(
    model: Model,
    event: Event,
    fit: FitResult,
    prior_sd: np.ndarray,
    sizes: tuple[int, int],
    args: argparse.Namespace,
) -> None:
    # The fit has cut each wave's terms down to the people who were present.
    fitted = fit.model if isinstance(fit.model, list) else [fit.model]
    terms = [list(erpm.design.terms) for erpm in fitted]
    waves = [pd.factorize(wave.dropna())[0] for wave in event.waves]
    start = np.where(np.isfinite(fit.coef), fit.coef, 0.0)
    kernel = AutoGibbs(model, init_strategy=init_to_value(values={"coef": start}))
    show("\nPosterior")
    settings = {"key": args.seed, "num_warmup": _WARMUP, "num_samples": args.samples}
    result = sample(
        kernel, waves, terms, prior_sd, sizes, progress_bar=sys.stderr.isatty(), **settings
    )
    coef = result.draws["coef"]  # [chains, draws, terms]
    show(result.explain())
    print_summary({name: coef[..., j] for j, name in enumerate(fit.names)})
    for labels, own_terms in zip(waves, terms, strict=True):
        at_mean = ERPM(len(labels), own_terms, coef.mean((0, 1)), *sizes)
        if not at_mean.is_exact:
            show(check_chain(at_mean, labels))
