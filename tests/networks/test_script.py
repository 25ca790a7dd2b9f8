from pathlib import Path
import runpy

import pytest

SCRIPT = Path(__file__).parents[2] / "models" / "small_networks.py"


@pytest.fixture
def run(monkeypatch, capsys):
    def call(*arguments):
        monkeypatch.setattr("sys.argv", [SCRIPT.name, *map(str, arguments)])
        runpy.run_path(str(SCRIPT), run_name="__main__")
        return capsys.readouterr().out

    return call


def test_files(run, reference):
    files = [reference / "ergm" / f"fivenets_{part}.csv" for part in ("nodes", "edges")]
    assert "log-likelihood -37.965" in run(*files, "--draws=0")


def test_bad_files_get_one_line(run, tmp_path):
    nodes, edges = tmp_path / "nodes.csv", tmp_path / "edges.csv"
    nodes.write_text("net,node\nred,ann\nred,bo\n")
    with pytest.raises(SystemExit, match=r"error: .*edges\.csv"):
        run(nodes, edges)
    edges.write_text("net,source,target\nred,ann,cy\n")
    with pytest.raises(SystemExit, match=r"error: Network 'red' .* no node 'cy'"):
        run(nodes, edges)


@pytest.mark.slow
def test_simulated_teams(run):
    rows = [line.split() for line in run("--draws=100").split("Hierarchical")[1].splitlines()]
    found = {row[0]: row[1:3] for row in rows if row}
    truth = {"edges": -1.2, "ttriple": 0.2, "nodematch.gender": 0.6, "spread": 0.5}
    for name, value in truth.items():
        mean, sd = map(float, found[name])
        assert abs(mean - value) < 4 * sd
