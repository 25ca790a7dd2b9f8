"""How a model uses a partition site, which decides what moves are valid for it.

A fast move evaluates only the clusters or items that it changes. That is right if the prior sees
only the sizes of the clusters, and each other site that depends on the partition is a product
over clusters, over items, or over pairs of either. This module proves that, or names the obstacle.
"""

import copy
from typing import NamedTuple

import jax.numpy as jnp
from numpyro.distributions import Distribution

from numpyro_partitions._src.analysis import obstacles
from numpyro_partitions._src.analysis.label_checks import refuse_misuse_of_labels
from numpyro_partitions._src.analysis.label_function import LabelFunction
from numpyro_partitions._src.analysis.obstacles import Obstacle
from numpyro_partitions._src.analysis.outline import Outline, Shapes, latent_inputs
from numpyro_partitions._src.analysis.pair_terms import PairTerm
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.analysis.rows import RowFunction, find_rows, with_distinct_ends
from numpyro_partitions._src.analysis.slicing import MixedLabelsError
from numpyro_partitions._src.base.collapsed import Collapsed
from numpyro_partitions._src.base.constraints import Labels
from numpyro_partitions._src.base.labelled import Labelled
from numpyro_partitions._src.base.likelihood import ClusterLikelihood
from numpyro_partitions._src.base.partition import ExchangeablePartition
from numpyro_partitions._src.base.ties import TieLikelihood
from numpyro_partitions._src.base.types import Site, Values


class PartitionUse(NamedTuple):
    """How a model uses one partition site."""

    site: str
    num_items: int
    num_slots: int | None  # None for a bare prior, whose labels mean nothing
    dependents: tuple[str, ...]  # every site whose log probability depends on it, itself included
    by_cluster: tuple[str, ...]  # the sites that factorise over clusters
    by_cell: tuple[str, ...]  # those that factorise over pairs of clusters
    by_item: dict[str, RowFunction]  # those that factorise over items
    by_pair: dict[str, PairTerm]  # those that factorise over pairs of items
    obstacle: Obstacle | None  # why only the general moves are valid
    max_clusters: int | None  # the number of slots, or else the cap of the sites `by_cell`
    has_statistics: bool  # all of `by_cluster` depend on the data through summed statistics
    has_blocks: bool  # all of them have `blocks`
    has_slots: bool  # there are some, and all have `_slots`
    has_pairs: bool  # one has `pair_scores`, and all others have `pair_rules`
    full_support: bool  # the prior allows every partition
    microclustering: bool  # the prior keeps clusters small
    gapless: bool  # splits and merges lead from any possible partition to any other
    program: Program  # whose data `by_item` and `by_pair` hold
    shapes: Shapes  # of its latent sites

    @property
    def has_network(self) -> bool:
        return bool(self.by_cell or self.by_pair)

    @property
    def rows(self) -> dict[str, RowFunction]:
        return self.by_item | {name: term.function for name, term in self.by_pair.items()}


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
    prior, by_cluster, caps = _prior_and_collapsed(program, outline, site, children)
    functions = {
        name: LabelFunction.trace(program, outline.shapes, site, name)
        for name in children
        if name not in by_cluster and name not in caps
    }
    refuse_misuse_of_labels(program, outline, site, functions, prior.full_support)
    proofs = {
        name: _prove(name, function, support, outline) for name, function in functions.items()
    }

    likelihoods = [outline.classes[name] for name in by_cluster]
    has_statistics = all(map(_has_statistics, likelihoods))
    max_clusters = _max_clusters(site, support, caps)
    found = [proof for proof in proofs.values() if isinstance(proof, Obstacle)]
    if not prior.exchangeable:
        found.append(obstacles.PRIOR)
    if max_clusters and not has_statistics:
        found.append(obstacles.BESIDE_NETWORK if caps else obstacles.LABELLED)
    return PartitionUse(
        site=site,
        num_items=support.num_items,
        num_slots=support.num_labels,
        dependents=dependents,
        by_cluster=by_cluster,
        by_cell=tuple(caps),
        by_item={name: x for name, x in proofs.items() if isinstance(x, RowFunction)},
        by_pair={name: x for name, x in proofs.items() if isinstance(x, PairTerm)},
        obstacle=found[0] if found else None,
        max_clusters=max_clusters,
        has_statistics=has_statistics,
        has_blocks=all(_gives(likelihood, "blocks") for likelihood in likelihoods),
        has_slots=bool(likelihoods) and all(_gives(x, "_slots") for x in likelihoods),
        has_pairs=_has_pairs(likelihoods),
        full_support=prior.full_support,
        microclustering=prior.microclustering,
        gapless=prior.gapless,
        program=program,
        shapes=outline.shapes,
    )


