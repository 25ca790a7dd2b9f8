"""An exponential random graph model (ERGM) whose pairs of nodes depend on each other.

It is computed by enumerating each network's graphs. The result is the network's *support*: a table
with one *row* for each distinct value of the counts behind the statistics, and the number of graphs
that have that value. A *plan* says which enumeration a network needs (see `supports.py`).
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from numpyro_partitions._src.mle.support_set import SupportSet
from numpyro_partitions._src.mle.table_likelihood import TableLikelihood
from numpyro_partitions._src.mle.tables import Tables
from numpyro_partitions._src.networks.data import has_unobserved, possible_cells
from numpyro_partitions._src.networks.design import GraphDesign
from numpyro_partitions._src.networks.matrices import UNOBSERVED
from numpyro_partitions._src.networks.model import GraphModel, Rows, finite_rows
from numpyro_partitions._src.networks.supports import (
    MAX_ROWS,
    NetworkSupport,
    TooManyRows,
    plan_support,
)


def support_rows(design: GraphDesign, network: int, plan: NetworkSupport) -> Rows:
    """The statistics [rows, k] of a support, and each row's log(number of graphs) + offsets."""
    try:
        counts = plan.counts()
    except TooManyRows:
        raise ValueError(
            f"Network {design.networks.names[network]!r} has more than {MAX_ROWS:,} distinct "
            "values of the statistics. Round continuous attributes, or use fewer terms."
        ) from None
    statistics, offsets = finite_rows(design, network, counts)
    return Rows(statistics, offsets + np.log(plan.enumeration.support.counts))


class _SharedRows(NamedTuple):
    """One support, and the positions of the networks that have it."""

    networks: list[int]
    rows: Rows


class EnumeratedModel(GraphModel):
    """One table per network, shared among networks that cannot be told apart.

    The graphs of one row are equally likely. The normaliser is therefore a sum over the rows, each
    weighted by its number of graphs.
    """

    def __init__(self, design: GraphDesign) -> None:
        super().__init__(design)
        # Plan all before counting any, so that a refusal comes at once.
        self.plans = [plan_support(design, network) for network in range(len(self.networks))]
        alike: dict[Hashable, list[int]] = {}
        for network, plan in enumerate(self.plans):
            covariates = tuple(each.values[network] for each in design.covariates)
            key = plan.enumeration, tuple(plan.columns.values()), covariates
            alike.setdefault(key, []).append(network)
        self._shared = [
            _SharedRows(members, support_rows(design, members[0], self.plans[members[0]]))
            for members in alike.values()
        ]
        tables = []
        for members, rows in self._shared:
            possible = rows.possible()
            if not possible.log_weights.size:
                raise ValueError(
                    f"No graph on the nodes of network {self.networks.names[members[0]]!r} meets "
                    "the constraints. Relax them, or leave the network out."
                )
            tables.append(Tables.single(possible.statistics, possible.log_weights, members))
        self.supports = SupportSet.pack(tables, len(self.networks))
        # One uniform picks a row, one picks a graph in it, and one for each node relabels it.
        self.num_uniforms = 2 + int(self.networks.sizes.max())

    def prepare_draws(self) -> None:
        for plan in self.plans:
            plan.enumeration.remember_rows()

    def draw(self, coef: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Draw a row of the support, and then one of its graphs, which are equally likely."""
        for_row, for_graph = uniforms[..., 0], uniforms[..., 1:]
        chosen = np.zeros(coef.shape[:2], int)
        for members, rows in self._shared:
            own = _draw_rows(rows, np.concatenate(coef[:, members]), for_row[:, members].ravel())
            chosen[:, members] = own.reshape(len(coef), len(members))

        result = np.zeros((len(coef), *self.networks.adjacency.shape), np.int8)
        for enumeration in dict.fromkeys(plan.enumeration for plan in self.plans):
            members = [i for i, plan in enumerate(self.plans) if plan.enumeration is enumeration]
            size = self.networks.sizes[members[0]]
            own = for_graph[:, members, : 1 + size].reshape(-1, 1 + size)
            graphs = enumeration.draw(chosen[:, members].ravel(), own)
            graphs = graphs.reshape(len(coef), len(members), size, size)
            for place, network in enumerate(members):
                result[:, network, :size, :size] = self.plans[network].restore(graphs[:, place])
        return result

    def tie_probs(self, coef: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        """Average, over the rows of a support, the share of a row's graphs that have the tie."""
        result = np.zeros((len(coef), *self.networks.adjacency.shape))
        if given is None:
            plans = dict(enumerate(self.plans))
            shared = self._shared
        else:
            result[:] = given
            plans = self._completions(given)
            shared = [
                _SharedRows([network], support_rows(self.design, network, plan))
                for network, plan in plans.items()
            ]
        for members, (statistics, log_weights) in shared:
            for network in members:
                size, plan = self.networks.sizes[network], plans[network]
                shares, kinds = plan.enumeration.tie_shares
                row_probs = softmax(coef[:, network] @ statistics.T + log_weights, -1)
                kind_probs = row_probs @ shares
                result[:, network, :size, :size] = plan.restore(kind_probs[:, kinds])
        return result

    def _completions(self, adjacency: np.ndarray) -> dict[int, NetworkSupport]:
        """For each network with unobserved ties, the support of the ways to fill them in."""
        plans = {}
        num_possible = possible_cells(self.networks).sum((1, 2))
        for network in np.flatnonzero(has_unobserved(adjacency)).tolist():
            if np.sum(adjacency[network] == UNOBSERVED) == num_possible[network]:
                # With nothing observed the completions are all graphs, for which symmetry helps.
                plans[network] = self.plans[network]
            else:
                plans[network] = plan_support(self.design, network, adjacency[network])
        return plans

    def _partial_likelihood(self, adjacency: np.ndarray) -> TableLikelihood:
        observed, offsets = self.design.evaluate(np.maximum(adjacency, 0))
        # A network's completions hold the statistics of whole graphs, observed ties included.
        is_partial = has_unobserved(adjacency)
        observed[is_partial], offsets[is_partial] = 0, 0
        tables = []
        for network, plan in self._completions(adjacency).items():
            statistics, log_weights = support_rows(self.design, network, plan)
            if (log_weights > -np.inf).any():
                tables.append(Tables.single(statistics, log_weights, network))
            else:
                offsets[network] = -np.inf
        completions = SupportSet.pack(tables, len(self.networks))
        return TableLikelihood(observed, offsets, self.supports, completions)


def _draw_rows(rows: Rows, coef: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """A row for each of `coef` [draws, k], by inverting its distribution function."""
    # Draws often share their coefficients, and then share one cumulative sum.
    distinct, which = np.unique(coef, axis=0, return_inverse=True)
    which = which.ravel()
    ends = np.cumsum(np.bincount(which))
    draws_of_each = np.split(np.argsort(which), ends[:-1])
    chosen = np.zeros(len(coef), int)
    for own, draws in zip(distinct, draws_of_each, strict=True):
        cumulative = np.cumsum(softmax(rows.statistics @ own + rows.log_weights))
        chosen[draws] = np.searchsorted(cumulative, uniforms[draws] * cumulative[-1], side="right")
    return chosen
