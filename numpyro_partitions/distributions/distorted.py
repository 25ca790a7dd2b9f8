"""Categorical records that are noisy copies of their entity's values."""

from typing import NamedTuple

from jax import Array, lax
import jax.numpy as jnp
from jax.typing import ArrayLike

from numpyro_partitions.distributions.blocks import bit, fold, masks, pick, sum_fields
from numpyro_partitions.distributions.noisy_copies import NoisyCopies, draw_codes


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
        def term(distortion: Array, gain: Array, seen: Array, top: Array, total: Array) -> Array:
            ratios = distortion + (1 - distortion) * jnp.exp(gain - top) / total
            return jnp.log(jnp.where(seen, ratios, 1.0))

        matched = self._matched(item, self.members)
        return sum_fields(term, self.distortion, *matched, self.top, self.total)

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


class DistortedCategorical(NoisyCopies):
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

    def __init__(
        self,
        labels: ArrayLike,
        probs: ArrayLike,
        distortion: ArrayLike,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(labels, probs, distortion, (), validate_args)

    def _sources(self, value: Array) -> Array:
        return value[..., None]

    def _cells(self, value: Array) -> tuple[Array, Array, Array]:
        probs = jnp.where(value >= 0, self.probs[jnp.arange(value.shape[1]), value], 1.0)
        log_probs, noise = jnp.log(probs), self._noise()
        gains = jnp.where(value >= 0, jnp.log(1 + (1 / noise - 1) / jnp.maximum(probs, 1e-12)), 0.0)
        bases = jnp.where(value >= 0, log_probs + jnp.log(noise), 0.0)
        return log_probs[..., None], bases, gains[..., None]

    def _distort(self, key: Array, truth: Array) -> Array:
        return draw_codes(key, self.probs, len(truth))

    def blocks(self, value: Array, items: Array) -> _Blocks:
        records = value[items.ravel()]
        log_probs, _, gains = self._cells(records)
        records, log_probs, gains = (
            x.reshape(items.size, -1).T.reshape(-1, *items.shape)
            for x in (records, log_probs.astype(jnp.float32), gains.astype(jnp.float32))
        )
        agree = masks((records[:, :, None] == records[:, None]) & (records[:, None] >= 0))
        empty = jnp.zeros(items.shape, jnp.uint32), jnp.zeros_like(gains), jnp.ones_like(gains)
        noise = self._noise().astype(jnp.float32)[:, None, None]
        return _Blocks(noise, jnp.exp(log_probs), log_probs, gains, agree, *empty)

    def match_codes(self, value: Array) -> Array:
        return value
