"""*Tilted* dealing, which splits a cluster into two that overlap.

If the two halves have nearly the same atom, an item's log odds between them are nearly linear in
its *scores*: the gradient of its log likelihood at the whole cluster's atom. So a split draws the
coefficients of that line, the *tilt*, at random, and deals every item by them. A merge must say
which tilt would have made its two clusters, and draws one from a logistic regression of the sides
on the scores. Both sides of the test count the density of the tilt under both laws, so the move is
valid however rough that regression is.
"""

from typing import NamedTuple, Self

import jax
from jax import Array, random
import jax.numpy as jnp
from jax.scipy.stats import norm

from numpyro_partitions._src.base.loops import fused, stored
from numpyro_partitions._src.kernels.joint.gaussian import Derivatives, approximate

#: The law of the intercept, which sets the share of the items that go with the anchor.
_INTERCEPT_MEAN, _INTERCEPT_SPREAD = -1.0, 1.8
#: The spread of the slopes is random, between these.
_LEAST_SPREAD, _MOST_SPREAD = 0.2, 1.6
#: Up to this many coefficients, a call to a library takes longer than the sums.
_MAX_FOR_PLAIN_SUMS = 4


def log_chances(log_odds: Array, sides: Array) -> Array:
    """Of each item's being dealt to its side. It is several times faster than `log_sigmoid`."""
    own_odds = jnp.where(sides, log_odds, -log_odds)
    return jnp.minimum(own_odds, 0.0) - jnp.log(1 + jnp.exp(-jnp.abs(own_odds)))


class Tilting(NamedTuple):
    design: Array  # [1 + scores, items]; zero for the items that are not dealt
    mean: Array  # of the tilt
    spread: Array

    @classmethod
    def of(cls, key: Array, scores: Array, is_dealt: Array) -> Self:
        """:param scores: `[scores, items]`, scaled to a variance of about 1 in the cluster."""
        count = len(scores)
        design = jnp.pad(jnp.nan_to_num(scores), [(1, 0), (0, 0)], constant_values=1.0)
        slope_spread = _LEAST_SPREAD * (_MOST_SPREAD / _LEAST_SPREAD) ** random.uniform(key)
        is_intercept = jnp.arange(1 + count) == 0
        return cls(
            design=jnp.where(is_dealt, design, 0.0),
            mean=jnp.where(is_intercept, _INTERCEPT_MEAN, 0.0),
            spread=jnp.where(is_intercept, _INTERCEPT_SPREAD, slope_spread / max(count, 1) ** 0.5),
        )

    def log_odds(self, tilt: Array) -> Array:
        return jnp.sum(tilt[:, None] * self.design, 0)

    def deal(self, key: Array, splits: Array, merged_sides: Array) -> tuple[Array, Array]:
        """The sides, and the log probability with which a split makes them, in effect.

        :param merged_sides: the sides if the move is a merge.
        """
        for_tilt, for_sides = random.split(key)
        noise = random.normal(for_tilt, self.mean.shape)
        drawn_tilt = self.mean + self.spread * noise
        drawn_sides = stored(random.uniform(for_sides, merged_sides.shape)) < jax.nn.sigmoid(
            self.log_odds(drawn_tilt)
        )
        sides = stored(jnp.where(splits, drawn_sides, merged_sides))

        num_with_anchor = jnp.sum(self.design[0] * sides)
        log_odds = jnp.log((num_with_anchor + 0.5) / (self.design[0].sum() - num_with_anchor + 0.5))
        start = jnp.zeros_like(self.mean).at[0].set(log_odds)

        def derive(tilts: Array) -> Derivatives:
            return jax.tree.map(lambda x: x[None], self._derivatives(tilts[0], sides))

        fit = fused(lambda: approximate(derive, start[None], jnp.ones(1, bool)))
        residual = jnp.where(splits, fit.residual(drawn_tilt), noise)
        (tilt,) = fit.point(residual)
        return sides, self._derivatives(tilt, sides).value - fit.log_density(residual)[0]

    def _derivatives(self, tilt: Array, sides: Array) -> Derivatives:
        """Of the log density of the tilt and the sides."""
        log_odds = self.log_odds(tilt)
        chances = jax.nn.sigmoid(log_odds)
        log_probs = log_chances(log_odds, sides)
        value = (
            jnp.sum(self.design[0] * log_probs) + norm.logpdf(tilt, self.mean, self.spread).sum()
        )
        gradient = jnp.sum(self.design * (sides - chances), 1) - (tilt - self.mean) / self.spread**2
        weighted = self.design * chances * (1 - chances)
        if tilt.size > _MAX_FOR_PLAIN_SUMS:
            precision = weighted @ self.design.T
        else:
            precision = jnp.sum(weighted[:, None] * self.design, -1)
        return Derivatives(value, gradient, precision + jnp.diag(self.spread**-2))
