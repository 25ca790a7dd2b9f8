"""All that decides how a function is compiled, but for the function."""

from functools import cache
import hashlib
import os
from pathlib import Path
import platform
from typing import Any

import jax
import numpy as np

from numpyro_partitions._src.base.target import default_device

#: JAX takes integers too, though its annotations say otherwise.
Options = dict[str, Any]


def compiler_options(runs_once: bool = False) -> Options:
    """Options that shorten compiling on a CPU, and keep our loops fast.

    :param runs_once: whether the code runs too briefly to be worth optimising at all.
    """
    if default_device().platform != "cpu":
        return {}
    is_plain = runs_once or jax.config.values["jax_disable_most_optimizations"]
    options: Options = {
        "xla_backend_optimization_level": 0 if is_plain else 1,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_cpu_prefer_vector_width": 512,  # a processor without such vectors ignores it
    }
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def describe_setting() -> str:
    """The libraries, their settings and the processor, on which compiled code depends."""
    device = default_device()
    hardware = [device.client.platform_version, device.device_kind, device.id, _describe_cpu()]
    software = [jax.__version__, jax.lib.__version__, platform.python_version(), source_digest()]
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    return repr([hardware, software, os.environ.get("XLA_FLAGS"), sorted(settings.items())])


@cache
def _describe_cpu() -> str:
    """Hosts that share a home folder may have different instructions."""
    listing = Path("/proc/cpuinfo")
    if listing.exists():
        with listing.open() as lines:
            features = next((x for x in lines if x.startswith(("flags", "Features"))), "")
    else:
        features = repr(np.show_config(mode="dicts").get("SIMD Extensions"))
    return platform.machine() + features


@cache
def source_digest() -> str:
    """A hash of this package's own code, which can change without a new version number."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()
