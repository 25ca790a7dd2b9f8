"""Exact ERGMs: enumeration, the bootstrap and a hierarchical model."""

from collections.abc import Callable
import json
import re
import sys
import tempfile

import numpy as np
from numpyro.infer import NUTS
import pandas as pd

from benchmarks import harness
from benchmarks.page import Row, figures
from benchmarks.probe import probe
from benchmarks.sampler_cost import cost
from models.small_networks import model
from numpyro_partitions._src.networks.command.inputs import usual_terms
from numpyro_partitions.data import Networks, read_table
from numpyro_partitions.infer import fit_ergm
from numpyro_partitions.summary.networks import support
from numpyro_partitions.terms import graph

METHOD = """
Times are CPU seconds. Each support is enumerated once, on one core of a fresh process, so nothing
is cached; there is nothing to compile. Its counts are checked to sum to 2^dyads, and its memory
includes about 280 MB of imports. "Two attribute terms" are `nodematch` and `nodeocov`, either both
of a binary attribute, or the latter of six different ages, which leaves no symmetry to use.

The hierarchical model is `models/small_networks.py` on the 316 households, with 4 chains of 500
warm-up steps and 2,000 draws. Its time is that of the whole script, with imports and compilation.
The effective draws are those of the worst population parameter. "Tenfold"
is for a leapfrog step of NUTS on ten copies of the households.

The R figures are for ergm 4.4.0 and ergmito 0.3-2 on one thread of a busy machine; ergmito's
bootstrap time is scaled up from 30 replicates.
"""

ATTRIBUTES = {"female": [0, 0, 0, 1, 1, 1], "age": [21, 25, 32, 38, 44, 59]}
DIRECTED, UNDIRECTED = [graph.edges(), graph.ttriad()], [graph.edges(), graph.triangle()]
SUPPORTS = {
    "Directed, 5 nodes, edges + ttriad": (5, True, DIRECTED),
    "Directed, 6 nodes, edges + ttriad": (6, True, DIRECTED),
    "Directed, 6 nodes, two attribute terms added, binary": (
        6,
        True,
        [*DIRECTED, graph.nodematch("female"), graph.nodeocov("female")],
    ),
    "Directed, 6 nodes, two attribute terms added, ages": (
        6,
        True,
        [*DIRECTED, graph.nodematch("female"), graph.nodeocov("age")],
    ),
    "Directed, 6 nodes, edges + gwesp": (6, True, [graph.edges(), graph.gwesp(0.5)]),
    "Directed, 7 nodes, edges + ttriad": (7, True, DIRECTED),
    "Undirected, 7 nodes, edges + triangle": (7, False, UNDIRECTED),
    "Undirected, 9 nodes, edges + triangle": (9, False, UNDIRECTED),
    "Undirected, 10 nodes, edges + triangle": (10, False, UNDIRECTED),
}


def time_support(title: str) -> None:
    harness.use_one_core()
    size, directed, terms = SUPPORTS[title]
    networks = Networks([np.zeros((size, size))], [ATTRIBUTES if size == 6 else {}], directed)
    seconds, table = harness.cpu_time(lambda: support(networks, terms))
    assert table["count"].sum() == 2**networks.num_dyads
    print(seconds)


def supports(recorded: dict) -> list[Row]:
    rows = []
    for title, (size, directed, terms) in SUPPORTS.items():
        run = harness.run_python("-m", "benchmarks.networks", title)
        case = recorded["allstats"].get(f"{'d' if directed else 'u'}{size}")
        peer = min(case["cpu_seconds"]) if case and terms in (DIRECTED, UNDIRECTED) else None
        memory = run.peak_megabytes
        rows.append(Row(title, float(run.output), "s", peer, "ergm", True, peak_megabytes=memory))

    def refuse() -> None:
        try:
            fit_ergm(Networks([np.zeros((8, 8))], directed=True), DIRECTED)
        except ValueError:
            return
        raise AssertionError("8 directed nodes were not refused")

    return [*rows, Row("Refusing 8 directed nodes", harness.cpu_time(refuse)[0], "s")]


