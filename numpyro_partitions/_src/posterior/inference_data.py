"""A NumPyro run as ArviZ data."""

from collections.abc import Mapping, Sequence
import contextlib
from typing import TYPE_CHECKING

from jax import Array
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC

from numpyro_partitions import __version__
from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.base.types import Site, Values
from numpyro_partitions._src.posterior.cells import observed_cells
from numpyro_partitions._src.posterior.draws import flat
from numpyro_partitions._src.posterior.pointwise import (
    break_ties,
    pointwise_log_prob,
    sites_to_score,
)
from numpyro_partitions._src.posterior.replicates import replicated_draws, replicates
from numpyro_partitions._src.posterior.run import FinishedRun, HasRun, as_key, import_arviz
from numpyro_partitions._src.posterior.traces import counts_by_size, partition_traces

if TYPE_CHECKING:
    from arviz import InferenceData
    import xarray as xr

Arrays = dict[str, np.ndarray]

#: ArviZ's names for NumPyro's extra fields.
_STAT_NAMES = {"accept_prob": "acceptance_rate", "num_steps": "n_steps"}


def to_arviz(
    mcmc: MCMC | HasRun,
    *,
    item_names: Sequence[object] | None = None,
    log_likelihood: bool | None = None,
    log_density: bool = True,
    posterior_predictive: bool | int = False,
    key: Array | int = 0,
    max_size: int = 10,
    coords: Mapping[str, Sequence[object]] | None = None,
    dims: dict[str, list[str]] | None = None,
) -> "InferenceData | xr.DataTree":
    """The run as ``InferenceData`` (ArviZ 0.23) or a ``DataTree`` (ArviZ 1).

    In ``posterior``, a partition site ``z`` gives way to ``z_num_clusters``,
    ``z_largest_cluster``, ``z_entropy`` and ``z_gini``. Its raw labels and ``z_counts_by_size``
    go to the group ``partitions``, where ``az.summary`` does not look. ``sample_stats`` holds
    ``diverging``, from any kernel, and the joint log density ``lp`` if every site has one.
    A distribution's `offer_traces` method may add label-free summaries of its own to ``posterior``.

    :param mcmc: the result of ``infer.sample``, or an ``MCMC`` that has run.
    :param item_names: the coordinate of the dimension ``item``.
    :param log_likelihood: True demands the pointwise log-likelihood that ``az.loo`` needs, and
        raises where no valid one exists. By default it is added if it is valid and has at most 50
        million values, and a warning says why not otherwise.
    :param log_density: False saves evaluating the model at every draw for ``lp``.
    :param posterior_predictive: True adds a group of that name, with new data from the fitted model
        for each draw, which ArviZ's predictive plots take. A number asks for only so many in each
        chain, evenly spaced. Where the data are missing or masked, the new data copy them.
    :param key: a JAX random key or an integer seed, for those new data.
    :param max_size: the largest size in the counts by size.
    :param coords: as in ArviZ.
    :param dims: as in ArviZ.

    >>> import jax, numpyro
    >>> import numpyro.distributions as dist
    >>> def model():
    ...     numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=np.ones(2))
    >>> kernel = numpyro.infer.NUTS(model)
    >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=10, num_samples=10, progress_bar=False)
    >>> mcmc.run(jax.random.key(0))
    >>> to_arviz(mcmc, item_names=["a", "b"]).log_likelihood["y"].dims
    ('chain', 'draw', 'item')
    """
    run = FinishedRun.of(mcmc)
    max_size = check_count("max_size", max_size)
    dims = _item_dims(run, item_names) | (dims or {})
    names = {dim: np.asarray(list(entries)) for dim, entries in (coords or {}).items()}
    if item_names is not None:
        names["item"] = np.asarray(list(item_names))

    partitions = {}
    for site in run.partitions:
        draws = run.samples[site]
        largest = min(max_size, draws.shape[-1])
        counts = counts_by_size(flat(draws), largest)
        partitions[site] = draws
        partitions[f"{site}_counts_by_size"] = counts.reshape(*draws.shape[:-1], -1)
        names[f"{site}_size"] = np.arange(1, largest + 1)

    density, pointwise = _evaluate(run, log_density, sites_to_score(run, log_likelihood))
    by_draw = {
        "posterior": _posterior(run),
        "partitions": partitions,
        "sample_stats": _sample_stats(run) | density,
    }
    groups = {
        group: _dataset(arrays, ("chain", "draw"), dims, names)
        for group, arrays in by_draw.items()
        if arrays
    }
    if pointwise:
        scores = {site: break_ties(values) for site, values in pointwise.items()}
        own_dims = dims | _dims_of_groups(run, scores, dims)
        groups["log_likelihood"] = _dataset(scores, ("chain", "draw"), own_dims, names)
    if posterior_predictive:
        chosen = replicated_draws(run, posterior_predictive)
        drawn = replicates(run, chosen, as_key(key))
        numbered = names | {"draw": names.get("draw", np.arange(run.shape[1]))[chosen]}
        groups["posterior_predictive"] = _dataset(drawn, ("chain", "draw"), dims, numbered)
    if run.observed:
        observed = {site: np.atleast_1d(observed_cells(run.sites[site])) for site in run.observed}
        groups["observed_data"] = _dataset(observed, (), dims, names)

    az = import_arviz()
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    import xarray as xr

    return xr.DataTree.from_dict(groups)


