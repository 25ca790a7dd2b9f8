"""The law of one cluster size under the Lorenz-IP prior, shifted to the integers 0, ..., width.

An integer's *weight*, its probability before normalisation, falls away on both sides of a real
mode. Dahl, Warr and Hilton (R package `lorenzpartition`) give two such laws, which they call
kernels: the weight falls geometrically for TiDaL, and as a power for TaDPoLe.

Each *side* of the mode is a run of `count` integers whose distances from the mode are gap,
gap + 1, ... The normaliser and the mean both come from sums over the two sides, at a cost that does
not depend on the width.
"""

from functools import partial
from typing import NamedTuple

import jax
from jax import Array, lax
import jax.numpy as jnp

from numpyro_partitions._src.base.loops import fused

#: `_power_sums` adds this many weights one by one, and the rest by the Euler-Maclaurin formula.
_HEAD = 16
_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600)  # B_2j / (2j)!, for Bernoulli numbers B
#: A cap that keeps a product of derivatives finite. Where it binds, the summand has underflowed.
_MAX_DERIVATIVE_RATIO = 1e3
#: Below this, (e^x - 1) / x is taken from its Taylor series.
_TAYLOR_BELOW = 1e-5
#: The bisection for the mode takes one round for each bit of a float's fraction, plus this many.
_EXTRA_BISECTIONS = 14
#: The search for TiDaL's mode follows this many of its own guesses, and then bisects.
_MAX_GUESSES = 8
#: If the mean's derivative in the mode is smaller than this, the mode gets no gradient.
_LEAST_SLOPE = 1e-30


class _Sides(NamedTuple):
    """The integers to the left and right of a mode. `gaps` and `counts` hold [left, right]."""

    last_left: Array
    gaps: Array  # from the mode to the side's nearest point
    counts: Array


class _Search(NamedTuple):
    """The whole part of the mode lies from `low` to `high`."""

    rounds: Array
    low: Array
    high: Array
    guess: Array


class StepLaw(NamedTuple):
    """TiDaL if `tail_shape` is None, otherwise TaDPoLe. `width` must be at least 1."""

    width: Array
    concentration: Array
    tail_shape: Array | None

    def log_weight(self, distance: Array) -> Array:
        """The log weight of a point at this distance from the mode."""
        scaled = distance * self.concentration / self.width
        if self.tail_shape is None:
            return -scaled
        return -(1 + self.tail_shape * self.concentration) * jnp.log1p(scaled)

    def side(self, gap: Array, count: Array) -> tuple[Array, Array]:
        """The log of a side's total weight, and its mean distance from its first point."""
        if self.tail_shape is None:
            total, mean_steps = _geometric_sums(self.concentration / self.width, count)
        else:
            power = 1 + self.tail_shape * self.concentration
            scale = self.width / self.concentration + gap
            total, mean_steps = _power_sums(power, scale, count)
        return self.log_weight(gap) + jnp.log(total), mean_steps

    def _sides(self, mode: Array) -> _Sides:
        last_left = jnp.minimum(jnp.floor(mode), self.width - 1)  # so neither side is empty
        gaps = jnp.stack([mode - last_left, last_left + 1 - mode])
        counts = jnp.stack([last_left + 1, self.width - last_left])
        return _Sides(last_left, gaps, counts)

    def excess(self, mode: Array, mean: Array) -> Array:
        """The mean that this mode gives, less `mean`."""
        last_left, gaps, counts = self._sides(mode)
        (log_left, log_right), (steps_down, steps_up) = self.side(gaps, counts)
        left_excess = last_left - mean - steps_down
        right_excess = last_left - mean + 1 + steps_up
        from_left = jax.nn.sigmoid(log_left - log_right) * left_excess
        from_right = jax.nn.sigmoid(log_right - log_left) * right_excess
        return from_left + from_right

    def mode_for(self, mean: Array) -> Array:
        """The mode that gives this mean, differentiable by the implicit function theorem."""
        return _mode_for(self, mean)

    def log_prob(self, mode: Array, x: Array) -> Array:
        last_left, gaps, counts = self._sides(mode)
        # Not `abs`, whose slope at an integer mode would disagree with that of the sides.
        distance = jnp.where(x <= last_left, mode - x, x - mode)
        log_weight = self.log_weight(distance)
        (log_left, log_right), _ = self.side(gaps, counts)
        return log_weight - jnp.logaddexp(log_left, log_right)

    def draw(self, mode: Array, uniforms: Array) -> Array:
        """A draw from two uniform numbers: one picks the side, and the other the point in it."""
        for_side, for_point = uniforms
        last_left, gaps, counts = self._sides(mode)
        (log_left, log_right), _ = self.side(gaps, counts)
        goes_left = for_side < jax.nn.sigmoid(log_left - log_right)
        left_gap, right_gap = gaps
        left_count, right_count = counts
        gap = jnp.where(goes_left, left_gap, right_gap)
        count = jnp.where(goes_left, left_count, right_count)
        log_total = jnp.where(goes_left, log_left, log_right)

        # Bisect for the fewest points whose share of the side's weight exceeds the uniform.
        def is_open(ends: tuple[Array, Array]) -> Array:
            too_few, enough = ends
            return enough - too_few > 1

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            too_few, enough = ends
            middle = jnp.ceil((too_few + enough) / 2)
            log_part, _ = self.side(gap, middle)
            is_enough = jnp.exp(log_part - log_total) > for_point
            return jnp.where(is_enough, too_few, middle), jnp.where(is_enough, middle, enough)

        _, num_points = lax.while_loop(is_open, halve, (jnp.zeros_like(count), count))
        return jnp.where(goes_left, last_left + 1 - num_points, last_left + num_points)


