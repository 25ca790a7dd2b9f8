"""The wait for a first result, and for the next one."""

import json
import os
from statistics import median
import tempfile
from typing import NamedTuple
from unittest import mock

from benchmarks import harness
from benchmarks.page import Cell, named_table
from benchmarks.probe import probe

ROUNDS = 3
METHOD = f"""
Times are CPU seconds in a new process, on every core, and are the medians of {ROUNDS} rounds. Each
run is one chain of 100 warm-up steps and 100 draws, with no progress bar. The ESC model is that of
the [kernel benchmark](#distortion-model-kernel-speed), on 500 simulated records. The yardstick is
NumPyro's own NUTS on a regression with two parameters. A *cold* run has an empty cache, and a later
run has other records of the same shape and another key. "Programs" counts all that XLA compiles,
down to single operations.

The second table has each page and script that samples. Its time is that of analysing the model,
finding a start, tracing and compiling, with no cache, for the slowest model there.
"""
SCRIPTS = (
    "entity_resolution.py",
    "mixture.py",
    "team_formation.py",
    "ranking.py",
    "small_networks.py",
    "gene_function.py",
)


class Call(NamedTuple):
    seconds: float
    imports: float  # the seconds before it, for the first call of a process
    programs: float
    peak_megabytes: float


def calls(kind: str, *seeds: int) -> list[Call]:
    run = harness.run_python("-m", "benchmarks.first_run", kind, *map(str, seeds))
    found = json.loads(run.output)
    imports = [found["imports"], *[0.0] * (len(seeds) - 1)]
    columns = zip(found["seconds"], imports, found["programs"], strict=True)
    return [Call(*cells, run.peak_megabytes) for cells in columns]


def one_round() -> dict[str, Call]:
    with tempfile.TemporaryDirectory() as folder:
        variables = {"XDG_CACHE_HOME": folder, "JAX_ENABLE_COMPILATION_CACHE": "true"}
        with mock.patch.dict(os.environ, variables):
            (nuts,) = calls("nuts", 0)
            cold, second = calls("sample", 0, 1)
            (warm,) = calls("sample", 2)
    (mcmc,) = calls("mcmc", 0)
    return {
        "Regression, `MCMC(NUTS)`, cold": nuts,
        "ESC, `infer.sample`, cold": cold,
        "ESC, `infer.sample`, again in that process": second,
        "ESC, `infer.sample`, again in a new process": warm,
        "ESC, `MCMC(AutoGibbs)`, every run": mcmc,
    }


def runs_table(runs: dict[str, Call]) -> str:
    nuts, cold, *_ = runs.values()
    rows = [
        {
            "Run": name,
            "Call, s": call.seconds,
            "Over NUTS": call.seconds / nuts.seconds,
            "Over our cold run": call.seconds / cold.seconds,
            "With imports, s": call.seconds + call.imports,
            "That over NUTS": (call.seconds + call.imports) / (nuts.seconds + nuts.imports),
            "Programs": call.programs,
            "Peak MB": call.peak_megabytes,
        }
        for name, call in runs.items()
    ]
    return named_table(rows)


def models_table(nuts: Call) -> str:
    pages = [harness.ROOT / "README.md", *sorted((harness.ROOT / "docs").glob("*.md"))]
    files = [(page, 0) for page in pages if _samples(page.read_text())]
    files += [(harness.ROOT / "models" / script, 1) for script in SCRIPTS]
    rows: list[dict[str, Cell]] = []
    for file, draws in files:
        if found := probe(file, draws=draws):
            slowest = max(found)
            rows.append(
                {
                    "Model in": f"`{file.relative_to(harness.ROOT)}`",
                    "Compile, s": slowest.compile_seconds,
                    "Over the cold NUTS call": slowest.compile_seconds / nuts.seconds,
                    "Peak MB": slowest.peak_megabytes,
                }
            )
            print(rows[-1], flush=True)
    return named_table(rows)


def _samples(page: str) -> bool:
    return "```python" in page and ("infer.sample(" in page or "sample_long(" in page)


def main() -> None:
    rounds = [one_round() for _ in range(ROUNDS)]
    runs = {
        name: Call(*map(median, zip(*(one[name] for one in rounds), strict=True)))
        for name in rounds[0]
    }
    first_table = runs_table(runs)
    print(first_table, flush=True)
    nuts, *_ = runs.values()
    harness.report("startup", "The wait for a result", METHOD, first_table, models_table(nuts))


if __name__ == "__main__":
    main()
