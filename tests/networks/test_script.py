import runpy

import numpy as np
from numpyro.infer.util import log_density
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit

from numpyro_partitions._src.main import main
from numpyro_partitions._src.networks.command.model import model
from numpyro_partitions.terms import graph
from tests.in_process import run_script
from tests.networks.helpers import random_networks
from tests.scripts import ROOT, finish, start


@pytest.fixture
def run(capsys):
    def call(*arguments):
        run_script("small_networks.py", *arguments)
        return capsys.readouterr().out

    return call


def test_files(run, reference):
    files = [reference / "ergm" / f"fivenets_{part}.csv" for part in ("nodes", "edges")]
    assert "log-likelihood -37.965" in run(*files, "--samples=0")


def test_bad_files_get_one_line(run, tmp_path):
    nodes, edges = tmp_path / "nodes.csv", tmp_path / "edges.csv"
    nodes.write_text("net,node\nred,ann\nred,bo\n")
    with pytest.raises(SystemExit, match=r"error: .*edges\.csv"):
        run(nodes, edges)
    edges.write_text("net,source,target\nred,ann,cy\n")
    with pytest.raises(SystemExit, match=r"error: Network 'red' .* no node 'cy'"):
        run(nodes, edges)


def test_attributes_are_comma_separated(run, tmp_path):
    nodes, edges = tmp_path / "nodes.csv", tmp_path / "edges.csv"
    nodes.write_text("net,node,x,y\nn,a,f,p\nn,b,f,q\nn,c,m,p\nn,d,m,q\n")
    edges.write_text("net,source,target\nn,a,b\nn,a,c\nn,d,a\n")
    output = run(nodes, edges, "--match", "x, y", "--samples=0")
    assert "nodematch.x" in output and "nodematch.y" in output


@pytest.mark.slow
def test_simulated_teams():
    output = finish(start("models/small_networks.py", "--samples=100"))
    rows = [line.split() for line in output.split("Hierarchical")[1].splitlines()]
    found = {row[0]: row[1:3] for row in rows if row}
    truth = {"edges": -1.2, "ttriple": 0.2, "nodematch.gender": 0.6, "spread": 0.5}
    for name, value in truth.items():
        mean, sd = map(float, found[name])
        assert abs(mean - value) < 4 * sd


@pytest.fixture
def town(tmp_path):
    """One undirected network of 16 nodes, and the logistic regression of its ties on income."""
    rng = np.random.default_rng(0)
    income = 1.7e9 + rng.integers(0, 100, 16)
    i, j = np.triu_indices(16, 1)
    total = income[i] + income[j] - 3.4e9
    is_tie = rng.random(len(i)) < expit(0.03 * total - 4)
    pd.DataFrame({"name": range(16), "Income": income}).to_csv(tmp_path / "n.csv", index=False)
    pd.DataFrame({"from": i, "to": j})[is_tie].to_csv(tmp_path / "e.csv", index=False)

    def score(coef):
        residual = is_tie - expit(coef[0] + coef[1] * total)
        return [residual.sum(), residual @ total]

    return tmp_path / "n.csv", tmp_path / "e.csv", optimize.fsolve(score, [-4, 0.03])[1]


def row(output, name):
    return next(line.split()[1:] for line in output.splitlines() if line.startswith(name))


def test_one_network_with_the_users_terms(run, town, capsys):
    nodes, edges, slope = town
    flags = ["--undirected", "--terms", "edges + nodecov(income)", "--samples=0"]
    output = run(nodes, edges, *flags)
    assert row(output, "nodecov.income")[0] == f"{slope:.4f}"
    assert run(edges, nodes, *flags) == run(edges, "--nodes", nodes, *flags) == output
    main(["networks", str(nodes), str(edges), "--samples=0"])
    printed = capsys.readouterr()
    assert "On 16 nodes ttriple cannot be exact" in printed.err and "ttriple" not in printed.out
    assert "no tie is returned" in printed.err


def test_two_matrices_are_two_networks(run, tmp_path):
    (tmp_path / "a.csv").write_text(",x,y,z\nx,0,1,0\ny,0,0,1\nz,1,0,0\n")
    (tmp_path / "b.csv").write_text(",v,w\nv,0,1\nw,1,0\n")
    output = run(tmp_path / "a.csv", tmp_path / "b.csv", "--terms=edges", "--samples=0")
    assert "2 directed" in output and row(output, "edges")[0] == f"{np.log(5 / 3):.4f}"


@pytest.mark.parametrize("sizes", [[3], [3, 3]])
def test_the_script_shows_the_subcommands_model(sizes):
    script = runpy.run_path(str(ROOT / "models" / "small_networks.py"))["model"]
    arguments = random_networks(sizes, directed=True), [graph.edges(), graph.mutual()], 2
    values = {"coef": np.array([0.3, -0.2]), "spread": 0.7, "deviation": np.array([1.0, -2.0])}
    (shown, trace), (own, _) = (
        log_density(each, arguments, {}, values) for each in (script, model)
    )
    assert shown == own and ("spread" in trace) == (len(sizes) > 1)


@pytest.mark.slow
def test_the_posterior_of_one_network_is_in_the_covariates_units(run, town):
    nodes, edges, slope = town
    output = run(nodes, edges, "--undirected", "--terms=edges + nodecov(income)", "--samples=200")
    fitted, posterior = output.split("Posterior")
    mean, sd = map(float, row(posterior, "nodecov.income")[:2])
    assert abs(mean - slope) < sd / 2 and "spread" not in posterior
    assert sd == pytest.approx(float(row(fitted, "nodecov.income")[1]), rel=0.25)
