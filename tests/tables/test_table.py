import datetime
import gzip
from types import MappingProxyType
import unicodedata

from hypothesis import given
from hypothesis import strategies as st
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from numpyro_partitions._src.tables.columns import numeric_columns
from numpyro_partitions._src.tables.records import encode_records
from numpyro_partitions._src.tables.table import as_frame, read_table
from numpyro_partitions._src.tables.writing import check_outputs, write_table
from numpyro_partitions._src.teams.data import read_ties

PLAIN = "name,zip,height,age\nNA,01234,1.75,30\nMüller,20095,1.6,NA\n"
WANTED = {
    "name": ["NA", "Müller"],
    "zip": ["01234", "20095"],
    "height": [1.75, 1.6],
    "age": [30, None],
}


def cells(table):
    return {name: [None if pd.isna(v) else v for v in table[name]] for name in table}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return cells(read_table(path, **options))

    return read


FORMS = {
    **{
        name: PLAIN.encode(name) for name in ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]
    },
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "decimal comma": PLAIN.replace(",", ";").replace(".", ","),
    "declared": "sep=:\n" + PLAIN.replace(",", ":"),
    "windows": PLAIN.replace("\n", "\r\n"),
    "mac": PLAIN.replace("\n", "\r"),
    "title": "Survey\n" + PLAIN,
    "padded title": "Survey,,,\n,,,\n" + PLAIN + ",,,\n",
    "title with a comma": "Survey, 2010\n\n" + PLAIN,
    "comment": "# made by hand, twice\n" + PLAIN,
    "empty rows": PLAIN.replace("\n", "\n\n"),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "spaces": PLAIN.replace(",", " , "),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_gives_the_same_table(read, form):
    assert read(FORMS[form]) == WANTED


@pytest.mark.parametrize(
    ("name", "page"), [("Müller", "cp1252"), ("Александр Иванович Петров", "cp1251")]
)
def test_a_guessed_code_page_is_reported(read, name, page):
    content = f"name,x\n{name},1\n".encode(page)
    with pytest.warns(UserWarning, match=f"{page}, line 2"):
        assert read(content)["name"] == [name]
    assert read(content, encoding=page)["name"] == [name]


@pytest.mark.parametrize(
    ("content", "options", "wanted"),
    [
        ("x\n1,5\n2,25\n", {}, {"x": [1.5, 2.25]}),
        ("full name\nAnn Lee\n", {}, {"full name": ["Ann Lee"]}),
        ("x  y\n1  2.5\n", {}, {"x": [1], "y": [2.5]}),
        ("x;y\n1.234;0,5\n", {}, {"x": [1234], "y": [0.5]}),
        ("x;y\n1.234;a\n", {"decimal": "."}, {"x": [1.234], "y": ["a"]}),
        ('x,y\n"1,234.5",1e-3\n', {}, {"x": [1234.5], "y": [0.001]}),
        ("x,y\n12345678901234567,+4912\n", {}, {"x": ["12345678901234567"], "y": ["+4912"]}),
        ("1,2\n3,4\n", {"header": False}, {"0": [1, 3], "1": [2, 4]}),
        ("a,b\n2008,2010\n3,4\n", {"header": 2}, {"2008": [3], "2010": [4]}),
        (",x\na,1\n", {}, {"": ["a"], "x": [1]}),
        ("x,y\n 1.50,\n", {"text": True}, {"x": [" 1.50"], "y": [None]}),
        ("x,y\n1,2\n", {"text": ["x"]}, {"x": ["1"], "y": [2]}),
    ],
)
def test_numbers_and_options(read, content, options, wanted):
    assert read(content, **options) == wanted


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("*Vertices 2\n1 a\n2 b\n*Edges\n1 2\n", "Pajek or UCINET"),
        ("a,b\n1,2\n3,4,5\n", "line 3 has 3 cells"),
        ("a,b,c\nx,1,y\nz,w\n", "line 3 has 2 cells"),  # it has lost a cell before its end
        ("a,b\n1,2\n3;4\n5,6\n", "line 3 has 1 cells"),
        ("a,b\nr,1,2\ns,3,4\n", "line 2 has 3 cells"),
        ('a,b\n1,"2\n3,4\n', "line 2 has a stray or unclosed quote"),
        ("a,a\n1,2\n", "two columns 'a'"),
        ("a,b\n1,2\na,b\n", "line 3 repeats"),
        ("1,2\n3,4\n", "header=False"),
        ("a,b;c\n1,2;3\n", "the `separator` option"),
        ("a,b\n1,2\n3,4,5\n4,5\n", "the `separator` or `header` option"),
        ("a;b\n1.234;x\n", "'1.234' in column 'a'"),
        ('a,b\n"1,234",x\n', "the `decimal` option"),
        ("a,b\né,1\n".encode() + "é,2\n".encode("cp1252"), "two encodings"),
        (b"\xd0\xcf\x11\xe0....", "Save it as .xlsx"),
        (b"PK\x03\x04....", "not a sound"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "ended before"),
    ],
)
def test_an_ambiguous_or_damaged_file_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_rows_that_lack_their_last_empty_cells_are_read(read):
    wanted = {"#": [1, 2, 3], "b": ["x", "y", None], "c": [5, None, None]}
    assert read("#,b,c\n1,x,5\n2,y\n3\n") == wanted
    assert read("#,b,c\n1,x,5\n2,y,\n3\n") == wanted


