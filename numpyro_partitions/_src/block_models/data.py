"""One large network, as a checked list of ties."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from numbers import Integral
from typing import Any
import warnings

import numpy as np
import pandas as pd

from numpyro_partitions._src.base.checks import check_count, check_values
from numpyro_partitions._src.base.ties import TIE, UNOBSERVED, Ties
from numpyro_partitions._src.block_models.readers import Listed, TiesInput, read_ties
from numpyro_partitions._src.tables.categories import find_names, tidy_name
from numpyro_partitions._src.tables.node_names import as_texts


class Graph:
    """One network for a block model. Memory and time grow with its ties, not with its pairs.

    A pair that is not listed has no tie, and neither has one of weight 0. A weight of NaN marks a
    pair that was not observed. The weights of repeated rows are added, except that a list without
    directions may give every tie once from each side. Ties from a node to itself are left out, with
    a warning.

    :param ties: a NetworkX graph; a square matrix, dense or sparse; rows of (source, target) or of
        (source, target, weight); or a table or its path. A table is a matrix, or has the nodes in
        columns such as "source" and "target" or "from" and "to", or else in its first two.
    :param nodes: the nodes in the order of the labels, or their number if they count from 0. Give
        them if some have no tie. By default they are a graph's or a matrix's own, or else those
        that are listed, in sorted order.
    :param directed: by default a graph or a matrix says so itself, and a list has no directions.
    :param weight: the column or attribute with the weights. By default it is "weight" or, in a
        table, one such as "count". Where there is none, each row has weight 1.
    :param unobserved: pairs of nodes that were not observed, in any form that `ties` may have. A
        tie on such a pair is left out, so this also holds pairs back for a test.
    :param reading: options of `read_table`, such as ``encoding``.

    >>> Graph([("ann", "bo"), ("bo", "cy")], unobserved=[("ann", "cy")])
    Graph(3 nodes, 2 undirected ties, 1 unobserved pairs)
    """

    def __init__(
        self,
        ties: TiesInput,
        *,
        nodes: int | Iterable[Hashable] | None = None,
        directed: bool | None = None,
        weight: str | None = None,
        unobserved: "TiesInput | None" = None,
        **reading: Any,
    ) -> None:
        if isinstance(nodes, Iterable):
            nodes = list(nodes)
        known = set(map(tidy_name, nodes)) if isinstance(nodes, list) else set()
        listed = read_ties(ties, weight, directed, known, **reading)
        rule = "at least 0 and finite, or NaN for a pair that was not observed"
        check_values("weight", listed.weights, lambda x: ~((x < 0) | np.isinf(x)), rule)
        #: The nodes' names, in the order of the labels.
        self.nodes: pd.Index = _node_index(listed, nodes)
        #: Whether a tie from one node to another differs from one in the other direction.
        self.directed: bool = bool(listed.directed if directed is None else directed)

        pairs = self._numbered(listed.ends, "tie")
        is_loop = pairs[:, 0] == pairs[:, 1]
        if num_loops := np.sum(is_loop & (listed.weights > 0)):
            note = f"{num_loops:,} ties from a node to itself are left out of the block model."
            warnings.warn(note, stacklevel=2)
        hidden = pairs[np.isnan(listed.weights) & ~is_loop]
        if unobserved is not None:
            hidden = np.concatenate([hidden, self._numbered_pairs(unobserved)])
        hidden_codes = np.unique(self._codes(hidden))

        is_tie = (listed.weights > 0) & ~is_loop
        codes, weights = self._merged(pairs[is_tie], listed.weights[is_tie])
        is_seen = ~np.isin(codes, hidden_codes)
        #: `[ties, 2]`: the places in `nodes` of each tie's source and target.
        self.pairs: np.ndarray = self._pairs(codes[is_seen])
        #: The weight of each tie.
        self.weights: np.ndarray = weights[is_seen]
        #: `[pairs, 2]`: the same places for the pairs that were not observed.
        self.unobserved: np.ndarray = self._pairs(hidden_codes)

    def __len__(self) -> int:
        """The number of nodes."""
        return len(self.nodes)

    def __repr__(self) -> str:
        kind = "directed" if self.directed else "undirected"
        hidden = f", {len(self.unobserved):,} unobserved pairs" if len(self.unobserved) else ""
        return f"Graph({len(self):,} nodes, {len(self.pairs):,} {kind} ties{hidden})"

    @cached_property
    def _names(self) -> set[str]:
        return set(map(tidy_name, self.nodes))

    def _numbered_pairs(self, pairs: TiesInput) -> np.ndarray:
        """`[pairs, 2]`: the places in `nodes` of some pairs of different nodes."""
        listed = read_ties(pairs, None, True, self._names)
        numbered = self._numbered(listed.ends, "pair")
        is_loop = numbered[:, 0] == numbered[:, 1]
        if is_loop.any():
            node = self.nodes.tolist()[numbered[is_loop][0, 0]]
            raise ValueError(f"A pair joins node {node!r} to itself. Remove that row.")
        return numbered

    def _numbered(self, ends: np.ndarray, what: str) -> np.ndarray:
        places = self.nodes.get_indexer(pd.Index(ends.ravel(), tupleize_cols=False)).reshape(-1, 2)
        is_respelt = (places < 0) & ~pd.isna(ends)
        if is_respelt.any() and len(self._names) == len(self):
            texts = as_texts(ends[is_respelt])
            known = as_texts(self.nodes.to_numpy())
            places[is_respelt] = find_names(texts, known, "the names of the nodes")
        if (places < 0).any():
            row, end = np.argwhere(places < 0)[0]
            names = ends[row].tolist()
            first, last = self.nodes[[0, -1]].tolist()
            starts_at_one = first == 0 and names[end] == len(self)
            cure = (
                "If they count from 1, subtract 1."
                if starts_at_one
                else "Correct or drop that row."
            )
            raise ValueError(
                f"The {what} from {names[0]!r} to {names[1]!r} names the unknown node "
                f"{names[end]!r}. The {len(self):,} nodes run from {first!r} to {last!r}. {cure}"
            )
        return places

    def _codes(self, pairs: np.ndarray) -> np.ndarray:
        """One integer for each pair, which ignores its order if ties have no direction."""
        first, second = (pairs if self.directed else np.sort(pairs, axis=1)).T.astype(np.int64)
        return first * len(self) + second

    def _pairs(self, codes: np.ndarray) -> np.ndarray:
        return np.column_stack(np.divmod(codes, len(self)))

    def _merged(self, pairs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The code of each pair that has a tie, and its weight."""
        codes, places = np.unique(self._codes(pairs), return_inverse=True)
        goes_up = pairs[:, 0] < pairs[:, 1]
        upward = np.bincount(places, weights * goes_up, len(codes))
        downward = np.bincount(places, weights * ~goes_up, len(codes))
        is_listed_twice = np.array_equal(upward, downward)
        return codes, upward if is_listed_twice else upward + downward

    @cached_property
    def _binary_ties(self) -> Ties:
        return self._as_ties(np.ones(len(self.pairs)))

    @cached_property
    def _counted_ties(self) -> Ties:
        rule = "whole numbers for `CollapsedBlockPoisson` (`CollapsedBlockBernoulli` takes any)"
        check_values("weight", self.weights, lambda x: x == np.round(x), rule)
        return self._as_ties(self.weights)

    def _as_ties(self, weights: np.ndarray) -> Ties:
        num_hidden = len(self.unobserved)
        pairs = np.concatenate([self.pairs, self.unobserved])
        kinds = np.repeat([TIE, UNOBSERVED], [len(weights), num_hidden])
        return Ties.of(pairs, kinds, np.append(weights, np.ones(num_hidden)), len(self))


