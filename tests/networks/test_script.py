import pytest

from tests.in_process import run_script
from tests.scripts import finish, start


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
