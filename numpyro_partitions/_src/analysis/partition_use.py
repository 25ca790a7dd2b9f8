"""How a model uses a partition site, which decides what moves are valid for it.

A fast move evaluates only the clusters or items that it changes. That is right if the prior sees
only the sizes of the clusters, and each other site that depends on the partition is a product
either over clusters or over items. This module proves that, or names the obstacle.
"""

import copy
from functools import partial
from typing import NamedTuple

from jax import Array
import jax.numpy as jnp
from numpyro.distributions import Distribution

from numpyro_partitions._src.analysis.itemwise import LabelFunction, item_axis
from numpyro_partitions._src.analysis.label_checks import refuse_misuse_of_labels
from numpyro_partitions._src.analysis.outline import Outline, latent_inputs
from numpyro_partitions._src.analysis.program import Program, site_log_probs
from numpyro_partitions._src.base.collapsed import Collapsed
from numpyro_partitions._src.base.labelled import Labelled
from numpyro_partitions._src.base.likelihood import ClusterLikelihood
from numpyro_partitions._src.base.partition import ExchangeablePartition
from numpyro_partitions._src.base.types import Site, Values


class PartitionUse(NamedTuple):
    """How a model uses one partition site."""

    site: str
    num_items: int
    num_slots: int | None  # None for a bare prior, whose labels mean nothing
    dependents: tuple[str, ...]  # every site whose log probability depends on it, itself included
    by_cluster: tuple[str, ...]  # the sites that factorise over clusters
    by_item: dict[str, int]  # the sites that factorise over items, and their item axes
    obstacle: str | None  # why only the general moves are valid
    has_statistics: bool  # all of `by_cluster` depend on the data through summed statistics
    has_blocks: bool  # all of them have `blocks`
    has_slots: bool  # there are some, and all have `_slots`
    has_pairs: bool  # one has `pair_scores`, and all others have `pair_rules`
    full_support: bool  # the prior allows every partition
    microclustering: bool  # the prior keeps clusters small
    gapless: bool  # splits and merges lead from any possible partition to any other


class _Prior(NamedTuple):
    """What is known of the prior. Of any but a plain exchangeable one, nothing is."""

    exchangeable: bool = False
    full_support: bool = False
    microclustering: bool = False
    gapless: bool = False


class _Shortcut(NamedTuple):
    """A method that the fast moves call in place of the method that defines a density."""

    method: str
    stands_for: str
    generic_in: type  # the base class whose version follows any density


_SHORTCUTS = (
    _Shortcut("factors", "log_weight_of_sizes", ExchangeablePartition),
    _Shortcut("urn", "log_weight_of_sizes", ExchangeablePartition),
    _Shortcut("log_gain", "log_marginal", Collapsed),
    _Shortcut("blocks", "cluster_log_probs", ClusterLikelihood),
    _Shortcut("_slots", "cluster_log_probs", ClusterLikelihood),
    _Shortcut("pair_scores", "cluster_log_probs", ClusterLikelihood),
    _Shortcut("pair_rules", "cluster_log_probs", ClusterLikelihood),
)


def find_use(program: Program, outline: Outline, site: str) -> PartitionUse:
    """Analyse the partition `site`. It raises if the model misuses the labels."""
    support = outline.labels[site]
    dependents = outline.dependents([site])
    children = [name for name in dependents if name != site]
    prior, by_cluster = _prior_and_cluster_likelihoods(program, outline, site, children)

    def log_probs_of(name: str, labels: Array, others: Values) -> Array:
        sites = program.trace({**others, site: labels})
        return site_log_probs(sites[name], normalize=False)

    other_shapes = {name: shape for name, shape in outline.shapes.items() if name != site}
    functions = {
        name: LabelFunction.trace(partial(log_probs_of, name), outline.shapes[site], other_shapes)
        for name in children
        if name not in by_cluster
    }
    item_axes = {name: item_axis(function) for name, function in functions.items()}
    refuse_misuse_of_labels(program, outline, site, functions, prior.full_support)

    likelihoods = [outline.classes[name] for name in by_cluster]
    has_statistics = all(map(_has_statistics, likelihoods))
    return PartitionUse(
        site=site,
        num_items=support.num_items,
        num_slots=support.num_labels,
        dependents=dependents,
        by_cluster=by_cluster,
        by_item={name: axis for name, axis in item_axes.items() if axis is not None},
        obstacle=_obstacle(prior, bool(support.num_labels), item_axes, has_statistics),
        has_statistics=has_statistics,
        has_blocks=all(_gives(likelihood, "blocks") for likelihood in likelihoods),
        has_slots=bool(likelihoods) and all(_gives(x, "_slots") for x in likelihoods),
        has_pairs=_has_pairs(likelihoods),
        full_support=prior.full_support,
        microclustering=prior.microclustering,
        gapless=prior.gapless,
    )


