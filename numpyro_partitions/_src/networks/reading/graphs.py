"""Networks from NetworkX graphs."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from numpyro_partitions._src.base.checks import import_extra
from numpyro_partitions._src.networks.matrices import UNOBSERVED
from numpyro_partitions._src.networks.reading.listing import (
    Listing,
    NetworkParts,
    check_weights,
    network_parts,
)
from numpyro_partitions._src.networks.reading.modes import find_modes, point_out_one_way
from numpyro_partitions._src.tables.node_names import as_objects
from numpyro_partitions._src.tables.tie_blanks import point_out_missing

if TYPE_CHECKING:
    import networkx


def read_graphs(
    graphs: "Iterable[networkx.Graph]",
    weight: str | bool | None,
    min_weight: float | None,
    two_mode: str | bool | None,
) -> NetworkParts:
    """See `Networks.from_networkx`."""
    nx = import_extra("networkx", "networks")
    graphs = [graphs] if isinstance(graphs, nx.Graph) else list(graphs)
    if not graphs:
        raise ValueError("There are no networks: pass at least one graph.")
    names = [graph.name or index for index, graph in enumerate(graphs)]
    directed = graphs[0].is_directed()
    for graph, name in zip(graphs, names, strict=True):
        if graph.is_directed() != directed:
            raise ValueError(
                f"Network {name!r} and network {names[0]!r} are not both directed or both "
                "undirected. Convert one with `to_directed()` or `to_undirected()`."
            )
    listing = Listing.join([_listing(*each, weight) for each in zip(graphs, names, strict=True)])
    key = weight if isinstance(weight, str) else "weight"
    has_weight = [key in data for graph in graphs for _, _, data in graph.edges(data=True)]
    check_weights(listing._replace(weights=np.where(has_weight, listing.weights, 0)), min_weight)
    rows = [data for graph in graphs for _, data in graph.nodes(data=True)]
    listing = listing._replace(modes=find_modes(listing, _node_attributes(rows), two_mode))
    if directed:
        point_out_one_way(listing)
    parts = network_parts(listing, {}, directed, min_weight)
    return parts._replace(attributes=[_attributes(graph) for graph in graphs])


def _listing(graph: "networkx.Graph", name: Hashable, weight: str | bool | None) -> Listing:
    place = {node: position for position, node in enumerate(graph)}
    edges = list(graph.edges(data=True))
    pairs = np.array([(place[source], place[target]) for source, target, _ in edges], int)
    is_tie = _edge_numbers(edges, "tie", name, default=1.0)
    is_tie[is_tie == UNOBSERVED] = np.nan
    if weight is False:
        weights = np.ones(len(edges))
    elif isinstance(weight, str):
        weights = _edge_numbers(edges, weight, name, default=None)
    else:
        weights = _edge_numbers(edges, "weight", name, default=1.0)
    point_out_missing(int(np.sum(np.isnan(weights) & (is_tie == 1))))
    weights = np.where(is_tie == 0, 0.0, is_tie * weights)
    return Listing(
        [name], np.zeros(len(place), int), as_objects(place), pairs.reshape(-1, 2), weights
    )


def _edge_numbers(edges: list, key: str, name: Hashable, default: float | None) -> np.ndarray:
    numbers = np.empty(len(edges))
    for position, (source, target, data) in enumerate(edges):
        where = "Network {!r} has an edge from {!r} to {!r}".format
        if default is None and key not in data:
            raise ValueError(f"{where(name, source, target)} with no attribute {key!r}. Add it.")
        try:
            value = data.get(key, default)
            numbers[position] = np.nan if value is None else float(value)
        except (TypeError, ValueError):
            raise ValueError(
                f"{where(name, source, target)} whose {key!r} is {data[key]!r}. Use a number or, "
                "to ignore weights, pass `weight=False`."
            ) from None
    return numbers


def _attributes(graph: "networkx.Graph") -> dict[str, object]:
    """The attributes of the graph and of its nodes whose values are single numbers or texts."""
    own = {key: value for key, value in graph.graph.items() if np.isscalar(value)}
    return {**own, **_node_attributes([data for _, data in graph.nodes(data=True)])}


def _node_attributes(rows: list[dict]) -> dict[str, list]:
    attributes = {}
    for key in dict.fromkeys(key for row in rows for key in row):
        values = [row.get(key) for row in rows]
        if all(value is None or np.isscalar(value) for value in values):
            attributes[key] = values
    return attributes