def _posterior(run: FinishedRun) -> Arrays:
    """The arrays of the ``posterior`` group.

    Each partition is replaced by its *traces*: numbers for each draw that do not depend on the
    labels. The other sites follow, and then the traces that distributions give by `offer_traces`.
    """
    posterior = {}
    for site in run.partitions:
        draws = run.samples[site]
        for name, values in partition_traces(flat(draws)).items():
            posterior[f"{site}_{name}"] = values.reshape(draws.shape[:-1])
    posterior |= {name: draws for name, draws in run.samples.items() if name not in run.partitions}
    for traces in run.offered_traces().values():
        posterior |= {name: draws for name, draws in traces.items() if name not in run.samples}
    return posterior


def _sample_stats(run: FinishedRun) -> Arrays:
    stats = {
        _STAT_NAMES.get(name, name.replace(".", "_")): values
        for name, values in run.extra.items()
        if isinstance(values, np.ndarray)
    }
    if (diverging := run.diverging()) is not None:
        stats["diverging"] = diverging
    return stats


def _evaluate(run: FinishedRun, wants_density: bool, scored: list[str]) -> tuple[Arrays, Arrays]:
    """At each draw, the joint log density as "lp", and the pointwise log-likelihood of `scored`."""
    has_all_sites = bool(run.latent) and set(run.latent) <= set(run.samples)
    if not has_all_sites or not (wants_density or scored):
        return {}, {}

    def evaluate(sites: dict[str, Site]) -> tuple[Values, Values]:
        density = {}
        if wants_density:
            with contextlib.suppress(NotImplementedError):  # a site with no exact normaliser
                density["lp"] = _joint_log_density(sites)
        return density, {name: pointwise_log_prob(sites[name]) for name in scored}

    return run.over_draws(evaluate)


def _joint_log_density(sites: dict[str, Site]) -> Array:
    total = jnp.zeros(())
    for site in sites.values():
        if site["type"] == "sample":
            scale = 1 if site["scale"] is None else site["scale"]
            total += jnp.sum(site["fn"].log_prob(site["value"]) * scale)
    return total


def _item_dims(run: FinishedRun, item_names: Sequence[object] | None) -> dict[str, list[str]]:
    """Name the axes that run over items. A partition of other items gets its own dimension."""
    num_items = None
    if item_names is not None:
        num_items = len(item_names)
    elif run.partitions:
        num_items = run.samples[run.partitions[0]].shape[-1]

    dims = {}
    for site in run.partitions:
        _, _, *batch_shape, length = run.samples[site].shape
        batch_dims = [f"{site}_dim_{axis}" for axis in range(len(batch_shape))]
        dims[site] = [*batch_dims, "item" if length == num_items else f"{site}_item"]
        dims[f"{site}_counts_by_size"] = [*batch_dims, f"{site}_size"]
    for site in run.observed:
        if observed_cells(run.sites[site]).shape[:1] == (num_items,):
            dims[site] = ["item"]
    if item_names is not None and not any("item" in names for names in dims.values()):
        raise ValueError(
            f"`item_names` has {num_items} names, but no partition or data has as many items."
        )
    return dims


def _dims_of_groups(
    run: FinishedRun, scores: Arrays, dims: dict[str, list[str]]
) -> dict[str, list[str]]:
    """Where items are groups of rows, a site's log-likelihood is by item and its data by row."""
    item_dims = {run.samples[site].shape[-1]: dims[site][-1] for site in run.partitions}
    own_dims = {}
    for site, values in scores.items():
        is_grouped = getattr(run.sites[site]["fn"], "group", None) is not None
        if is_grouped and values.ndim == 3:
            own_dims[site] = [item_dims.get(values.shape[-1], f"{site}_item")]
    return own_dims


def _dataset(
    arrays: Arrays, leading: tuple[str, ...], dims: dict[str, list[str]], names: Arrays
) -> "xr.Dataset":
    """One ArviZ group. Axes after the `leading` ones are named by `dims`, or else numbered."""
    import xarray as xr  # late, because it is slow to load

    variables = {}
    for name, array in arrays.items():
        num_own_axes = np.ndim(array) - len(leading)
        named = list(dims.get(name, []))[:num_own_axes]
        numbered = [f"{name}_dim_{axis}" for axis in range(len(named), num_own_axes)]
        variables[name] = ([*leading, *named, *numbered], np.asarray(array))
    data = xr.Dataset(variables)
    data.attrs = {"inference_library": "numpyro", "numpyro_partitions_version": __version__}

    coords = {}
    for dim, size in data.sizes.items():
        coords[dim] = names.get(str(dim), np.arange(size))
        if len(coords[dim]) != size:
            raise ValueError(
                f"{len(coords[dim])} names were given for the {size} entries of {dim!r}."
            )
    return data.assign_coords(coords)
