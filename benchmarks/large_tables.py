"""`numpyro-partitions resolve` on up to five million records, in one process and on Dask workers.

python -m benchmarks.large_tables FOLDER     # keeps the generated files there for the next run
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
import filecmp
import json
import os
from pathlib import Path
import signal
import sys
import tempfile
import threading
from typing import NamedTuple

from distributed import Client, LocalCluster
import numpy as np
import pandas as pd

from benchmarks import harness, page, splink_population, timed_resolve
from benchmarks.linkage import TRUTH, time_splink
from numpyro_partitions.summary import pairwise_scores

TITLE = "Entity resolution: large tables"
SIZE, LARGER_SIZE = 1_000_000, 5_000_000
NEW_SHARE = 0.01
REAL_FILE = "historical_50k"
#: The worker is killed when this share of an unbroken run's time has passed.
KILLED_AT = 0.75
SHARED_STAGES = ("searching", "comparing", "sampling")
LOOPBACK = "127.0.0.1"
#: A local cluster leaves its workers' limits on threads and memory in `os.environ`. They would slow
#: every later process that inherited them.
ENVIRONMENT = dict(os.environ)

METHOD = f"""
Each run is the command with its defaults and two chains, in a new process, from a CSV file to a CSV
file. Times include imports and compiling. The generated tables come from
`benchmarks/generated_files/population.py`: skewed names, households, people who move, typos, empty
cells, three formats of dates, and entities of 1 to 500 records. They were also used while the
method was developed. Splink has no labels either. On `{REAL_FILE}` it is run by
`linkage/splink_peer.py` in the reference data, and scored at probability 0.5. On the generated
table it is run by `benchmarks/splink_population.py`, and is given the best of four thresholds.
"""
CHAINS = """\
R-hat is that of the number of entities, in the whole table and in its worst part. A link is
*disputed* if one chain nearly always makes it and the other nearly never. "Off by" is the distance
from the interval to the true number. Effective draws are per CPU second of the whole command."""
STAGES = f"""\
Wall seconds. The workers have one thread each, and share the two cores with the scheduler and the
command. They share the stages {", ".join(SHARED_STAGES)}, and small parts of learning and
summarising. The last column is a run that adds 1% new rows to the checkpoint of the other 99%."""
WORKERS = """\
A million records. Memory is the peak above that after imports, in MB. A lone worker leaves a core
for the command and the scheduler, which two workers do not. So in the second row, two runs with one
worker each are made at once, and each has half of the machine. In the last row, one of the two
workers is killed during sampling, and Dask starts another."""


class Resolved(NamedTuple):
    run: harness.Run
    facts: dict  # see `timed_resolve`
    out: Path
    worker_megabytes: tuple[float, ...] = ()

    @property
    def shared_seconds(self) -> float:
        return sum(self.facts["stages"][stage] for stage in SHARED_STAGES)

    @property
    def own_megabytes(self) -> float:
        return self.facts["peak_megabytes"] - self.facts["imports_megabytes"]

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The clusters, and the truth."""
        table = pd.read_csv(self.out, usecols=["cluster", TRUTH])
        return table["cluster"].to_numpy(), table[TRUTH].to_numpy()


def generated(size: int, folder: Path) -> Path:
    path = folder / f"population_{size}.csv"
    if not path.exists():
        harness.run_python("-m", "benchmarks.generated_files.population", str(size), path)
    return path


def resolve(table: Path, out: Path, *options: str | Path) -> Resolved:
    arguments = table, "--ignore", TRUTH, "--out", out, *options
    run = harness.run_python("-m", "benchmarks.timed_resolve", *arguments, environment=ENVIRONMENT)
    print(out.stem, run[:3], run.output[-1200:], flush=True)
    return Resolved(run, json.loads(run.output.splitlines()[-1]), out)


