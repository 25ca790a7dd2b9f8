from hypothesis import given
from hypothesis import strategies as st
import numpy as np
import pandas as pd
import pytest

from numpyro_partitions._src.base.alignment import order_by_labels
from numpyro_partitions._src.tables.categories import find_names, merge_spellings
from numpyro_partitions._src.tables.input_table import InputTable
from numpyro_partitions._src.tables.meanings import point_out_unused

OFF_DIAGONAL = [1.0, 2.0, 3.0, 4.0, 5.0, 6.0]


@pytest.fixture
def table(tmp_path):
    def table(text, **options):
        (tmp_path / "in.csv").write_text(text)
        return InputTable.of(tmp_path / "in.csv", **options)

    return table


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (",a,b,c\na,0,1,2\nb,3,0,4\nc,5,6,0\n", "abc"),
        ("who;c;a;b\na;2;-;1\nb;4;3;x\nc;;5;6\n", "abc"),
        ("A title\n\n,a,b,c\na,,1,2\nb,3,,4\nc,5,6\n", "abc"),
        ('"a"\t"b"\t"c"\n"a"\tNA\t1\t2\n"b"\t3\tNA\t4\n"c"\t5\t6\tNA\n', "abc"),
        ("a,b,c\n0,1,2\n3,0,4\n5,6,0\n", "abc"),
        (",1,2,3\n1,0,1,2\n2,3,0,4\n3,5,6,0\n", "123"),
        ("1,2,3\n0,1,2\n3,0,4\n5,6,0\n", "123"),
        (",X1,X2,X3\n1,0,1,2\n2,3,0,4\n3,5,6,0\n", "123"),
        ("a,b,c,who\n0,1,2,a\n3,0,4,b\n5,6,0,c\n", "abc"),
        ("0,1,2\n3,0,4\n5,6,0\n", None),
        ("NA 1 2\n3 NA 4\n5 6 NA\n", None),
        ("Wins\n\n,1,2\n3,,4\n5,6,\n", None),
    ],
)
def test_a_square_matrix_in_each_form(table, text, names):
    matrix = table(text).square_matrix()
    assert matrix.names == (names and list(names))
    assert matrix.values[~np.eye(3, dtype=bool)].tolist() == OFF_DIAGONAL


def test_totals_and_notes_beside_a_matrix_are_left_out(table):
    text = ",a,b,c,Total,note\na,0,1,2,3,x\nb,3,0,4,7,\nc,5,6,0,11,\nTotal,8,7,6,21,\n"
    with pytest.warns(UserWarning, match="read without 'Total', 'note'"):
        matrix = table(text).square_matrix()
    assert matrix.values[~np.eye(3, dtype=bool)].tolist() == OFF_DIAGONAL
    assert table(",1,2,3,4\n1,0,1,1,0\n2,1,0,0,1\n3,0,0,1,1\n").square_matrix() is None


@given(st.integers(2, 6).flatmap(lambda size: st.permutations(range(size))), st.booleans())
def test_a_written_matrix_reads_back_in_any_order(tmp_path_factory, order, as_file):
    size = len(order)
    names = [f"n{i}" for i in range(size)]
    values = np.arange(size * size).reshape(size, size) / 4
    source = pd.DataFrame(values, names, names).iloc[:, order]
    if as_file:
        source.to_csv(path := tmp_path_factory.getbasetemp() / "matrix.csv")
        source = path
    matrix = InputTable.of(source).square_matrix()
    assert matrix.names == names
    np.testing.assert_array_equal(matrix.values, values)


@pytest.mark.parametrize("text", ["from,to\na,b\nb,c\n", "from,to,n\na,b,1\nb,c,2\n", "a,b\n1,2\n"])
def test_a_list_of_pairs_is_no_matrix(table, text):
    assert table(text).square_matrix() is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b,c\na,0,1,2\nb,3,0,many\nc,5,6,0\n", "row 2 has 'many' in the column 'c'"),
        (",a,b,c\na,0,1,2\nb,3,0,4\nd,5,6,0\n", "column 'c', but no row"),
    ],
)
def test_a_faulty_matrix_is_refused(table, text, message):
    with pytest.raises(ValueError, match=message):
        table(text).square_matrix()


def test_a_column_is_what_the_reader_asks_for(table):
    read = table("id;n;size;draw\n 007 ;1.234;1,5;WAHR\n8;2.000;2;\n")
    assert read.names("id").tolist() == ["007", "8"]
    assert read.numbers(["n"]).ravel().tolist() == [1234, 2000]  # `size` proves a decimal comma
    assert read.flags("draw").tolist() == [True, False]
    with pytest.raises(ValueError, match="row 1 holds '007'"):
        read.flags("id")


def test_spellings_are_merged_into_the_commonest():
    given = ["female.", "Female", "male", "Female", "FE MALE", None, 3, "1 12", "11 2"]
    with pytest.warns(UserWarning, match="'Female' and 'female.' and 'FE MALE'"):
        merged = merge_spellings(given, "a column")
    assert merged.tolist() == ["Female", "Female", "male", "Female", "Female", *given[5:]]


def test_names_that_are_listed_apart_stay_apart():
    assert find_names(["aB", "Ab", "ab"], ["Ab", "aB"], "a list").tolist() == [1, 0, -1]
    with pytest.warns(UserWarning, match="'Bo' and 'bo.'"):
        assert find_names(["bo.", "Cy"], ["Ann", "Bo"], "a list").tolist() == [1, -1]


def test_only_columns_that_could_change_the_meaning_are_pointed_out():
    harmless = {"weight": [1, 1], "Draw": ["no", None], "country": [3, 4], "match_num": [1, 2]}
    point_out_unused(pd.DataFrame(harmless | {"count": [1, 2]}), ["count"], "")
    for name in ["Freq", "n", "edgeWeight", "is_tie", "n_games", "No. of games"]:
        with pytest.warns(UserWarning, match=f"'{name}' may change what a row means.*Pass it"):
            point_out_unused(pd.DataFrame({name: [1, 2]}), [], "Pass it.")


@pytest.mark.parametrize(
    ("given", "wanted", "order"),
    [
        ("cab", "abc", [1, 2, 0]),
        ("dcab", "abc", [2, 3, 1]),
        ([2, 0, 1], range(3), [1, 2, 0]),
        ([7, 5], "57", [1, 0]),
        ("cab", range(3), None),
        (range(3), [4, 8, 9], None),
        ("aab", "aba", None),
    ],
)
def test_labels_give_the_order(given, wanted, order):
    found = order_by_labels(pd.Index(list(given)), pd.Index(list(wanted)), "`x`")
    assert (None if found is None else found.tolist()) == order


def test_other_labels_are_pointed_out():
    with pytest.warns(UserWarning, match="`x` has no entry with the label 'c'.*by position"):
        assert order_by_labels(pd.Index(list("abd")), pd.Index(list("abc")), "`x`") is None
    with pytest.raises(ValueError, match="no entry with the label 'c'"):
        order_by_labels(pd.Index(list("ab")), pd.Index(list("abc")), "`x`")
