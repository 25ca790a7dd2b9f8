"""The likelihood of an exponential family with k statistics, whose supports are tabulated.

A *unit* is one independent observation, such as a network. Its *support* lists the values that its
statistics can take, with a weight for each.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.mle.support_set import SupportSet


class Evaluation(NamedTuple):
    """The log-likelihood and its derivatives, at each of b coefficient vectors."""

    value: np.ndarray  # [b]
    gradient: np.ndarray  # [b, k]
    information: np.ndarray  # [b, k, k], the negated Hessian


@dataclass(frozen=True, eq=False)
class TableLikelihood:
    """The log-likelihood of each unit, and its derivatives.

    A unit's log-likelihood is `coef @ observed + offsets + log Z(completions) - log Z(supports)`.
    Z is the weighted sum of `exp(coef @ statistics)` over a support, and `offsets` is the part that
    has no coefficient. `completions` holds what the unobserved parts of the units may add to their
    statistics.
    """

    observed: np.ndarray  # [units, k]
    offsets: np.ndarray  # [units]
    supports: SupportSet
    completions: SupportSet | None = None

    def pointwise(self, coef: jax.Array) -> jax.Array:
        """One log-likelihood per unit, from coefficients [..., 1 or units, k]. Pure JAX."""
        return self.numerators(coef) - self.supports.log_normalizers(coef)

    def numerators(self, coef: jax.Array) -> jax.Array:
        """`pointwise` before normalisation."""
        observed, offsets = (jnp.asarray(x, coef.dtype) for x in (self.observed, self.offsets))
        known = jnp.sum(coef * observed, -1) + offsets
        return known if self.completions is None else known + self.completions.log_normalizers(coef)

    def evaluate(self, coef: np.ndarray, weights: np.ndarray) -> Evaluation:
        """The log-likelihood and its derivatives, in float64.

        The derivatives of a log normaliser are the mean and the covariance of the statistics.

        :param coef: [b, k]
        :param weights: how often each unit counts, [b, units]
        """
        model = self.supports.moments(coef, weights)
        total = weights @ self.observed
        value = np.sum(coef * total, -1) + weights @ self.offsets - model.log_normalizer
        if self.completions is None:
            return Evaluation(value, total - model.mean, model.cov)
        unobserved = self.completions.moments(coef, weights)
        return Evaluation(
            value + unobserved.log_normalizer,
            total + unobserved.mean - model.mean,
            model.cov - unobserved.cov,
        )

    def project(self, basis: np.ndarray) -> "TableLikelihood":
        """The likelihood of `u`, where `coef = basis @ u`."""
        completions = self.completions and self.completions.project(basis)
        return TableLikelihood(
            self.observed @ basis, self.offsets, self.supports.project(basis), completions
        )

    def hold(self, values: np.ndarray) -> "TableLikelihood":
        """The likelihood of the coefficients at which `values` is NaN, with the others held."""
        is_free = np.isnan(values)
        offsets = self.offsets + self.observed[:, ~is_free] @ values[~is_free]
        completions = self.completions and self.completions.hold(values)
        return TableLikelihood(
            self.observed[:, is_free], offsets, self.supports.hold(values), completions
        )

    def limit(self, direction: np.ndarray, slack: float) -> "TableLikelihood":
        """The limit as the coefficients run off in a direction.

        Only the outcomes furthest in that direction keep any probability, so the data must be among
        them, to within `slack`.
        """
        completions = self.completions and self.completions.best_rows(direction, slack)
        supports = self.supports.best_rows(direction, slack)
        return replace(self, supports=supports, completions=completions)
