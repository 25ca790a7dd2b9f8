"""Telling the user that a density was NaN while sampling.

A move rejects a value at which the density is NaN, which cuts that value from the posterior. So a
kernel keeps a flag in its state for each site whose log probability has been NaN.

Compiled code cannot warn without a host callback, which would keep it out of JAX's disk cache. But
JAX rebuilds a state from its arrays whenever compiled code returns one, and `NanFlags` warns then.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self
import warnings

import jax
from jax import Array
import jax.numpy as jnp
import numpy as np

Names = tuple[str, ...]


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, eq=False)
class NanFlags:
    """For each site that a kernel scores, whether its log probability has been NaN."""

    moved: Names  # the sites that the kernel updates
    scored: Names  # their dependents
    seen: Array  # one flag for each of `scored`

    @classmethod
    def clear(cls, moved: Sequence[str], scored: Sequence[str]) -> Self:
        return cls(tuple(moved), tuple(scored), jnp.zeros(len(scored), bool))

    def with_seen(self, sites: Sequence[str], is_nan: Array) -> Self:
        """Also raise the flags of those `sites` for which `is_nan` is true."""
        found = dict(zip(sites, is_nan, strict=True))
        raised = jnp.array([found.get(site, False) for site in self.scored])
        return replace(self, seen=self.seen | raised)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, Array]], tuple[Names, Names]]:
        return [(jax.tree_util.GetAttrKey("seen"), self.seen)], (self.moved, self.scored)

    @classmethod
    def tree_unflatten(cls, names: tuple[Names, Names], leaves: Sequence[Array]) -> Self:
        flags = cls(*names, *leaves)
        if _can_be_read(flags.seen):
            flags.warn_of(flags.seen)
        return flags

    def warn_of(self, seen: Array | np.ndarray) -> None:
        """Warn of each flag in `seen` that is raised in any chain."""
        by_chain = np.asarray(seen).reshape(-1, len(self.scored))
        for index in np.flatnonzero(by_chain.any(0)):
            site = self.scored[index]
            warnings.warn(
                f"The log probability of site '{site}' was NaN at some values of {[*self.moved]}. "
                "The sampler rejected those values, so the draws may not follow the posterior "
                f"that you mean. Check that the parameters of '{site}' are valid wherever the "
                "priors allow, as a scale or a rate must be positive. To exclude values on "
                "purpose, give them a log probability of `-jnp.inf`.",
                stacklevel=1,
            )


def nan_sites(log_probs: Array) -> Array:
    """Which sites' log probabilities are NaN, at a value that no other site rules out."""
    is_ruled_out = jnp.any(log_probs == -jnp.inf)
    return jnp.isnan(log_probs) & ~is_ruled_out


def _can_be_read(leaf: object) -> bool:
    """Whether these are real flags. JAX also rebuilds states from tracers and placeholders."""
    if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array | np.ndarray):
        return False
    if isinstance(leaf, jax.Array) and (leaf.is_deleted() or not leaf.is_fully_addressable):
        return False
    return leaf.dtype == bool and leaf.ndim > 0