def _prior_and_cluster_likelihoods(
    program: Program, outline: Outline, site: str, children: list[str]
) -> tuple[_Prior, tuple[str, ...]]:
    """What is known of the prior, and which `children` factorise over the clusters.

    A `ClusterLikelihood` does if it is given the site's own value as labels, and uses the site in
    no other way. To find other ways, its labels are replaced by a constant: its log probability
    must then no longer depend on the site.
    """
    prior = _Prior()

    def log_probs_with_constant_labels(values: Values) -> Values:
        nonlocal prior
        sites = program.trace(values)
        prior = _describe_prior(sites[site])
        log_probs = {}
        for name in children:
            likelihood = copy.copy(sites[name]["fn"])
            is_plain = _is_plain(sites[name], likelihood, ClusterLikelihood, ["log_prob"])
            if is_plain and likelihood.labels is values[site]:
                likelihood.labels = jnp.zeros_like(likelihood.labels)
                log_probs[name] = likelihood.log_prob(sites[name]["value"])
        return log_probs

    inputs = latent_inputs(log_probs_with_constant_labels, outline.shapes)
    return prior, tuple(name for name in children if name in inputs and site not in inputs[name])


def _describe_prior(site: Site) -> _Prior:
    prior = site["fn"]
    if type(prior) is Labelled:
        prior = prior.prior
    if not _is_plain(site, prior, ExchangeablePartition, ["log_prob", "log_weight"]):
        return _Prior()
    # A subclass with a weight of its own may forbid more than its parent does.
    gapless = prior._gapless and type(prior).__module__.startswith("numpyro_partitions.")
    return _Prior(True, prior.full_support, prior.microclustering, gapless)


def _obstacle(
    prior: _Prior, is_labelled: bool, item_axes: dict[str, int | None], has_statistics: bool
) -> str | None:
    """Why the fast moves are not valid, if they are not."""
    # The moves renumber the clusters of a bare prior, so no site may look up anything by label.
    unproved = [name for name, axis in item_axes.items() if axis is None or not is_labelled]
    if unproved:
        return f"{unproved} cannot be shown to factorise over clusters or items"
    if not prior.exchangeable:
        return "its prior is not an unscaled, unmasked `ExchangeablePartition`"
    if is_labelled and not has_statistics:
        return "its prior is labelled, and a likelihood has no summed statistics"
    return None


def _is_plain(site: Site, distribution: Distribution, base: type, methods: list[str]) -> bool:
    """Whether the site's log probability is the one that the protocol of `base` implies.

    That needs a `base` that overrides none of `methods`, with no scale and no batch.
    """
    if not isinstance(distribution, base):
        return False
    if site["scale"] is not None or site["fn"].batch_shape:
        return False
    cls = type(distribution)
    if any(getattr(cls, method) is not getattr(base, method) for method in methods):
        return False
    return all(_shortcut_holds(cls, shortcut) for shortcut in _SHORTCUTS)


def _shortcut_holds(cls: type, shortcut: _Shortcut) -> bool:
    """False for a subclass that changes a density but inherits a shortcut for the old one."""
    wrote_shortcut = defining_class(cls, shortcut.method)
    if wrote_shortcut is None or wrote_shortcut is shortcut.generic_in:
        return True
    wrote_density = defining_class(cls, shortcut.stands_for)
    return wrote_density is None or issubclass(wrote_shortcut, wrote_density)


def defining_class(cls: type, method: str) -> type | None:
    """The class whose version of `method` an instance of `cls` gets, if it has the method."""
    return next((parent for parent in cls.__mro__ if method in vars(parent)), None)


def _gives(likelihood: type, method: str) -> bool:
    """Whether a likelihood overrides one of the optional methods of `ClusterLikelihood`."""
    return getattr(likelihood, method) is not getattr(ClusterLikelihood, method)


def _has_statistics(likelihood: type) -> bool:
    return defining_class(likelihood, "cluster_log_probs") is Collapsed


def _has_pairs(likelihoods: list[type]) -> bool:
    unscored = [likelihood for likelihood in likelihoods if not _gives(likelihood, "pair_scores")]
    num_scored = len(likelihoods) - len(unscored)
    return num_scored == 1 and all(_gives(likelihood, "pair_rules") for likelihood in unscored)
