"""An exponential random graph model (ERGM) on a sample of networks, reduced to tables.

A table has a *row* for each outcome: its k statistics, and a *log weight*, which is the part of its
log probability that has no coefficient. The arithmetic here is NumPy's float64.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from numpyro_partitions._src.mle.support_set import SupportSet
from numpyro_partitions._src.mle.table_likelihood import TableLikelihood
from numpyro_partitions._src.networks.counts import Count
from numpyro_partitions._src.networks.data import has_unobserved
from numpyro_partitions._src.networks.design import GraphDesign


class Rows(NamedTuple):
    """Outcomes with unnormalised log probability `statistics @ coef + log_weights`."""

    statistics: np.ndarray  # [..., k]
    log_weights: np.ndarray  # -inf where a constraint excludes the outcome

    def possible(self) -> "Rows":
        keep = self.log_weights > -np.inf
        return Rows(self.statistics[keep], self.log_weights[keep])


class GraphModel(ABC):
    """What `DyadModel` and `EnumeratedModel` share. Coefficients are [draws, networks, k]."""

    supports: SupportSet
    #: How many uniform numbers `draw` needs for each network.
    num_uniforms: int

    def __init__(self, design: GraphDesign) -> None:
        self.design = design
        self.networks = design.networks

    def __reduce__(self) -> tuple[type, tuple[GraphDesign]]:
        # The tables hold functions that cannot be pickled, so they are made again.
        return type(self), (self.design,)

    @cached_property
    def own_likelihood(self) -> TableLikelihood:
        """The likelihood of the networks' own ties."""
        return self.likelihood(self.networks.adjacency)

    def likelihood(self, adjacency: np.ndarray) -> TableLikelihood:
        """The likelihood of padded matrices [networks, n, n], with unobserved ties summed out."""
        if has_unobserved(adjacency).any():
            return self._partial_likelihood(adjacency)
        observed, offsets = self.design.evaluate(adjacency)
        return TableLikelihood(observed, offsets, self.supports)

    def prepare_draws(self) -> None:  # noqa: B027 (optional)
        """Evaluate users' terms ahead of `draw`, which may run in a callback, where JAX cannot."""

    @abstractmethod
    def draw(self, coef: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Padded matrices [draws, networks, n, n], from `num_uniforms` uniforms for each."""

    @abstractmethod
    def tie_probs(self, coef: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        """Each tie's probability [draws, networks, n, n], conditional on `given`'s known ties."""

    @abstractmethod
    def _partial_likelihood(self, adjacency: np.ndarray) -> TableLikelihood:
        """`likelihood`, where some tie is unobserved."""


def finite_rows(design: GraphDesign, network: int, counts: Mapping[Count, np.ndarray]) -> Rows:
    """The rows that these counts give.

    A row that a constraint excludes gets statistics of zero. Any other must be finite, or this
    raises.
    """
    statistics, log_weights = design.combine(counts, network)
    statistics = np.where(log_weights[..., None] == -np.inf, 0.0, statistics)
    finite = np.isfinite(statistics).reshape(-1, len(design.names)).all(0)
    if not finite.all() or not np.all(log_weights < np.inf):
        culprit = "An offset" if finite.all() else f"Term {design.names[finite.argmin()]!r}"
        raise ValueError(
            f"{culprit} is not finite on some graphs on the nodes of network "
            f"{design.networks.names[network]!r}. Change it (log1p for log, say), or exclude those "
            "graphs with `graph.constraint`."
        )
    return Rows(statistics, log_weights)