def _geometric_sums(rate: Array, count: Array) -> tuple[Array, Array]:
    """The total of the weights exp(-rate i) over 0 <= i < count, and the mean of i under them."""
    first_drop = -jnp.expm1(-rate)
    whole_drop = -jnp.expm1(-rate * count)
    total = whole_drop / first_drop
    mean = jnp.exp(-rate) / first_drop - count * jnp.exp(-rate * count) / whole_drop
    return total, mean


def _power_sums(power: Array, scale: Array, count: Array) -> tuple[Array, Array]:
    """As `_geometric_sums`, for the weights (1 + i / scale)^-power."""
    i = jnp.expand_dims(jnp.arange(float(_HEAD)), range(1, scale.ndim + 1))
    head = jnp.where(i < count, jnp.exp(-power * jnp.log1p(i / scale)), 0.0)
    tail = _power_tail(power, scale, count)
    total = head.sum(0) + tail
    # i = scale (1 + i / scale) - scale, so the sum of i times the weight is two more power sums.
    tail_moment = scale * (_power_tail(power - 1, scale, count) - tail)
    return total, ((i * head).sum(0) + tail_moment) / total


def _power_tail(power: Array, scale: Array, count: Array) -> Array:
    """The sum of (1 + i / scale)^-power over `_HEAD` <= i < count.

    By the Euler-Maclaurin formula, that is the integral plus a correction at each end.
    """

    def summand_and_correction(i: Array | int) -> tuple[Array, Array]:
        summand = jnp.exp(-power * jnp.log1p(i / scale))
        # Both are held as multiples of the summand, and the derivative as its absolute value.
        correction = jnp.asarray(0.5)
        derivative = jnp.ones(())
        for order in range(1, 2 * len(_BERNOULLI)):
            ratio = (power + (order - 1)) / (scale + i)
            derivative *= jnp.minimum(ratio, _MAX_DERIVATIVE_RATIO)
            if order % 2 == 1:
                correction += _BERNOULLI[order // 2] * derivative
        return summand, summand * correction

    end = jnp.maximum(count, _HEAD)
    first, start_correction = summand_and_correction(_HEAD)
    _, end_correction = summand_and_correction(end)
    log_span = jnp.log1p((end - _HEAD) / (scale + _HEAD))
    integral = first * (scale + _HEAD) * log_span * _exprel((1 - power) * log_span)
    return integral + start_correction - end_correction


def _exprel(x: Array) -> Array:
    """(e^x - 1) / x, with the right value and gradient at 0."""
    is_small = jnp.abs(x) < _TAYLOR_BELOW
    safe = jnp.where(is_small, 1.0, x)
    return jnp.where(is_small, 1 + x / 2 + x * x / 6, jnp.expm1(safe) / safe)


@jax.custom_jvp
def _mode_for(law: StepLaw, mean: Array) -> Array:
    find = _solve_for_mode if law.tail_shape is None else _bisect_for_mode
    if mean.ndim:
        return fused(lambda: find(law, mean))
    return find(law, mean)  # single steps are taken within a loop, which is fused as a whole


@_mode_for.defjvp
def _mode_for_jvp(
    primals: tuple[StepLaw, Array], tangents: tuple[StepLaw, Array]
) -> tuple[Array, Array]:
    """The mode changes so as to keep the excess at zero."""
    law, mean = primals
    mode = _mode_for(law, mean)
    _, slope = jax.jvp(lambda mode: law.excess(mode, mean), (mode,), (jnp.ones_like(mode),))
    _, change = jax.jvp(lambda law, mean: law.excess(mode, mean), primals, tangents)
    return mode, -change / jnp.where(jnp.abs(slope) > _LEAST_SLOPE, slope, jnp.inf)


def _bisect_for_mode(law: StepLaw, mean: Array) -> Array:
    """TaDPoLe's mode. Its mean is not monotone in the mode, so only bisection is safe."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        is_over = law.excess(middle, mean) > 0
        return jnp.where(is_over, low, middle), jnp.where(is_over, middle, high)

    rounds = jnp.finfo(mean.dtype).nmant + _EXTRA_BISECTIONS
    _, high = lax.fori_loop(0, rounds, halve, (jnp.zeros_like(law.width), law.width))
    return high


def _solve_for_mode(law: StepLaw, mean: Array) -> Array:
    """TiDaL's mode, which has a closed form once its whole part is known.

    A mode `gap` above its whole part scales the left side by exp(-rate gap), and the right side by
    exp(-rate (1 - gap)). One gap makes their pulls on the mean cancel. If it is not between 0 and
    1 the whole part was wrong, and the result is a good next guess.
    """
    rate = law.concentration / law.width

    def improve(search: _Search) -> _Search:
        is_trusted = (search.rounds < _MAX_GUESSES) & jnp.isfinite(search.guess)
        guess = jnp.where(is_trusted, search.guess, (search.low + search.high) / 2)
        last_left = jnp.floor(guess).clip(search.low, search.high)
        left_total, steps_down = _geometric_sums(rate, last_left + 1)
        right_total, steps_up = _geometric_sums(rate, law.width - last_left)
        left_pull = left_total * jnp.maximum(mean - last_left + steps_down, 0)
        right_pull = right_total * jnp.maximum(last_left - mean + 1 + steps_up, 0)
        gap = 0.5 + jnp.log(left_pull / right_pull) / (2 * rate)

        # A gap that is in range, or NaN, closes the search from both ends.
        low = jnp.where(gap < 0, search.low, last_left + (gap > 1))
        high = jnp.where(gap > 1, search.high, last_left - (gap < 0))
        is_open = (low <= high) & ((gap < 0) | (gap > 1))
        guess = last_left + jnp.where(is_open, gap, gap.clip(0, 1))
        improved = _Search(search.rounds + 1, low, jnp.where(is_open, high, low - 1), guess)
        return jax.tree.map(partial(jnp.where, search.low <= search.high), improved, search)

    def is_unfinished(search: _Search) -> Array:
        return jnp.any(search.low <= search.high)

    zeros = jnp.zeros_like(mean)
    start = _Search(zeros, low=zeros, high=zeros + law.width - 1, guess=mean)
    return lax.while_loop(is_unfinished, improve, start).guess
