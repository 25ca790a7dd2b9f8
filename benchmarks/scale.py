"""The distortion model on 100,000 and 1,000,000 simulated records."""

from pathlib import Path
import tempfile

import numpy as np
import pandas as pd

from benchmarks import harness, page
from benchmarks.page import Cell
from benchmarks.probe import probe
from benchmarks.real_files import SCRIPT, ScriptRun
from benchmarks.records import simulate

WARMUP, SAMPLES = 60, 30
METHOD = f"""
This measures the distortion model, not the command's default. It runs
`models/entity_resolution.py --chains 1`, in a new process, from a CSV file to the point estimate
and its scores, compilation included. The chain starts from singletons and makes the script's
default draws for a million, {WARMUP} + {SAMPLES}. Entities have 1 to 4 records, with six uniform
fields of 300, 300, 80, 12, 28 and 50 values and 5% distortion. To show whether the number of
entities is stable, its mean is given for each ten draws after warm-up, beside the draws' standard
deviation.
"""


def one(n: int, folder: Path) -> dict[str, Cell]:
    records, _, entity = simulate(n, (300, 300, 80, 12, 28, 50))
    path, saved = folder / f"{n}.csv", folder / f"{n}.npz"
    pd.DataFrame(records).add_prefix("field").assign(entity=entity).to_csv(path, index=False)
    options = f"--truth entity --chains 1 --warmup {WARMUP} --samples {SAMPLES} --checkpoint"
    run = harness.run_python(SCRIPT, path, *options.split(), saved)
    (counts,) = np.load(saved)["trace/z_num_clusters"]
    print(run, counts, flush=True)
    means = counts.reshape(-1, 10).mean(1)
    (probed,) = probe(SCRIPT, path, *options.split()[:-1], draws=1)
    return column(ScriptRun("", run, probed.compile_seconds), entity.max() + 1, means, counts.std())


def column(script: ScriptRun, truth: int, means: np.ndarray, deviation: float) -> dict[str, Cell]:
    cells: dict[str, Cell] = {
        "Wall time, s": script.run.wall_seconds,
        "Compile, s": script.compile_seconds,
        "Peak MB": script.run.peak_megabytes,
        "Precision": script.printed("precision"),
        "Recall": script.printed("recall"),
        "F1": script.printed("F1"),
        "True entities": truth,
    }
    for index, mean in enumerate(means):
        cells[f"Mean entities in draws {10 * index + 1} to {10 * index + 10}"] = mean
    cells["Their standard deviation over all draws"] = f"{deviation:.0f}"
    return cells


def table(smaller: dict[str, Cell], larger: dict[str, Cell]) -> str:
    rows = []
    for measure in smaller:
        is_cost = measure in ("Wall time, s", "Compile, s", "Peak MB")
        tenfold = larger[measure] / smaller[measure] if is_cost else None
        rows.append([measure, smaller[measure], larger[measure], tenfold])
    return page.table(["Measure", "100,000 records", "1,000,000 records", "Tenfold"], rows)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        smaller, larger = (one(n, Path(folder)) for n in (100_000, 1_000_000))
    harness.report("scale", "Distortion model: a million records", METHOD, table(smaller, larger))


if __name__ == "__main__":
    main()
