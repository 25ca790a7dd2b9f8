"""What every fit returns: a maximum likelihood estimate (MLE), with its errors and tests."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy  # its submodules are slow to load, and so load on first use

from numpyro_partitions._src.base.checks import check_count, check_level

#: What `numpy.random.default_rng` takes.
Seed: TypeAlias = (
    int | Sequence[int] | np.ndarray | np.random.SeedSequence | np.random.Generator | None
)

# The larger of two nested models may fall short of the smaller by `_ROUNDING` plus
# `_MONTE_CARLO_ERRORS` standard errors of simulation, before the two count as not nested.
_ROUNDING = 1e-6
_MONTE_CARLO_ERRORS = 4
#: Four decimals would show a smaller coefficient, of a covariate in large units, as zero.
_TINY = 5e-5


class FitWarning(UserWarning):
    """A fit has no finite maximum, or did not reach it."""


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, with its chi-square reference."""

    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """A maximum likelihood fit. Print it for a table.

    Where the maximum likelihood estimate (MLE) does not exist, the likelihood approaches a *limit*
    as the coefficients run off in some direction. A coefficient is then infinite if it must run off
    with that sign, and NaN if the limit leaves it undetermined. Its standard error is NaN. The
    other coefficients and ``log_likelihood`` are those of the limit.

    A fit can be pickled, with its ``model`` and its `bootstrap`. A term or a penalty of your own
    must then be a function at the top level of a module, since `pickle` refuses a lambda.

    >>> fit = FitResult(["rate"], np.array([0.5]), np.array([[0.04]]), -10.0, num_observations=20)
    >>> fit.aic, fit.se
    (22.0, array([0.2]))
    """

    #: The name of each coefficient.
    names: list[str]
    #: The estimates.
    coef: np.ndarray
    #: The inverse of the observed information, which includes any penalty.
    cov: np.ndarray
    #: The log-likelihood at the estimates, without any penalty.
    log_likelihood: float
    #: The sample size in the Bayesian information criterion (BIC).
    num_observations: int
    #: Whether the search reached a single maximum.
    converged: bool = True
    #: A direction along which the likelihood rises for ever; None if the MLE exists.
    direction: np.ndarray | None = None
    #: Finite coefficients that come within rounding of the limit; None if the MLE exists.
    limit_coef: np.ndarray | None = None
    #: For a penalised fit, the effective number of coefficients.
    effective_df: float | None = None
    #: What else the method reports, such as Monte Carlo errors.
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    #: The data, to tell whether two fits can be compared.
    data: Any = None
    #: The distribution at `finite_coef`; from `fit_erpm` of several partitions, a list of them.
    model: Any = None
    #: The function behind `bootstrap`. From a number of replicates and a random generator, it gives
    #: the coefficients [replicates, names] of refits to resampled data.
    resample: Callable[[int, np.random.Generator], np.ndarray] | None = None
    #: The names of the coefficients that were held fixed. Their standard errors are NaN.
    fixed: tuple[str, ...] = ()
    #: The Monte Carlo error of `log_likelihood`; zero where that is exact.
    log_likelihood_se: float = 0.0
    #: A doubt about the fitted model, such as degeneracy.
    caution: str | None = None
    #: What to do if the search did not converge.
    remedy: str = "Remove terms that the data say little about, or add a penalty."
    #: The names of the parameters that are probabilities or rates. Zero is an end of their range,
    #: so they get no test against it.
    bounded: tuple[str, ...] = ()
    #: From a number of standard errors, it gives the ends [2, names] of intervals that stay in each
    #: parameter's range. With None, intervals are symmetric.
    interval: Callable[[float], np.ndarray] | None = None

    @property
    def se(self) -> np.ndarray:
        """The standard errors."""
        return np.sqrt(np.diag(self.cov))

    @property
    def mle_exists(self) -> bool:
        """False if the results are those of a limit."""
        return self.direction is None

    @property
    def finite_coef(self) -> np.ndarray:
        """``coef``, or a finite stand-in with the same fitted distribution."""
        return self.coef if self.limit_coef is None else self.limit_coef

    @property
    def df(self) -> float:
        """The number of free coefficients, or for a penalised fit the effective number."""
        free = len(self.names) - len(self.fixed)
        return free if self.effective_df is None else self.effective_df

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2 `df` - 2 `log_likelihood`."""
        return 2 * self.df - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, `df` log(`num_observations`) - 2 `log_likelihood`."""
        return float(np.log(self.num_observations)) * self.df - 2 * self.log_likelihood

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors, Wald intervals and two-sided p-values.

        The interval of a probability or a rate stays in its range, and its z and p are NaN.
        """
        check_level(level)
        num_errors = scipy.stats.norm.isf((1 - level) / 2)
        if self.interval is None:
            lower, upper = self.coef - num_errors * self.se, self.coef + num_errors * self.se
        else:
            lower, upper = self.interval(num_errors)
        is_bounded = [name in self.bounded for name in self.names]
        z = self.coef / np.where(is_bounded, np.nan, self.se)
        columns = {
            "coef": self.coef,
            "se": self.se,
            "lower": lower,
            "upper": upper,
            "z": z,
            "p": 2 * scipy.stats.norm.sf(abs(z)),
        }
        return pd.DataFrame(columns, self.names)

    def lr_test(self, other: "FitResult") -> LikelihoodRatio:
        """Test the smaller of two nested fits of the same data against the larger.

        The chi-square reference is asymptotic, and unreliable when either MLE is missing.
        """
        if self.effective_df is not None or other.effective_df is not None:
            raise ValueError("The likelihood-ratio test needs unpenalised fits; compare by `aic`.")
        same_data = np.array_equal(self.data, other.data)
        if self.num_observations != other.num_observations or not same_data:
            raise ValueError("The fits are of different data. Refit both to the same data.")
        small, large = sorted([self, other], key=lambda fit: fit.df)
        statistic = 2 * (large.log_likelihood - small.log_likelihood)
        df = int(large.df - small.df)
        noise = 2 * np.hypot(self.log_likelihood_se, other.log_likelihood_se)
        if df == 0 or statistic < -_ROUNDING - _MONTE_CARLO_ERRORS * noise:
            raise ValueError(
                f"The models are not nested: {small.names} and {large.names}. Compare by `aic`."
            )
        return LikelihoodRatio(max(statistic, 0.0), df, float(scipy.stats.chi2.sf(statistic, df)))

    def bootstrap(self, num_replicates: int = 1000, seed: Seed = 0) -> pd.DataFrame:
        """The coefficients of refits to resampled data.

        The independent units of the data, such as networks, are resampled with replacement.

        A replicate with no MLE has infinite or NaN entries, so prefer quantiles to ``std()``.
        """
        if self.resample is None:
            raise ValueError("The bootstrap resamples independent units, and needs two or more.")
        count = check_count("num_replicates", num_replicates)
        return pd.DataFrame(self.resample(count, np.random.default_rng(seed)), columns=self.names)

    def problem(self) -> str | None:
        """What a user must know before reading the coefficients, if anything."""
        return " ".join(filter(None, [self._no_maximum(), self.caution])) or None

    def _no_maximum(self) -> str | None:
        if not self.converged:
            return (
                "The fit did not reach a single maximum, so the estimates are unreliable. "
                + self.remedy
            )
        if self.direction is None:
            return None
        slopes = zip(self.names, self.direction, strict=True)
        moving = [f"{name}: {slope:+.3g}" for name, slope in slopes if slope]
        return (
            "The MLE does not exist: the data are as extreme as possible along the direction "
            f"({', '.join(moving)}). The results are those of the limit. For finite estimates, "
            "remove a term, or add a penalty."
        )

    def __repr__(self) -> str:
        summary = self.summary()
        if len(self.bounded) == len(self.names):
            summary = summary.drop(columns=["z", "p"])
        table = summary.to_string(
            float_format=_shown, formatters={"z": "{:.2f}".format, "p": "{:.2g}".format}
        )
        error = f" +/- {self.log_likelihood_se:.3f}" if self.log_likelihood_se else ""
        footer = (
            f"log-likelihood {self.log_likelihood:.3f}{error}, AIC {self.aic:.2f}, "
            f"BIC {self.bic:.2f}, {self.num_observations:,} observations"
        )
        if self.fixed:
            footer += f"; fixed: {', '.join(self.fixed)}"
        if (ratios := self.diagnostics.get("convergence_ratios")) is not None:
            footer += f"\nlargest convergence ratio {np.abs(ratios).max():.3f}"
        if self.effective_df is not None:
            footer += f"; penalised, {self.effective_df:.2f} effective coefficients"
        return "\n".join(filter(None, [table, footer, self.problem()]))


def _shown(value: float) -> str:
    return f"{value:.3g}" if 0 < abs(value) < _TINY else f"{value:.4f}"
