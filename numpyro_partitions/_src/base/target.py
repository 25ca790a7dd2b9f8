"""The kind of processor that code is being traced for.

A few choices suit only a CPU, such as running a batch one member at a time. Both sides of each
choice are right on any processor, so tests can run the accelerator's side on a CPU.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

# JAX keeps the traces for each value of this apart.
_platform = jax.make_user_context(default_value=None)


@contextmanager
def compiling_for(platform: str) -> Iterator[None]:
    """Make the choices that suit a platform, such as "cpu" or "gpu", whatever JAX runs on."""
    with _platform(platform):
        yield


def for_cpu() -> bool:
    """Whether to make the choices that suit a CPU. By default that follows JAX's device."""
    return (_platform.value or default_device().platform) == "cpu"


def default_device() -> jax.Device:  # type: ignore[valid-type]
    """The device on which JAX puts new arrays, which `jax.default_device` can change."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen
