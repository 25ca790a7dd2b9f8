from contextlib import ExitStack
import runpy
from unittest import mock

from tests.scripts import ROOT


def run_script(name, *arguments):
    """Run a script of `models/` in this process, which is quick but allows no parallel chains."""
    with ExitStack() as stack:
        stack.enter_context(mock.patch("sys.argv", [name, *map(str, arguments)]))
        stack.enter_context(mock.patch("numpyro_partitions.infer.configure"))
        runpy.run_path(str(ROOT / "models" / name), run_name="__main__")
