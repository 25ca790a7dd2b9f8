"""`numpyro-partitions resolve` and `linkage.resolve`, from tables to results."""

import errno
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from numpyro_partitions import linkage
from numpyro_partitions._src.linkage.command import outputs
from numpyro_partitions._src.linkage.command.demo import demo_records
from numpyro_partitions._src.linkage.comparing.kinds import KINDS
from numpyro_partitions._src.main import main
from numpyro_partitions.data import read_pairs, read_table, write_table
from numpyro_partitions.summary import pairwise_scores
from tests.linkage.given_draws import resolution_of
from tests.scripts import finish, start

PEOPLE = demo_records(seed=1, num_records=200)
SHORT = {"num_warmup": 20, "num_samples": 40}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs it in this process, in a folder that holds `in.csv`, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("numpyro_partitions._src.runs.configuration.configure", mock.Mock())
    write_table(PEOPLE, "in.csv")

    def run(line):
        main(["resolve", *line.split()])
        return capsys.readouterr().out

    return run


def test_the_demonstration_finds_its_people_and_writes_every_output(command):
    printed = command(
        "--out out.csv --entities e.csv --review pairs.csv --review-size 7 --report report.html"
    )
    assert "demonstration" in printed and "1900-01-01" in printed and "F1 0.9" in printed
    count, agreement = printed.splitlines()[-2:]
    assert "95% interval" in count and agreement.startswith("The chains")

    out, records = read_table("out.csv", text=True), demo_records()
    assert list(out) == [*records, "cluster", "confidence"]
    assert (out[list(records)].fillna("") == records.fillna("")).all(axis=None)
    assert pairwise_scores(out["cluster"], out["person"]).f1 > 0.9
    entities = read_table("e.csv")
    assert entities["num_records"].tolist() == np.bincount(out["cluster"].astype(int)).tolist()
    assert "1900-01-01" not in set(entities["born"])
    assert read_pairs("pairs.csv", records).shape == (7, 2)
    assert "for an average match" in Path("report.html").read_text("utf-8")


def test_python_links_two_frames_by_a_function_and_neither_prints_nor_writes(
    tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    number = PEOPLE.groupby("person").cumcount()
    frames = [PEOPLE[number == 0], PEOPLE[number == 1].rename(columns=str.upper)]
    same_ending = mock.Mock(side_effect=lambda a, b: float(a[-5:] == b[-5:]))
    options = {"truth": "person", "one_per_file": True, "comparisons": {"phone": same_ending}}
    result = linkage.resolve(frames, **options, **SHORT)
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())
    assert result.scores.f1 > 0.9 and not result.table.duplicated(["file", "cluster"]).any()
    assert same_ending.called and result.columns.loc["phone", "read_as"] == "custom"
    size = sum(map(len, frames))
    assert result.draws.shape[::2] == (2, size) and result.links.shape == (size, size)
    pair = np.flatnonzero(result.labels == np.bincount(result.labels).argmax())
    assert result.evidence([pair])["evidence"].sum() > 0 and "born" in set(
        result.levels()["column"]
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in.csv --out in.csv", "will not be overwritten"),
        ("in.csv --report in.csv", "will not be overwritten"),
        ("in.csv --answers answered.csv --out answered.csv", "will not be overwritten"),
        ("in.csv --review answered.csv", "holds answers, which would be lost"),
        ("in.csv --out x.csv --entities x.csv", "its own file"),
        ("in.csv --out absent/x.csv", "does not exist"),
        ("in.csv --report x.txt", "end x.txt in .html"),
        ("in.csv --plot x.csv", "Cannot save a figure"),
        ("long.csv --out x.xlsx", "cannot hold row 2 of column 'note'"),
        ("in.csv long.csv --out x.csv", "no column to compare in common"),
        ("in.csv --ignore town,surnme", "Did you mean 'surname'"),
        ("in.csv --compare born=day", "'day'"),
        ("in.csv --compare town=name --categorical town", "two comparisons"),
        ("in.csv --answers answered.csv --non-matches same.csv", "contradict"),
        ("in.csv --max-sources 2", "belong to the model 'distortion'"),
        ("in.csv --model distortion --max-distortion 0", "from 0.02 to 1"),
        ("in.csv --review x.csv --review-size 0", "at least 1"),
        ("in.csv --header 500", "ends before line 500"),
    ],
)
def test_bad_input_ends_in_a_message_and_changes_no_file(line, message, command, tmp_path):
    Path("answered.csv").write_text("first,second,match\n1,2,yes\n")
    Path("same.csv").write_text("first,second\n2,1\n")
    Path("long.csv").write_text("note\nshort\n" + "w" * 40_000)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with mock.patch("numpyro_partitions._src.linkage.api.Pipeline.run", side_effect=pytest.fail):  # noqa: SIM117
        with pytest.raises(SystemExit, match=f"^error: .*{message}"):
            command(line)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_folder_that_takes_no_file_is_found_before_the_run(command):
    refusal = OSError(errno.EROFS, "Read-only file system")
    with mock.patch("tempfile.TemporaryFile", side_effect=refusal):  # noqa: SIM117
        with pytest.raises(SystemExit, match=r"Cannot write x\.csv: Read-only"):
            command("in.csv --out x.csv")


