"""Choosing a kernel for each latent site."""

from collections.abc import Sequence
from dataclasses import dataclass
import inspect
from typing import Any, NamedTuple

from numpyro.infer.hmc import hmc

from numpyro_partitions._src.analysis.outline import Outline
from numpyro_partitions._src.analysis.partition_use import PartitionUse
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.labelled import Labelled
from numpyro_partitions._src.base.likelihood import ClusterLikelihood
from numpyro_partitions._src.base.partition import PartitionDistribution
from numpyro_partitions._src.base.ties import TieLikelihood
from numpyro_partitions._src.base.types import Model
from numpyro_partitions._src.kernels.continuous import Continuous, NoUTurn, RandomWalk
from numpyro_partitions._src.kernels.discrete import DiscreteWalk
from numpyro_partitions._src.kernels.joint.choice import choose_joint_moves, holders
from numpyro_partitions._src.kernels.joint.kernel import JointMoves
from numpyro_partitions._src.kernels.offers import KernelOffer, collect_offers, free_sites
from numpyro_partitions._src.kernels.partition_gibbs import PartitionGibbs

#: A random walk needs about as many steps as dimensions; beyond this NUTS needs fewer.
_MAX_WALK_SIZE = 16


@dataclass(frozen=True)
class KernelOptions:
    """What the user asked of `AutoGibbs`."""

    continuous: str  # "auto", "nuts" or "metropolis"
    nuts: dict[str, object]
    partition: dict[str, Any]  # the keyword arguments of `PartitionGibbs`
    #: False only for a run from a checkpoint that was written without joint moves.
    makes_joint_moves: bool = True

    def check(self, model: Model) -> None:
        if not callable(model):
            raise ValueError(f"Pass the model function itself, not a {type(model).__name__}.")
        if unknown := self.partition.keys() - inspect.signature(PartitionGibbs).parameters.keys():
            raise ValueError(
                f"AutoGibbs has no option {min(unknown)}. Those of NUTS go in `nuts={{}}`."
            )
        if self.continuous not in ("auto", "nuts", "metropolis"):
            raise ValueError(
                f'`continuous` must be "auto", "nuts" or "metropolis", not {self.continuous!r}.'
            )
        start_nuts, _ = hmc(potential_fn=lambda x: x)
        if unknown := self.nuts.keys() - inspect.signature(start_nuts).parameters.keys():
            raise ValueError(f"`nuts` holds {sorted(unknown)}, which are not options of NUTS.")
        PartitionGibbs(model, **self.partition)  # checks the values of its options


class Choice(NamedTuple):
    """What `AutoGibbs` does in a draw."""

    offers: list[KernelOffer]  # a kernel for each latent site
    joint_moves: list[JointMoves]
    uses: list[PartitionUse]  # of the partitions that get `PartitionGibbs`

    def explain(self) -> str:
        lines = [offer.reason for offer in self.offers]
        return "\n".join(lines + [moves.explain() for moves in self.joint_moves])


def choose_kernels(program: Program, outline: Outline, options: KernelOptions) -> Choice:
    """The kernels that distributions offer, then those of discrete sites, then all others."""
    if not outline.shapes:
        raise ValueError("The model has no latent site to sample.")
    chosen = collect_offers(program, outline)
    continuous, uses = [], []
    for site in free_sites(outline, chosen):
        if site in outline.labels:
            kernel = PartitionGibbs(program.model, **options.partition)
            uses.append(kernel.plan(program, outline, site))
            chosen.append(KernelOffer(kernel, (site,), kernel.explain()))
        elif site in outline.immovable:
            raise ValueError(
                f"No move is known for site '{site}', whose entries constrain one another. If it "
                "is data, pass `obs=`. Otherwise use `handlers.reparam`, or write its update as a "
                "`numpyro.infer.CustomGibbs` kernel in `Gibbs`."
            )
        elif site in outline.discrete:
            reason = f"{site}: Metropolis on each entry, because it is discrete."
            chosen.append(KernelOffer(DiscreteWalk(program.model, outline, site), (site,), reason))
        else:
            continuous.append(site)

    may_be_joint = uses if options.makes_joint_moves else []
    may_be_atoms = continuous if options.continuous == "auto" else []
    joint_moves, not_atoms = choose_joint_moves(program, outline, may_be_joint, may_be_atoms)
    chosen += holders(program, joint_moves)
    rest = free_sites(outline, chosen)
    by_label = _read_by_label(rest, outline, uses)
    notes = {name: not_atoms.get(name) for name in by_label}
    for offer in _continuous_kernels(rest, program.model, outline, options, notes):
        assert isinstance(offer.kernel, Continuous)
        offer.kernel.expect_changes([site for moves in joint_moves for site in moves.sites])
        chosen.append(offer)
    return Choice(chosen, joint_moves, uses)


