"""The clusters, the density and the missing values of new rows, averaged over the draws."""

from collections.abc import Iterator
from typing import Any, NamedTuple
import warnings

import jax
from jax import Array, lax, random
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC
import pandas as pd

from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.base.precision import warn_if_rounded
from numpyro_partitions._src.base.types import ArrayInput, ModelArgs, ModelKwargs, Values
from numpyro_partitions._src.compiling.reusable import Reusable
from numpyro_partitions._src.posterior.cells import MAX_DRAWN
from numpyro_partitions._src.posterior.draws import as_partition, canonical, flat
from numpyro_partitions._src.posterior.estimate import point_estimate
from numpyro_partitions._src.posterior.prediction.arguments import JoinedArguments
from numpyro_partitions._src.posterior.prediction.averaging import WeightedMean, resampled
from numpyro_partitions._src.posterior.prediction.filling import (
    Filled,
    NewCells,
    fill,
    find_new_cells,
)
from numpyro_partitions._src.posterior.prediction.fitted import inspect_run
from numpyro_partitions._src.posterior.prediction.joined import Joined, join
from numpyro_partitions._src.posterior.prediction.seating import seat, shares
from numpyro_partitions._src.posterior.run import (
    FinishedRun,
    HasRun,
    as_key,
    choose_site,
    evenly_spaced,
)

#: Draws are scored in chunks whose results hold about this many numbers.
_NUMBERS_PER_CHUNK = 2**22
#: A bare prior gets a multiple of this many slots, so that other runs can reuse the compiled code.
_SLOTS_PER_STEP = 8


class Prediction(NamedTuple):
    """What :func:`predict` says of each new item."""

    #: A row for each new item. It has a column for each cluster of the estimate, and then "new".
    probabilities: pd.DataFrame
    #: The log predictive density of all that is seen of each new item.
    log_density: np.ndarray
    #: For each observed site, the new data with each missing value replaced by its mean.
    mean: dict[str, np.ndarray]
    #: The same with draws of the missing values, on a first axis.
    draws: dict[str, np.ndarray]


class _AtDraw(NamedTuple):
    """The results for the new items and then the blank one, or for a chunk of draws."""

    log_density: Array
    probabilities: Array
    filled: dict[str, Filled]
    is_nan: Array
    has_room: Array  # whether the prior allows one more item anywhere


def predict(
    mcmc: MCMC | HasRun,
    /,
    *args: Any,
    site: str | None = None,
    estimate: ArrayInput | None = None,
    max_draws: int | None = None,
    key: Array | int = 0,
    **kwargs: Any,
) -> Prediction:
    """The cluster probabilities, the density and the missing values of new rows.

    `args` and `kwargs` are the model's own arguments, with the new rows in place of the fitted
    ones. A response that is NaN, None or left out is predicted. Each new item is taken on its own,
    as one more item beside the fitted ones.

    An item's probability for a cluster of the estimate is the probability that a random one of its
    cluster mates belongs to that cluster. That for "new" is the probability that it has no mates.

    :param mcmc: the result of ``infer.sample``, or an ``MCMC`` that has run.
    :param site: which partition, if the model has several.
    :param estimate: a label or a name for each fitted item. By default it is the point estimate.
    :param max_draws: use only this many draws, evenly spaced, to save time and memory.
    :param key: a JAX random key or an integer seed, for the draws of missing values.
    """
    run = FinishedRun.of(mcmc)
    site = choose_site(run.partitions, site)
    key = as_key(key)
    num_draws = int(np.prod(run.shape))
    count = num_draws if max_draws is None else check_count("max_draws", max_draws)
    chosen = evenly_spaced(num_draws, count)
    with warnings.catch_warnings():
        # The scale of the fitted rows was judged before sampling, and the new ones set none.
        warnings.filterwarnings("ignore", ".*(Standardise|no intercept)", UserWarning)
        joined, cells = _join(run, site, args, kwargs)
        _check_size(cells, len(chosen))
        clusters, names = _clusters(run.samples[site], estimate)
        draws = {name: _flat(run.samples[name])[chosen] for name in run.latent}
        chunks = _over_draws(joined, draws, clusters, cells, key)
        return _average(chunks, cells, names)


def _flat(by_chain: np.ndarray) -> np.ndarray:
    return by_chain.reshape(-1, *by_chain.shape[2:])


def _join(
    run: FinishedRun, site: str, args: ModelArgs, kwargs: ModelKwargs
) -> tuple[Joined, dict[str, NewCells]]:
    fitted = inspect_run(run, site)
    arguments = JoinedArguments(fitted, args, kwargs)
    joined = join(fitted, arguments)
    cells = find_new_cells(joined)
    if arguments.blank and all(own.is_seen.all() for own in cells.values()):
        raise ValueError(
            f"{arguments.blank} is not given for the new rows, but no site reads it as a missing "
            "response. Pass it."
        )
    return joined, cells


def _check_size(cells: dict[str, NewCells], num_draws: int) -> None:
    per_draw = sum(own.values.size for own in cells.values() if own.items is not None)
    if num_draws > 1 and per_draw * num_draws > MAX_DRAWN:
        raise ValueError(
            f"The draws of the missing values would hold {per_draw * num_draws:,} numbers, and the "
            f"limit is {MAX_DRAWN:,}. Pass `max_draws={max(MAX_DRAWN // per_draw, 1)}` or less, "
            "or fewer rows at a time."
        )


