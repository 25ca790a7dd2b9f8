"""Checks on users' input. Each error names the cause and the cure."""

from collections.abc import Callable
import importlib
from numbers import Integral
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.types import NumpyOrJax


def concrete(value: object) -> np.ndarray | None:
    """The value as a NumPy array, or None while JAX is tracing it. Masked cells become NaN."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.where(value.mask, np.nan, value.data.astype(float))
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"An array is needed, but this {type(value).__name__} has parts of different lengths. "
            "Pad its rows to one length or, for encoded records, pass `.codes` or `.probs`."
        ) from error


def known_or_traced(value: object) -> NumpyOrJax:
    """The value as an array. A known one stays in NumPy, where `jit` cannot hide it from checks."""
    known = concrete(value)
    return jnp.asarray(value) if known is None else known


def is_no_data(value: object) -> bool:
    """Whether it is True or an empty array, as the value is of a site that only gives evidence."""
    known = concrete(value)
    shape = (jnp.asarray(value) if known is None else known).shape
    says_observed = shape == () and (known is None or known.item() is True)
    return says_observed or 0 in shape


def uses_float32() -> bool:
    """Whether JAX computes in float32, as it does until `numpyro.enable_x64()` is called."""
    return jnp.result_type(float) == jnp.float32


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a fixed whole number of at least `minimum`."""
    known = concrete(value)
    if known is None:
        raise ValueError(f"`{name}` sets an array's shape: pass a Python int, not a traced value.")
    is_integer = known.ndim == 0 and isinstance(known.item(), Integral)
    if not is_integer or known < minimum:
        raise ValueError(f"`{name}` must be an integer of at least {minimum}, not {value!r}.")
    return int(known)


def check_values(
    name: str, value: object, holds: Callable[[np.ndarray], object], rule: str
) -> None:
    """Raise unless `holds` is true of every entry. Traced values cannot be checked, and pass."""
    known = concrete(value)
    if known is None:
        return
    wrong = ~np.asarray(holds(known))
    if wrong.any():
        example = np.broadcast_to(known, wrong.shape)[wrong].flat[0]
        raise ValueError(f"`{name}` must be {rule}, but it holds {example}.")


def check_positive(name: str, value: object) -> None:
    """Raise unless every entry is finite and above zero."""
    check_values(name, value, lambda x: np.isfinite(x) & (x > 0), "positive and finite")


def check_level(level: float) -> None:
    """Raise unless it can be the probability of an interval."""
    check_values("level", level, lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which package and which extra bring it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise ImportError(
            f"This needs {package}: `pip install {package}`. In a checkout of numpyro-partitions, "
            f'`pip install ".[{extra}]"` installs the whole `{extra}` extra.'
        ) from error
