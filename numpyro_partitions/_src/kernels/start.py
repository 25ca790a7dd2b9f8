"""Starting values at which the model's density is positive."""

from collections.abc import Callable, Collection
import contextlib
from functools import cached_property, partial
from typing import NamedTuple

import jax
from jax import Array, lax, random
import jax.numpy as jnp
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.transforms import ComposeTransform, IdentityTransform

from numpyro_partitions._src.analysis.outline import Outline
from numpyro_partitions._src.analysis.program import Program, site_log_probs
from numpyro_partitions._src.base.checks import concrete
from numpyro_partitions._src.base.constraints import Labels
from numpyro_partitions._src.base.labels import as_labels
from numpyro_partitions._src.base.likelihood import ClusterLikelihood
from numpyro_partitions._src.base.types import ArrayInput, GivenValues, Site, Values
from numpyro_partitions._src.compiling.form import unsealed_jit
from numpyro_partitions._src.compiling.reusable import Reusable, is_traced, run_now
from numpyro_partitions._src.kernels.keys import key_like, quick_key
from numpyro_partitions._src.kernels.start_checks import (
    check_gradients,
    check_log_probs,
    not_finite,
)

#: A NumPyro init strategy: a site's starting value, or None to leave the choice to us.
InitStrategy = Callable[[Site], Array | None]

_MAX_ATTEMPTS = 50
#: The attempts that try singletons, and one cluster. The others draw from the prior.
_ALL_APART, _ALL_TOGETHER = 1, 2


def init_near_mean(site: Site) -> Array | None:
    """A NumPyro init strategy: within 1 of the prior mean, on the unconstrained scale.

    NumPyro's default would start a distortion near one half, where any records can be linked, and
    `init_to_median` spends seconds compiling gamma samplers.
    """
    distribution = site["fn"]
    if distribution.support.is_discrete:
        return None
    transform = biject_to(distribution.support)
    sample_shape = site["kwargs"].get("sample_shape") or ()
    shape = transform.inverse_shape(distribution.shape(sample_shape))
    centre = jnp.zeros(shape)
    with contextlib.suppress(NotImplementedError):
        # Where the mean is infinite or undefined, the centre stays at zero.
        centre += jnp.nan_to_num(transform.inv(_mean(distribution)), posinf=0.0, neginf=0.0)
    offset = random.uniform(site["kwargs"]["rng_key"], shape, minval=-1)
    return transform(centre + offset)


def _mean(distribution: Distribution) -> Array:
    """The mean or, if NumPyro has none for a transformed distribution, the base's transformed."""
    try:
        return jnp.asarray(distribution.mean, float)
    except NotImplementedError:
        if not hasattr(distribution, "base_dist"):
            raise
    transforms = getattr(distribution, "transforms", ())
    return ComposeTransform([IdentityTransform(), *transforms])(_mean(distribution.base_dist))


class _Start(NamedTuple):
    values: Values  # of the latent sites
    log_probs: Values  # of every site
    nan_gradients: Values  # for each site that needs a gradient, whether that holds NaN


