"""Posterior predictive draws of the observed sites, which are their *replicates*."""

import warnings

import jax
from jax import Array, random
import jax.numpy as jnp
import numpy as np

from numpyro_partitions._src.analysis.wrappers import innermost
from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.base.collapsed import Collapsed
from numpyro_partitions._src.base.likelihood import ClusterLikelihood, below_count
from numpyro_partitions._src.base.ties import TieLikelihood
from numpyro_partitions._src.base.types import Site, Values
from numpyro_partitions._src.posterior.cells import (
    MAX_DRAWN,
    draw_cells,
    observed_cells,
    read_cells,
    seen_cells,
)
from numpyro_partitions._src.posterior.run import FinishedRun, evenly_spaced


def replicated_draws(run: FinishedRun, asked: bool | int) -> np.ndarray:
    """The draws of each chain that get a replicate, given the user's `posterior_predictive`."""
    _, num_draws = run.shape
    wants_all = isinstance(asked, bool | np.bool_)
    count = num_draws if wants_all else check_count("posterior_predictive", asked)
    return evenly_spaced(num_draws, count)


def replicates(run: FinishedRun, chosen: np.ndarray, key: Array) -> dict[str, np.ndarray]:
    """`[chains, chosen draws, ...]` for each observed site that can be replicated."""
    names = _sites_to_replicate(run)
    shape = run.shape[0], len(chosen)
    _check_size(run, names, shape)

    def at_one_draw(sites: dict[str, Site], key: Array) -> tuple[Values, Values]:
        values: Values = {}
        changes: Values = {}
        for name, own_key in zip(names, random.split(key, len(names)), strict=True):
            replicate, is_change = _replicate(sites[name], own_key)
            (changes if is_change else values)[name] = replicate
        return values, changes

    values, changes = run.at_draws(chosen).over_draws(at_one_draw, random.split(key, shape))
    for name, change in changes.items():
        values[name] = read_cells(run.sites[name]["fn"], run.sites[name]["value"]) + change
    return {name: _with_gaps_of_data(values[name], run.sites[name]) for name in names}


def _replicate(site: Site, key: Array) -> tuple[Array, bool]:
    """One replicate, and whether it is given as a change from the data.

    A family that centres its data is drawn in that form, or float32 would round a timestamp.
    """
    inner, value = innermost(site["fn"]), site["value"]
    if isinstance(site["fn"], TieLikelihood):
        return site["fn"]._draw_degrees(key), False
    if not isinstance(inner, Collapsed):
        return draw_cells(site["fn"], key, np.shape(value)), False
    likelihood, data = inner._prepared(value)
    for_parameters, for_items = random.split(key)
    sizes, totals = likelihood.totals(below_count(inner.labels), data)
    parameters = likelihood._parameters_given(for_parameters, sizes, totals)
    replicate = likelihood._sample_given(for_items, parameters)
    is_centred = likelihood is not inner
    return (replicate - data if is_centred else replicate), is_centred


def _with_gaps_of_data(drawn: np.ndarray, site: Site) -> np.ndarray:
    """Where the data are missing or masked, copy them, so that both are summarised alike."""
    is_seen = np.asarray(seen_cells(site["fn"], site["value"]))
    if not is_seen.all():
        drawn = np.where(is_seen, drawn, observed_cells(site))
    return drawn[..., None] if drawn.ndim == 2 else drawn  # as `observed_data` holds one number


def _check_size(run: FinishedRun, names: list[str], shape: tuple[int, int]) -> None:
    num_chains, num_draws = shape
    per_draw = num_chains * sum(observed_cells(run.sites[name]).size for name in names)
    if num_draws > 1 and per_draw * num_draws > MAX_DRAWN:
        raise ValueError(
            f"The replicates would hold {per_draw * num_draws:,} values, and the limit is "
            f"{MAX_DRAWN:,}. Ask for fewer in each chain: at most "
            f"`posterior_predictive={max(MAX_DRAWN // per_draw, 1)}`."
        )


def _sites_to_replicate(run: FinishedRun) -> list[str]:
    """The observed sites that can be replicated. It warns of others, or raises if none can be."""
    if not run.observed:
        raise ValueError("The model has no observed site to replicate. A `factor` holds no data.")
    run.require_all_draws("No replicates can be drawn")
    obstacles = {name: _obstacle(run, name) for name in run.observed}
    names = [name for name, obstacle in obstacles.items() if obstacle is None]
    message = " ".join(
        f"Site '{name}' cannot be replicated, since {obstacle}."
        for name, obstacle in obstacles.items()
        if obstacle
    )
    if not names:
        raise ValueError(f"{message} Leave out `posterior_predictive`.")
    if message:
        warnings.warn(f"{message} The other sites are in `posterior_predictive`.", stacklevel=4)
    return names


def _obstacle(run: FinishedRun, name: str) -> str | None:
    site = run.sites[name]
    inner = innermost(site["fn"])
    family = type(inner).__name__
    if isinstance(inner, TieLikelihood):
        is_plain = inner is site["fn"] and site["scale"] is None
        return None if is_plain else "it is scaled or masked"
    if isinstance(inner, ClusterLikelihood):
        if not isinstance(inner, Collapsed):
            return f"{family} cannot draw its clusters' parameters given the data"
        if site["scale"] is not None and np.any(site["scale"] != 1):
            return "it is scaled, which changes the posterior of its clusters' parameters"
        if inner.batch_shape or np.ndim(site["value"]) > inner.event_dim:
            return "it holds several data sets, each of which would need a site of its own"

    def draw(values: Values, key: Array) -> Array:
        replicate, _ = _replicate(run.trace(values)[name], key)
        return replicate

    first_draw = {latent: run.samples[latent][0, 0] for latent in run.latent}
    try:
        shape = jax.eval_shape(draw, first_draw, random.key(0)).shape
    except (NotImplementedError, ValueError, jax.errors.JAXTypeError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        return f"{family} cannot be sampled" + (f" ({reason})" if reason else "")
    if shape != jnp.shape(read_cells(site["fn"], site["value"])):
        return f"its draws have the shape {shape}, which is not that of its data"
    return None
