import ast
import subprocess
import sys

import pytest

from numpyro_partitions import command
from numpyro_partitions._src.main import _FOLDERS, main
from tests.scripts import ROOT


@pytest.mark.parametrize("name", _FOLDERS)
def test_every_subcommand_has_the_options_for_reading(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    text = capsys.readouterr().out
    flags = ["--encoding", "--separator", "--decimal", "--sheet", "--header", "--seed"]
    assert [flag for flag in flags if flag not in text] == []


def test_the_flags_are_read_before_anything_heavy_is_loaded():
    program = """
import sys
from numpyro_partitions._src.main import main
try:
    main([])
except SystemExit:
    assert not {"jax", "pandas", "numpy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT, capture_output=True)


def test_an_unknown_subcommand_is_named():
    with pytest.raises(ValueError, match="no subcommand 'sort'"):
        command.run("sort", argv=[])


@pytest.mark.parametrize(
    ("script", "folder"),
    [("ranking", "ranking"), ("mixture", "mixtures"), ("team_formation", "teams")],
)
def test_a_script_shows_the_model_of_its_subcommand(script, folder):
    def functions(path):
        tree = ast.parse(path.read_text().replace("pdist.", ""))
        return [ast.dump(node) for node in tree.body if isinstance(node, ast.FunctionDef)]

    own = functions(ROOT / "numpyro_partitions" / "_src" / folder / "command" / "model.py")
    assert own and functions(ROOT / "models" / f"{script}.py") == own