def _prove(
    name: str, function: LabelFunction, support: Labels, outline: Outline
) -> RowFunction | PairTerm | Obstacle:
    """The rows of the site `name`, if each reads one label or two."""
    if issubclass(outline.inner_classes[name], ClusterLikelihood | TieLikelihood):
        return obstacles.altered_likelihood(name)
    partition = function.inputs[0]
    try:
        rows = find_rows(function.graph(), partition, support.num_labels or support.num_items)
    except MixedLabelsError as error:
        return obstacles.mixed_labels(name, *error.args)
    if not support.num_labels:
        # The moves renumber the clusters of a bare prior, so no site may look up by label.
        return obstacles.bare_prior(name)
    distinct = with_distinct_ends(rows)
    if distinct is None:
        return obstacles.unknown_items(name)
    if len(distinct.ends) == 1:
        return distinct
    if len(distinct.ends) > 2:
        return obstacles.many_labels(name, len(distinct.ends))
    return PairTerm.of(distinct, support.num_items) or obstacles.unknown_items(name)


def _max_clusters(site: str, support: Labels, caps: dict[str, int]) -> int | None:
    if not support.num_labels:
        return min(*caps.values(), support.num_items) if caps else None
    for name, cap in caps.items():
        if cap < min(support.num_labels, support.num_items):
            raise ValueError(
                f"Site '{name}' allows {cap} clusters, but '{site}' has {support.num_labels} "
                f"slots. Pass `max_blocks={support.num_labels}`, or use fewer slots."
            )
    return support.num_labels


def _prior_and_collapsed(
    program: Program, outline: Outline, site: str, children: list[str]
) -> tuple[_Prior, tuple[str, ...], dict[str, int]]:
    """What is known of the prior, and which `children` factorise over clusters and over cells.

    Each of the latter comes with its cap on the number of clusters.

    One of our likelihoods does so if it is given the site's own value as labels, and uses the site
    in no other way. To find other ways, its labels are replaced by a constant: its log probability
    must then no longer depend on the site.
    """
    prior = _Prior()
    caps = {}

    def log_probs_with_constant_labels(values: Values) -> Values:
        nonlocal prior
        sites = program.trace(values)
        prior = _describe_prior(sites[site])
        log_probs = {}
        for name in children:
            likelihood = copy.copy(sites[name]["fn"])
            base = TieLikelihood if isinstance(likelihood, TieLikelihood) else ClusterLikelihood
            is_plain = _is_plain(sites[name], likelihood, base, ["log_prob"])
            if is_plain and likelihood.labels is values[site]:
                likelihood.labels = jnp.zeros_like(likelihood.labels)
                log_probs[name] = likelihood.log_prob(sites[name]["value"])
                if base is TieLikelihood:
                    caps[name] = likelihood.max_blocks
        return log_probs

    inputs = latent_inputs(log_probs_with_constant_labels, outline.shapes)
    proved = [name for name in children if name in inputs and site not in inputs[name]]
    by_cluster = tuple(name for name in proved if name not in caps)
    return prior, by_cluster, {name: caps[name] for name in proved if name in caps}


def _describe_prior(site: Site) -> _Prior:
    prior = site["fn"]
    if type(prior) is Labelled:
        prior = prior.prior
    if not _is_plain(site, prior, ExchangeablePartition, ["log_prob", "log_weight"]):
        return _Prior()
    # A subclass with a weight of its own may forbid more than its parent does.
    gapless = prior._gapless and type(prior).__module__.startswith("numpyro_partitions.")
    return _Prior(True, prior.full_support, prior.microclustering, gapless)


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
