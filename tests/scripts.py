import os
from pathlib import Path
import subprocess
import sys

ROOT = Path(__file__).parents[1]


def start(*arguments):
    """Start Python on the checkout's own package."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], cwd=ROOT, env=environment, **pipes
    )


def finish(process, code=0):
    """What it printed: its output after success, and its errors after a failure."""
    try:
        output, errors = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == code, errors[-3000:]
    return errors if code else output
