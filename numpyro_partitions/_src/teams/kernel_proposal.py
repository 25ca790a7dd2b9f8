"""The proposals of the exchange algorithm, which warm-up shapes after the posterior.

A *position* holds the unconstrained values of the kernel's sites. Warm-up first makes a random
walk. Once it knows the posterior's *centre*, a proposal also shrinks towards that, so that a long
step stays within the posterior. This is the preconditioned Crank-Nicolson proposal for a Student t
distribution, whose heavy tails let a chain leave the tails of a skewed posterior. With the longest
step it is an independent draw from that t distribution, and with short ones nearly a random walk.
"""

from typing import NamedTuple

from jax import Array, lax, random
import jax.numpy as jnp

#: The length of a step in posterior standard deviations, before warm-up tunes it.
_FIRST_STEP = 1.7
_DEGREES_OF_FREEDOM = 8
# These keep the proposal finite in a direction about which nothing is known.
_LEAST_PRECISION, _LEAST_EIGENVALUE = 1e-12, 1e-6


class Jump(NamedTuple):
    position: Array
    log_hastings: Array  # the log density of the reverse proposal, less that of this one


class Proposal(NamedTuple):
    """Its *whitened* coordinates are 0 at the centre, and have the identity as their precision."""

    centre: Array
    is_centred: Array  # if not, it is a random walk
    root: Array  # takes whitened coordinates to offsets from the centre
    inverse_root: Array

    @classmethod
    def of(cls, centre: Array, is_centred: Array, precision: Array) -> "Proposal":
        # Scaling to a unit diagonal makes the floor on the eigenvalues free of units.
        scale = lax.rsqrt(jnp.diag(precision) + _LEAST_PRECISION)
        values, axes = jnp.linalg.eigh(precision * scale * scale[:, None])
        lengths = lax.rsqrt(jnp.maximum(values, _LEAST_EIGENVALUE))
        root = scale[:, None] * axes * lengths
        return cls(centre, is_centred, root, (axes / scale[:, None] / lengths).T)

    @property
    def largest_log_scale(self) -> Array:
        """The `log_scale` at which proposals are independent draws. A random walk has no limit."""
        return jnp.where(self.is_centred, jnp.log(self.centre.size**0.5 / _FIRST_STEP), jnp.inf)

    def draw(self, key: Array, position: Array, log_scale: Array) -> Jump:
        size = position.size
        step = jnp.exp(jnp.minimum(log_scale, self.largest_log_scale)) * _FIRST_STEP / size**0.5
        normals = random.normal(key, (2 * size + _DEGREES_OF_FREEDOM,))
        direction, chi_square = normals[:size], jnp.sum(normals[size:] ** 2)

        # A t distribution is a normal one with a random variance. Draw that variance given the
        # position, and then make a step that leaves this normal distribution unchanged.
        old = jnp.sum(self.inverse_root * (position - self.centre), axis=1)
        old_spread = _DEGREES_OF_FREEDOM + jnp.sum(old**2)
        kept = jnp.sqrt(jnp.maximum(1 - step**2, 0.0))
        new = kept * old + step * jnp.sqrt(old_spread / chi_square) * direction
        new_spread = _DEGREES_OF_FREEDOM + jnp.sum(new**2)
        log_hastings = (_DEGREES_OF_FREEDOM + size) / 2 * jnp.log(new_spread / old_spread)

        change = jnp.where(self.is_centred, new - old, step * direction)
        new_position = position + jnp.sum(self.root * change, axis=1)
        return Jump(new_position, jnp.where(self.is_centred, log_hastings, 0.0))
