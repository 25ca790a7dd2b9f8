"""Simulating from a fitted exponential random partition model, and checking a chain's length."""

import math
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.base.labels import canonical
from numpyro_partitions._src.base.types import ArrayInput
from numpyro_partitions._src.mle.fit_result import FitResult
from numpyro_partitions._src.teams.distribution import ERPM, check_steps, from_design
from numpyro_partitions._src.teams.fit_problem import ERPMProblem, Observation
from numpyro_partitions._src.teams.simulator import Simulator, autocorrelation
from numpyro_partitions._src.teams.term_builders import categories, spelt_alike

_CHAINS = 32
# `simulate` makes `_EXTRA_THINNING` times as many moves between draws as the fit did, and drops the
# first `_SIMULATION_BURN_IN` draws of each chain.
_EXTRA_THINNING, _SIMULATION_BURN_IN = 4, 5

# The draws per chain that `check_chain` drops, and that it uses.
_CHECK_BURN_IN, _CHECK_DRAWS = 10, 100
#: A chain is long enough if every autocorrelation is below this.
_FORGOTTEN = 0.1
#: A suggested length aims at this far lower autocorrelation, since the autocorrelation fades more
#: slowly at longer lags.
_AIM = 1e-4
#: A higher autocorrelation counts as this, which keeps the suggestion finite.
_MOST_MEMORY = 0.98
#: A statistic whose standard deviation is below this never changed.
_LEAST_DEVIATION = 1e-7


def _chains(observation: Observation, steps: int, seed: int) -> Simulator:
    names = observation.design.names
    none_fixed = np.full(len(names), np.nan)
    return Simulator(ERPMProblem([observation], names, none_fixed), _CHAINS, steps, seed)


def simulate(
    fit: FitResult, num_samples: int = 1000, *, which: int = 0, seed: int = 0
) -> np.ndarray:
    """Partitions [num_samples, people] from a result of `fit_erpm`.

    :param which: the partition to imitate, if several were fitted. It has only the people who
        were present.
    """
    model = getattr(fit, "model", None)
    fitted = model if isinstance(model, list) else [model]
    models = [each for each in fitted if isinstance(each, ERPM)]
    if not models:
        raise ValueError("`fit` must be a result of `fit_erpm`.")
    if check_count("which", which, minimum=0) >= len(models):
        raise ValueError(f"`which` must be below {len(models)}, the number of partitions.")
    design, coef = models[which].design, fit.finite_coef
    count = check_count("num_samples", num_samples)
    with jax.enable_x64():
        is_exact = "thinning" not in fit.diagnostics
        if is_exact:
            return np.asarray(from_design(design, coef).sample(jax.random.key(seed), (count,)))
        ends = np.cumsum([each.num_items for each in models])
        labels = np.split(fit.data, ends)[which]
        thinning = _EXTRA_THINNING * fit.diagnostics["thinning"]
        chains = _chains(Observation(design, labels), thinning, seed)
        chains.draw(coef, _SIMULATION_BURN_IN)
        draws = []
        for _ in range(math.ceil(count / _CHAINS)):
            chains.draw(coef, 1)
            draws.append(chains.labels[0])
        return np.asarray(canonical(np.concatenate(draws)[:count]))


class ChainCheck(NamedTuple):
    """How much a chain of `num_steps` remembers of its start. Print it for a verdict."""

    num_steps: int
    #: Each statistic's correlation between the chain's two ends; NaN if it never changed.
    autocorrelation: pd.Series
    long_enough: bool
    suggested_steps: int

    def __repr__(self) -> str:
        memory = self.autocorrelation
        advice = f"too short: try exchange_steps={self.suggested_steps}"
        if memory.isna().any():
            return (
                f"'{memory.isna().idxmax()}' never changed in {self.num_steps:,} steps; {advice}."
            )
        return (
            f"After {self.num_steps:,} steps the largest autocorrelation is {memory.max():.2f} "
            f"({memory.idxmax()}); {'long enough' if self.long_enough else advice}."
        )


def check_chain(
    erpm: ERPM, labels: ArrayInput, num_steps: int | None = None, *, seed: int = 0
) -> ChainCheck:
    """Is the exchange algorithm's inner chain long enough to forget the data that it starts from?

    It is if every autocorrelation is below 0.1; their Monte Carlo error is about 0.02. An
    autocorrelation of r widens the posterior by a share of roughly r / 2.

    :param erpm: the model at plausible coefficients, such as the posterior mean.
    :param num_steps: the length to check; by default `erpm.exchange_steps`.
    """
    if not isinstance(erpm, ERPM) or erpm.batch_shape:
        raise ValueError(
            "`erpm` must be an ERPM with one vector of coefficients, such as the mean."
        )
    codes = categories("labels", erpm._in_order(labels))  # type: ignore[arg-type]
    if codes.size != erpm.num_items:
        raise ValueError(f"`labels` has {codes.size} people, but the ERPM has {erpm.num_items}.")
    erpm.design.limits.check(spelt_alike("labels", labels).astype(str))
    steps = check_steps("num_steps", num_steps, erpm.exchange_steps)
    with jax.enable_x64():
        chains = _chains(Observation(erpm.design, codes), steps, seed)
        draws = chains.draw_after(_CHECK_BURN_IN, np.asarray(erpm.coef, float), _CHECK_DRAWS)
    memory = np.where(draws.std((0, 1)) > _LEAST_DEVIATION, autocorrelation(draws), np.nan)
    worst = np.nan_to_num(memory, nan=1.0).max()
    enough = bool(worst < _FORGOTTEN)
    # If the autocorrelation fades geometrically, a chain `factor` times as long has an
    # autocorrelation of worst ** factor.
    factor = 1 if enough else math.ceil(math.log(_AIM) / math.log(min(worst, _MOST_MEMORY)))
    return ChainCheck(steps, pd.Series(memory, erpm.names), enough, steps * factor)
