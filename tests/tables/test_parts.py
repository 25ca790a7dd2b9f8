"""A file that is read in many small parts gives what it gives when read in one."""

import gzip
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from numpyro_partitions._src.tables import parts, rows, unpacking
from numpyro_partitions.data import read_table, write_table

CELLS = ["Müller", "", " a ", '"two\r\nlines"', '"say ""hi"""', "'=1+1", "007"]
SOUND = "name,age\n" + "Ann,30\n" * 500


def use_small_parts(monkeypatch):
    monkeypatch.setattr(unpacking, "_PIECE_BYTES", 37)  # which cuts through characters
    monkeypatch.setattr(rows, "_SAMPLE_CHARACTERS", 300)
    monkeypatch.setattr(parts, "_PART_CELLS", 1)
    monkeypatch.setattr(parts, "_FEWEST_ROWS", 7)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
def test_parts_give_the_same_table(tmp_path, monkeypatch, pack, encoding, line_end):
    cells = np.random.default_rng(0).choice(CELLS, (200, 2))
    lines = [f"{number},{one},{other}" for number, (one, other) in enumerate(cells)]
    path = tmp_path / "table.csv"
    text = line_end.join(["Title", "", "id,a,b,late", *lines, "200,x,y,z"])
    path.write_bytes(pack(text.encode(encoding)))
    whole = read_table(path, text=True)
    assert whole.shape == (201, 4)
    assert set(whole["a"].dropna()) >= {"Müller", "two\r\nlines", "=1+1"}
    use_small_parts(monkeypatch)
    pd.testing.assert_frame_equal(read_table(path, text=True), whole)


@pytest.mark.parametrize(
    ("ending", "options", "message"),
    [
        (b"Bo,1,2\n", {}, "line 502 has 3 cells"),
        (b"Bo;1\n", {}, "line 502 has 1 cells"),
        (b'Bo,"1\n', {}, "line 502 has a stray"),
        (b"Bo,1,2\nname,age\n", {}, "line 503 repeats"),
        (b"B\xe9,1\n", {"encoding": "utf-8"}, "line 502 is not utf-8"),
        (b"B\xe9,1\nB\xc3\xa9,1\n", {}, "line 503 is UTF-8 but"),
        (b"B\0,1\n", {}, "binary data"),
    ],
)
def test_a_late_error_names_its_line(tmp_path, monkeypatch, ending, options, message):
    use_small_parts(monkeypatch)
    (tmp_path / "table.csv").write_bytes(SOUND.encode() + ending)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "table.csv", **options)


@pytest.mark.parametrize(
    ("ending", "message"),
    [(b"Bo\n", "Line 502 has 1 of"), (b"Total,9\n", "Line 502 looks"), (b"B\xe9,1\n", "line 502")],
)
def test_a_late_warning_names_its_line_once(tmp_path, monkeypatch, ending, message):
    use_small_parts(monkeypatch)
    (tmp_path / "table.csv").write_bytes(SOUND.encode() + ending)
    with pytest.warns(UserWarning, match=message) as caught:
        assert len(read_table(tmp_path / "table.csv")) == 501
    assert len(caught) == 1


def test_parquet_becomes_text_in_parts(tmp_path, monkeypatch):
    use_small_parts(monkeypatch)
    numbers = pd.array([None] * 10 + [2**60 + 1, 3] * 10, "Int64")
    write_table({"id": numbers}, tmp_path / "table.parquet")
    texts = read_table(tmp_path / "table.parquet", text=True)["id"]
    assert texts.fillna("").tolist() == [""] * 10 + [str(2**60 + 1), "3"] * 10


def test_a_text_file_is_not_held_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "_PIECE_BYTES", 2**15)
    monkeypatch.setattr(parts, "_PART_CELLS", 1)
    path = tmp_path / "table.csv"
    path.write_text("a,b\n" + f"{'x' * 200},{'y' * 200}\n" * 30_000)
    tracemalloc.start()
    try:
        read_table(path, text=True)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < path.stat().st_size / 2


def test_writing_leaves_the_frame_as_it_is(tmp_path):
    table = pd.DataFrame({"=a": ["=1+1", None], "b": pd.Series(["@x", "y"], dtype=object)})
    before = table.copy()
    write_table(table, tmp_path / "out.csv")
    pd.testing.assert_frame_equal(table, before)


def test_a_full_disk_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    def fill_disk(table, file, **options):
        file.write(b"half")
        raise OSError("No space left on device")

    path = tmp_path / "out.csv"
    path.write_text("precious")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fill_disk)
    with pytest.raises(OSError, match="No space"):
        write_table({"a": [1]}, path)
    assert path.read_text() == "precious"
    assert list(tmp_path.iterdir()) == [path]
