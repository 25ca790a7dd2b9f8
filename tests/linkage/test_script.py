import jax
import numpy as np
import pandas as pd
import pytest

from models import entity_resolution as script
from numpyro_partitions.data import encode_records, read_table
from numpyro_partitions.distributions import DistortedCategorical
from numpyro_partitions.infer import AutoGibbs
from numpyro_partitions.summary import sample_long
from tests.scripts import finish, start

PEOPLE = """id;name;zip;born;wave;notes;land
01;Ann Meier;01234;1970;a;;007
02;ANN  MEYER;01234;1970;b;;007
03;NA;99999;1955;a;;007
04;NA;99999;1955;a;;007
05;=Bo;55555;1981;a;;
06;Cy;77777;1990;b;;041
"""


@pytest.mark.slow
def test_from_a_file_to_resolved_entities(tmp_path):
    (tmp_path / "people.csv").write_text(PEOPLE, "utf-16")
    (tmp_path / "same.csv").write_text("first,second\n5,6\n")
    (tmp_path / "old.csv").write_text("id,cluster\n01,7\n02,7\n03,8\n04,8\n")
    files = {name: tmp_path / f"{name}.csv" for name in ("out", "review", "entities")}
    options = [x for name, path in files.items() for x in (f"--{name}", path)]
    options += ["--matches", tmp_path / "same.csv", "--start", tmp_path / "old.csv", "--chains", 1]
    options += ["--plot", tmp_path / "sizes.png"]
    options += "--ignore id --text name --source wave --block land --prior py --samples 300".split()  # noqa: SIM905
    output = finish(start("models/entity_resolution.py", tmp_path / "people.csv", *options))
    assert "text: name" in output and "95% interval" in output and "R-hat" in output

    assert (tmp_path / "sizes.png").read_bytes().startswith(b"\x89PNG")
    out = read_table(files["out"], text=True)
    assert out.iloc[:, :7].equals(read_table(tmp_path / "people.csv", text=True))
    # Six records say little, so only the rules settle anything: one source, and a known match.
    assert out["cluster"][2] != out["cluster"][3] and out["cluster"][4] == out["cluster"][5]
    entities = read_table(files["entities"], text=True).set_index("cluster")
    assert entities["zip"]["0"] == "01234" and entities["land"][out["cluster"][4]] == "041"
    assert "'=Bo" in files["out"].read_text() and "probability" in files["review"].read_text()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", [], "empty"),
        ("a,b\n", [], "no rows"),
        (PEOPLE, ["--ignore", "id,nmae"], "no column 'nmae'"),
        (PEOPLE, ["--ignore", "zip", "--ignore", "id", "--text", "zip"], "two roles"),
        (PEOPLE, ["--out", "in.csv"], "will not be overwritten"),
        (PEOPLE, ["--out", "x.csv", "--review", "x.csv"], "its own file"),
        ("a,cluster\nx,y\n", ["--out", "x.csv"], "has a column 'cluster'"),
        ("a\nx\n", ["--truth", "a"], "No column is left"),
    ],
)
def test_bad_input(content, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["script", "in.csv", *options])
    (tmp_path / "in.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        script.resolve(script.parse())
    assert (tmp_path / "in.csv").read_text() == content


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 20])
def test_one_record_and_identical_records_with_a_missing_field(n, capsys):
    records = encode_records(pd.DataFrame({"same": ["x"] * n, "empty": [None] * n}))
    fields = {"categorical": (records.codes, records.probs, None)}
    settings = {"num_warmup": 20, "num_samples": 200, "progress_bar": False}
    run = sample_long(AutoGibbs(script.model), jax.random.key(0), fields, "escnb", {}, **settings)
    # Such records say nothing, so every partition has likelihood 1.
    likelihood = DistortedCategorical(run.draws, records.probs, 0.1).log_prob(records.codes)
    np.testing.assert_allclose(likelihood, 0.0, atol=1e-4)
    assert (np.ptp(run.traces["z_num_clusters"]) > 0) == (n > 1)
    script.report(run, np.zeros(n, int), None)
    assert "nan" not in capsys.readouterr().out


def test_placeholders_are_pointed_out_and_can_be_declared_missing(monkeypatch, capsys):
    table = pd.DataFrame({"zip": ["NA", "01234", "n/a", "N/A"]})
    for options, codes in ([], [2, 0, 1, 1]), (["--missing", "na,n/a"], [-1, 0, -1, -1]):
        monkeypatch.setattr("sys.argv", ["script", "in.csv", *options])
        records = script.choose_columns(table, script.parse())["categorical"]
        assert records.codes[:, 0].tolist() == codes
        assert ("add --missing NA,n/a" in capsys.readouterr().out) == (not options)
    monkeypatch.setattr("sys.argv", ["script", "in.csv", "--block", "zip"])
    script.choose_columns(table.assign(name="Bo"), script.parse())
    assert "In zip, NA,n/a counts as a value" in capsys.readouterr().out
