"""The cells of an observed site: which of them hold data, and fresh draws for them."""

from jax import Array
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, MaskedDistribution
import pandas as pd

from numpyro_partitions._src.analysis.wrappers import innermost, layers
from numpyro_partitions._src.base.checks import known_or_traced
from numpyro_partitions._src.base.likelihood import ClusterLikelihood
from numpyro_partitions._src.base.masks import OneEvent
from numpyro_partitions._src.base.ties import TieLikelihood
from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax, Shape, Site

#: No more drawn values than this are kept, which is 1 GB in float32.
MAX_DRAWN = 250_000_000


def observed_cells(site: Site) -> np.ndarray:
    """A site's data as the user gave them, with NaN for each blank or masked-array cell.

    A sparse network has no array of cells, and is given as its nodes' degrees.
    """
    if isinstance(site["fn"], TieLikelihood):
        return site["fn"]._degrees()
    cells = np.asarray(known_or_traced(site["value"]))
    if cells.dtype != object:
        return cells
    return np.where(pd.isna(cells), np.nan, cells).astype(float)


def read_cells(distribution: Distribution, value: ArrayInput) -> NumpyOrJax:
    """A site's data as an array, as its distribution reads them."""
    inner = innermost(distribution)
    return inner._read(value) if isinstance(inner, ClusterLikelihood) else known_or_traced(value)


def seen_cells(distribution: Distribution, value: ArrayInput) -> Array:
    """For each cell of a site's data, whether it is neither marked as missing nor masked."""
    inner, cells = innermost(distribution), read_cells(distribution, value)
    is_seen = jnp.asarray(cells == cells)  # false at NaN
    if isinstance(inner, ClusterLikelihood) and inner._missing is not None:
        is_seen &= cells != inner._missing
    if isinstance(inner, OneEvent) and inner._present is not None:
        is_seen &= inner._present
    for layer in layers(distribution):
        if isinstance(layer, MaskedDistribution):
            over_events = jnp.asarray(layer._mask, bool)
            is_seen &= over_events.reshape(over_events.shape + (1,) * layer.event_dim)
    return is_seen


def draw_cells(distribution: Distribution, key: Array, shape: Shape) -> Array:
    """A draw for data of this shape, whose cells may share their parameters."""
    inner = innermost(distribution)
    batch_shape = shape[: len(shape) - inner.event_dim]
    return inner.expand(batch_shape).sample(key)
