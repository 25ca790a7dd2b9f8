"""The form that every reader gives: the nodes of all networks in one row, and pairs of them.

Its size follows that of the input, so the limit on matrices is checked before any is made.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple
import warnings

import numpy as np

from numpyro_partitions._src.networks.matrices import UNOBSERVED, check_size


class Listing(NamedTuple):
    names: list[Hashable]  # of the networks
    network: np.ndarray  # [nodes]: each node's place in `names`
    nodes: np.ndarray  # [nodes]: their names
    pairs: np.ndarray  # [pairs, 2]: places in `nodes`
    weights: np.ndarray  # [pairs]: NaN for a pair that was not observed
    modes: np.ndarray | None = None  # [nodes]: 1 or 2

    @classmethod
    def join(cls, parts: Sequence["Listing"]) -> "Listing":
        """Several listings as one. Their networks stay apart."""
        first_network = np.cumsum([0] + [len(part.names) for part in parts])
        first_node = np.cumsum([0] + [len(part.nodes) for part in parts])
        modes = [part.modes for part in parts if part.modes is not None]
        if 0 < len(modes) < len(parts):
            raise ValueError(
                "Some networks have two modes and some have one. Read them apart, or pass "
                "`two_mode=True` (--two-mode) if all have two."
            )
        return cls(
            [name for part in parts for name in part.names],
            np.concatenate([part.network + first_network[i] for i, part in enumerate(parts)]),
            np.concatenate([part.nodes for part in parts]),
            np.concatenate([part.pairs + first_node[i] for i, part in enumerate(parts)]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate(modes) if modes else None,
        )

    def members(self) -> list[np.ndarray]:
        """The places of each network's nodes."""
        ends = np.cumsum(np.bincount(self.network, minlength=len(self.names)))
        return np.split(np.argsort(self.network, kind="stable"), ends[:-1])

    def ties(self) -> np.ndarray:
        """The pairs of different nodes that have a positive weight."""
        return self.pairs[(self.weights > 0) & (self.pairs[:, 0] != self.pairs[:, 1])]

    def describe(self, pair: np.ndarray) -> str:
        """The start of a message about one pair."""
        name = self.names[self.network[pair[0]]]
        source, target = self.nodes[pair]
        return f"Network {name!r} has an edge from {source!r} to {target!r}"


class NetworkParts(NamedTuple):
    """The arguments of `Networks`. Each list has one entry per network."""

    adjacencies: list[np.ndarray]
    attributes: list[dict[str, object]]
    directed: bool
    names: list[Hashable]
    nodes: list[list[Hashable]]
    two_mode: list[np.ndarray] | bool


def network_parts(
    listing: Listing,
    attributes: dict[str, np.ndarray],
    directed: bool,
    min_weight: float | None,
) -> NetworkParts:
    """:param attributes: a value for each node of the listing."""
    members = listing.members()
    check_size([len(own) for own in members])
    pairs, values = _tie_values(listing, directed, min_weight)
    width = max(map(len, members))
    place = np.zeros(len(listing.nodes), int)  # of each node within its network
    for own in members:
        place[own] = np.arange(len(own))
    padded = np.zeros((len(members), width, width), np.int8)
    network, (source, target) = listing.network[pairs[:, 0]], place[pairs].T
    padded[network, source, target] = values
    if not directed:
        padded[network, target, source] = values
    return NetworkParts(
        [matrix[: len(own), : len(own)] for matrix, own in zip(padded, members, strict=True)],
        [{key: column[own] for key, column in attributes.items()} for own in members],
        directed,
        listing.names,
        [listing.nodes[own].tolist() for own in members],
        False if listing.modes is None else [listing.modes[own] for own in members],
    )


def _tie_values(
    listing: Listing, directed: bool, min_weight: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs, and for each 1, 0 or `UNOBSERVED`. Repeated rows add their weights."""
    num_nodes = len(listing.nodes)
    codes, which = np.unique(listing.pairs @ [num_nodes, 1], return_inverse=True)
    totals = np.bincount(which, np.nan_to_num(listing.weights), len(codes))
    has_number = np.bincount(which, ~np.isnan(listing.weights), len(codes)) > 0
    is_tie = totals > 0 if min_weight is None else totals >= min_weight
    values = np.where(has_number, is_tie, UNOBSERVED).astype(np.int8)
    pairs = np.column_stack(np.divmod(codes, num_nodes))
    if directed:
        return pairs, values

    # Of a pair's two directions, a tie outranks none, and none outranks an unobserved one.
    codes, which = np.unique(np.sort(pairs) @ [num_nodes, 1], return_inverse=True)
    highest = np.full(len(codes), UNOBSERVED, np.int8)
    np.maximum.at(highest, which, values)
    if (one_way := np.flatnonzero((values == 0) & (highest[which] == 1))).size:
        warnings.warn(
            f"{listing.describe(pairs[one_way[0]])} that is no tie, though the other direction is "
            f"one. The networks are undirected, so such pairs ({len(one_way):,}) count as ties.",
            stacklevel=2,
        )
    return np.column_stack(np.divmod(codes, num_nodes)), highest


def check_weights(listing: Listing, min_weight: float | None) -> None:
    """Refuse weights that could mean several things, and say what becomes of the others."""
    weights = listing.weights
    if min_weight is not None and not 0 < min_weight < np.inf:
        raise ValueError(f"`min_weight` must be a positive number, not {min_weight!r}.")
    if np.isinf(weights).any():
        where = listing.describe(listing.pairs[np.isinf(weights).argmax()])
        raise ValueError(f"{where} whose weight is infinite. Correct it.")
    if min_weight is not None:
        return
    if (weights < 0).any():
        first = np.argmax(weights < 0)
        raise ValueError(
            f"{listing.describe(listing.pairs[first])} whose weight is {weights[first]:g}. If "
            "that marks a pair that was not observed, leave the cell empty. If it is no tie, give "
            "the least weight of a tie as `min_weight` (--min-weight)."
        )
    positive = weights[weights > 0]
    if positive.size and positive.min() < positive.max():
        warnings.warn(
            f"The model has ties without weights, so all weights from {positive.min():g} to "
            f"{positive.max():g} count as a tie. To keep only the stronger ties, set `min_weight` "
            "(--min-weight).",
            stacklevel=2,
        )
