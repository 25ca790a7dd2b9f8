"""Run every benchmark, or those that are named, each in a process of its own."""

import subprocess
import sys

from benchmarks.page import NAMES

if unknown := [name for name in sys.argv[1:] if name not in NAMES]:
    sys.exit(f"There is no benchmark {unknown[0]!r}. Choose among {', '.join(NAMES)}.")
failed = [
    name
    for name in sys.argv[1:] or NAMES
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode
]
sys.exit(f"Failed, and left as they were: {', '.join(failed)}" if failed else 0)
