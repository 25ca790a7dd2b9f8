"""An exponential random graph model (ERGM) whose *dyads*, the pairs of nodes, are independent.

It needs no enumeration of graphs. A pair's *state* says which of its ties are present, and a pair's
*completions* are the states that agree with what was observed of it.
"""

from typing import cast

import numpy as np
from scipy.special import softmax

from numpyro_partitions._src.mle.support_set import SupportSet
from numpyro_partitions._src.mle.supports import distinct_rows, tally_rows
from numpyro_partitions._src.mle.table_likelihood import TableLikelihood
from numpyro_partitions._src.mle.tables import Tables
from numpyro_partitions._src.networks.counts import Ties
from numpyro_partitions._src.networks.data import Networks, has_unobserved
from numpyro_partitions._src.networks.design import GraphDesign
from numpyro_partitions._src.networks.matrices import UNOBSERVED
from numpyro_partitions._src.networks.model import GraphModel, Rows, finite_rows

# The states of a pair i < j, as the ties (i to j, j to i).
_DIRECTED_STATES = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
_UNDIRECTED_STATES = np.array([[0, 0], [1, 1]])


def dyad_rows(design: GraphDesign, network: int, given: np.ndarray | None = None) -> Rows:
    """What each state of each pair adds to the k statistics [pairs, states, k], with log weights.

    The design must be additive. A state that contradicts the matrix `given` has log weight -inf.
    """
    counts = {count: cast(Ties, count).dyad_values(network) for count in design.counts}
    statistics, log_weights = finite_rows(design, network, counts)
    i, j = np.triu_indices(design.networks.sizes[network], 1)
    if design.networks.modes is not None:  # within a mode, only the state with no tie is possible
        modes = design.networks.modes[network]
        is_within = modes[i] == modes[j]
        statistics[is_within, 1:], log_weights[is_within, 1:] = 0.0, -np.inf
    if given is not None:
        seen = np.stack([given[i, j], given[j, i]], -1)[:, None]
        agree = (seen == UNOBSERVED) | (seen == _states(design.networks))
        log_weights = np.where(agree.all(-1), log_weights, -np.inf)
    return Rows(statistics, log_weights)


class DyadModel(GraphModel):
    """For networks of any size: a table of two or four states for each pair. Equal tables merge.

    Every statistic is a sum over pairs, so the normaliser is a product of one sum for each pair.
    """

    def __init__(self, design: GraphDesign) -> None:
        super().__init__(design)
        self._rows = {network: dyad_rows(design, network) for network in range(len(self.networks))}
        self.supports = self._pack(self._rows)
        most_pairs = max(len(rows.log_weights) for rows in self._rows.values())
        self.num_uniforms = max(1, most_pairs)

    def draw(self, coef: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Draw the state of each pair, by inverting its distribution function."""
        result = np.zeros((len(coef), *self.networks.adjacency.shape), np.int8)
        for network, rows in self._rows.items():
            cumulative = np.cumsum(_state_probs(coef[:, network], rows), -1)
            num_pairs = len(rows.log_weights)
            wanted = uniforms[:, network, :num_pairs, None] * cumulative[..., -1:]
            states = np.sum(cumulative <= wanted, -1)
            self._fill(result, network, _states(self.networks)[states])
        return result

    def tie_probs(self, coef: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        result = np.zeros((len(coef), *self.networks.adjacency.shape))
        for network, rows in self._rows.items():
            if given is not None:
                rows = dyad_rows(self.design, network, given[network])
            probs = _state_probs(coef[:, network], rows)
            self._fill(result, network, probs @ _states(self.networks))
        return result

    def _fill(self, result: np.ndarray, network: int, pairs: np.ndarray) -> None:
        """Write values [draws, pairs, 2] above and below the diagonal."""
        i, j = np.triu_indices(self.networks.sizes[network], 1)
        result[:, network, i, j] = pairs[..., 0]
        result[:, network, j, i] = pairs[..., 1]

    def _partial_likelihood(self, adjacency: np.ndarray) -> TableLikelihood:
        # A pair is open if either of its ties is unobserved. Its completions carry both ties.
        is_open = adjacency == UNOBSERVED
        is_open = is_open | is_open.swapaxes(1, 2)
        observed, offsets = self.design.evaluate(np.where(is_open, 0, adjacency))
        completions = {}
        for network in np.flatnonzero(has_unobserved(adjacency)).tolist():
            statistics, log_weights = dyad_rows(self.design, network, adjacency[network])
            open_pairs = is_open[network][np.triu_indices(self.networks.sizes[network], 1)]
            possible = (log_weights > -np.inf).any(-1)
            if not possible.all():
                offsets[network] = -np.inf
            keep = open_pairs & possible
            completions[network] = Rows(statistics[keep], log_weights[keep])
        return TableLikelihood(observed, offsets, self.supports, self._pack(completions))

    def _pack(self, by_network: dict[int, Rows]) -> SupportSet:
        """Merge equal pairs, within networks and across them."""
        num_pairs = [len(rows.log_weights) for rows in by_network.values()]
        unit = np.repeat(list(by_network), num_pairs)
        if not unit.size:
            return SupportSet((), len(self.networks))
        # [pairs, states, k + 1]: the log weight joins the statistics, to be compared with them.
        pairs = np.concatenate([np.dstack(rows) for rows in by_network.values()])
        distinct, table = distinct_rows(list(pairs.reshape(len(pairs), -1).T))
        distinct = distinct.reshape(-1, *pairs.shape[1:])
        statistics = distinct[..., :-1].copy()
        log_weights = distinct[..., -1].copy()
        uses, times = tally_rows([unit, table])
        unit, table = uses.astype(int).T
        return SupportSet(
            (Tables(statistics, log_weights, unit, table, times),), len(self.networks)
        )


def _states(networks: Networks) -> np.ndarray:
    return _DIRECTED_STATES if networks.directed else _UNDIRECTED_STATES


def _state_probs(coef: np.ndarray, rows: Rows) -> np.ndarray:
    """[draws, pairs, states], from coefficients [draws, k]."""
    return softmax(np.einsum("dk,psk->dps", coef, rows.statistics) + rows.log_weights, -1)
