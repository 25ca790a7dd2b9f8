"""Categorical records that are noisy copies of their entity's values."""

from typing import Any, NamedTuple

import jax
from jax import Array, lax, random
import jax.numpy as jnp
from jax.typing import ArrayLike
import numpy as np
from numpyro.distributions import constraints

from numpyro_partitions._checks import check_values, concrete
from numpyro_partitions.distributions._batch import draw
from numpyro_partitions.distributions.blocks import bit, fold, pick
from numpyro_partitions.distributions.likelihood import ClusterLikelihood, below_count, expand
from numpyro_partitions.partitions.grouping import first_equal


def log_evidence(labels: Array, log_probs: Array, gains: Array) -> Array:
    """log(1 + sum_y theta_y (exp(gain_y) - 1)) for each label and field.

    The arrays are `[n, fields, candidates]`. Each true value y that a cluster's records point to
    has its gain in one entry, and every other entry has gain zero.
    """
    n = labels.size
    weights = log_probs + gains
    top = lax.stop_gradient(jnp.zeros(weights.shape[:2]).at[labels].max(weights.max(-1)))
    terms = -jnp.exp(weights - top[labels, :, None]) * jnp.expm1(-gains)
    return top + jnp.log(jnp.exp(-top) + jax.ops.segment_sum(terms.sum(-1), labels, n))


@jax.jit
def _repeats(labels: Array, value: Array) -> tuple[Array, Array]:
    """How often a cluster has each value, at the value's first entry; and that entry's index."""
    fields = value.shape[1]
    first = first_equal(labels[:, None], value * fields + jnp.arange(fields))
    counts = jnp.zeros(value.size).at[first].add((value >= 0).ravel())
    return counts.reshape(value.shape), first.reshape(value.shape)


class _Blocks(NamedTuple):
    """Clusters as bit masks, so that counting the members with a value is one instruction."""

    distortion: Array  # [fields, 1, 1]
    probs: Array  # [fields, items, blocks]
    log_probs: Array  # [fields, items, blocks]
    gains: Array  # [fields, items, blocks]
    agree: Array  # [fields, items, blocks]: the items that share this item's value
    members: Array  # [slots, blocks]
    # A cluster's evidence in a field is exp(top) * total.
    top: Array  # [fields, slots, blocks]
    total: Array

    def _matched(self, item: Array, members: Array) -> tuple[Array, Array]:
        """The gain that the members give the item's value, and whether it has a value."""
        agree = self.agree[:, item, None]
        matches = lax.population_count(members & agree).astype(jnp.int32)
        return matches * self.gains[:, item, None], agree > 0

    def log_predictive(self, item: Array) -> Array:
        gain, seen = self._matched(item, self.members)
        ratios = self.distortion + (1 - self.distortion) * jnp.exp(gain - self.top) / self.total
        return jnp.log(jnp.where(seen, ratios, 1.0)).sum(0)

    def _with(self, slot: Array, members: Array, top: Array, total: Array) -> "_Blocks":
        return self._replace(
            members=jnp.where(slot, members, self.members),
            top=jnp.where(slot, top, self.top),
            total=jnp.where(slot, total, self.total),
        )

    def add(self, item: Array, slot: Array) -> "_Blocks":
        members, top = pick(self.members, slot), pick(self.top, slot)
        gain, seen = self._matched(item, members)
        added = jnp.where(seen, gain + jnp.log(1 / self.distortion - 1), -jnp.inf)
        higher = jnp.maximum(top, added)
        total = pick(self.total, slot) * jnp.exp(top - higher) + jnp.exp(added - higher)
        return self._with(slot, members | bit(item), higher, total)

    def remove(self, item: Array, slot: Array) -> "_Blocks":
        # Subtracting the item's share would cancel badly, so sum over those who stay.
        members = pick(self.members, slot) & ~bit(item)
        matches = members & self.agree
        first = (matches & (~matches + 1)) == bit(jnp.arange(len(slot)))[:, None]
        counts = lax.population_count(matches).astype(jnp.int32)
        weights = jnp.where(first, self.log_probs + counts * self.gains, -jnp.inf)
        top = fold(jnp.max, weights).clip(0.0)
        others = 1 - fold(jnp.sum, jnp.where(first, self.probs, 0.0))
        total = fold(jnp.sum, jnp.exp(weights - top) + others.clip(0.0) * jnp.exp(-top) / len(slot))
        return self._with(slot, members, top, total)


