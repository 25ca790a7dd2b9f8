"""The readers: how their cost grows with a file, and how quickly they refuse one past a limit."""

from collections.abc import Callable
from functools import partial
import gzip
import os
from pathlib import Path
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
from typing import NamedTuple
import zipfile

import numpy as np
import pandas as pd

from benchmarks import harness
from benchmarks.page import Cell, named_table
from numpyro_partitions import data

MEMORY_CAP = 2 * 2**30
METHOD = """
The first table reads simulated files. Time is in CPU seconds, and memory is the peak that Python
and NumPy allocate in a second reading, which leaves out PyArrow's. Tenfold is for a file with ten
times the cells or leaves. A dense matrix of ties grows with the square of its people, so that of
`read_ties` has ten times the cells too.

The second table gives the command a file just past each [limit](tables.md#limits), in a new process
that may take 2 GB of data. Its times are wall times, and they and the memory include the imports.
"""


class Reader(NamedTuple):
    write: Callable[[Path, int], None]  # a file of 1 or 10 times the size
    read: Callable[[Path], object]
    name: str = "table.csv"


def players(count: int, size: int) -> np.ndarray:
    """Pairs of different names, as [2, size]."""
    rng = np.random.default_rng(0)
    first = rng.integers(count, size=size)
    second = (first + rng.integers(1, count, size=size)) % count
    return np.char.add("p", np.stack([first, second]).astype(str))


def games(rows: int, path: Path, times: int) -> None:
    home, away = players(500 * times, rows * times)
    goals = np.random.default_rng(0).poisson(1.3, (2, len(home)))
    data.write_table({"home": home, "away": away, "hg": goals[0], "ag": goals[1]}, path)


def matrix(path: Path, times: int) -> None:
    names = [f"p{number}" for number in range(round(300 * times**0.5))]
    wins = np.random.default_rng(0).poisson(1.0, (len(names), len(names)))
    pd.DataFrame(wins, names, names).to_csv(path)


def ties(path: Path, times: int) -> None:
    source, target = players(round(1000 * times**0.5), 5000 * times)
    data.write_table({"source": source, "target": target}, path)


def read_ties(path: Path) -> np.ndarray:
    return data.read_ties(path, np.unique(pd.read_csv(path).to_numpy(str)))


def large_network(path: Path, times: int) -> None:
    source, target = players(5000 * times, 50_000 * times)
    table = pd.DataFrame(np.sort(np.stack([source, target], 1)), columns=["source", "target"])
    data.write_table(table.drop_duplicates(), path)


def small_networks(path: Path, times: int) -> None:
    nets = np.repeat(np.arange(500 * times), 5)
    nodes = np.tile(list("abcde"), 500 * times)
    data.write_table({"net": nets, "node": nodes}, path.with_name("nodes.csv"))
    data.write_table({"net": nets, "source": nodes, "target": np.roll(nodes, 1)}, path)


def read_networks(path: Path) -> data.Networks:
    return data.Networks.from_tables(path.with_name("nodes.csv"), path, directed=True)


def trees(path: Path, times: int) -> None:
    def clade(start: int, end: int) -> str:
        if end - start == 1:
            return f"g{start}:0.1"
        middle = (start + end) // 2
        return f"({clade(start, middle)},{clade(middle, end)}):0.1[&&NHX:D={'NY'[middle % 2]}]"

    path.write_text(f"{clade(0, 200)};\n" * 50 * times)


READERS = {
    "`read_table`, 50,000 rows of CSV": Reader(partial(games, 50_000), data.read_table),
    "`read_table`, 50,000 rows of Parquet": Reader(
        partial(games, 50_000), data.read_table, "t.parquet"
    ),
    "`read_table`, 3,000 rows of Excel": Reader(partial(games, 3000), data.read_table, "t.xlsx"),
    "`Matches`, 50,000 games": Reader(partial(games, 50_000), data.Matches.from_table),
    "`Matches`, a matrix of 300 players": Reader(matrix, data.Matches.from_table),
    "`read_ties`, 5,000 among 1,000 people": Reader(ties, read_ties),
    "`Graph`, 50,000 ties": Reader(large_network, data.Graph),
    "`Networks`, 500 of 5 nodes": Reader(small_networks, read_networks),
    "`read_trees`, 50 of 200 leaves": Reader(trees, data.read_trees, "trees.nhx"),
}


