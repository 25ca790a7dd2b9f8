import gc
import os
from pathlib import Path

from hypothesis import settings
import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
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
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    # Thousands of live executables exhaust a process's memory maps.
    yield
    jax.clear_caches()
    gc.collect()  # while an array's float64 form is alive, jax 0.10 also uses it in float32
