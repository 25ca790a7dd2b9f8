"""What `sample` returns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from numpyro_partitions._src.base.types import ModelArgs, ModelKwargs, PyTree
from numpyro_partitions._src.kernels.auto import AutoGibbs
from numpyro_partitions._src.posterior.estimate import point_estimate
from numpyro_partitions._src.posterior.inference_data import to_arviz
from numpyro_partitions._src.posterior.prediction.predict import Prediction, predict
from numpyro_partitions._src.posterior.run import FinishedRun, HasRun, choose_site
from numpyro_partitions._src.runs.chains import Draws
from numpyro_partitions._src.runs.convergence import Convergence, checked_traces

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import DataTree

#: Printing shows at most this many rows of the summary.
_MAX_ROWS = 12
_INTERVAL = (0.025, 0.975)
#: Another machine may round a checksum differently, by up to about this share of it.
_ROUNDING = 1e-5


class Posterior(HasRun):
    """The result of :func:`sample`. Print it for a summary and a verdict on convergence.

    :func:`~numpyro_partitions.summary.check_convergence`,
    :func:`~numpyro_partitions.summary.predict` and
    :func:`~numpyro_partitions.summary.to_arviz` take it as they take an `MCMC`.
    """

    def __init__(
        self,
        kernel: AutoGibbs,
        args: ModelArgs,
        kwargs: ModelKwargs,
        draws: Draws,
        judge: Callable[[FinishedRun], Convergence],
    ) -> None:
        #: The draws of each latent or deterministic site, as NumPy arrays `[chains, draws, ...]`.
        self.draws: dict[str, np.ndarray] = draws.values
        self._extra = draws.extra
        self._call = kernel.model, args, kwargs
        self._explanation = kernel.explain()
        run = FinishedRun(self.draws, self._extra, *self._call)
        #: Whether the chains agree: true if so, and a verdict in words if printed.
        self.convergence: Convergence = judge(run)
        self._partitions = run.partitions
        self._moments = _moments(run)
        self._checksums = _checksums(run)

    @property
    def _run(self) -> FinishedRun:
        """The run, for summaries that call the model again. Its globals may have changed."""
        run = FinishedRun(self.draws, self._extra, *self._call)
        now = _checksums(run)
        for site, checksum in self._checksums.items():
            if not np.isclose(now.get(site, np.nan), checksum, rtol=_ROUNDING):
                raise ValueError(
                    f"The data or parameters of site '{site}' have changed since these draws were "
                    "made, so the model cannot score them. Put back what the model reads, or pass "
                    "the data to `sample` as arguments, of which the result keeps a copy."
                )
        return run

    def get_samples(self, group_by_chain: bool = False) -> dict[str, np.ndarray]:
        """The draws with the chains end to end, as `MCMC` gives and `Predictive` takes them."""
        return dict(self.draws) if group_by_chain else _end_to_end(self.draws)

    def get_extra_fields(self, group_by_chain: bool = False) -> dict[str, PyTree]:
        """Whether each draw diverged, and the `extra_fields` that were asked for."""
        return dict(self._extra) if group_by_chain else _end_to_end(self._extra)

    def point_estimate(self, site: str | None = None, **options: Any) -> np.ndarray:
        """One partition that stands for all draws, as a label for each item.

        :param site: which partition, if the model has several.
        :param options: those of :func:`~numpyro_partitions.summary.point_estimate`.
        """
        return point_estimate(self.get_samples()[choose_site(self._partitions, site)], **options)

    def predict(self, /, *args: Any, **kwargs: Any) -> Prediction:
        """The cluster probabilities, the density and the missing values of new rows.

        It takes the model's own arguments for those rows, as in ``predict(X_new, y_new)``, and the
        options of :func:`~numpyro_partitions.summary.predict`.
        """
        return predict(self, *args, **kwargs)

    def summary(self) -> pd.DataFrame:
        """The mean, standard deviation, 95% interval, R-hat and effective sample size of traces.

        A *trace* is one entry of a parameter, or a number that describes a partition whatever its
        labels, such as its number of clusters.
        """
        return self._moments.join(self.convergence.table)

    def to_arviz(self, **options: Any) -> "InferenceData | DataTree":
        """The run for ArviZ, with the options of :func:`~numpyro_partitions.summary.to_arviz`."""
        return to_arviz(self, **options)

    def explain(self) -> str:
        """One line for each kernel that ran, and why it was chosen."""
        return self._explanation

    def __repr__(self) -> str:
        num_chains, num_draws = self._extra["diverging"].shape
        chains = "1 chain" if num_chains == 1 else f"{num_chains} chains"
        draws = "1 draw" if num_draws == 1 else f"{num_draws:,} draws"
        table = self.summary()
        forms = {"r_hat": "{:.3f}".format, "ess": "{:,.0f}".format}
        shown = table[:_MAX_ROWS].to_string(formatters=forms, float_format=_figures, na_rep="-")
        lines = [f"{chains} of {draws}", shown]
        if len(table) > _MAX_ROWS:
            lines.append(f"... and {len(table) - _MAX_ROWS:,} more rows in `summary()`")
        return "\n".join([*lines, str(self.convergence)])


def _moments(run: FinishedRun) -> pd.DataFrame:
    rows = {}
    for name, trace in checked_traces(run).items():
        with np.errstate(invalid="ignore"):  # the check has reported any draw that is not finite
            rows[name] = [trace.mean(), trace.std(), *np.quantile(trace, _INTERVAL)]
    return pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "2.5%", "97.5%"])


def _checksums(run: FinishedRun) -> dict[str, float]:
    """For each site, a weighted sum of its value and its parameters at the first draw."""
    sums = {}
    for name in [*run.latent, *run.observed]:
        leaves = jax.tree.leaves((run.sites[name]["fn"], run.sites[name]["value"]))
        arrays = [np.ravel(x) for x in leaves if isinstance(x, jax.Array | np.ndarray | float)]
        sizes = [np.abs(x[np.isfinite(x)], dtype=float) for x in arrays if x.dtype.kind in "biuf"]
        sums[name] = sum(float(x @ np.linspace(1, 2, x.size)) for x in sizes)
    return sums


def _figures(number: float) -> str:
    """Three significant figures, or from 100 all digits up to the first after the point."""
    return f"{number:,.1f}" if abs(number) >= 100 else f"{number:.3g}"


def _end_to_end(by_chain: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), by_chain)
