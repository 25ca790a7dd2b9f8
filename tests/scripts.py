import os
from pathlib import Path
import subprocess
import sys

import jax

ROOT = Path(__file__).parents[1]
# Tests spend most of their time compiling, and jax 0.10's older code generator is quicker at it.
_OLDER = "--xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
XLA_FLAGS = os.environ.get("XLA_FLAGS", _OLDER)


def start(*arguments, **variables):
    """Start Python on the checkout's own package."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **variables}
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
