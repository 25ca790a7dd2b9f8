"""Entity resolution on 100,000 and 1,000,000 simulated records."""

from pathlib import Path
import re
import tempfile

import numpy as np
import pandas as pd

from benchmarks import harness
from benchmarks.entity_resolution import simulate
from benchmarks.harness import Row

METHOD = """
`models/entity_resolution.py --prior escnb --chains 1 --warmup 45 --samples 20`, in a new process,
from a CSV file to the point estimate and its scores, compilation included. Entities have 1 to 4
records, with six uniform fields of 300, 300, 80, 12, 28 and 50 values and 5% distortion. The chain
starts from singletons. Drift is the change in the mean number of entities between the two halves of
the kept draws.
"""


def one(n: int, folder: Path) -> list[Row]:
    records, _, entity = simulate(n, (300, 300, 80, 12, 28, 50))
    path, saved = folder / f"{n}.csv", folder / f"{n}.npz"
    pd.DataFrame(records).add_prefix("field").assign(entity=entity).to_csv(path, index=False)
    options = "--truth entity --prior escnb --chains 1 --warmup 45 --samples 20 --checkpoint"
    run = harness.run_python("models/entity_resolution.py", path, *options.split(), saved)
    k = np.load(saved)["trace/z_num_clusters"][0]
    print(run, k, flush=True)
    drift = f"{k.mean():,.0f} (true {entity.max() + 1:,}), sd {k.std():.0f}, "
    drift += f"drift {k[10:].mean() - k[:10].mean():.0f}"
    return [
        Row(f"n = {n:,}: wall time", run.wall_seconds, "s", peak_megabytes=run.peak_megabytes),
        Row(f"n = {n:,}: CPU time", run.cpu_seconds, "s"),
        Row(f"n = {n:,}: entities", drift),
        Row(f"n = {n:,}: pairwise scores", re.search(r"precision.*", run.output)[0]),
    ]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = [row for n in (100_000, 1_000_000) for row in one(n, Path(folder))]
    for smaller, larger in zip(rows[:2], rows[4:6], strict=True):
        smaller.tenfold = larger.ours / smaller.ours
    harness.report("scale", "Entity resolution: a million records", METHOD, rows)


if __name__ == "__main__":
    main()