def growth(title: str, reader: Reader, folder: Path) -> dict[str, Cell]:
    path, seconds, megabytes = folder / reader.name, {}, {}
    for times in 1, 10:
        reader.write(path, times)
        seconds[times] = harness.measure(lambda: reader.read(path) is None).seconds
        tracemalloc.start()
        reader.read(path)
        megabytes[times] = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
    return {
        "Reader": title,
        "Time, s": seconds[1],
        "Tenfold time": seconds[10] / seconds[1],
        "Memory, MB": megabytes[1],
        "Tenfold memory": megabytes[10] / megabytes[1],
    }


def packed(start: bytes, piece: bytes, size: float, path: Path) -> None:
    """A gzip file may hold many members, so one compressed megabyte can be repeated."""
    megabyte = gzip.compress(piece * (2**20 // len(piece) + 1))
    path.write_bytes(gzip.compress(start) + megabyte * (int(size) // 2**20 + 1))


def workbook(path: Path) -> None:
    archive = zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("xl/sharedStrings.xml", "w") as member:
        for _ in range(1000):
            member.write(b" " * 2**20)


def parquet(path: Path) -> None:
    pd.DataFrame({"a": np.zeros(101_000_000, np.int8)}).to_parquet(path)


def deep_tree(path: Path) -> None:
    path.write_text("(" * 100_002 + "a" + ",b)" * 100_002 + ";")


ROW = b"a long name " * 10 + b",b\n"
PAST_A_LIMIT = {
    "Gzipped CSV of over 1 GB": ("rank", partial(packed, b"winner,loser\n", ROW, 1e9)),
    "Excel of over 1 GB": ("rank", workbook),
    "Gzipped CSV of over 100 million cells": ("rank", partial(packed, b"a,b\n", b"1,2\n", 2e8)),
    "Parquet of over 100 million cells": ("cluster", parquet),
    "A cell of 900 MB": ("teams", partial(packed, b"a,b\n1,", b"x", 9e8)),
    "Gzipped trees of over 1 GB": ("genes", partial(packed, b"", b"(a,b)[" + ROW * 9 + b"];", 1e9)),
    "A tree of over 100,000 levels": ("genes", deep_tree),
}


def refusal(title: str, folder: Path) -> dict[str, Cell]:
    name, write = PAST_A_LIMIT[title]
    write(path := folder / "large")
    (annotations := folder / "annotations.csv").write_text("tree,leaf,function,state\n1,a,f,1\n")
    files = [path, annotations] if name == "genes" else [path]
    # A process starts with the peak memory of its parent, so a fresh one stands between.
    command = [sys.executable, "-m", "benchmarks.readers", "-m", "numpyro_partitions", name, *files]
    seconds, megabytes = subprocess.check_output(command, cwd=harness.ROOT).split()
    return {
        "Input": title,
        "Command": f"`{name}`",
        "Refused in, s": float(seconds),
        "Peak MB": float(megabytes),
    }


def run_under_cap(arguments: list[str]) -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments], stderr=subprocess.PIPE, text=True
    ) as process:
        message = process.stderr.read()
        _, _, usage = os.wait4(process.pid, 0)
    if "which is the limit" not in message:
        sys.exit(f"It was not refused by a limit: {message}")
    print(time.perf_counter() - began, harness.peak_megabytes(usage))


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        refusals = [refusal(title, folder) for title in PAST_A_LIMIT]
        harness.use_one_core()
        readers = [growth(title, reader, folder) for title, reader in READERS.items()]
    harness.report("readers", "Reading files", METHOD, named_table(readers), named_table(refusals))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        run_under_cap(sys.argv[1:])
    else:
        main()