def ten_copies(networks: Networks) -> Networks:
    sized = zip(networks.adjacency, networks.sizes, strict=True)
    matrices = [matrix[:size, :size] for matrix, size in sized]
    return Networks(matrices * 10, networks.attributes * 10, directed=networks.directed)


def fits(recorded: dict) -> list[Row]:
    def row(title: str, call: Callable[[], object], peer: float) -> Row:
        return Row(title, harness.cpu_time(call)[0], "s", peer, "ergmito", recorded=True)

    folder = harness.reference("ergm")
    teams = Networks.from_tables(
        folder / "teams31_nodes.csv", folder / "teams31_edges.csv", directed=True
    )
    terms = [*DIRECTED, graph.nodematch("female"), graph.nodeocov("female")]
    replicate = recorded["bootstrap_teams31"]["main"]["cpu_seconds_per_replicate"]
    fit_seconds = recorded["teams31"]["main"]["cpu_seconds"]
    rows = [row("Fit of 31 teams, 4 terms", lambda: fit_ergm(teams, terms), fit_seconds)]
    fit = fit_ergm(teams, terms)
    many = ten_copies(teams)
    rows[0].tenfold = (
        harness.cpu_time(lambda: fit_ergm(many, terms))[0]
        / harness.cpu_time(lambda: fit_ergm(teams, terms))[0]
    )
    return [*rows, row("1,000 bootstrap fits of them", fit.bootstrap, 1000 * replicate)]


def households() -> tuple[pd.DataFrame, pd.DataFrame]:
    folder = harness.reference("ergm")
    nodes, edges = (read_table(folder / f"households_{part}.csv") for part in ("nodes", "edges"))
    nodes = nodes[nodes["included"] == 1]
    return nodes, edges[edges["net"].isin(nodes["net"])]


def print_costs() -> None:
    """The hierarchical model's cost on ten times the networks."""
    harness.use_one_core()
    networks = Networks.from_tables(*households(), directed=False)
    terms = usual_terms(directed=False, match=[])
    small, large = (
        cost(NUTS(model, max_tree_depth=5), (each, terms, len(terms)), 20)
        for each in (networks, ten_copies(networks))
    )
    print(large.step_seconds / small.step_seconds)


def hierarchical(num_samples: int = 2000) -> list[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        files = f"{scratch}/nodes.csv", f"{scratch}/edges.csv"
        for table, file in zip(households(), files, strict=True):
            table.to_csv(file, index=False)
        run = harness.run_python(
            "models/small_networks.py", *files, "--undirected", f"--samples={num_samples}"
        )
        (probed,) = probe("models/small_networks.py", *files, "--undirected", draws=1)
    tenfold = float(harness.run_python("-m", "benchmarks.networks", "costs").output)
    of_sampler = {"compile_seconds": probed.compile_seconds, "tenfold": tenfold}
    of_sampler["peak_megabytes"] = run.peak_megabytes
    r_hat, divergences = re.findall(r"Largest R-hat (\S+); (\d+) divergences", run.output)[0]
    table = run.output.split("n_eff")[1].split("Largest")[0].strip().splitlines()[1:]
    effective = min(float(line.split()[-2]) for line in table)
    title = "Hierarchical households"
    return [
        Row(f"{title}: time", run.cpu_seconds, "s", **of_sampler),
        Row(f"{title}: largest R-hat", r_hat),
        Row(f"{title}: divergences", divergences),
        Row(f"{title}: effective draws", effective / run.cpu_seconds, "per s", **of_sampler),
    ]


def main() -> None:
    harness.use_one_core()
    recorded = json.loads((harness.reference("ergm") / "expected.json").read_text())
    rows = [*supports(recorded), *fits(recorded), *hierarchical()]
    harness.report("networks", "Exact ERGMs", METHOD, figures(rows))


if __name__ == "__main__":
    if sys.argv[1:] == ["costs"]:
        print_costs()
    elif sys.argv[1:]:
        time_support(sys.argv[1])
    else:
        main()
