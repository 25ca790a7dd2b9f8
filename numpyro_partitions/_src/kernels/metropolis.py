"""The small steps that every Metropolis move shares."""

from typing import TypeVar

import jax
from jax import Array
import jax.numpy as jnp

Tree = TypeVar("Tree")


def is_accepted(log_ratio: Array, slack: Array) -> Array:
    """The Metropolis test, given a standard exponential draw `slack`, which is -log(uniform).

    It passes with probability min(1, exp(log_ratio)), and never if `log_ratio` is NaN.
    """
    return log_ratio > -slack


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` on each array of two pytrees of the same form."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def select_members(is_chosen: Array, if_true: Tree, if_false: Tree) -> Tree:
    """`select`, with a choice for each entry of the arrays' first axis."""
    return jax.vmap(select)(is_chosen, if_true, if_false)


def best_acceptance_rate(num_dimensions: int) -> float:
    """The rate at which a random walk does best: about 0.44 in one dimension, 0.234 in many."""
    return 0.234 + 0.2 / num_dimensions
