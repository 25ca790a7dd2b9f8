"""Normalising constants, and their derivatives, from tabulated supports of any kind of outcome.

A *table* lists a support: each *row* r has a vector s_r of k statistics, and a weight w_r such as
the number of outcomes with those statistics. A *stack* (`Tables`) holds tables of equal length.
A *unit* is one independent observation, and the *total statistic* is the sum over all units.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from numpyro_partitions._src.mle.tables import Moments, Tables

# A table is padded to join a stack only if it fills this share of the stack's rows.
_LEAST_FILL = 0.8
# If each unit has its own coefficients, a stack of up to this many tables is taken table by table,
# with one matrix product for each.
_FEW_TABLES = 4


@dataclass(frozen=True, eq=False)
class SupportSet:
    r"""The normalising constants of many independent units, such as networks.

    Each is a product of factors :math:`\sum_r w_r \exp(\theta \cdot s_r)`, one for each table that
    the unit uses. The NumPy methods sum over units, and their `weights` say how often each unit
    counts, as in a bootstrap sample.
    """

    stacks: tuple[Tables, ...]
    num_units: int

    @classmethod
    def pack(cls, parts: Sequence[Tables], num_units: int) -> "SupportSet":
        """Stack tables of similar length, so that few operations cover them all."""
        similar: list[list[Tables]] = []
        shortest_allowed = np.inf
        for part in sorted(parts, key=lambda part: -part.num_rows):
            if part.num_rows < shortest_allowed:
                similar.append([])
                shortest_allowed = _LEAST_FILL * part.num_rows
            similar[-1].append(part)
        return cls(tuple(map(Tables.join, similar)), num_units)

    def log_normalizers(self, coef: jax.Array) -> jax.Array:
        """Each unit's log normaliser [..., units], from coefficients [..., 1 or units, k].

        This method is pure JAX.
        """
        result = jnp.zeros((*coef.shape[:-2], self.num_units), coef.dtype)
        is_shared = coef.shape[-2] == 1
        stacks = self.stacks if is_shared else self._split_stacks()
        for stack in stacks:
            log_factors = stack.log_factors(coef)
            result = result.at[..., stack.unit].add(log_factors * stack.times.astype(coef.dtype))
        return result

    def moments(self, coef: np.ndarray, weights: np.ndarray) -> Moments:
        """The total statistic's moments, from coefficients [b, k] and weights [b, units]."""
        size, k = coef.shape
        total = Moments(np.zeros(size), np.zeros((size, k)), np.zeros((size, k, k)))
        for stack, times in self._weighted(weights):
            stack.add_moments(total, coef, times)
        return total

    def extreme(self, direction: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A possible total statistic that lies furthest in a direction."""
        result = np.zeros(len(direction))
        for stack, times in self._weighted(weights):
            best = stack.scores(direction).argmax(-1)
            result += times @ stack.statistics[np.arange(len(best)), best]
        return result

    def centre(self, weights: np.ndarray) -> np.ndarray:
        """A point in the relative interior of the convex hull of the total statistic."""
        centres = [
            np.einsum("t,tr,trk->k", times, stack.uniform(), stack.statistics)
            for stack, times in self._weighted(weights)
        ]
        return np.sum(centres, 0)

    def spread(self, weights: np.ndarray, k: int) -> np.ndarray:
        """A [k, k] matrix whose rows span the directions in which the total statistic varies.

        Those directions are the differences between rows of one table. A QR decomposition keeps
        their span, and their sum of squares, in k rows.
        """
        factors: list[ArrayLike] = [np.zeros((k, k))]
        for stack, times in self._weighted(weights):
            share = stack.uniform()
            first_possible = stack.statistics[np.arange(len(share)), share.argmax(-1)]
            differences = stack.statistics - first_possible[:, None]
            rows = differences * np.sqrt(share[..., None] * times[:, None, None])
            factors.append(np.linalg.qr(rows.reshape(share.size, k), mode="r"))
        return np.asarray(np.linalg.qr(np.concatenate(factors), mode="r"))

    def best_rows(
        self, direction: np.ndarray, slack: float, weighted: bool = False
    ) -> "SupportSet":
        """Keep the rows whose score, `statistics @ direction`, is within `slack` of a table's best.

        With `weighted`, the score includes the log weight, so it is a log probability up to a
        constant.
        """
        stacks = []
        for stack in self.stacks:
            scores = stack.scores(direction)
            if weighted:
                scores = scores + stack.log_weights
            keep = scores >= scores.max(-1, keepdims=True) - slack
            stacks.append(replace(stack, log_weights=np.where(keep, stack.log_weights, -np.inf)))
        return replace(self, stacks=tuple(stacks))

    def project(self, basis: np.ndarray) -> "SupportSet":
        """The same supports for the statistics `s @ basis`."""
        stacks = (replace(stack, statistics=stack.statistics @ basis) for stack in self.stacks)
        return replace(self, stacks=tuple(stacks))

    def hold(self, values: np.ndarray) -> "SupportSet":
        """The supports of the statistics at which `values` is NaN. The others join the weights."""
        is_free = np.isnan(values)
        stacks = []
        for stack in self.stacks:
            log_weights = stack.log_weights + stack.statistics[..., ~is_free] @ values[~is_free]
            statistics = stack.statistics[..., is_free]
            stacks.append(replace(stack, statistics=statistics, log_weights=log_weights))
        return replace(self, stacks=tuple(stacks))

    def _split_stacks(self) -> Iterator[Tables]:
        for stack in self.stacks:
            if len(stack.statistics) > _FEW_TABLES:
                yield stack
            else:
                yield from stack.separately()

    @cached_property
    def _usage(self) -> list[sparse.csr_array]:
        """For each stack, how often each unit uses each table [tables, units]."""
        return [
            sparse.csr_array(
                (stack.times, (stack.table, stack.unit)), (len(stack.statistics), self.num_units)
            )
            for stack in self.stacks
        ]

    def _weighted(self, weights: np.ndarray) -> Iterator[tuple[Tables, np.ndarray]]:
        """Each stack, and how often each of its tables counts [..., tables]."""
        for stack, usage in zip(self.stacks, self._usage, strict=True):
            yield stack, (usage @ weights.T).T
