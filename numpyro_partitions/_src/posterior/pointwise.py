"""The log-likelihood of each observation at each draw, which ArviZ needs for `az.loo`."""

import warnings

import jax
from jax import Array
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import ExpandedDistribution, Independent, MaskedDistribution

from numpyro_partitions._src.base.ties import TieLikelihood
from numpyro_partitions._src.base.types import Site
from numpyro_partitions._src.posterior.run import FinishedRun

#: No more values than this are computed, unless the user passes `log_likelihood=True`.
MAX_POINTWISE = 5 * 10**7
#: If any observation has its lowest value in at least `_MAX_TIES` draws, every value is moved at
#: random by up to `_JITTER`.
_MAX_TIES = 5
_JITTER = 1e-8


def sites_to_score(run: FinishedRun, asked: bool | None) -> list[str]:
    """The observed sites, or no sites if their log-likelihood is unwanted, invalid or too large.

    :param asked: the user's `log_likelihood`. With True, an invalid log-likelihood is an error.
        With None, one that is invalid or too large gives a warning, if any site is observed.
    """
    if asked is False:
        return []
    obstacle = _obstacle(run)
    if asked:
        if obstacle:
            raise ValueError(f"No valid pointwise log-likelihood exists: {obstacle}.")
        return run.observed
    if not run.observed:
        return []
    if reason := obstacle or _excess(run):
        warnings.warn(
            f"The result has no log-likelihood for `az.loo`: {reason}. Pass "
            "`log_likelihood=False` to silence this.",
            stacklevel=3,
        )
        return []
    return run.observed


def pointwise_log_prob(site: Site) -> Array:
    """The log density of each observation given the others and all latent sites."""
    distribution, value = site["fn"], site["value"]
    if hasattr(distribution, "pointwise_log_prob"):
        return distribution.pointwise_log_prob(value)
    # If `to_event` has made all the data one event, take its first axis for the observations.
    while isinstance(distribution, Independent) and jnp.ndim(value) == distribution.event_dim:
        distribution = distribution.base_dist.to_event(distribution.reinterpreted_batch_ndims - 1)
    return jnp.atleast_1d(distribution.log_prob(value))


def break_ties(values: np.ndarray) -> np.ndarray:
    """Add a tiny noise to log-likelihoods `[chains, draws, ...]` if their lowest values tie.

    Discrete labels can give an observation its lowest value in many draws, as when two players
    share a tier in a ranking. The Pareto smoothing in `az.loo` cannot fit such a tail: ArviZ 1
    raises, and ArviZ 0.23 reports an infinite Pareto k.
    """
    times_lowest = np.sum(values == values.min((0, 1)), axis=(0, 1))
    if np.max(times_lowest, initial=0) < _MAX_TIES:
        return values
    return values + np.random.default_rng(0).uniform(-_JITTER, _JITTER, values.shape)


def _excess(run: FinishedRun) -> str | None:
    num_observations = sum(len(np.atleast_1d(run.sites[name]["value"])) for name in run.observed)
    if num_observations * np.prod(run.shape) > MAX_POINTWISE:
        return f"it would hold over {MAX_POINTWISE:,} values (`log_likelihood=True` insists)"
    return None


def _obstacle(run: FinishedRun) -> str | None:
    """Why no valid pointwise log-likelihood exists, if none does."""
    if not run.observed:
        return "the model has no observed site (a `factor` does not say what an observation is)"
    for name in run.latent:
        if name not in run.samples:
            return f"the site {name!r} was summed out or not collected, so its draws are unknown"
    for name in run.observed:
        if obstacle := _site_obstacle(name, run.sites[name]):
            return obstacle
    return None


def _site_obstacle(name: str, site: Site) -> str | None:
    if site["scale"] is not None and np.any(site["scale"] != 1):
        return f"the site {name!r} is scaled or subsampled"
    inner = site["fn"]
    while isinstance(inner, Independent | ExpandedDistribution | MaskedDistribution):
        if isinstance(inner, MaskedDistribution) and not np.all(inner._mask):
            return f"the site {name!r} is masked; pass the model its observed entries alone"
        inner = inner.base_dist
    if not getattr(inner, "normalize", True) or not _has_density(site):
        return f"the density of {name!r} lacks its normalising constant"
    if isinstance(inner, TieLikelihood):
        return (
            f"{name!r} is a whole network; to test the model, hold pairs back as `unobserved` and "
            "use `summary.predict_ties`"
        )
    is_one_event = 0 < inner.event_dim == np.ndim(site["value"])
    if is_one_event and not hasattr(site["fn"], "pointwise_log_prob"):
        return (
            f"{type(inner).__name__} treats all of {name!r} as one observation, and has no "
            "`pointwise_log_prob` method to leave one item out"
        )
    return None


def _has_density(site: Site) -> bool:
    try:
        jax.eval_shape(lambda: site["fn"].log_prob(site["value"]))
    except NotImplementedError:
        return False
    return True
