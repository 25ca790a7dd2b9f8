"""Moving a win matrix, alone or along with what it depends on.

Entry [a, b] of the matrix is the chance that tier a beats tier b, and `beats[a, b]` counts the wins
of tier a over tier b, or stands for them; see `Evidence`. `low` and `high` are each entry's bounds
under the prior.

Each entry's conditional has an approximation: a truncated Student's t with two degrees of freedom.
A move that changes the tiers or the prior keeps every entry at the same quantile of its
approximation. The matrix then follows the change, almost as if it were integrated out. This is a
change of variables from entries to quantiles, with the approximations' densities as its Jacobian,
so a poor approximation slows mixing but does not change the posterior.
"""

from typing import NamedTuple

from jax import Array, lax, random
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.base.loops import take
from numpyro_partitions._src.ranking.laws import Evidence
from numpyro_partitions._src.ranking.win_constraints import above_diagonal, complete, sum_entries
from numpyro_partitions._src.ranking.win_matrix import WinMatrix

#: The number of Metropolis-Hastings steps that each entry takes after a sweep over the players.
_PASSES = 4
#: A random walk's step is uniform within this many scales on either side.
_WALK_REACH = 4

# The numbers below only shape the approximation, so they affect mixing but not the posterior.
_PSEUDO_GAMES = 0.01  # added to every count of wins
_MARGIN = 1e-4  # keeps the mode away from 0 and 1
_SCALE_PER_DEVIATION = 0.85  # the t's scale, in standard deviations of the fitted normal
_PRECISION_PER_GAME = 4  # 1 / (p (1 - p)) at p = 1/2


class _Approximation(NamedTuple):
    """A truncated t for each entry."""

    centre: Array
    scale: Array
    start: Array  # `_squash` at the lower bound
    span: Array  # `_squash` at the upper bound, less `start`

    def quantile_of(self, value: Array) -> Array:
        return (_squash((value - self.centre) / self.scale) - self.start) / self.span

    def value_at(self, quantile: Array) -> Array:
        y = self.start + quantile * self.span
        return self.centre + self.scale * y * lax.rsqrt((1 - y) * (1 + y) / 2)  # undoes `_squash`

    def log_prob(self, value: Array) -> Array:
        x = (value - self.centre) / self.scale
        return -1.5 * jnp.log(2 + x * x) - jnp.log(self.scale * self.span / 2)


def _squash(x: Array) -> Array:
    """Twice the distribution function of the t, less one."""
    return x * lax.rsqrt(2 + x * x)


def _approximate(prior: WinMatrix, beats: Array, low: Array, high: Array) -> _Approximation:
    """Fit the mode and the curvature of each entry's likelihood times a normal for its prior."""
    prior_mean, prior_precision = prior.normal_guess(low, high)
    wins, losses = beats + _PSEUDO_GAMES, beats.T + _PSEUDO_GAMES
    # A wide normal about the middle of the range stands in for the bounds.
    range_precision = 2 / (high - low) ** 2
    weighted_mean = prior_precision * prior_mean + range_precision * (low + high) / 2
    precision = prior_precision + range_precision

    def inside(p: Array) -> Array:
        return jnp.clip(p, jnp.maximum(low, _MARGIN), jnp.minimum(high, 1 - _MARGIN))

    def slope_and_curvature(p: Array) -> tuple[Array, Array]:
        slope = wins / p - losses / (1 - p) + weighted_mean - precision * p
        return slope, wins / p**2 + losses / (1 - p) ** 2 + precision

    # Start from the mode for a normal likelihood, and take one step of Newton's method.
    total_precision = _PRECISION_PER_GAME * (wins + losses) + precision
    mode = inside((_PRECISION_PER_GAME * wins + weighted_mean) / total_precision)
    slope, curvature = slope_and_curvature(mode)
    mode = inside(mode + slope / curvature)

    # Against a bound, the slope sets the width.
    slope, curvature = slope_and_curvature(mode)
    scale = _SCALE_PER_DEVIATION * lax.rsqrt(curvature + slope**2)
    start = _squash((low - mode) / scale)
    return _Approximation(mode, scale, start, _squash((high - mode) / scale) - start)


