import pytest

from numpyro_partitions.infer import configure
from tests.scripts import finish, start

PROGRAM = """
import jax
from numpyro_partitions._src.compiling.reusable import Reusable
from numpyro_partitions.infer import configure
configure(3, x64=True, cache={cache})
print(jax.device_count(), Reusable(jax.numpy.sin)(1.0).dtype, jax.config.jax_compilation_cache_dir)
"""


@pytest.mark.parametrize("cache", [True, False])
def test_configure_makes_devices_and_leaves_jaxs_own_cache_off(cache, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_COMPILATION_CACHE", raising=False)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    process = start("-c", PROGRAM.format(cache=cache), XDG_CACHE_HOME=str(tmp_path))
    assert finish(process).split() == ["3", "float64", "None"]
    assert len(list(tmp_path.glob("numpyro-partitions/*"))) == cache


def test_configure_needs_a_chain():
    with pytest.raises(ValueError, match="num_chains"):
        configure(0)