@contextmanager
def local_workers(count: int) -> Iterator[Client]:
    pages = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], f"{LOOPBACK}:0")
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, host=LOOPBACK, **pages) as cluster,
        Client(cluster) as client,
    ):
        yield client


def on_workers(table: Path, out: Path, count: int, kill_after: float | None = None) -> Resolved:
    with local_workers(count) as client:
        return on_cluster(table, out, client, kill_after)


def on_cluster(table: Path, out: Path, client: Client, kill_after: float | None = None) -> Resolved:
    imports = client.run(timed_resolve.megabytes_after_imports)
    victim = min(client.run(os.getpid).values())
    killer = threading.Timer(kill_after or 0, os.kill, (victim, signal.SIGKILL))
    if kill_after:
        killer.start()
    resolved = resolve(table, out, "--scheduler", client.scheduler.address)
    killer.cancel()
    peaks = client.run(timed_resolve.megabytes, "VmHWM")
    assert (peaks.keys() != imports.keys()) == bool(kill_after), "a worker was to be replaced"
    above = tuple(peaks[worker] - imports[worker] for worker in peaks if worker in imports)
    print(above, flush=True)
    return resolved._replace(worker_megabytes=above)


def on_half_the_machine(table: Path, folder: Path) -> Resolved:
    """The quicker of two runs that are made at once, each with one worker."""
    outs = folder / "first_half.csv", folder / "second_half.csv"
    with local_workers(1) as first, local_workers(1) as second, ThreadPoolExecutor(2) as threads:
        runs = threads.map(on_cluster, [table, table], outs, [first, second])
        return min(runs, key=lambda run: run.shared_seconds)


def add_rows(table: Path, folder: Path) -> tuple[Resolved, Resolved]:
    """The table without its last rows, and then the whole from that run's checkpoint."""
    most, checkpoint = folder / "most.csv", folder / "most.npz"
    with table.open("rb") as lines, most.open("wb") as file:
        file.writelines(next(lines) for _ in range(1 + round(SIZE * (1 - NEW_SHARE))))
    before = resolve(most, folder / "before.csv", "--checkpoint", checkpoint)
    return before, resolve(table, folder / "after.csv", "--start", checkpoint)


def f1(labels: np.ndarray, truth: np.ndarray) -> float:
    return float(pairwise_scores(labels, truth).f1)


def cost_row(name: str, score: float, run: harness.Run) -> dict[str, page.Cell]:
    times = {"Wall, s": run.wall_seconds, "CPU, s": run.cpu_seconds}
    return {"Run": name, "F1": f"{score:.3f}", **times, "Peak MB": run.peak_megabytes}


def chain_row(name: str, resolved: Resolved) -> dict[str, page.Cell]:
    facts, true = resolved.facts, np.unique(resolved.columns()[1]).size
    low, high = facts["interval"]
    return {
        "Table": name,
        "True entities": f"{true:,}",
        "95% interval": f"{low:,} to {high:,}",
        "Off by": f"{(np.clip(true, low, high) - true) / true:+.2%}",
        "R-hat": f"{facts['r_hat']:.3f}",
        "Worst part": "" if np.isnan(facts["part_r_hat"]) else f"{facts['part_r_hat']:.3f}",
        "Disputed": str(facts["num_disputed"]),
        "Chains agree": "yes" if facts["chains_agree"] else "no",
        "Effective draws per s": facts["ess"] / resolved.run.cpu_seconds,
    }


def stage_table(runs: dict[str, Resolved]) -> str:
    seconds = pd.DataFrame({name: run.facts["stages"] for name, run in runs.items()}).fillna(0)
    seconds.loc["the whole command"] = [run.run.wall_seconds for run in runs.values()]
    rows = [[stage.capitalize(), *(f"{x:,.0f}" for x in row)] for stage, row in seconds.iterrows()]
    return page.table(["Stage", *runs], rows)


