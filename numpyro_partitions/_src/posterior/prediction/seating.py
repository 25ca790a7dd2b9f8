"""Where each new item would sit, given one draw.

The drawn clusters are in slots. Under a bare prior they are numbered from 0, and at least one slot
is empty. The empty slots together stand for a new cluster.
"""

from typing import NamedTuple

import jax
from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.base.collapsed import Collapsed
from numpyro_partitions._src.base.joining import log_chances_of_joining
from numpyro_partitions._src.base.labels import tally
from numpyro_partitions._src.base.types import Values
from numpyro_partitions._src.posterior.prediction.joined import Joined, with_fitted_prior

#: New items are scored in batches of about this many statistics, over all slots.
_STATISTICS_PER_BATCH = 2**20


class Sums(NamedTuple):
    """One collapsed site, given the draw."""

    fitted: Collapsed
    new: Collapsed  # the same prior, over the new items alone
    of_slots: Array  # the summed rows of the fitted items
    of_new_items: Array

    def log_gains(self) -> Array:
        """`[new items, slots]`: the log density of an item, given a slot's members."""

        def in_each_slot(row: Array) -> Array:
            return jax.vmap(self.fitted._log_gain_of_row, (0, None))(self.of_slots, row)

        batch_size = max(_STATISTICS_PER_BATCH // self.of_slots.size, 1)
        return lax.map(in_each_slot, self.of_new_items, batch_size=batch_size)


class Seating(NamedTuple):
    """Its items are the new ones and then a *blank item*, of which nothing is seen."""

    log_chances: Array  # [slots]: under the prior
    log_density: Array  # [items]
    probs: Array  # [items, slots]: given what is seen of the item
    is_nan: Array  # [items]: whether its log likelihood is NaN in every slot
    sums: dict[str, Sums]


def seat(joined: Joined, draw: Values, num_slots: int) -> Seating:
    fitted = joined.fitted
    n, labels = fitted.num_items, draw[fitted.use.site]
    fitted_sites, sites = fitted.program.trace(draw), joined.sites(draw)
    prior = fitted_sites[fitted.use.site]["fn"]
    bare_prior = prior.prior if fitted.use.num_slots else prior
    log_chances = log_chances_of_joining(bare_prior._with_one_more_item(), tally(labels, num_slots))

    table = joined.table(draw)
    log_likelihoods = jnp.zeros((joined.num_new, num_slots)) if table is None else table[n:]
    sums = {}
    for name in fitted.use.by_cluster:
        likelihood, rows = with_fitted_prior(sites[name], fitted_sites[name])
        for_new = likelihood._after(fitted_sites[name]["fn"])
        of_slots = jax.ops.segment_sum(rows[:n], labels, num_slots)
        sums[name] = Sums(fitted_sites[name]["fn"], for_new, of_slots, rows[n:])
        log_likelihoods += sums[name].log_gains()

    log_likelihoods = jnp.pad(log_likelihoods, [(0, 1), (0, 0)])  # for the blank item
    is_nan = jnp.isnan(log_likelihoods)
    # As in sampling, an item cannot take a slot whose parameters are invalid for it.
    log_joint = log_chances + jnp.where(is_nan, -jnp.inf, log_likelihoods)
    log_density = jax.nn.logsumexp(log_joint, axis=1)
    is_possible = jnp.isfinite(log_density)[:, None]
    probs = jnp.where(is_possible, jax.nn.softmax(log_joint, axis=1), 0.0)
    return Seating(log_chances, log_density, probs, is_nan.all(1), sums)


def shares(labels: Array, estimate: Array, num_slots: int, num_clusters: int) -> Array:
    """`[slots, clusters + 1]`: the share of a slot's members in each cluster of the estimate.

    An empty slot belongs wholly to the last column, which stands for a new cluster.
    """
    overlaps = jnp.zeros((num_slots, num_clusters)).at[labels, estimate].add(1.0)
    sizes = overlaps.sum(1, keepdims=True)
    return jnp.concatenate([overlaps / jnp.maximum(sizes, 1), sizes == 0], axis=1)
