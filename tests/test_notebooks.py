"""Each tutorial runs from top to bottom. `pytest -m notebook` selects these."""

import os
import subprocess
import sys

import pytest

from tests.scripts import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.notebook
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs(notebook, tmp_path):
    copy = tmp_path / notebook.name  # its kernel works in this folder, and may write files
    copy.write_bytes(notebook.read_bytes())
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    environment.pop("MPLBACKEND", None)
    command = [sys.executable, "-m", "nbconvert", "--to=notebook", "--execute", "--inplace", copy]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1200)
    assert done.returncode == 0, done.stderr[-3000:]