class Starter:
    """Finds starting values for the sites of `outline`; one instance serves all chains.

    It makes attempts until every site's log probability is finite, and no gradient is NaN.

    :param strategy: a NumPyro init strategy, which here applies to discrete sites too.
    :param alone: partition sites that start as singletons.
    :param by_gradient: sites whose kernel follows the gradient, and would never move if it is NaN.
    """

    def __init__(
        self,
        program: Program,
        outline: Outline,
        strategy: InitStrategy,
        alone: Collection[str] = (),
        by_gradient: Collection[str] = (),
    ) -> None:
        self._program = program
        self._outline = outline
        self._strategy = strategy
        self._alone = alone
        self._by_gradient = by_gradient
        self._search = Reusable(self._try_until_possible, runs_once=True)
        self._score = Reusable(self._scored, runs_once=True)

    def __call__(self, key: Array, given: GivenValues | None) -> Values:
        """Values for all latent sites, with those `given` by the user kept."""
        checked = {name: self._checked(name, value) for name, value in (given or {}).items()}
        start = self._search(key, checked)
        known: _Start | None = start
        if concrete(start.log_probs) is None and not given:
            # Parallel chains start under tracing, so check a start that stands in for theirs.
            known = self._stand_in_start
        if known is not None and concrete(known.log_probs) is not None:
            self._refuse_nan_data(not_finite(known.log_probs))
            check_log_probs(known.log_probs)
            check_gradients(known.nan_gradients)
        return start.values

    def _refuse_nan_data(self, impossible: list[str]) -> None:
        """Raise if a site that no start makes possible has NaN among its data."""

        def holds_nan() -> Values:
            zeros = jax.tree.map(jnp.zeros_like, self._outline.shapes)
            sites = self._program.trace(zeros)
            return {name: jnp.isnan(sites[name]["value"]).any() for name in suspects}

        # To a cluster likelihood NaN is a missing value, so its trouble lies elsewhere.
        classes = self._outline.inner_classes
        suspects = [name for name in impossible if not issubclass(classes[name], ClusterLikelihood)]
        found = run_now(holds_nan) if suspects else None
        for name, has_nan in (found or {}).items():
            if has_nan:
                raise ValueError(
                    f"Found no start at which the log probability of '{name}' is finite, and its "
                    "data hold NaN, which its distribution does not read as missing. Leave those "
                    "values out with `handlers.mask(mask=~jnp.isnan(data))`."
                )

    @cached_property
    def _stand_in_start(self) -> _Start | None:
        return run_now(lambda: self._search(random.key(0), {}))

    def impossible_sites(self, values: Values) -> list[str]:
        """The sites whose log probability is not finite at `values`. Under tracing, none.

        If there are no such sites but a gradient is NaN, it raises.
        """
        if is_traced(values):
            return []
        scored = self._score(values)
        impossible = not_finite(scored.log_probs)
        if not impossible:
            check_gradients(scored.nan_gradients)
        return impossible

    def _scored(self, values: Values) -> _Start:
        return _Start(values, _log_probs(self._program.trace(values)), self._nan_gradients(values))

    def _nan_gradients(self, values: Values) -> Values:
        if not self._by_gradient:
            return {}
        dependents = self._outline.dependents(self._by_gradient)

        def log_density(moving: Values) -> Array:
            sites = self._program.trace(values | moving)
            return jnp.array([site_log_probs(sites[name]).sum() for name in dependents]).sum()

        gradients = jax.grad(log_density)({name: values[name] for name in self._by_gradient})
        return {name: jnp.isnan(gradient).any() for name, gradient in gradients.items()}

    def fixed_log_probs(self) -> dict[str, float]:
        """Each site's log probability at a fixed start, which tells one model from another."""
        # Checkpoints hold these numbers, so this start keeps to the key's own generator.
        search = Reusable(partial(self._try_until_possible, is_quick=False), runs_once=True)
        log_probs = search(random.key(0), {}).log_probs
        return {name: float(log_prob) for name, log_prob in log_probs.items()}

    def _try_until_possible(self, key: Array, given: Values, is_quick: bool = True) -> _Start:
        # It is traced once, for the shapes and for the loop.
        attempt = unsealed_jit(partial(self._attempt, is_quick=is_quick))

        def needs_another(state: tuple[Array, _Start]) -> Array:
            count, start = state
            is_possible = jnp.isfinite(sum(start.log_probs.values()))
            for is_nan in start.nan_gradients.values():
                is_possible &= ~is_nan
            return (count == 0) | ((count < _MAX_ATTEMPTS) & ~is_possible)

        def try_again(state: tuple[Array, _Start]) -> tuple[Array, _Start]:
            count, _ = state
            return count + 1, attempt(key, count, given)

        shapes = jax.eval_shape(attempt, key, jnp.int32(0), given)
        blank = jax.tree.map(jnp.zeros_like, shapes)
        _, start = lax.while_loop(needs_another, try_again, (jnp.int32(0), blank))
        return start

    def _attempt(self, key: Array, attempt: Array, given: Values, is_quick: bool) -> _Start:
        left_to_us = set()
        integers = self._outline.discrete - self._outline.labels.keys()

        def first_value(site: Site) -> Array:
            name = site["name"]
            if self._strategy is not init_near_mean or site["fn"].support.is_discrete:
                # Some of JAX's samplers, such as Poisson's, take only its own generator.
                site["kwargs"]["rng_key"] = key_like(key, site["kwargs"]["rng_key"])
            value = given[name] if name in given else self._strategy(site)
            if value is None and isinstance(site["fn"].support, Labels):
                left_to_us.add(name)
                value = _first_labels(site, attempt, name in self._alone)
            if value is None:
                value = site["fn"](**site["kwargs"])  # a draw from the prior
            value = self._checked(name, value)
            # In float64, NumPyro cannot draw from a binomial whose count has only 32 bits.
            return value.astype(int) if name in integers else value

        seed = random.fold_in(quick_key(key) if is_quick else key, attempt)
        sites = self._program.trace({}, first_value, seed)
        values = {name: sites[name]["value"] for name in self._outline.shapes}
        values |= {name: self._checked(name, values[name]) for name in sorted(integers)}
        required = _required_labels(sites, {name: values[name] for name in left_to_us})
        if required:
            values |= required
            sites = self._program.trace(values)
        return _Start(values, _log_probs(sites), self._nan_gradients(values))

    def _checked(self, name: str, value: ArrayInput) -> Array:
        """A starting value, with the site's shape and type."""
        shapes = self._outline.shapes
        if name not in shapes:
            raise ValueError(
                f"There is a starting value for '{name}', but the latent sites are {[*shapes]}."
            )
        if support := self._outline.labels.get(name):
            value = as_labels(value, support.num_items, limit=support.num_labels, name=name)
        wanted = shapes[name]
        array = jnp.asarray(value, wanted.dtype)
        try:
            return jnp.broadcast_to(array, wanted.shape)
        except ValueError:
            raise ValueError(
                f"The starting value of '{name}' must have shape {wanted.shape}, not {array.shape}."
            ) from None


def _log_probs(sites: dict[str, Site]) -> Values:
    return {name: site_log_probs(site, normalize=False).sum() for name, site in sites.items()}


def _first_labels(site: Site, attempt: Array, alone: bool) -> Array:
    """A prior draw, or with `alone` singletons. Later attempts also try the extreme partitions."""
    prior = site["fn"]
    num_items = prior.support.num_items
    num_labels = prior.support.num_labels or num_items
    apart = jnp.arange(num_items, dtype=jnp.int32) % num_labels
    if alone:
        return lax.optimization_barrier(apart)  # or XLA slowly scores them at compile time
    try:
        drawn = prior.sample(site["kwargs"]["rng_key"]).astype(jnp.int32)
    except NotImplementedError:
        drawn = apart
    together = jnp.zeros_like(apart)
    return jnp.select([attempt == _ALL_APART, attempt == _ALL_TOGETHER], [apart, together], drawn)


def _required_labels(sites: dict[str, Site], partitions: Values) -> Values:
    """Starts that likelihoods need in place of `partitions`, as when known matches must hold."""
    required = {}
    for site in sites.values():
        likelihood = site["fn"]
        if not isinstance(likelihood, ClusterLikelihood):
            continue
        for name, labels in partitions.items():
            if likelihood.labels is labels and (start := likelihood.start()) is not None:
                required[name] = start
    return required
