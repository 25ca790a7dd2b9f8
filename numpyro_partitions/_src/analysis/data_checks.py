"""Checking a model's data and fixed parameters, wherever they were computed.

A check needs a real array, and under `jit` even `jnp.log(data)` is abstract. So the model is run
once with abstract latent values only: JAX then computes all that does not depend on them, and the
checks in the distributions see it.
"""

from collections.abc import Mapping
import warnings

import jax
from jax import Array
import numpy as np
import numpyro.distributions as dist

from numpyro_partitions._src.analysis.indexing import warn_of_clamped_indices
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.analysis.wrappers import innermost, is_masked
from numpyro_partitions._src.base.checks import concrete, uses_float32
from numpyro_partitions._src.base.masks import OneEvent
from numpyro_partitions._src.base.precision import LARGE_FLOAT, warn_if_rounded
from numpyro_partitions._src.base.types import Site, Values

#: NumPyro scores these by subtracting terms of size x log x.
_LAWS_OF_COUNTS = (
    dist.BetaBinomial,
    dist.BinomialLogits,
    dist.BinomialProbs,
    dist.DirichletMultinomial,
    dist.GammaPoisson,
    dist.MultinomialLogits,
    dist.MultinomialProbs,
    dist.Poisson,
    dist.ZeroInflatedPoisson,
)
#: At this count, float32 rounds those terms by about 0.01.
_LARGE_COUNT = 20_000
_LARGEST_EXACT_INTEGER = 2**24  # in float32


def check_data(program: Program, shapes: Mapping[str, jax.ShapeDtypeStruct]) -> None:
    """Run every check that the values of the latent sites, of these `shapes`, cannot affect."""

    def run(values: Values, key: Array) -> None:
        with jax.ensure_compile_time_eval():
            sites = program.trace(values, key=key)
        for name, site in sites.items():
            if name not in shapes:
                _check_observed(site)

    key = jax.eval_shape(jax.random.key, 0)
    traced = jax.make_jaxpr(run)(dict(shapes), key)
    for constant in traced.consts:
        check_constant(constant, "Some numbers that the model computes with")
    warn_of_clamped_indices(traced)


def _check_observed(site: Site) -> None:
    inner = innermost(site["fn"])
    if isinstance(inner, OneEvent):
        inner._check_before_sampling(site["value"])
        return
    data = concrete(site["value"])
    if data is None or data.size == 0 or data.dtype.kind not in "iuf":
        return
    # A user's distribution may well read NaN as missing.
    is_numpyros = type(inner).__module__.startswith("numpyro.")
    if is_numpyros and not is_masked(site["fn"]) and np.isnan(data).any():
        raise ValueError(
            f"The data of site '{site['name']}' hold NaN, which NumPyro's own distributions do not "
            "skip. Leave those values out with `handlers.mask(mask=~np.isnan(data))`."
        )
    items = np.ma.masked_invalid(np.atleast_1d(data).astype(float))
    if isinstance(inner, _LAWS_OF_COUNTS):
        _warn_of_large_counts(site["name"], inner, items)
    elif not inner.support.is_discrete:
        warn_if_rounded(f"The data of site '{site['name']}'", items, _width(inner))


def _width(distribution: dist.Distribution) -> np.ndarray | None:
    """The least scale of a distribution on the real line, if it is fixed."""
    if distribution.support is not dist.constraints.real or not hasattr(distribution, "scale"):
        return None
    scale = concrete(distribution.scale)
    return None if scale is None else scale.min()


def _warn_of_large_counts(name: str, law: dist.Distribution, counts: np.ma.MaskedArray) -> None:
    largest = counts.filled(0).max()
    trials = concrete(getattr(law, "total_count", 0))
    if trials is not None:
        largest = max(largest, trials.max())
    if uses_float32() and largest > _LARGE_COUNT:
        warnings.warn(
            f"Site '{name}' has counts of up to {largest:,.0f}, which NumPyro's "
            f"{type(law).__name__} scores too coarsely in float32. Call `numpyro.enable_x64()` "
            "first.",
            stacklevel=1,
        )


def check_constant(constant: object, what: str) -> None:
    """Check an array that the model combines with latent values, such as a covariate."""
    if not jax.dtypes.issubdtype(getattr(constant, "dtype", object), np.number):
        return
    known = concrete(constant)
    if known is None or known.ndim == 0 or known.size == 0:
        return
    least_size = LARGE_FLOAT if known.dtype.kind == "f" else _LARGEST_EXACT_INTEGER
    finite = np.ma.masked_invalid(known.astype(float))
    if np.abs(finite.filled(0)).max() > least_size:
        warn_if_rounded(what, finite)
