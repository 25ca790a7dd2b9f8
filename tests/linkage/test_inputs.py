"""What `resolve` makes of its tables and options, before any sampling."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from numpyro_partitions import linkage
from numpyro_partitions._src.linkage.data.known_pairs import Known
from numpyro_partitions._src.linkage.data.problem import read_problem
from numpyro_partitions._src.linkage.options import Reading, Roles
from numpyro_partitions.data import read_pairs, write_table
from tests.linkage.given_draws import resolution_of

PEOPLE = pd.DataFrame(
    {
        "name": ["Ann Meier", "Ann Meyer", "Bo Li", "=Cy"],
        "zip": ["01234", "01234", "99999", "55555"],
        "wave": ["a", "b", "a", "a"],
    }
)


def read(*tables, known=None, **roles):
    return read_problem(tables, Reading(), Roles(**roles), known or Known())


def test_files_are_stacked_by_column_name_and_their_differences_are_named(tmp_path):
    (tmp_path / "a.csv").write_text("First Name,zip,phone\nAnn,01234,555\n")
    (tmp_path / "b.csv").write_text("ZIP;first_name;phones\n007;Bo;556\n008;Cy;557\n", "utf-16")
    problem = read(tmp_path / "a.csv", str(tmp_path / "b.csv"))
    assert problem.table.fillna("").to_dict("list") == {
        "First Name": ["Ann", "Bo", "Cy"],
        "zip": ["01234", "007", "008"],
        "phone": ["555", "", ""],
        "phones": ["", "556", "557"],
        "file": ["a.csv", "b.csv", "b.csv"],
    }
    assert "file" not in problem.compared and not problem.rules
    notes = " ".join(problem.notes)
    assert "In b.csv, 'ZIP' is read as 'zip', 'first_name' is read as 'First Name'." in notes
    assert "b.csv has no 'phone'" in notes and "If its 'phones' is 'phone'" in notes


def test_files_of_one_name_and_a_column_called_file_stay_apart(tmp_path):
    paths = [tmp_path / year / "list.csv" for year in ("2020", "2021")]
    for path in paths:
        path.parent.mkdir()
        path.write_text("name,file\nAnn,F17\n")
    table = read(*paths).table
    assert table["file"].tolist() == ["F17", "F17"]
    assert table["file_2"].tolist() == list(map(str, paths))


def test_frames_of_both_libraries_keep_their_values_and_are_not_changed():
    long_number = 2**60 + 1
    first = pd.DataFrame({"name": ["Ann"], "account": [long_number], "id": [1], "ID": [2]})
    table = read(first, pl.DataFrame({"NAME": ["Bo"], "ID": [3]})).table
    assert table["name"].tolist() == ["Ann", "Bo"] and table["ID"].tolist() == [2, 3]
    assert table["account"][0] == long_number
    assert list(first) == ["name", "account", "id", "ID"]


def test_one_record_per_file_is_a_rule_beside_any_source():
    problem = read(PEOPLE[:3], PEOPLE[3:].assign(note="x"), one_per_file=True, source="Wave")
    assert problem.rules["source"].T.tolist() == [[0, 1, 0, 0], [0, 0, 0, 1]]
    assert list(problem.compared) == ["name", "zip"]


def test_columns_with_a_role_are_not_compared_and_their_placeholders_are_pointed_out():
    table = PEOPLE.assign(land=["n/a", "DE", "DE", "FR"], person=[7, 7, None, 8])
    problem = read(table, ignore=["zip"], block=["land"], truth="person", source="wave")
    assert list(problem.compared) == ["name"] and problem.truth.tolist() == [0, 0, -1, 1]
    assert "--missing n/a" in problem.set_aside["land"].notes[0]
    declared = read(table, block=["land"], missing=["N/A"])
    assert declared.rules["blocks"][:, 0].tolist() == [-1, 0, 0, 1]


def test_a_review_comes_back_as_answers_after_the_rows_have_moved(tmp_path):
    questions = [(0, 1), (2, 3), (0, 2), (1, 3), (1, 2)]
    result = resolution_of(PEOPLE, [[[0, 0, 1, 2]] * 3 + [[0, 1, 2, 3]]], questions)
    review = result.review()
    assert review.iloc[0, :4].tolist() == [1, 2, 0.75, True] and review["match"].isna().all()
    assert read_pairs(review, PEOPLE).tolist() == list(map(list, questions))
    assert len(result.review(2)) == 2

    write_table(review.assign(match=[" Yes", "FALSE", None, "0", "?"]), tmp_path / "pairs.csv")
    known = Known(matches=[(3, 2)], answers=[tmp_path / "pairs.csv"])
    rules = read(PEOPLE[::-1], known=known).rules
    assert rules["matches"].tolist() == [[2, 3]]
    assert rules["non_matches"].tolist() == [[0, 1], [0, 2]]
    rows = read(PEOPLE, known=Known(matches=review[:1], non_matches=review[1:2])).rules
    assert rows["matches"].tolist() == [[0, 1]] and rows["non_matches"].tolist() == [[2, 3]]


@pytest.mark.parametrize(
    ("original", "saved", "other"),
    [
        ("01234", "1234", "1235"),
        ("1.50", "1,5", "15"),
        ("1234567890123456", "1.23457E+15", "1234567890123450"),
        ("1969-05-04", "5/4/69", "5/6/69"),
        ("17 Jan 1955", "17.01.1955", "17.01.1956"),
    ],
)
def test_answers_survive_a_spreadsheets_respelling_but_not_another_value(original, saved, other):
    table = pd.DataFrame({"cell": [original, "x"]})
    answers = answered("yes").assign(cell_first=saved, cell_second="x")
    assert read(table, known=Known(answers=[answers])).rules["matches"].tolist() == [[0, 1]]
    with pytest.raises(ValueError, match="its cells are not those of that row"):
        read(table, known=Known(answers=[answers.assign(cell_first=other)]))


def test_a_start_is_found_by_content_even_if_its_files_had_other_names():
    earlier = PEOPLE.assign(file="old.csv", cluster=[5, 5, 6, 7], confidence=1.0)
    problem = read(PEOPLE[1:], PEOPLE[:1], known=Known(start=earlier))
    assert problem.start.tolist() == [0, 1, 2, 0]


def answered(*answers):
    return pd.DataFrame({"first": 1, "second": range(2, 2 + len(answers)), "match": answers})


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ([], {}, "list of tables is empty"),
        ("absent.csv", {}, "There is no file absent.csv"),
        (".", {}, "is a folder"),
        (np.zeros((2, 2)), {}, "pandas or Polars"),
        (["in.csv", "./in.csv"], {}, "given twice"),
        ([PEOPLE, pd.DataFrame({"title": ["x"]})], {}, "no column to compare in common"),
        ([PEOPLE, PEOPLE[["zip"]]], {"ignore": "zip"}, "no column to compare in common"),
        (PEOPLE, {"ignore": "nmae"}, "Did you mean 'name'"),
        (PEOPLE, {"comparisons": {"born": "date"}}, "No column 'born'"),
        (PEOPLE, {"comparisons": {"zip": "postcode"}}, "postcode"),
        (PEOPLE, {"comparisons": {"zip": "code", "ZIP": "text"}}, "two comparisons"),
        (PEOPLE, {"comparisons": {"zip": "code"}, "block": "zip"}, "two roles"),
        (PEOPLE, {"truth": "wave", "source": "wave"}, "two roles"),
        (PEOPLE, {"comparisons": {"zip": "date"}, "model": "distortion"}, "only as 'text'"),
        (PEOPLE, {"ignore": list(PEOPLE)}, "No column is left"),
        (pd.DataFrame({"a": [None, None]}), {}, "No column is left"),
        (PEOPLE.assign(confidence=1), {}, "has a column 'confidence'"),
        (PEOPLE.assign(person=None), {"truth": "person"}, "'person' is empty"),
        (PEOPLE.assign(wave="a"), {"source": "wave"}, "none could be linked"),
        (PEOPLE, {"one_per_file": True}, "nothing to link"),
        (PEOPLE, {"matches": [(0, 1), (1, 2)], "non_matches": [(0, 2)]}, "contradict"),
        (PEOPLE, {"matches": [(0, 2)], "source": "wave"}, "same source"),
        (PEOPLE, {"answers": [answered("yes"), answered("no")]}, "contradict"),
        (PEOPLE, {"matches": [(0, 4)]}, "position 4"),
        (PEOPLE, {"matches": [0, 1]}, "pairs of integers"),
        (PEOPLE, {"matches": answered("yes", "no")}, "pair 2 says the opposite"),
        (PEOPLE, {"answers": answered("yes", "yse")}, "pair 2 is 'yse'"),
        (PEOPLE, {"answers": answered(None)}, "No pair .* is answered"),
        (PEOPLE, {"answers": answered("y").drop(columns="match")}, "no column 'match'"),
        (PEOPLE, {"answers": answered("y", "n", "n", "n")}, "names row 5"),
        ("in.csv", {"checkpoint": "in.csv"}, "will not be overwritten"),
        (PEOPLE, {"model": "paper"}, "one of pairs, distortion"),
        (PEOPLE, {"max_distortion": 0.1}, "belong to the model 'distortion'"),
        (PEOPLE, {"num_samples": 3}, "at least 10"),
    ],
)
def test_bad_input_is_refused_before_the_long_work(tables, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PEOPLE.to_csv("in.csv", index=False)
    for fit in ("api.Pipeline.run", "api.fit_distortion"):
        monkeypatch.setattr(
            f"numpyro_partitions._src.linkage.{fit}", lambda *_, **__: pytest.fail()
        )
    with pytest.raises(ValueError, match=message):
        linkage.resolve(tables, **options)
