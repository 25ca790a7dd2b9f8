from pathlib import Path

import pytest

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
