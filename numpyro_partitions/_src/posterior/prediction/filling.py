"""The mean and a draw of the new items' missing cells, given one draw."""

from typing import NamedTuple
import warnings

import jax
from jax import Array, lax, random
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution

from numpyro_partitions._src.analysis.wrappers import innermost
from numpyro_partitions._src.base.types import Values
from numpyro_partitions._src.compiling.reusable import Reusable
from numpyro_partitions._src.posterior.cells import draw_cells, read_cells, seen_cells
from numpyro_partitions._src.posterior.prediction.joined import Joined
from numpyro_partitions._src.posterior.prediction.seating import Seating, Sums


class NewCells(NamedTuple):
    """The new part of one site's data. Each array has its shape."""

    values: np.ndarray
    is_seen: np.ndarray
    #: The new item of each cell, or None if there is nothing to fill. A cell that has none, as it
    #: does not depend on the labels, gets the blank item.
    items: np.ndarray | None


class Filled(NamedTuple):
    mean: Array
    draw: Array


def find_new_cells(joined: Joined) -> dict[str, NewCells]:
    """The new cells of each site that depends on the partition, and has some."""
    draw = joined.fitted.example
    found = {}
    with numpyro.validation_enabled(False):  # a NaN covariate gets a clearer error later
        sites = joined.sites(draw)
    for name, fitted_shape in joined.fitted.shapes.items():
        site = sites[name]
        if np.shape(site["value"]) == fitted_shape:
            continue
        if site["infer"].get("is_auxiliary"):  # a `factor`
            continue
        values = np.asarray(joined.new_cells(name, read_cells(site["fn"], site["value"])))
        is_seen = np.asarray(joined.new_cells(name, seen_cells(site["fn"], site["value"])))
        if is_seen.all():
            items = None
        elif not _can_draw(site["fn"]):
            family = type(innermost(site["fn"])).__name__
            message = f"The missing values of '{name}' stay missing, as {family} cannot be sampled."
            warnings.warn(message, stacklevel=1)
            items = None
        elif name in joined.use.by_cluster:
            items = _items_of_rows(joined, name, np.asarray(site["fn"]._item_of_row()), values)
        else:
            items = _items_by_trial(joined, name)
        found[name] = NewCells(values, is_seen, items)
    return found


def _can_draw(distribution: Distribution) -> bool:
    try:
        jax.eval_shape(innermost(distribution).sample, random.key(0))
    except NotImplementedError:
        return False
    return True


def _items_of_rows(
    joined: Joined, name: str, item_of_row: np.ndarray, values: np.ndarray
) -> np.ndarray:
    items = item_of_row[-len(values) :] - joined.fitted.num_items
    if items.min() < 0:
        raise ValueError(
            f"Some new rows of '{name}' belong to fitted groups, but only new groups can be "
            "predicted. To predict a row of a fitted group, fit the model with that row in it, and "
            "NaN as its response."
        )
    return np.broadcast_to(items.reshape(-1, *[1] * (values.ndim - 1)), values.shape)


def _items_by_trial(joined: Joined, name: str) -> np.ndarray:
    """Find each cell's item by seeing whose label its density follows, however the model indexes.

    The new items are numbered from 1. A trial moves from slot 0 to another slot those items whose
    number has some bit set, so the cells that change are those whose item has that bit.
    """
    numbers = np.arange(1, joined.num_new + 1, dtype=np.int32)
    bits = np.arange(joined.num_new.bit_length(), dtype=np.int32)
    slots = np.arange(joined.use.num_slots or 1, dtype=np.int32)

    def numbers_of_cells(draw: Values) -> Array:
        site = joined.sites(draw)[name]
        shape = np.shape(site["value"])
        value = draw_cells(site["fn"], random.key(0), shape)

        def log_probs(new_labels: Array) -> Array:
            inner = innermost(joined.sites(draw, new_labels)[name]["fn"])
            of_events = inner.log_prob(value)[(..., *[None] * inner.event_dim)]
            return jnp.nan_to_num(joined.new_cells(name, jnp.broadcast_to(of_events, shape)))

        def value_of_bit(bit: Array) -> Array:
            trials = lax.map(log_probs, slots[:, None] * (numbers >> bit & 1))
            return jnp.any(trials != trials[0], axis=0) << bit

        return lax.map(value_of_bit, bits).sum(0)

    found = np.asarray(Reusable(numbers_of_cells, runs_once=True)(joined.fitted.example))
    return np.where(found > 0, found - 1, joined.num_new)


def fill(
    joined: Joined, draw: Values, seating: Seating, items: dict[str, np.ndarray], key: Array
) -> dict[str, Filled]:
    """For each site of `items`, its new cells given all that is seen of their items."""
    for_slots, *for_sites = random.split(key, 1 + len(items))
    # One slot serves all the sites, so that the cells of one item are drawn jointly.
    slots = random.categorical(for_slots, jnp.log(seating.probs[: joined.num_new]))
    filled = {}
    for (name, item_of_cell), own_key in zip(items.items(), for_sites, strict=True):
        if name in seating.sums:
            drawn = _draw_collapsed(seating.sums[name], slots, own_key)
            means = _collapsed_means(seating.sums[name])
        else:
            site = joined.sites(draw, slots)[name]
            drawn = joined.new_cells(name, draw_cells(site["fn"], own_key, np.shape(site["value"])))
            means = _labelled_means(joined, draw, name) if _has_mean(site["fn"]) else None
        mean = drawn.astype(float)  # where there is no formula, the draws are averaged
        if means is not None:
            probs = seating.probs.T[:, item_of_cell]
            mean = jnp.sum(probs * jnp.where(probs > 0, means, 0.0), axis=0)
        filled[name] = Filled(mean, drawn)
    return filled


def _draw_collapsed(sums: Sums, slots: Array, key: Array) -> Array:
    for_parameters, for_cells = random.split(key)
    summed = sums.of_slots[slots] + sums.of_new_items
    keys = random.split(for_parameters, slots.size)
    parameters = jax.vmap(sums.fitted.draw_parameters)(keys, summed[:, 0], summed[:, 1:])
    return sums.new._sample_given(for_cells, parameters)


def _collapsed_means(sums: Sums) -> Array | None:
    """`[slots, ...]`, or None if the family has no formula."""
    return lax.map(lambda total: sums.new._means_given(total + sums.of_new_items), sums.of_slots)


def _labelled_means(joined: Joined, draw: Values, name: str) -> Array:
    def in_slot(slot: Array) -> Array:
        site = joined.sites(draw, slot)[name]
        mean = jnp.broadcast_to(innermost(site["fn"]).mean, np.shape(site["value"]))
        return jnp.asarray(joined.new_cells(name, mean), float)

    return lax.map(in_slot, jnp.arange(joined.use.num_slots or 0))


def _has_mean(distribution: Distribution) -> bool:
    try:
        _ = innermost(distribution).mean
    except NotImplementedError:
        return False
    return True