def test_a_lone_short_row_may_be_damaged_and_is_pointed_out(read):
    with pytest.warns(UserWarning, match="Line 3 has 1 of the 2 cells"):
        assert read("a,b\n1,2\n3\n") == {"a": [1, 3], "b": [2, None]}


@pytest.mark.parametrize("dtype", ["int64", "Int64", "uint64", object])
def test_long_integers_keep_their_digits_in_a_workbook(tmp_path, dtype):
    numbers = [1234567890123456789, 2**53 + 1, 7]
    write_table({"id": pd.Series(numbers, dtype=dtype)}, tmp_path / "out.xlsx")
    assert read_table(tmp_path / "out.xlsx")["id"].tolist() == list(map(str, numbers))


def test_an_identifier_that_a_spreadsheet_has_rounded_is_pointed_out(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["mass", "id"])
    book.active.append([6.02214076e23, 1.23456789012346e18])
    book.save(tmp_path / "in.xlsx")
    with pytest.warns(UserWarning, match=r"Row 2 holds the number 1.23456789012346e\+18"):
        read_table(tmp_path / "in.xlsx")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("suffix", [".csv", ".csv.gz", ".xlsx", ".parquet"])
@given(place=st.floats(0, 1), length=st.integers(0, 30), junk=st.binary(max_size=8))
def test_a_damaged_file_is_read_or_gets_our_error(tmp_path_factory, suffix, place, length, junk):
    path = tmp_path_factory.getbasetemp() / f"damaged{suffix.removesuffix('.gz')}"
    write_table(WANTED, path)
    data = gzip.compress(path.read_bytes(), mtime=0) if "gz" in suffix else path.read_bytes()
    start = int(place * len(data))
    path.write_bytes(data[:start] + junk + data[start + length :])
    try:
        assert len(read_table(path))
    except ValueError as error:
        assert str(error).startswith("Cannot read damaged")


def test_workbooks(tmp_path):
    path, book = tmp_path / "book.xlsx", openpyxl.Workbook()
    for row in [["Survey"], [], ["zip", "x", "day"], [1234, 1.234, datetime.date(2020, 1, 2)]]:
        book.active.append(row)
    book.active["A4"].number_format = "00000"
    other = book.create_sheet("other")
    book.save(path)
    wanted = {"zip": ["01234"], "x": [1.234], "day": ["2020-01-02"]}
    assert cells(read_table(path)) == wanted
    other.append(["a", "b"])
    other.append([1, "=A2"])
    book.save(path)
    assert cells(read_table(path, sheet=0)) == wanted
    for sheet, message in [
        (None, "`sheet` option"),
        ("other", "B2 holds a formula"),
        ("x", "no sheet"),
    ]:
        with pytest.raises(ValueError, match=message):
            read_table(path, sheet=sheet)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_written_tables_read_back(tmp_path, suffix):
    wanted = {**WANTED, "=note": ["=1+1", 'a "b",\nc']}
    write_table(pl.DataFrame(wanted), tmp_path / f"out{suffix}")
    assert cells(read_table(tmp_path / f"out{suffix}")) == wanted
    assert cells(read_table(tmp_path / f"out{suffix}", text=True))["age"] == ["30", None]