def worker_row(name: str, run: Resolved, alone: Resolved, one: Resolved) -> dict[str, page.Cell]:
    most = max(run.worker_megabytes)
    return {
        "Run": name,
        "Same file as one process": "yes" if filecmp.cmp(run.out, alone.out, False) else "no",
        "Shared stages, s": run.shared_seconds,
        "Times one worker's speed": f"{one.shared_seconds / run.shared_seconds:.2f}",
        "Largest worker": most,
        "Of one process": f"{most / alone.own_megabytes:.0%}",
        "Of one worker": f"{most / max(one.worker_megabytes):.0%}",
        "The command": run.own_megabytes,
    }


def addition(before: Resolved, after: Resolved, alone: Resolved) -> str:
    (old, _), (new, truth) = before.columns(), after.columns()
    kept = pd.DataFrame({"old": old, "new": new[: old.size]})
    parts, sources = (
        kept.groupby(x)[y].transform("nunique") for x, y in [("old", "new"), ("new", "old")]
    )
    unchanged = kept[(parts == 1) & (sources == 1)]
    same_number = np.mean(unchanged["old"] == unchanged["new"])
    return (
        f"Adding {new.size - old.size:,} rows took {after.run.cpu_seconds:,.0f} CPU seconds, which "
        f"is {after.run.cpu_seconds / alone.run.cpu_seconds:.0%} of the whole run, and sampled "
        f"{after.facts['num_touched']:,} records. F1 was {f1(new, truth):.3f}. Of the earlier "
        f"records, {len(unchanged) / old.size:.2%} were in entities that were neither split nor "
        f"merged, and {same_number:.2%} of those kept their numbers."
    )


def main(kept: Path | None, folder: Path) -> None:
    table, larger_table = (generated(size, kept or folder) for size in (SIZE, LARGER_SIZE))
    # All the runs come first: on Linux, a child's peak memory is at least its parent's size.
    real = resolve(harness.reference("linkage") / f"{REAL_FILE}.csv.gz", folder / "real.csv")
    real_peer = time_splink(REAL_FILE)
    alone = resolve(table, folder / "alone.csv")
    peer = harness.run_python("-m", "benchmarks.splink_population", table, folder / "peer.npy")
    larger = resolve(larger_table, folder / "larger.csv")
    before, after = add_rows(table, folder)
    two = on_workers(table, folder / "two.csv", 2)
    one = on_workers(table, folder / "one.csv", 1)
    half = on_half_the_machine(table, folder)
    killed = on_workers(table, folder / "killed.csv", 2, KILLED_AT * two.run.wall_seconds)

    _, truth = alone.columns()
    peer_scores = [f1(labels, truth) for labels in np.load(folder / "peer.npy")]
    threshold = splink_population.THRESHOLDS[np.argmax(peer_scores)]
    tables = {REAL_FILE: real, "1 million": alone, "5 million": larger}
    costs = [cost_row(name, f1(*x.columns()), x.run) for name, x in tables.items()]
    costs.insert(1, cost_row(f"{REAL_FILE}, Splink", real_peer.f1, real_peer.run))
    costs.insert(3, cost_row(f"1 million, Splink at {threshold}", max(peer_scores), peer))
    by_engine = {"One worker": one, "One, on half the machine": half}
    by_engine |= {"Two workers": two, "Two, one killed": killed}
    by_stage = {"1 million": alone, "5 million": larger, "One worker": one, "Two workers": two}
    harness.report(
        "large_tables",
        TITLE,
        METHOD,
        page.named_table(costs),
        CHAINS,
        page.named_table([chain_row(name, x) for name, x in tables.items()]),
        "### Stages",
        STAGES,
        stage_table(by_stage | {"1% added": after}),
        addition(before, after, alone),
        "### Dask workers",
        WORKERS,
        page.named_table([worker_row(name, x, alone, one) for name, x in by_engine.items()]),
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]) if sys.argv[1:] else None, Path(scratch))
