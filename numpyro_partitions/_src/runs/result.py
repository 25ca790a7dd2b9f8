"""What `sample` returns."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from numpyro_partitions._src.base.types import ModelArgs, ModelKwargs, PyTree
from numpyro_partitions._src.kernels.auto import AutoGibbs
from numpyro_partitions._src.posterior.estimate import point_estimate
from numpyro_partitions._src.posterior.inference_data import to_arviz
from numpyro_partitions._src.posterior.run import FinishedRun, HasRun
from numpyro_partitions._src.runs.chains import Draws
from numpyro_partitions._src.runs.convergence import Convergence, checked_traces

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import DataTree

#: Printing shows at most this many rows of the summary.
_MAX_ROWS = 12
_INTERVAL = (0.025, 0.975)


class Posterior(HasRun):
    """The result of :func:`sample`. Print it for a summary and a verdict on convergence.

    The functions of :mod:`~numpyro_partitions.summary` that take an `MCMC` take this too.
    """

    #: Whether the chains agree: true if so, and a verdict in words if printed.
    convergence: Convergence

    def __init__(
        self, kernel: AutoGibbs, args: ModelArgs, kwargs: ModelKwargs, draws: Draws
    ) -> None:
        #: The draws of each latent or deterministic site, as NumPy arrays `[chains, draws, ...]`.
        self.draws: dict[str, np.ndarray] = draws.values
        self._extra = draws.extra
        self._model, self._args, self._kwargs = kernel.model, args, kwargs
        self._explanation = kernel.explain()

    @property
    def _run(self) -> FinishedRun:
        return FinishedRun(self.draws, self._extra, self._model, self._args, self._kwargs)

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
        partitions = self._run.partitions
        if not partitions:
            raise ValueError("The model has no latent partition. `summary()` gives the means.")
        if site is None and len(partitions) == 1:
            (site,) = partitions
        if site not in partitions:
            raise ValueError(f"`site` must name one of the model's partitions, {partitions}.")
        return point_estimate(self.get_samples()[site], **options)

    def summary(self) -> pd.DataFrame:
        """The mean, standard deviation, 95% interval, R-hat and effective sample size of traces.

        A *trace* is one entry of a parameter, or a number that describes a partition whatever its
        labels, such as its number of clusters.
        """
        rows = {}
        for name, trace in checked_traces(self._run).items():
            rows[name] = [trace.mean(), trace.std(), *np.quantile(trace, _INTERVAL)]
        table = pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "2.5%", "97.5%"])
        return table.join(self.convergence.table)

    def to_arviz(self, **options: Any) -> "InferenceData | DataTree":
        """The run for ArviZ, with the options of :func:`~numpyro_partitions.summary.to_arviz`."""
        return to_arviz(self, **options)

    def explain(self) -> str:
        """One line for each kernel that ran, and why it was chosen."""
        return self._explanation

    def __repr__(self) -> str:
        num_chains, num_draws = self._extra["diverging"].shape
        chains = "1 chain" if num_chains == 1 else f"{num_chains} chains"
        table = self.summary()
        forms = {"r_hat": "{:.3f}".format, "ess": "{:,.0f}".format}
        shown = table[:_MAX_ROWS].to_string(formatters=forms, float_format=_figures, na_rep="-")
        lines = [f"{chains} of {num_draws:,} draws", shown]
        if len(table) > _MAX_ROWS:
            lines.append(f"... and {len(table) - _MAX_ROWS:,} more rows in `summary()`")
        return "\n".join([*lines, str(self.convergence)])


def _figures(number: float) -> str:
    """Three significant figures, or all before the point."""
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"


def _end_to_end(by_chain: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), by_chain)
