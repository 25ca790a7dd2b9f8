"""Which partitions get joint moves, and which sites those moves change."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from jax import Array

from numpyro_partitions._src.analysis.atoms import FoundAtoms, find_atoms
from numpyro_partitions._src.analysis.outline import Outline
from numpyro_partitions._src.analysis.partition_use import PartitionUse
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.types import Values
from numpyro_partitions._src.kernels.joint.kernel import JointMoves
from numpyro_partitions._src.kernels.offers import KernelOffer
from numpyro_partitions._src.kernels.site_kernel import SiteKernel

#: The shared numbers take turns, so with more than this many each would wait too long.
_MAX_SHARED = 16


class HeldState(NamedTuple):
    z: Values
    rng_key: Array


class Held(SiteKernel[HeldState]):
    """Holds the atoms, which only the joint moves change. `Gibbs` needs a kernel for every site."""

    def start(
        self, key: Array, num_warmup: int, values: Values | None, program: Program
    ) -> HeldState:
        assert values is not None
        return HeldState(values, key)

    def step(self, key: Array, state: HeldState, program: Program) -> HeldState:
        return state


def choose_joint_moves(
    program: Program, outline: Outline, uses: Sequence[PartitionUse], free: Collection[str]
) -> tuple[list[JointMoves], dict[str, str]]:
    """The moves, and for each site that labels index but that holds no atoms, why not.

    :param free: the continuous sites that the moves may change.
    """
    found = [
        (use, find_atoms(program, outline, use.rows, use.max_clusters, free))
        for use in uses
        if not use.obstacle and use.max_clusters and use.max_clusters > 1
    ]
    all_atoms = {name for _, atoms in found for name in atoms.sites}
    others = [name for name in free if name not in all_atoms]
    moves = [
        JointMoves(outline, use, atoms, _shared_sites(outline, atoms, others))
        for use, atoms in found
        if atoms.sites or use.has_network
    ]
    refused = {name: why for _, atoms in found for name, why in atoms.refused.items()}
    return moves, {name: why for name, why in refused.items() if name not in all_atoms}


def _shared_sites(outline: Outline, atoms: FoundAtoms, free: Sequence[str]) -> list[str]:
    """The smallest of the sites that meet the atoms in a prior or in a likelihood."""
    beside_atoms = set().union(*(outline.parents[x] for x in outline.dependents(atoms.sites)))
    candidates = [name for name in free if name in beside_atoms and name not in atoms.refused]
    shared, size = [], 0
    for name in sorted(candidates, key=lambda name: outline.shapes[name].size):
        size += outline.shapes[name].size
        if size <= _MAX_SHARED:
            shared.append(name)
    return shared


def holders(program: Program, moves: Sequence[JointMoves]) -> list[KernelOffer]:
    """A kernel for each partition's atoms. Those of two partitions go to the first."""
    offers: list[KernelOffer] = []
    for own in moves:
        taken = {site for offer in offers for site in offer.sites}
        if sites := tuple(name for name in own.atoms.sites if name not in taken):
            slots = "one slot or two" if own.atoms.of_pairs else "one slot"
            owners = [repr(x.use.site) for x in moves if set(x.atoms.sites) >= set(sites)]
            reason = (
                f"{', '.join(sites)}: steps fitted to each cluster, because each entry belongs to "
                f"{slots} of {' and of '.join(owners)}."
            )
            offers.append(KernelOffer(Held(program.model), sites, reason))
    return offers
