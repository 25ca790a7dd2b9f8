import numpy as np
import pandas as pd
import pytest

from numpyro_partitions.data import read_table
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
