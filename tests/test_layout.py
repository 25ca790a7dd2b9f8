import ast
from pathlib import Path
import subprocess
import sys

import pytest

PACKAGE = Path(__file__).parents[1] / "numpyro_partitions"
SOURCE = PACKAGE / "_src"
# Each general folder may import those before it. Every other folder is an application.
GENERAL = [
    "base",
    "command",
    "compiling",
    "tables",
    "priors",
    "analysis",
    "kernels",
    "mle",
    "posterior",
    "runs",
]
FOLDERS = sorted(path.parent.name for path in SOURCE.glob("*/__init__.py"))
PUBLIC_FILES = sorted(path for path in PACKAGE.rglob("*.py") if SOURCE not in path.parents)


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path.name}: use absolute imports"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_the_general_folders_before_it(folder):
    before = GENERAL[: GENERAL.index(folder)] if folder in GENERAL else GENERAL
    allowed = tuple(f"numpyro_partitions._src.{name}." for name in [*before, folder])
    allowed += ("numpyro_partitions.__version__",)
    forbidden = [
        f"{path.name} imports {name}"
        for path in (SOURCE / folder).rglob("*.py")
        for name in imported_names(path)
        if name.startswith("numpyro_partitions") and not name.startswith(allowed)
    ]
    assert forbidden == []


def test_the_public_modules_only_hand_names_on():
    definitions = (ast.FunctionDef, ast.ClassDef, ast.Lambda)
    defining = [
        path.name
        for path in PUBLIC_FILES
        if any(isinstance(node, definitions) for node in ast.walk(ast.parse(path.read_text())))
    ]
    assert PUBLIC_FILES
    assert defining == []


def test_the_tests_mirror_the_folders():
    tested = sorted(path.parent.name for path in Path(__file__).parent.glob("*/__init__.py"))
    assert tested == sorted([*FOLDERS, "generator"])


def test_import_changes_no_setting_and_starts_no_backend():
    # A started backend would make a later `numpyro.set_host_device_count` silently useless.
    program = """
import sys, jax, numpyro
before = dict(jax.config.values)
from numpyro_partitions import data, distributions, infer, linkage, partitions, plot, summary, terms
assert dict(jax.config.values) == before
for topic in ["networks", "ranking", "teams", "trees"]:
    assert getattr(plot, topic).__all__ and getattr(summary, topic).__all__
assert "matplotlib" not in sys.modules and "arviz" not in sys.modules
numpyro.set_host_device_count(3)
assert jax.local_device_count("cpu") == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=PACKAGE.parent)
