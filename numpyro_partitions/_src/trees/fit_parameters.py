"""The parameters of a fit of trees: their names, ranges, fixed values, priors and starts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
import pandas as pd

from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.base.types import ArrayInput, NumpyOrJax
from numpyro_partitions._src.mle.penalized_fit import Penalty, as_penalty
from numpyro_partitions._src.trees.distribution import (
    MISLABELS,
    JointTreeAnnotations,
    TreeAnnotations,
)
from numpyro_partitions._src.trees.forest import Forest
from numpyro_partitions._src.trees.on_trees import OnTrees
from numpyro_partitions._src.trees.terms import EVENTS, Term, check_terms

# Exchanging "present" and "absent" in all true states gives a mirror image of the model with the
# same likelihood. This bound keeps the image in which annotations are mostly right.
_LARGEST_MISLABEL = 0.5
# The range of the random starts, and the first start, in the coordinates u of `ParameterSpace`. At
# the first start, changes and errors are rare.
_RANDOM_STARTS = (0.1, 1.4)
_FIRST_START = 0.3
_COEF_START = -2.0  # the first start of a coefficient; its random starts are multiplied by this
# Just inside the boundary the likelihood is far from quadratic in u, and an interval there would
# cover most of the range. So neither side may be more than this many times as long as Wald's.
_LONGEST_REACH = 2


@dataclass(frozen=True)
class ParameterSpace:
    """The parameters as one vector, and unconstrained coordinates `u` for its free entries.

    A probability is `scale` sin(u)^2 and a rate `scale` u^2, so a maximum on the boundary is an
    ordinary one in u. A coefficient is u itself.
    """

    forest: Forest
    build: Callable[..., OnTrees]  # makes the distribution from the arguments that `split` gives
    sizes: dict[str, int]  # the number of entries in each of those arguments
    names: list[str]  # of the entries of the vector
    scale: np.ndarray
    is_probability: np.ndarray
    is_coef: np.ndarray
    fixed: np.ndarray  # NaN where free
    prior: Mapping[str, Distribution]
    penalty: Penalty | ArrayInput | None

    @property
    def is_penalized(self) -> bool:
        return bool(self.prior) or self.penalty is not None

    @property
    def is_free(self) -> np.ndarray:
        return np.isnan(self.fixed)

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(self.is_free)

    def values(self, u: jax.Array) -> jax.Array:
        """The whole vector of parameters."""
        u = jnp.zeros(len(self.fixed)).at[self.free].set(u)
        nonnegative = jnp.where(self.is_probability, jnp.sin(u), u) ** 2
        scaled = self.scale * jnp.where(self.is_coef, u, nonnegative)
        return jnp.where(self.is_free, scaled, self.fixed)

    def split(self, vector: NumpyOrJax) -> dict[str, NumpyOrJax]:
        """The vector as arguments of the distribution."""
        parts, start = {}, 0
        for name, size in self.sizes.items():
            parts[name] = vector[start] if name == "root" else vector[start : start + size]
            start += size
        return parts

    def pointwise(self, u: jax.Array) -> jax.Array:
        """The log-likelihood of each tree."""
        return self.build(**self.split(self.values(u))).log_prob(self.forest.annotations)

    def log_prior(self, u: jax.Array) -> jax.Array:
        """The log prior density, less the penalty.

        The density is that of the parameters, so it has no Jacobian for u.
        """
        values, is_free = self.split(self.values(u)), self.split(self.is_free)
        total = jnp.zeros(())
        for name, prior in self.prior.items():
            # It may have been made in float32.
            prior = jax.tree.map(lambda x: jnp.asarray(x, float), prior)
            density = prior.log_prob(values[name])
            if not prior.event_shape:  # entries are independent, so the fixed ones drop out
                density = jnp.where(is_free[name], density, 0.0)
            total += jnp.sum(density)
        if self.penalty is not None:
            function = as_penalty(self.penalty, self.names)
            total -= function(self._unbounded(u))
        return total

    def _unbounded(self, u: jax.Array) -> jax.Array:
        """What a penalty acts on: coefficients, log odds of probabilities and logs of rates."""
        share = self.values(u) / self.scale
        is_inside = (share > 0) & ((share < 1) | ~self.is_probability)
        # A value that is held at an end of its range would make any penalty infinite.
        is_left_out = self.is_coef | (~self.is_free & ~is_inside)
        safe = jnp.where(is_left_out, 0.5, share)
        log_rest = jnp.log1p(-jnp.where(self.is_probability, safe, 0.0))
        unbounded = jnp.where(is_left_out, 0.0, jnp.log(safe) - log_rest)
        return jnp.where(self.is_coef, share, unbounded)

    def interval(
        self, values: np.ndarray, errors: np.ndarray, errors_in_u: np.ndarray, num_errors: float
    ) -> np.ndarray:
        """Wald intervals in `u`, as values [2, names], from standard errors on both scales.

        On the boundary, such an interval approximates that of the likelihood ratio.
        """
        share = values / self.scale
        root = np.sqrt(np.abs(share))
        u = np.where(self.is_probability, np.arcsin(np.minimum(root, 1)), root)
        margins = num_errors * np.array([-errors_in_u, errors_in_u])
        ends = np.clip(u + margins, 0, np.where(self.is_probability, np.pi / 2, np.inf))
        nonnegative = np.where(self.is_probability, np.sin(ends), ends) ** 2
        ends = self.scale * np.where(self.is_coef, share + margins, nonnegative)
        reach = np.nan_to_num(_LONGEST_REACH * num_errors * errors, nan=np.inf)
        return np.clip(ends, values - reach, values + reach)

    def starts(self, given: Mapping[str, float] | None, count: int) -> np.ndarray:
        """Rows of `u`: `count` of them, or one that has the given values."""
        shape = check_count("num_starts", count), len(self.names)
        starts = np.random.default_rng(0).uniform(*_RANDOM_STARTS, shape)
        starts[:, self.is_coef] *= _COEF_START
        starts[0] = np.where(self.is_coef, _COEF_START, _FIRST_START)
        if given is None:
            return starts[:, self.free]
        for name, value in given.items():
            if name not in self.names:
                raise ValueError(
                    f"`start` must be a dict with keys among {self.names}, not {given}."
                )
            starts[0, self.names.index(name)] = self._coordinate(name, value)
        return starts[:1, self.free]

    def _coordinate(self, name: str, value: float) -> float:
        """The `u` at which one parameter has this value."""
        at = self.names.index(name)
        share = value / self.scale[at]
        low = -np.inf if self.is_coef[at] else 0
        high = 1 if self.is_probability[at] else np.inf
        if not low < share < high:
            raise ValueError(f"The start of {name}, {value}, must lie strictly inside its range.")
        if self.is_coef[at]:
            return share
        return np.arcsin(np.sqrt(share)) if self.is_probability[at] else np.sqrt(share)


def parameter_space(
    forest: Forest,
    terms: Sequence[Term] | None,
    prior: Mapping[str, Distribution],
    penalty: Penalty | ArrayInput | None,
    fixed: Mapping[str, float],
    rates: bool,
    max_offspring: int | None,
) -> ParameterSpace:
    """Check the arguments of `fit_trees`, and build the space of parameters from them."""
    if (rates and terms is not None) or (max_offspring is not None and terms is None):
        raise ValueError("`rates` is for a model without terms, `max_offspring` for one with them.")
    build: Callable[..., OnTrees]
    if terms is None:
        build = partial(TreeAnnotations, forest, rates=rates)
        entries = {change: [f"{change}.{event}" for event in EVENTS] for change in ("gain", "loss")}
    else:
        build = partial(JointTreeAnnotations, forest, terms, max_offspring=max_offspring)
        entries = {"coef": [term.name for term in check_terms(terms)]}
    entries["mislabel"] = [f"mislabel.{kind}" for kind in MISLABELS]
    entries["root"] = ["root"]
    names = [name for own in entries.values() for name in own]
    sizes = {argument: len(own) for argument, own in entries.items()}

    if isinstance(fixed, pd.Series):
        fixed = fixed.to_dict()
    _check_keys("fixed", fixed, names)
    _check_prior(prior, sizes)
    if terms is None:
        fixed = {**_unused_changes(forest, prior), **fixed}
    if len(fixed) == len(names):
        raise ValueError("Every parameter is fixed. For the likelihood alone, use `log_prob`.")
    held = np.array([fixed.get(name, np.nan) for name in names], float)

    argument = np.repeat(list(sizes), list(sizes.values()))  # of each entry
    is_coef = argument == "coef"
    is_rate = np.isin(argument, ["gain", "loss"]) & bool(rates)
    scale = np.where(argument == "mislabel", _LARGEST_MISLABEL, 1.0)
    if rates and (typical_length := forest.nodes["length"].mean()) > 0:
        scale[is_rate] = 1 / typical_length
    # NumPy's arrays keep their precision when they are pickled.
    prior = jax.tree.map(np.asarray, dict(prior))
    if not (penalty is None or callable(penalty)):
        as_penalty(penalty, names)  # checks it before anything is compiled
    is_probability = ~is_coef & ~is_rate
    space = ParameterSpace(
        forest, build, sizes, names, scale, is_probability, is_coef, held, prior, penalty
    )
    space.build(**space.split(np.nan_to_num(held)))  # checks the fixed values
    return space


def _check_keys(argument: str, given: object, known: list[str]) -> None:
    if not isinstance(given, Mapping) or set(given) - set(known):
        raise ValueError(f"`{argument}` must be a dict with keys among {known}, not {given}.")


def _check_prior(prior: Mapping[str, Distribution], sizes: dict[str, int]) -> None:
    _check_keys("prior", prior, list(sizes))
    for name, own in prior.items():
        if not isinstance(own, Distribution) or own.shape() not in [(), (sizes[name],)]:
            raise ValueError(
                f"The prior of `{name}` must be a distribution of {sizes[name]} values."
            )


def _unused_changes(forest: Forest, prior: Mapping[str, Distribution]) -> dict[str, float]:
    """Zeros for gain and loss at an event that no tree has, unless a prior determines them."""
    is_duplication = forest.nodes["duplication"][~forest.nodes["leaf"]]
    occurs = {"duplication": is_duplication.any(), "speciation": not is_duplication.all()}
    return {
        f"{change}.{event}": 0.0
        for change in ("gain", "loss")
        for event in EVENTS
        if change not in prior and not occurs[event]
    }
