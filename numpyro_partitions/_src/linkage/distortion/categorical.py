"""Categorical records that are noisy copies of their entity's values."""

from typing import NamedTuple

from jax import Array, lax
import jax.numpy as jnp
from jax.typing import ArrayLike

from numpyro_partitions._src.base.blocks import (
    RAREST,
    ClusterMarginals,
    bit,
    log32,
    pack_bits,
    reduce_in_block,
    sum_logs,
)
from numpyro_partitions._src.base.loops import stored
from numpyro_partitions._src.linkage.distortion.categorical_slots import CategoricalSlots
from numpyro_partitions._src.linkage.distortion.noisy_copies import (
    TINY,
    CopyLaw,
    NoisyCopies,
    draw_codes,
)


class _CategoricalBlocks(NamedTuple):
    """The clusters of `DistortedCategorical` during a blocked Gibbs sweep; see `Blocks`.

    A block is a small set of items that are updated together. *Gain* and *evidence* are defined in
    `NoisyCopies`, theta is a field's frequencies, and beta its probability of distortion.

    If m items of a cluster have the value x, whose gain is g, one more item with that value raises
    the cluster's evidence by theta_x (exp(g) - 1) exp(m g), which is (1 / beta - 1) exp(m g). A
    cluster's `members` are a bit mask over the block's items, so that counting the m items is one
    instruction.
    """

    distortion: Array  # [fields, 1, 1]: beta
    log_copy_odds: Array  # [fields, 1, 1]: log(1 / beta - 1)
    probs: Array  # [fields, items, blocks]: theta of the item's value
    log_probs: Array  # [fields, items, blocks]
    gains: Array  # [fields, items, blocks]
    agreeing: Array  # [fields, items, blocks]: masks of the items with its value; 0 if it has none
    clusters: ClusterMarginals

    def _total_gain(self, item: Array, members: Array) -> tuple[Array, Array]:
        """The gain that the members give the item's value, and whether it has a value."""
        agreeing = self.agreeing[:, item, None]
        num_agreeing = _count_bits(members & agreeing)
        return num_agreeing * self.gains[:, item, None], agreeing > 0

    def _ratios(self, item: Array) -> Array:
        """`[fields, slots, blocks]`: the cell's probability in each cluster, over its theta."""
        members, log_evidence = self.clusters
        total_gain, has_value = self._total_gain(item, members)
        ratios = self.distortion + (1 - self.distortion) * jnp.exp(total_gain - log_evidence)
        return jnp.where(has_value, ratios, 1.0)

    def log_predictive(self, item: Array) -> Array:
        return sum_logs(stored(self._ratios(item)))

    def add(self, item: Array, slot: Array) -> "_CategoricalBlocks":
        members, log_evidence = self.clusters.of(slot)
        total_gain, has_value = self._total_gain(item, members)
        relative_rise = jnp.exp(total_gain + self.log_copy_odds - log_evidence)
        log_evidence += log32(1 + jnp.where(has_value, relative_rise, 0.0))
        return self._replace(clusters=self.clusters.set(slot, members | bit(item), log_evidence))

    def remove(self, item: Array, slot: Array) -> "_CategoricalBlocks":
        """Sum the remaining items' evidence afresh, since a subtraction would cancel badly."""
        members, log_evidence = self.clusters.of(slot)
        members &= ~bit(item)
        agreeing = members & self.agreeing
        # Each value counts once, at the first member that has it.
        is_first = _lowest_bit(agreeing) == bit(jnp.arange(len(slot)))[:, None]
        counts = _count_bits(agreeing)

        # The evidence falls by at most the item's gain, so this scale keeps the sum in range.
        log_scale = log_evidence - self.gains[:, item, None] / 2
        scaled_one = jnp.exp(-log_scale)
        scaled_weights = jnp.exp(self.log_probs + counts * self.gains - log_scale)
        summands = jnp.where(is_first, scaled_weights - self.probs * scaled_one, 0.0)
        log_evidence = log_scale + log32(scaled_one + reduce_in_block(jnp.sum, stored(summands)))
        return self._replace(clusters=self.clusters.set(slot, members, log_evidence))


def _count_bits(mask: Array) -> Array:
    return lax.population_count(mask).astype(jnp.int32)


def _lowest_bit(mask: Array) -> Array:
    return mask & (~mask + 1)


class DistortedCategorical(NoisyCopies):
    r"""Records whose fields copy their entity's true values or, if distorted, are drawn afresh.

    .. math::
        y_{c\ell} \sim \theta_\ell, \qquad
        x_{i\ell} \sim (1 - \beta_\ell) \, \delta_{y_{z_i \ell}} + \beta_\ell \, \theta_\ell

    The true values y are summed out (Betancourt, Zanella and Steorts, 2020, eq. 18-23). A value is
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

    def _law(self) -> CopyLaw:
        """p(x | y) is beta theta_x, the base, plus 1 - beta if x is the true value y."""
        log_probs = jnp.log(jnp.maximum(self.probs, TINY))
        distortion = self._floored_distortion()[:, None]
        copy_odds = 1 / distortion - 1
        gains = jnp.log(1 + copy_odds / jnp.maximum(self.probs, RAREST))
        return CopyLaw(log_probs[..., None], log_probs + jnp.log(distortion), gains[..., None])

    def _distort(self, key: Array, truth: Array) -> Array:
        return draw_codes(key, self.probs, len(truth))

    def blocks(self, value: Array, items: Array) -> _CategoricalBlocks:
        def fields_first(of_cells: Array) -> Array:
            return of_cells.reshape(items.size, -1).T.reshape(-1, *items.shape)

        records = value[items.ravel()]
        law = self._law_of_cells(records)
        codes = fields_first(records)
        log_probs = fields_first(law.log_probs.astype(jnp.float32))
        gains = fields_first(law.gains.astype(jnp.float32))
        agree = (codes[:, :, None] == codes[:, None]) & (codes[:, None] >= 0)
        distortion = self._floored_distortion().astype(jnp.float32)[:, None, None]
        return _CategoricalBlocks(
            distortion=distortion,
            log_copy_odds=jnp.log(1 / distortion - 1),
            probs=jnp.exp(log_probs),
            log_probs=log_probs,
            gains=gains,
            agreeing=pack_bits(agree),
            clusters=ClusterMarginals.empty(len(gains), items.shape),
        )

    def _slots(self, key: Array, labels: Array, value: Array, num_slots: int) -> CategoricalSlots:
        distortion = self._floored_distortion()
        return CategoricalSlots.draw(key, labels, value, self.probs, distortion, num_slots)

    def match_codes(self, value: Array) -> Array:
        return value