def _log_densities(
    prior: WinMatrix, evidence: Evidence, matrix: Array, low: Array, high: Array
) -> Array:
    """Each entry's log prior plus log likelihood."""
    log_prior = prior.entry_log_probs(matrix, low, high)
    log_densities = log_prior + evidence.of_entries(matrix)
    log_densities = jnp.where((matrix >= low) & (matrix <= high), log_densities, -jnp.inf)
    return jnp.where(above_diagonal(prior.num_blocks), log_densities, 0.0)


def quantiles_of(prior: WinMatrix, evidence: Evidence, matrix: Array) -> Array:
    """Where each entry lies in its approximation."""
    return _approximate(prior, evidence.beats, *prior.support.bounds(matrix)).quantile_of(matrix)


def follow(prior: WinMatrix, evidence: Evidence, quantiles: Array) -> tuple[Array, Array]:
    """The matrix at these quantiles, and the log density of the quantiles themselves.

    That is the matrix's prior and likelihood, over the density of its approximation.
    """
    support, beats = prior.support, evidence.beats

    def entries(low: Array, high: Array) -> Array:
        return _approximate(prior, beats, low, high).value_at(quantiles)

    matrix = support.fill(entries, beats.shape)
    low, high = support.bounds(matrix)
    approximation = _approximate(prior, beats, low, high)
    log_densities = _log_densities(prior, evidence, matrix, low, high)
    of_entries = sum_entries(log_densities - approximation.log_prob(matrix))
    return matrix, of_entries + evidence.of_diagonal


def update_entries(
    key: Array, prior: WinMatrix, evidence: Evidence, matrix: Array, overshoots: Array | None = None
) -> Array:
    """Metropolis-Hastings steps on each entry: by turns, draws from its approximation and walks.

    The entries are divided into *colours*. Entries of one colour are independent given the rest,
    and are updated together. Under a transitive prior an entry's density involves its neighbours to
    the left and below, so every 2 x 2 square gets four different colours. Any other prior needs
    just one colour.

    :param overshoots: whether to make one step instead, from each entry's quantile q to 1 - q. That
        undoes itself and keeps the approximation, so it has the same ratio as a draw from it.
    """
    support, beats = prior.support, evidence.beats
    rows, columns = np.indices(beats.shape)
    num_colours = 4 if support.transitive else 1
    colour = (rows % 2 + 2 * (columns % 2)) % num_colours

    def score(matrix: Array) -> Array:
        scores = _log_densities(prior, evidence, matrix, *support.bounds(matrix))
        if support.transitive:  # an entry also bounds those above it and to its right
            scores += jnp.roll(scores, 1, 0) + jnp.roll(scores, -1, 1)
        return scores

    def step(turn: Array, matrix: Array) -> Array:
        for_place, for_test = take(uniforms, turn)
        approximation = _approximate(prior, beats, *support.bounds(matrix))
        if overshoots is not None:
            for_place = jnp.where(overshoots, 1 - approximation.quantile_of(matrix), for_place)
        is_walk = (turn // num_colours) % 2 == 1
        walked = matrix + approximation.scale * (2 * _WALK_REACH * for_place - _WALK_REACH)
        new = jnp.where(is_walk, walked, approximation.value_at(for_place))
        new = complete(jnp.where(colour == turn % num_colours, new, matrix))
        log_hastings = approximation.log_prob(matrix) - approximation.log_prob(new)
        log_hastings = jnp.where(is_walk, 0.0, log_hastings)
        accept = score(new) - score(matrix) + log_hastings > jnp.log(for_test)
        return complete(jnp.where(accept, new, matrix))

    uniforms = random.uniform(key, (_PASSES * num_colours, 2, *beats.shape))
    num_passes = _PASSES if overshoots is None else jnp.where(overshoots, 1, _PASSES)
    return lax.fori_loop(0, num_passes * num_colours, step, matrix)
