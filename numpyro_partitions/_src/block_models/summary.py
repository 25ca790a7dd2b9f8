"""What a fitted block model expects of pairs of nodes."""

from jax import Array
import numpy as np
from numpyro.infer import MCMC

from numpyro_partitions._src.base.checks import check_count
from numpyro_partitions._src.base.types import Site
from numpyro_partitions._src.block_models.distribution import BlockLikelihood
from numpyro_partitions._src.block_models.readers import TiesInput
from numpyro_partitions._src.posterior.run import FinishedRun, HasRun, evenly_spaced


def predict_ties(
    result: MCMC | HasRun,
    pairs: "TiesInput | None" = None,
    *,
    site: str | None = None,
    max_draws: int = 250,
) -> np.ndarray:
    """The posterior mean of the tie on each pair: its probability, or its expected count.

    For a pair that was observed, it is the mean of a repeated observation.

    :param result: a run of a model with `CollapsedBlockBernoulli` or `CollapsedBlockPoisson`.
    :param pairs: pairs of nodes by name, in any form that :class:`~numpyro_partitions.data.Graph`
        takes. By default they are the rows of the graph's `unobserved`.
    :param site: which network, if the model has several.
    :param max_draws: the most draws of each chain to use, evenly spaced.
    """
    run = FinishedRun.of(result)
    networks = [x for x in run.observed if isinstance(run.sites[x]["fn"], BlockLikelihood)]
    if not networks:
        raise ValueError(
            "The model has no `CollapsedBlockBernoulli` or `CollapsedBlockPoisson` site. For a "
            "block model with its own matrix, average `B[z[source], z[target]]` over the draws."
        )
    name = networks[0] if site is None and len(networks) == 1 else site
    if name not in networks:
        raise ValueError(f"`site` must name one of the model's networks, {networks}.")
    run.require_all_draws("No ties can be predicted")
    graph = run.sites[name]["fn"].graph
    if pairs is None and not len(graph.unobserved):
        raise ValueError("The graph has no unobserved pairs. Say which `pairs` to predict.")
    sources, targets = (graph.unobserved if pairs is None else graph._numbered_pairs(pairs)).T

    def labels_and_means(sites: dict[str, Site]) -> tuple[Array, Array]:
        likelihood = sites[name]["fn"]
        labels, cells = likelihood._own_cells()
        return labels, likelihood._means(cells)

    chosen = evenly_spaced(run.shape[1], check_count("max_draws", max_draws))
    labels, means = run.at_draws(chosen).over_draws(labels_and_means)
    total = np.zeros(len(sources))
    for draw in np.ndindex(labels.shape[:2]):
        total += means[draw][labels[draw][sources], labels[draw][targets]]
    return total / np.prod(labels.shape[:2])