def _continuous_kernels(
    sites: Sequence[str],
    model: Model,
    outline: Outline,
    options: KernelOptions,
    by_label: dict[str, str | None],
) -> list[KernelOffer]:
    """A random walk for each group of sites that suits one, and one NUTS for all the others.

    :param by_label: the sites that labels may index and, if it is known, why they hold no atoms.
    """
    chosen = []
    for_nuts: list[str] = []
    for group in _independent_groups(sites, outline):
        if options.continuous == "metropolis":
            why = "that was asked for"
        elif options.continuous == "auto" and _are_hyperparameters(group, outline):
            why = "they are a few hyperparameters"
        else:
            for_nuts += group
            continue
        reason = f"{', '.join(group)}: adaptive Metropolis, because {why}."
        chosen.append(KernelOffer(RandomWalk(model, outline, group), group, reason))

    if for_nuts:
        indexed = [name for name in for_nuts if name in by_label]
        kernel = NoUTurn(model, outline, for_nuts, options.nuts, indexed)
        reason = f"{', '.join(for_nuts)}: NUTS."
        if causes := [f"'{name}' {by_label[name]}" for name in for_nuts if by_label.get(name)]:
            reason += f" Steps fitted to each cluster would mix better, but {' and '.join(causes)}."
        chosen.append(KernelOffer(kernel, tuple(for_nuts), reason))
    return chosen


def _independent_groups(sites: Sequence[str], outline: Outline) -> list[tuple[str, ...]]:
    """Split sites into groups that are independent given all other sites.

    Two sites belong together if some site's log probability depends on both.
    """
    groups = [{site} for site in sites]
    for parents in outline.parents.values():
        touched = [group for group in groups if group & parents]
        if touched:
            groups = [group for group in groups if group not in touched]
            groups.append(set().union(*touched))
    return [tuple(site for site in sites if site in group) for group in groups]


def _are_hyperparameters(sites: tuple[str, ...], outline: Outline) -> bool:
    """Whether a few numbers feed only one another, partition priors and cluster likelihoods."""
    size = sum(outline.shapes[site].size for site in sites)
    children = [name for name in outline.dependents(sites) if name not in sites]
    if size > _MAX_WALK_SIZE or not children:
        return False
    on_partitions = (PartitionDistribution, Labelled, ClusterLikelihood, TieLikelihood)
    return all(issubclass(outline.classes[child], on_partitions) for child in children)


def _read_by_label(sites: Sequence[str], outline: Outline, uses: list[PartitionUse]) -> list[str]:
    """The sites that a labelled partition may index, as it does `mu` in `mu[z]`."""
    proved = [use for use in uses if not use.obstacle]
    indexed = set().union(*(rows.indexed_sites() for use in proved for rows in use.rows.values()))
    # Without a proof, any site is suspected that meets the labels in a likelihood.
    labelled = {site for site in outline.labels if outline.classes[site] is Labelled}
    labelled -= {use.site for use in proved}
    for child in set(outline.dependents(labelled)) - labelled:
        indexed |= outline.parents[child]
    return [name for name in sites if name in indexed]
