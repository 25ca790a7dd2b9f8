"""Watching a script or a page's examples, to time how long each of its samplers takes to start.

`python -m benchmarks.probe DRAWS FILE [OPTIONS]` runs FILE, and prints a line of JSON for each
sampler. Unless DRAWS is 0, it also times that many draws of the first sampler, and then stops.
"""

import contextlib
import json
from pathlib import Path
import re
import runpy
import sys
import tempfile
import time
from typing import Any, NamedTuple

from benchmarks import harness
from numpyro_partitions._src.kernels.auto import AutoGibbs
from numpyro_partitions._src.runs.chains import Chains

_MARK = "PROBED "


class Probed(NamedTuple):
    compile_seconds: float  # of analysis, tracing and compiling, for the start and the steps
    draw_seconds: float | None  # of one draw of all chains
    peak_megabytes: float


def probe(file: str | Path, *options: str | Path, draws: int = 0) -> list[Probed]:
    """Run a script, or the examples of a Markdown page, in a new process."""
    output = harness.run_python("-m", "benchmarks.probe", str(draws), file, *options).output
    return [Probed(*json.loads(line)) for line in re.findall(f"{_MARK}(.*)", output)]


def _watch(draws: int) -> None:
    init, build = AutoGibbs.init, Chains.__init__
    began: list[float] = []

    def timed_init(*args: Any) -> Any:
        began.append(time.process_time())
        return init(*args)

    def timed_build(chains: Chains, *args: Any, **options: Any) -> None:
        build(chains, *args, **options)
        chains.advance(0)
        compile_seconds = time.process_time() - began[0]
        began.clear()
        seconds, _ = harness.cpu_time(lambda: [chains.advance(1) for _ in range(draws)])
        found = Probed(
            compile_seconds, seconds / draws if draws else None, harness.peak_megabytes()
        )
        print(_MARK + json.dumps(found), flush=True)
        if draws:
            sys.exit(0)

    AutoGibbs.init, Chains.__init__ = timed_init, timed_build


def _run_page(page: Path) -> None:
    examples = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("examples.py").write_text("\n".join(examples))
        runpy.run_path("examples.py", run_name="__main__")


if __name__ == "__main__":
    _, count, *sys.argv = sys.argv
    _watch(int(count))
    if sys.argv[0].endswith(".md"):
        _run_page(Path(sys.argv[0]))
    else:
        runpy.run_path(sys.argv[0], run_name="__main__")