def test_a_file_that_fails_after_the_run_does_not_cost_the_others(tmp_path):
    result = resolution_of(PEOPLE[:2], np.zeros((1, 4, 2), int))
    files = outputs.Outputs(tmp_path / "out.csv", None, None, tmp_path / "report.html", None, 1)
    locked = PermissionError(errno.EACCES, "Permission denied")
    with mock.patch.object(outputs, "write_table", side_effect=locked):  # noqa: SIM117
        with pytest.raises(ValueError, match=r"out\.csv: Permission denied"):
            files.write(result, None, print)
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


def imported_by(*arguments, code=0):
    process = start("-X", "importtime", "-m", "numpyro_partitions", "resolve", *arguments)
    printed, errors = process.communicate(timeout=900)
    assert process.returncode == code, errors[-3000:]
    return printed, {line.rpartition("|")[2].strip() for line in errors.splitlines()}


def test_help_and_mistakes_do_not_wait_for_heavy_imports():
    printed, modules = imported_by("--help")
    assert "argparse" in modules and not modules & {"jax", "numpy", "pandas"}
    assert f"as {', '.join(KINDS[:-1])} or {KINDS[-1]};" in " ".join(printed.split())
    assert "jax" not in imported_by("--chains", 0, code=1)[1]
    assert "numpyro" not in imported_by("--ignore", "nothing", code=1)[1]


@pytest.mark.slow
def test_a_run_imports_no_plotting_and_keeps_no_compiled_code(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "true")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    _, modules = imported_by("--out", tmp_path / "out.csv")
    assert "numpyro" in modules and not modules & {"arviz", "matplotlib", "jinja2"}
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


@pytest.mark.slow
def test_answers_are_obeyed_and_a_checkpoint_gives_the_same_result(command):
    usual = "in.csv --ignore person --warmup 20 --samples 40"
    command(f"{usual} --out first.csv --review pairs.csv --review-size 2 --plot sizes.png")
    assert Path("sizes.png").read_bytes().startswith(b"\x89PNG")
    pairs = read_table("pairs.csv", text=True)
    linked = pairs["linked"][0] == "True"
    write_table(pairs.assign(match=["no" if linked else "yes", None]), "pairs.csv")

    again = f"{usual} --answers pairs.csv --start first.csv --checkpoint run.npz"
    assert "The known pairs are" in command(f"{again} --out second.csv")
    first, second = read_table("second.csv")["cluster"][read_pairs(pairs, PEOPLE)[0]]
    assert (first == second) != linked
    assert "Resuming from run.npz" in command(f"{again} --out third.csv")
    assert Path("second.csv").read_bytes() == Path("third.csv").read_bytes()


@pytest.mark.slow
def test_the_distortion_model_is_the_scripts_down_to_its_checkpoint(tmp_path):
    write_table(PEOPLE, tmp_path / "in.csv")
    options = [tmp_path / "in.csv", "--checkpoint", tmp_path / "run.npz"]
    options += "--ignore person --block town --max-distortion 0.5 --max-sources 2".split()  # noqa: SIM905
    options += ["--warmup", 20, "--samples", 20]
    script = finish(start("models/entity_resolution.py", *options, "--out", tmp_path / "a.csv"))
    options += ["--model", "distortion", "--out", tmp_path / "b.csv"]
    options += ["--entities", tmp_path / "e.csv", "--review", tmp_path / "r.csv"]
    options += ["--report", tmp_path / "report.html"]
    printed = finish(start("-m", "numpyro_partitions", "resolve", *options))
    [distortions] = [line for line in script.splitlines() if line.startswith("Distortion")]
    assert "Resuming" in printed and distortions in printed
    ours, theirs = (read_table(tmp_path / name)["cluster"] for name in ("b.csv", "a.csv"))
    assert pairwise_scores(ours, theirs).f1 > 0.97
    assert {"surname_probability", "town"} <= set(read_table(tmp_path / "e.csv"))
    assert "are one entity with probability" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    "table",
    [
        PEOPLE[:1],
        PEOPLE.iloc[[0] * 12],
        PEOPLE[:40].assign(empty=None, long=["word " * 20_000, "w" * 100_000, *[None] * 38]),
        pd.DataFrame(
            {"名前": ["山田太郎", "山田太朗", "محمد علي", "Иван Петров"], "市": list("京京ق莫")}
        ),
    ],
    ids=["one row", "identical rows", "empty and long cells", "non-Latin"],
)
def test_unusual_tables_give_every_output(table, command):
    write_table(table, "odd.csv")
    printed = command("odd.csv --out out.csv --entities e.csv --review r.csv --report r.html")
    out = read_table("out.csv", text=True)
    assert out[list(table)].equals(read_table("odd.csv", text=True))
    assert out["confidence"].astype(float).between(0, 1).all() and " nan" not in printed
    assert read_table("e.csv")["num_records"].sum() == len(table)
