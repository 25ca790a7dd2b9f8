import csv
import gzip
import tracemalloc

import openpyxl
import pandas as pd
import pytest

from numpyro_partitions.data import read_table, write_table

TABLE = pd.DataFrame({"name": ["Ann" * 20] * 300, "age": range(300)})


@pytest.mark.parametrize("suffix", [".csv", ".csv.gz", ".xlsx", ".parquet"])
@pytest.mark.parametrize(
    ("name", "low", "high"), [("BYTES", 9000, 1e6), ("CELLS", 500, 700), ("CELL_LENGTH", 59, 60)]
)
def test_each_limit_refuses_and_can_be_raised(tmp_path, monkeypatch, suffix, name, low, high):
    path = tmp_path / f"table{suffix}"
    if suffix == ".csv.gz":
        TABLE.to_csv(path, index=False)
    else:
        write_table(TABLE, path)
    variable = f"NUMPYRO_PARTITIONS_MAX_{name}"
    before = csv.field_size_limit()
    monkeypatch.setenv(variable, str(low))
    with pytest.raises(ValueError, match=f"more than {low:,}.*{variable}"):
        read_table(path)
    monkeypatch.setenv(variable, str(high))
    assert read_table(path).to_dict() == TABLE.to_dict()
    assert csv.field_size_limit() == before


def wide_header_with_short_rows(path):
    path.write_text(",".join(f"c{i}" for i in range(20_000)) + "\n" + "1,2\n" * 20_000)


def one_long_cell(path):
    with gzip.open(path, "wb", compresslevel=1) as file:
        file.write(b'a,b\n1,"' + b"x" * 50_000_000 + b'"\n')


def only_separators(path):
    with gzip.open(path, "wb", compresslevel=1) as file:
        file.write(b"a,b\n" + b"," * 101_000_000)


def one_value_far_to_the_right(path):
    book = openpyxl.Workbook()
    book.active["XFD1"] = "far"
    for row in range(1, 7000):
        book.active.cell(row, 1, row)
    book.save(path)


def one_long_text_in_every_row(path):
    pd.DataFrame({"a": pd.Categorical(["x" * 500_000] * 3000)}).to_parquet(path)


@pytest.mark.parametrize(
    "make",
    [
        wide_header_with_short_rows,
        one_long_cell,
        only_separators,
        one_value_far_to_the_right,
        one_long_text_in_every_row,
    ],
)
def test_a_small_file_that_would_grow_is_refused_before_it_does(tmp_path, make):
    make(tmp_path / "small")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="which is the limit"):
            read_table(tmp_path / "small", header=1)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 25_000_000


def test_a_limit_that_is_no_number_is_named(tmp_path, monkeypatch):
    write_table(TABLE, tmp_path / "table.csv")
    monkeypatch.setenv("NUMPYRO_PARTITIONS_MAX_CELLS", "many")
    with pytest.raises(ValueError, match="MAX_CELLS must be a number"):
        read_table(tmp_path / "table.csv")
