import pytest

from numpyro_partitions.data import read_table
from tests.in_process import run_script
from tests.scripts import finish, start


def test_bad_input_gets_one_line(tmp_path):
    games = tmp_path / "games.csv"
    games.write_text("winner,loser\na,b\nb,b\n")
    with pytest.raises(SystemExit, match="error: Row 2 sets 'b' against themself"):
        run_script("ranking.py", games)
    with pytest.raises(SystemExit, match="will not be overwritten"):
        run_script("ranking.py", games, "--out", games)


@pytest.mark.slow
def test_a_simulated_season_is_recovered(tmp_path):
    finish(start("models/ranking.py", "--samples=200", "--out", tmp_path / "tiers.csv"))
    table = read_table(tmp_path / "tiers.csv")
    assert table.columns[-1] == "p_tier_3"
    assert (table["tier"] == table["player"].str[0].map("ABC".index) + 1).mean() >= 0.8
