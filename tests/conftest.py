import gc
import os
from pathlib import Path
from unittest import mock

from hypothesis import settings
import jax
import pytest

from tests.scripts import XLA_FLAGS

os.environ.setdefault("MPLBACKEND", "Agg")
# XLA reads its flags once. The examples and notebooks that tests start run as users run them.
with mock.patch.dict(os.environ, XLA_FLAGS=XLA_FLAGS):
    jax.jit(abs)(0)
# The scripts that tests start must not fill the user's own cache.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    jax.config.update("jax_enable_compilation_cache", False)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of reference data, which may not be redistributed."""
    folder = os.environ.get("NUMPYRO_PARTITIONS_REFERENCE")
    if not folder:
        pytest.skip("set NUMPYRO_PARTITIONS_REFERENCE to the folder of reference data")
    return Path(folder)


@pytest.fixture
def cache_folder(tmp_path, monkeypatch):
    """Turns on the package's cache on disk, in an empty folder."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", True)
    yield tmp_path / "numpyro-partitions"
    jax.config.update("jax_enable_compilation_cache", before)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True)
def _optimise_only_long_chains(request):
    plain = request.node.get_closest_marker("optimised") is None
    jax.config.update("jax_disable_most_optimizations", plain)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    # Thousands of live executables exhaust a process's memory maps.
    yield
    jax.clear_caches()
    gc.collect()  # while an array's float64 form is alive, jax 0.10 also uses it in float32
