import numpy as np
import pandas as pd
import pytest

from numpyro_partitions import command
from numpyro_partitions.data import read_table
from tests.in_process import run_script
from tests.scripts import finish, start


@pytest.mark.slow
def test_a_users_table_is_clustered_and_written_back(tmp_path):
    group = np.repeat([0, 1], 30)
    x = np.random.default_rng(0).normal(12.0 * group).round(3)
    table = pd.DataFrame(
        {"id": range(60), "x": np.where(np.arange(60) == 3, np.nan, x), "g": group}
    )
    table.to_csv(tmp_path / "in.csv", index=False)
    options = "--truth", "g", "--prior", "mfm", "--samples", 200, "--out", tmp_path / "out.csv"
    output = finish(start("models/mixture.py", tmp_path / "in.csv", *options))
    assert "59 complete rows of 60 on x\n" in output and "against g: 1.000" in output
    result = read_table(tmp_path / "out.csv")
    assert result["id"].tolist() == list(range(60)) and result["cluster"].isna().sum() == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--columns", "x, yy"], "No column 'yy'"),
        (["--columns", "X,name"], "'name' must hold numbers"),
        (["--truth", "nmae"], "Did you mean 'name'"),
        (["--plot", "links.csv"], "End it in .png"),
    ],
)
def test_bad_input_ends_in_one_line(tmp_path, options, message):
    (tmp_path / "in.csv").write_text("x,name\n1,a\n2,b\n")
    with pytest.raises(SystemExit, match=message):
        run_script("mixture.py", tmp_path / "in.csv", *options)


def test_counts_and_stray_text_are_pointed_out(tmp_path, capsys):
    rows = [f"{i};{i % 3},5;{i % 2 + 1};{i if i else '<1'};{i or -999}" for i in range(6)]
    (tmp_path / "in.csv").write_text("\n".join(["ID;x;Freq;dose;y", *rows]))

    def model(points, *_):
        raise ValueError(f"got {points.shape}")

    with pytest.raises(SystemExit, match=r"got \(6, 3\)"):
        command.run("cluster", model, argv=[str(tmp_path / "in.csv")])
    warned = capsys.readouterr().err
    assert "'Freq' is taken as a measurement" in warned and "row 1 holds '<1'" in warned
    assert "'y' holds -999" in warned
