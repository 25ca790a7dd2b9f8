from pathlib import Path
import runpy

import pytest

from numpyro_partitions.data import read_table

SCRIPT = Path(__file__).parents[2] / "models" / "ranking.py"


def run(monkeypatch, *arguments):
    monkeypatch.setattr("sys.argv", [SCRIPT.name, *map(str, arguments)])
    runpy.run_path(str(SCRIPT), run_name="__main__")


def test_bad_input_gets_one_line(monkeypatch, tmp_path):
    games = tmp_path / "games.csv"
    games.write_text("winner,loser\na,b\nb,b\n")
    with pytest.raises(SystemExit, match="error: Row 2 sets 'b' against themself"):
        run(monkeypatch, games)
    with pytest.raises(SystemExit, match="will not be overwritten"):
        run(monkeypatch, games, "--out", games)


@pytest.mark.slow
def test_a_simulated_season_is_recovered(monkeypatch, tmp_path):
    run(monkeypatch, "--draws=200", "--out", tmp_path / "tiers.csv")
    table = read_table(tmp_path / "tiers.csv")
    assert table.columns[-1] == "p_tier_3"
    assert (table["tier"] == table["player"].str[0].map("ABC".index) + 1).mean() >= 0.8
