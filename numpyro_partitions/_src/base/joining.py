"""Where an exchangeable prior seats one more item."""

import warnings

import jax
from jax import Array, lax, random
import jax.numpy as jnp

from numpyro_partitions._src.base.checks import uses_float32
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.partition import ExchangeablePartition, distinct_sizes
from numpyro_partitions._src.base.special import restore_never

#: A whole partition's log weight is about n log n. Past this n, float32 rounds it by over 0.01.
_MANY_ITEMS = 20_000


def log_chances_of_joining(prior: ExchangeablePartition, sizes: Array) -> Array:
    """The log probability that the last item of `prior` takes each slot, given the others' slots.

    The empty slots share the probability of a new cluster equally. If the prior allows no slot at
    all, the result is NaN.

    :param sizes: how many of the other items each slot has.
    """
    # A subclass may have another weight, so this is not inherited.
    has_plain_factors = vars(type(prior)).get("_has_plain_factors", False)
    log_weights = _from_factors(prior, sizes) if has_plain_factors else _from_weights(prior, sizes)
    num_empty = jnp.maximum(jnp.sum(sizes == 0), 1)
    return jax.nn.log_softmax(log_weights - jnp.where(sizes == 0, jnp.log(num_empty), 0.0))


def _from_factors(prior: ExchangeablePartition, sizes: Array) -> Array:
    """Each choice changes only a factor or two, which is precise for any number of items."""
    counts = tally(sizes - 1, prior.num_items)
    factors = prior.factors(random.key(0), counts, False)
    log_open = factors.log_open[jnp.sum(sizes > 0)]
    log_change = jnp.where(sizes > 0, jnp.log1p(sizes) - factors.log_size[sizes], log_open)
    return restore_never(factors.log_size[sizes + 1] + log_change)


def _from_weights(prior: ExchangeablePartition, sizes: Array) -> Array:
    """The weight of the whole partition after each choice, computed once for each size."""
    if uses_float32() and prior.num_items > _MANY_ITEMS:
        warnings.warn(
            f"With {prior.num_items:,} items, float32 is too coarse for the chances that "
            f"{type(prior).__name__} gives a new item. Call `numpyro.enable_x64()` first.",
            stacklevel=1,
        )
    counts = tally(sizes, prior.num_items + 1)

    def log_weight_after_joining(size: Array) -> Array:
        grown = counts.at[size].add(-1).at[size + 1].add(1)
        return prior.log_weight_of_sizes(*distinct_sizes(grown[1:]))

    present_sizes, _ = distinct_sizes(counts[1:])
    options = jnp.pad(present_sizes[: sizes.size], (0, 1))  # with size 0
    log_weights = lax.map(log_weight_after_joining, options)
    return jnp.zeros(prior.num_items).at[options].set(log_weights)[sizes]
