"""Timing and reporting shared by the benchmarks."""

from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
import os
from pathlib import Path
import platform
import re
import resource
import subprocess
import sys
import time
from typing import Any, NamedTuple

import jax
from threadpoolctl import threadpool_limits

from benchmarks import page

ROOT = Path(__file__).parents[1]

# Compilation is measured, here and in the scripts that are started.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
jax.config.update("jax_enable_compilation_cache", False)


class Timing(NamedTuple):
    seconds: float
    compile_seconds: float
    result: Any


class Run(NamedTuple):
    wall_seconds: float
    cpu_seconds: float
    peak_megabytes: float
    output: str


def use_one_core() -> None:
    """Call before JAX computes anything: idle threads that spin would count as CPU time."""
    if hasattr(os, "sched_setaffinity"):
        core = max(os.sched_getaffinity(0))
        for thread in os.listdir("/proc/self/task"):  # BLAS has started its own already
            with suppress(ProcessLookupError):  # it has ended meanwhile
                os.sched_setaffinity(int(thread), {core})
    threadpool_limits(1)


def cpu_time(call: Callable[[], Any]) -> tuple[float, Any]:
    """CPU seconds of one call, over all threads, and its result."""
    start = time.process_time()
    result = jax.block_until_ready(call())
    return time.process_time() - start, result


def measure(call: Callable[[], Any], repeats: int = 3) -> Timing:
    """Median CPU seconds of a warm call, and how much longer the first call took."""
    first, result = cpu_time(call)
    warm = sorted(cpu_time(call)[0] for _ in range(repeats))[repeats // 2]
    return Timing(warm, max(first - warm, 0.0), result)


def peak_megabytes(usage: resource.struct_rusage | None = None) -> float:
    """Peak resident memory, by default of this process."""
    usage = usage or resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def run_python(*arguments: str | Path, environment: dict[str, str] | None = None) -> Run:
    """Run Python in a new process on every core, as a user would run a script."""

    def use_all_cores() -> None:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, range(os.cpu_count() or 1))

    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments],
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=use_all_cores,
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed:\n{output}")
    wall = time.perf_counter() - start
    return Run(wall, usage.ru_utime + usage.ru_stime, peak_megabytes(usage), output)


def reference(topic: str) -> Path:
    """The folder of one topic's reference data."""
    folder = os.environ.get("NUMPYRO_PARTITIONS_REFERENCE")
    if not folder:
        sys.exit("Set NUMPYRO_PARTITIONS_REFERENCE to the folder of reference data.")
    return Path(folder).resolve() / topic


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{name[1] if name else platform.machine()}, {os.cpu_count()} cores"


def report(name: str, title: str, method: str, *tables: str) -> None:
    """Print the tables, and write them with their method to `docs/benchmarks.md`."""
    setting = (
        f"`python -m benchmarks {name}` on {_machine()}, "
        f"Python {platform.python_version()}, jax {version('jax')}."
    )
    print(title, *tables, sep="\n\n")
    page.update(name, title, "\n\n".join([setting, method.strip(), *tables]))