@given(st.lists(st.text("a0=+-@'\",; \t\r\né", min_size=1), min_size=1, max_size=5))
def test_any_text_survives_and_none_is_a_formula(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("out") / "out.csv"
    write_table({"id": range(len(texts)), "text": texts}, path)
    assert read_table(path, text=True)["text"].tolist() == texts
    raw = pd.read_csv(path, dtype=str, keep_default_na=False)["text"]
    assert not any(len(cell) > 1 and cell[0] in "=+@" for cell in raw)


def test_writing_loses_nothing(tmp_path):
    path, link = tmp_path / "in.xlsx", tmp_path / "link.csv"
    path.write_text("precious")
    link.symlink_to(path)
    with pytest.raises(ValueError, match="is an input"):
        write_table({"a": [1]}, link, inputs=[None, path])
    with pytest.raises(ValueError, match="row 1 of column 'a'"):
        write_table({"a": ["\x01"]}, path)
    assert path.read_text() == "precious"
    assert sorted(tmp_path.iterdir()) == [path, link]


def test_column_errors_name_the_column_and_row():
    table = as_frame(pl.DataFrame({"mass": ["1", "x"], "gap": [1, None]}))
    for name, message in [("mass", "'mass'.*row 2 holds 'x'"), ("gap", "row 2 is empty")]:
        with pytest.raises(ValueError, match=message):
            numeric_columns(table, name)
    with pytest.raises(ValueError, match="Did you mean 'mass'"):
        numeric_columns(table, "Mass")
    np.testing.assert_equal(numeric_columns(table, "gap", allow_missing=True), [[1], [np.nan]])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_encoding_ignores_case_spacing_and_unicode_form(frame):
    names = ["José Díaz", unicodedata.normalize("NFD", " JOSÉ\xa0 DÍAZ"), "NA", " ", "José Díaz"]
    table = {"id": range(5), "name": names, "year": [1967, None, 1967, 1967, 1967]}
    records = encode_records(frame({**table, "none": [None] * 5}), ignore="id")
    assert records.columns == ["name", "year", "none"]
    assert records.codes.T.tolist() == [[0, 0, 1, -1, 0], [0, -1, 0, 0, 0], [-1] * 5]
    assert records.probs.tolist() == [[0.75, 0.25], [1, 0], [1, 0]]
    assert records.categories == [["José Díaz", "NA"], ["1967"], [""]]


def test_encoding_edge_cases():
    assert encode_records({"a": ["x"]}).codes.tolist() == [[0]]
    for table, ignore, message in [
        ({"a": []}, (), "empty"),
        ({"a": [1]}, "a", "No column is left"),
        ({"a": [1]}, "b", "No column 'b'"),
    ]:
        with pytest.raises(ValueError, match=message):
            encode_records(table, ignore=ignore)


@pytest.mark.parametrize(
    ("content", "message"),
    [("a,b\nx,1\nTotal,1\n", "Line 3.*totals"), ("a,b\n,(kg)\nx,1\n", "Line 2.*units")],
)
def test_totals_and_units_are_kept_with_a_warning(read, content, message):
    with pytest.warns(UserWarning, match=message):
        assert len(read(content)["a"]) == 2


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx", "parquet"])
def test_a_table_without_rows_is_read_on_request(tmp_path, ending):
    path = tmp_path / f"ties.{ending}"
    write_table({"a": [], "b": []}, path)
    assert cells(read_table(path, allow_empty=True)) == {"a": [], "b": []}
    assert not read_ties(path, [1, 2]).any()
    with pytest.raises(ValueError, match=r"no rows|0 rows"):
        read_table(path)


@pytest.mark.parametrize("text", ["a,b\n7,9\n", "9,7\n", "a;b\n7.0; 9\n"])
def test_ties_with_and_without_a_header(tmp_path, text):
    (tmp_path / "ties.csv").write_text(text)
    assert np.argwhere(read_ties(tmp_path / "ties.csv", [7, 8, 9])).tolist() == [[0, 2], [2, 0]]


def test_ids_match_in_either_unicode_form():
    assert read_ties({"a": ["Mu\u0308ller"], "b": ["bo"]}, ["bo", "Müller"]).sum() == 2


def test_a_figures_file_is_checked_before_the_run(tmp_path):
    check_outputs([None], [None], figure=tmp_path / "fit.PDF")
    with pytest.raises(ValueError, match=r"End it in \.png"):
        check_outputs(figure=tmp_path / "fit")
    with pytest.raises(ValueError, match="Two results"):
        check_outputs([tmp_path / "fit.png"], figure=tmp_path / "fit.png")


def test_any_mapping_of_columns_is_a_table():
    assert as_frame(MappingProxyType({"mass": [1, 2]})).mass.tolist() == [1, 2]
