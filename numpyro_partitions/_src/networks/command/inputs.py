"""The networks and the terms that the subcommand's flags describe."""

import argparse
from pathlib import Path
from typing import Any
import warnings

import jax
import numpy as np
import pandas as pd

from numpyro_partitions._src.command import flags
from numpyro_partitions._src.command.reporting import show
from numpyro_partitions._src.networks import terms as graph
from numpyro_partitions._src.networks.data import Networks
from numpyro_partitions._src.networks.design import GraphDesign, Term
from numpyro_partitions._src.networks.distribution import ERGM
from numpyro_partitions._src.networks.reading.tables import Request, read_tables
from numpyro_partitions._src.networks.supports import TooLarge, plan_support
from numpyro_partitions._src.tables.tie_layouts import adjacency_matrix, named_ends
from numpyro_partitions._src.tables.tie_tables import open_ties

_OPTIONS = ("directed", "network", "node", "source", "target", "weight", "min_weight", "two_mode")
SIMULATED = "Simulated with edges -1.2 (spread 0.5), ttriple 0.2 and nodematch.gender 0.6."


def read_networks(args: argparse.Namespace) -> Networks:
    reading = flags.reading(args)
    nodes, ties = args.nodes, args.files
    if nodes is None and not args.no_nodes and len(ties) > 1:
        nodes, ties = _sort_files(ties, reading)
    if nodes is not None:
        show(f"The nodes are those of {nodes.name}.")
    options = {name: getattr(args, name) for name in _OPTIONS}
    request = Request(**options, reading=reading, lists_are_directed=True)
    return Networks(**read_tables(nodes, ties, request)._asdict())


def _sort_files(files: list[Path], reading: dict[str, Any]) -> tuple[Path | None, list[Path]]:
    """The table of nodes, and those of ties. The nodes come first, unless it is plain otherwise."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they come again when the files are read for good
        first, last = (open_ties(file, **reading) for file in (files[0], files[-1]))
        is_first_ties, is_last_ties = (
            bool(named_ends(table.frame.columns) or adjacency_matrix(table))
            for table in (first, last)
        )
    is_first_bare, is_last_bare = (
        isinstance(table.frame.columns, pd.RangeIndex) for table in (first, last)
    )
    if is_first_ties and not (is_last_ties or is_last_bare):
        return files[-1], files[:-1]
    are_alike = first.frame.columns.equals(last.frame.columns) or (is_first_bare and is_last_bare)
    return (None, files) if is_first_ties or are_alike else (files[0], files[1:])


def usual_terms(directed: bool, match: list[str]) -> list[Term]:
    structure = [graph.ttriad()] if directed else [graph.kstar(2), graph.triangle()]
    return [graph.edges(), *structure, *map(graph.nodematch, match)]


def default_terms(networks: Networks, match: list[str]) -> list[Term]:
    """The usual terms, without those on triads if they cannot be exact or cannot occur."""
    independent = [graph.edges(), *map(graph.nodematch, match)]
    if networks.modes is not None:
        return independent
    terms = usual_terms(networks.directed, match)
    design = GraphDesign.of(networks, terms)
    try:
        for network in range(len(networks)):
            plan_support(design, network)
    except TooLarge:
        dependent = " and ".join(column.name for column in design.free if not column.additive)
        warnings.warn(
            f"On {networks.sizes[network]:,} nodes {dependent} cannot be exact, so the model "
            "has only terms with independent dyads. Choose your own with --terms.",
            stacklevel=2,
        )
        return independent
    return terms


def simulate_teams(seed: int, num_teams: int = 60) -> Networks:
    """Teams of four or five, as `SIMULATED` describes them."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(4, 6, num_teams)
    attributes = [{"gender": rng.choice(["f", "m"], size)} for size in sizes]
    teams = Networks([np.zeros((size, size)) for size in sizes], attributes, directed=True)
    coef = np.tile([-1.2, 0.2, 0.6], (num_teams, 1))
    coef[:, 0] += rng.normal(0.0, 0.5, num_teams)
    ergm = ERGM(teams, usual_terms(directed=True, match=["gender"]), coef)
    return teams.with_adjacency(ergm.sample(jax.random.key(seed)))