def _clusters(draws: np.ndarray, estimate: ArrayInput | None) -> tuple[np.ndarray, list[object]]:
    """Each fitted item's cluster in the estimate, from 0, and the names of those clusters."""
    if estimate is None:
        estimate = point_estimate(flat(draws))
    as_partition(estimate, draws.shape[-1])  # only to check it
    clusters, names = pd.factorize(np.asarray(estimate), sort=True)
    if "new" in names.tolist():
        raise ValueError("`estimate` has a cluster 'new', which is the name for none. Rename it.")
    return clusters.astype(np.int32), names.tolist()


def _over_draws(
    joined: Joined,
    draws: dict[str, np.ndarray],
    clusters: np.ndarray,
    cells: dict[str, NewCells],
    key: Array,
) -> Iterator[_AtDraw]:
    """The results at each draw, a chunk at a time."""
    site, num_slots = joined.use.site, joined.use.num_slots
    if not num_slots:
        draws = draws | {site: np.stack([canonical(labels) for labels in draws[site]])}
        most_clusters = int(draws[site].max()) + 1
        num_slots = (most_clusters // _SLOTS_PER_STEP + 1) * _SLOTS_PER_STEP
    num_clusters = int(clusters.max()) + 1
    items = {name: own.items for name, own in cells.items() if own.items is not None}

    def at_draw(draw: Values, key: Array) -> _AtDraw:
        seating = seat(joined, draw, num_slots)
        of_slots = shares(draw[site], jnp.asarray(clusters), num_slots, num_clusters)
        return _AtDraw(
            log_density=seating.log_density,
            probabilities=jnp.matmul(seating.probs, of_slots, precision="highest"),
            filled=fill(joined, draw, seating, items, key) if items else {},
            is_nan=seating.is_nan,
            has_room=~jnp.isnan(seating.log_chances).any(),
        )

    def at_chunk(draws: Values, numbers: Array, key: Array) -> _AtDraw:
        return lax.map(lambda x: at_draw(x[0], random.fold_in(key, x[1])), (draws, numbers))

    per_draw = joined.num_new * (num_clusters + 2) + 2 * sum(x.size for x in items.values())
    num_draws = len(draws[site])
    num_chunks = min(-(-num_draws * per_draw // _NUMBERS_PER_CHUNK), num_draws)
    chunks = np.array_split(np.arange(num_draws), num_chunks)
    compiled = Reusable(at_chunk)
    for chunk in chunks:
        padded = np.resize(chunk, len(chunks[0]))  # so that one piece of code serves all chunks
        results = compiled({name: x[padded] for name, x in draws.items()}, padded, key)
        yield _first(results, len(chunk))


def _first(results: _AtDraw, count: int) -> _AtDraw:
    return jax.tree.map(lambda x: np.asarray(x)[:count], results)


def _average(
    chunks: Iterator[_AtDraw], cells: dict[str, NewCells], names: list[object]
) -> Prediction:
    """Weigh each draw by an item's density there, which makes it a draw given that item too."""
    probabilities = WeightedMean()
    means = {name: WeightedMean() for name, own in cells.items() if own.items is not None}
    drawn: dict[str, list[Array]] = {name: [] for name in means}
    log_densities = []
    num_draws = 0
    for chunk in chunks:
        _check_chunk(chunk)
        num_draws += len(chunk.log_density)
        probabilities.add(chunk.log_density[..., None], chunk.probabilities)
        for name, filled in chunk.filled.items():
            means[name].add(chunk.log_density[:, cells[name].items], filled.mean)
            drawn[name].append(filled.draw)
        if means:
            log_densities.append(chunk.log_density)

    mean = {name: own.values for name, own in cells.items()}
    draws = {name: np.broadcast_to(x, (num_draws, *x.shape)) for name, x in mean.items()}
    sources = resampled(np.concatenate(log_densities)) if means else None
    for name in means:
        values, is_seen, items = cells[name]
        assert sources is not None
        unweighted = np.concatenate(drawn.pop(name))
        _warn_if_rounded(name, unweighted, is_seen)
        picked = np.take_along_axis(unweighted, sources[:, items], axis=0)
        mean[name] = np.where(is_seen, values, means[name].mean)
        draws[name] = np.where(is_seen, values, picked) if is_seen.any() else picked

    table = pd.DataFrame(probabilities.mean[:-1], columns=[*names, "new"])  # less the blank item
    log_density = probabilities.log_total[:-1, 0] - np.log(num_draws)
    return Prediction(table, log_density, mean, draws)


def _check_chunk(chunk: _AtDraw) -> None:
    if not chunk.has_room.all():
        raise ValueError(
            "In some draws the prior allows one more item in no cluster, as each has the largest "
            "possible size and no new one may open. Widen the prior, or fit the model with the "
            "new rows in it."
        )
    if chunk.is_nan.any():
        _, item = np.argwhere(chunk.is_nan)[0]
        raise ValueError(
            f"The density of new item {item} is NaN in every cluster. Only responses may be "
            "missing, so fill in its covariates, and check that the model's parameters are valid "
            "at them."
        )


def _warn_if_rounded(name: str, drawn: np.ndarray, is_seen: np.ndarray) -> None:
    if drawn.dtype.kind == "f" and len(drawn) > 1:
        of_one_cell = np.ma.masked_invalid(drawn[:, *np.argwhere(~is_seen)[0]].astype(float))
        warn_if_rounded(f"The predicted values of '{name}'", of_one_cell, of_one_cell.std())
