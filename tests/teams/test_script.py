from pathlib import Path
from unittest import mock

import pytest

from numpyro_partitions import command
from numpyro_partitions._src.teams.command import main
from tests.in_process import run_script

PEOPLE = "ID,Team,age\n" + "".join(
    f"p{i},{team},{20 + i * i % 7}\n" for i, team in enumerate("abacbcabdd")
)
TIES = "p0,p2\np1,p5\np8,p9\np3,p4\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(*options, people=PEOPLE, ties=TIES):
        monkeypatch.chdir(tmp_path)
        Path("people.csv").write_text(people)
        Path("ties.csv").write_text(ties)
        run_script("team_formation.py", "people.csv", "--ties", "ties.csv", *options)

    return run


@pytest.mark.slow
def test_it_fits_files(run, capsys):
    run("--samples", "0", "--plot", "fit.png")
    output = capsys.readouterr().out
    assert "10 people in 4 teams" in output and "diff.age" in output
    assert "0.33" in next(line for line in output.splitlines() if " ties " in line)
    assert Path("fit.png").stat().st_size


def test_waves_with_absent_people_reach_the_model(tmp_path):
    rows = "name,t1,t2 a,x,x b,x,y c,y,NA d,Y,x e,z,y f,z,z g,,z h,y,z"
    (tmp_path / "people.csv").write_text("\n".join(rows.split()))

    def model(waves, terms, *_):
        raise ValueError(
            [(own.tolist(), listed[-1].num_items) for own, listed in zip(waves, terms, strict=True)]
        )

    flags = [str(tmp_path / "people.csv"), "--waves", "t1,t2", "--sizes", "1", "3"]
    with mock.patch.object(main, "_report_goodness_of_fit"), pytest.raises(SystemExit) as stop:
        command.run("teams", model, argv=flags)
    assert "([0, 0, 1, 1, 2, 2, 1], None), ([0, 1, 0, 1, 2, 2, 2], 7)" in stop.value.code


@pytest.mark.parametrize(
    ("options", "files", "message"),
    [
        ([], {"ties": "a,b\np0,p77\n"}, "'p77', which is no person's id"),
        ([], {"ties": "a,b\np0,\n"}, "Row 1 .* has '', which"),
        ([], {"people": PEOPLE.replace("p1,", "p0,")}, "id of their own"),
        ([], {"people": PEOPLE.replace("p1,b,21", "p1,b,")}, "row 2 is empty"),
        (["--diff", "age,aeg"], {}, "No column 'aeg'"),
        (["--sizes", "3", "5"], {}, "group 'c' has 2"),
        (["--plot", "ties.csv"], {}, "End it in .png"),
        (["--plot", "absent/fit.png"], {}, "does not exist"),
    ],
)
def test_bad_input_ends_in_one_line(run, options, files, message):
    with pytest.raises(SystemExit, match=message):
        run(*options, **files)
