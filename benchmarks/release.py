"""The first release as a baseline: run Python on its package and scripts, in a new process."""

import io
from pathlib import Path
import subprocess
import sys
import tarfile
import tempfile

from benchmarks import harness

COMMIT = "16194ea"
NAME = f"release {COMMIT}"

# The release's folders hide this checkout's, but `benchmarks` is still this checkout's.
_LAUNCH = """
import importlib.util, runpy, sys
_, folder, *sys.argv = sys.argv
sys.path.insert(0, folder)
assert importlib.util.find_spec("numpyro_partitions").origin.startswith(folder)
runpy.run_module(sys.argv[0], run_name="__main__")
"""


def run_module(module: str, *arguments: str | Path) -> harness.Run:
    """Like `python -m module`, with `numpyro_partitions` and `models` as they were released."""
    command = ["git", "archive", COMMIT, "numpyro_partitions", "models"]
    archive = subprocess.run(command, cwd=harness.ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"The baseline needs a clone that has commit {COMMIT}: {archive.stderr.decode()}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        return harness.run_python("-c", _LAUNCH, folder, module, *arguments)