def _node_index(listed: Listed, given: int | Iterable[Hashable] | None) -> pd.Index:
    if pd.isna(listed.ends).any():
        row = np.flatnonzero(pd.isna(listed.ends).any(1))[0]
        raise ValueError(f"Row {row} of the ties lacks a node. Fill it in, or drop the row.")
    if isinstance(given, Integral):
        return pd.RangeIndex(check_count("nodes", given))
    names = listed.nodes if given is None else given
    if names is None:
        return _listed_nodes(listed.ends)
    index = pd.Index(list(names), tupleize_cols=False)  # type: ignore[arg-type]
    if index.empty:
        raise ValueError("The network has no nodes.")
    if index.has_duplicates:
        raise ValueError(
            f"`nodes` lists {index[index.duplicated()].tolist()[0]!r} twice. Keep one."
        )
    return index


def _listed_nodes(ends: np.ndarray) -> pd.Index:
    names = pd.Index(pd.unique(ends.ravel()).tolist(), tupleize_cols=False)
    if names.empty:
        raise ValueError("There are no ties from which to learn the nodes. Pass `nodes`.")
    return names.sort_values(
        key=None if names.inferred_type.startswith(("int", "fl")) else _as_text
    )


def _as_text(names: pd.Index) -> pd.Index:
    return pd.Index([str(name) for name in names])
