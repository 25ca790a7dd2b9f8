"""The pair model's default prior: `ESCD`, except that large sizes share their probability in bands.

`ESCD` learns the probability of each cluster size by itself. Large sizes are too sparse for that:
an entity of 200 records would gain a record a thousand times more readily if some unrelated entity
happened to have 201. So above `_SEPARATE_SIZES`, it is the probability of a *band* of sizes that is
learned, and a fixed law shares it out within the band.
"""

from typing import NamedTuple

import jax
from jax import Array
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln, logsumexp

from numpyro_partitions._src.base.partition import ExchangeablePartition
from numpyro_partitions._src.base.special import log_gamma, log_rising

# The fixed law is this negative binomial, which also gives the Dirichlet prior of the bands. It
# falls about as 1 / size up to several hundred, so it rules out no size in that range.
BASE_R, BASE_P = 0.1, 0.998
_SEPARATE_SIZES = 16
_BANDS_PER_DOUBLING = 2
#: All sizes from here on are one band, whose prior probability is still well within float32.
_LAST_BAND_FROM = 2048


class Bands(NamedTuple):
    #: For each size from 1, its band, and the log of its share of that band.
    band: np.ndarray
    log_share: np.ndarray
    #: The Dirichlet prior of the bands. They sum to 1, as a last one holds all impossible sizes.
    shapes: np.ndarray


def log_negative_binomial(sizes: np.ndarray, r: float, log_p: float, log_q: float) -> np.ndarray:
    """The log probabilities of `ESCNB`'s sizes in NumPy, where q is 1 - p."""
    log_zero = r * log_q
    log_ways = gammaln(sizes + r) - gammaln(r) - gammaln(sizes + 1)
    return log_ways + sizes * log_p + log_zero - np.log(-np.expm1(log_zero))


def size_bands(num_records: int) -> Bands:
    sizes = np.arange(1, num_records + 1)
    doublings = np.log2(np.minimum(sizes, _LAST_BAND_FROM) / _SEPARATE_SIZES)
    shared = _SEPARATE_SIZES + np.ceil(_BANDS_PER_DOUBLING * doublings).astype(int)
    _, starts, band = np.unique(
        np.where(sizes <= _SEPARATE_SIZES, sizes, shared), return_index=True, return_inverse=True
    )
    log_base = log_negative_binomial(sizes, BASE_R, np.log(BASE_P), np.log1p(-BASE_P))
    log_shapes = np.array([logsumexp(part) for part in np.split(log_base, starts[1:])])
    shapes = np.exp(log_shapes)
    return Bands(band, log_base - log_shapes[band], np.append(shapes, [max(1 - shapes.sum(), 0)]))


class BandedESCD(ExchangeablePartition):
    """The ESC prior with that law of sizes integrated out. It has no normaliser."""

    full_support = True

    def __init__(self, num_items: int) -> None:
        super().__init__(num_items, normalize=False)

    def log_weight_of_sizes(self, sizes: Array, counts: Array) -> Array:
        band, log_share, shapes = map(jnp.asarray, size_bands(self.num_items))
        in_band = jax.ops.segment_sum(counts, band[sizes - 1], shapes.size)
        log_urn = log_rising(shapes[:-1], in_band[:-1]).sum()
        # The factor k! of the ESC priors cancels the denominator of the bands' Polya urn.
        return log_urn + counts @ (log_gamma(sizes + 1.0) + log_share[sizes - 1])