class DistortedCategorical(ClusterLikelihood):
    r"""Records whose fields copy their entity's true values or, if distorted, are drawn afresh.

    .. math::
        y_{c\ell} \sim \theta_\ell, \qquad
        x_{i\ell} \sim (1 - \beta_\ell) \, \delta_{y_{z_i \ell}} + \beta_\ell \, \theta_\ell

    The true values y are summed out (Betancourt, Zanella and Steorts, 2022, eq. 18-23). A value is
    an integer array `[n, fields]`, with -1 where a cell is missing at random.

    :param probs: theta, `[fields, categories]`, padded with zeros.
    :param distortion: beta in (0, 1], one number or one for each field.

    >>> d = DistortedCategorical(jnp.array([0, 0]), jnp.array([[0.5, 0.5]]), 0.2)
    >>> round(float(jnp.exp(d.log_prob(jnp.array([[0], [1]])))), 4)
    0.09
    """

    arg_constraints = {
        "probs": constraints.independent(constraints.nonnegative, 2),
        "distortion": constraints.independent(constraints.unit_interval, 1),
    }

    def __init__(
        self,
        labels: ArrayLike,
        probs: ArrayLike,
        distortion: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        probs, distortion = check_fields(probs, distortion)
        batch = lax.broadcast_shapes(probs.shape[:-2], distortion.shape[:-1])
        self.probs, self.distortion = expand(probs, batch, 2), expand(distortion, batch, 1)
        super().__init__(labels, probs.shape[-2:-1], batch, validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(
            constraints.integer_interval(-1, self.probs.shape[-1] - 1), 2
        )

    def check_value(self, value: Any) -> Array:
        codes, known, probs = super().check_value(value), concrete(value), concrete(self.probs)
        top = self.probs.shape[-1] - 1
        rule = f"integer codes from 0 to {top}, or -1 where missing"
        check_values("records", value, _is_code(top), rule)
        if known is not None and probs is not None and not self.batch_shape:
            impossible = (known >= 0) & (probs[np.arange(len(probs)), known.astype(int)] == 0)
            if impossible.any():
                *_, record, field = where = np.argwhere(impossible)[0]
                raise ValueError(
                    f"Record {record} has code {known[tuple(where)]} in field {field}, to which "
                    "`probs` gives probability zero. Codes start at 0; see `encode_records`."
                )
        return codes.astype(jnp.int32)

    def _noise(self) -> Array:
        # Keeps 1 / distortion finite when a sampler's proposal underflows.
        return jnp.maximum(self.distortion, 1e-25)

    def _cells(self, value: Array) -> tuple[Array, Array, Array]:
        """For each cell: log theta, log of a distorted draw, and what a true copy adds to it."""
        probs = self.probs[jnp.arange(value.shape[1]), value]
        probs = jnp.where(value >= 0, probs, 1.0)
        log_probs, noise = jnp.log(probs), self._noise()
        gains = jnp.where(value >= 0, jnp.log1p((1 / noise - 1) / jnp.maximum(probs, 1e-12)), 0.0)
        return log_probs, jnp.where(value >= 0, log_probs + jnp.log(noise), 0.0), gains

    def cluster_log_probs(self, labels: Array, value: Array) -> Array:
        return _cluster_log_probs(self, labels, value, _repeats(labels, value)[0])

    def blocks(self, value: Array, items: Array) -> _Blocks:
        log_probs, _, gains = (cells.T[:, items] for cells in self._cells(value))
        records = value.T[:, items]
        same = (records[:, :, None] == records[:, None]) & (records[:, None] >= 0)
        agree = fold(jnp.sum, jnp.where(same, bit(jnp.arange(len(items)))[:, None], 0))[:, :, 0]
        empty = jnp.zeros(items.shape, jnp.uint32), jnp.zeros_like(gains), jnp.ones_like(gains)
        noise = self._noise()[:, None, None]
        return _Blocks(noise, jnp.exp(log_probs), log_probs, gains, agree, *empty)

    def match_codes(self, value: Array) -> Array:
        return value

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return draw(_sample_one, self, key, tuple(sample_shape))


@jax.jit
def _cluster_log_probs(
    d: DistortedCategorical, labels: Array, value: Array, repeats: Array
) -> Array:
    log_probs, distorted, gains = d._cells(value)
    evidence = log_evidence(labels, log_probs[..., None], (repeats * gains)[..., None])
    return evidence.sum(1) + jax.ops.segment_sum((repeats * distorted).sum(1), labels, labels.size)


def _sample_one(d: DistortedCategorical, key: Array) -> Array:
    for_truth, for_noise, for_choice = random.split(key, 3)
    truth = draw_codes(for_truth, d.probs, d.labels.size)[below_count(d.labels)]
    distorted = random.bernoulli(for_choice, d.distortion, d.event_shape)
    return jnp.where(distorted, draw_codes(for_noise, d.probs, d.labels.size), truth)


def draw_codes(key: Array, probs: Array, count: int) -> Array:
    """`[count, fields]` independent draws, without an array of count by categories."""

    def field(key: Array, probs: Array) -> Array:
        return random.choice(key, probs.size, (count,), p=probs).astype(jnp.int32)

    return jax.vmap(field, out_axes=1)(random.split(key, len(probs)), probs)


def _is_code(top: int) -> Any:
    return lambda x: (x >= -1) & (x <= top) & (np.floor(x) == x)


def check_fields(probs: Any, distortion: Any) -> tuple[Array, Array]:
    """The category probabilities, and a distortion for each field."""
    check_values("probs", probs, lambda x: x >= 0, "non-negative")
    check_values("distortion", distortion, lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")
    known = concrete(probs)
    probs, distortion = jnp.asarray(probs, float), jnp.asarray(distortion, float)
    if probs.ndim < 2 or 0 in probs.shape:
        raise ValueError(f"`probs` must have shape [fields, categories], not {probs.shape}.")
    if known is not None:
        # A field with no observed value has no categories.
        rule = "1 for each field"
        check_values("probs.sum(-1)", known.sum(-1), lambda x: (abs(x - 1) < 1e-3) | (x == 0), rule)
    fields = probs.shape[-2]
    if distortion.shape[-1:] not in ((), (1,), (fields,)):
        raise ValueError(
            f"`distortion` must be one number or one for each of the {fields} fields, "
            f"but its shape is {distortion.shape}."
        )
    return probs, jnp.broadcast_to(distortion, (*distortion.shape[:-1], fields))
