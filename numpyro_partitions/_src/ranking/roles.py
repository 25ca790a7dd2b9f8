"""Which sites of a model of ranked tiers the fast moves can provably update.

The *labels* are the players' tiers, the *games* are the observed wins, and the *matrix* holds the
chance that one tier beats another. A *free* site is a latent one that the kernel may take.
"""

from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from numpyro_partitions._src.analysis.outline import Outline, latent_inputs
from numpyro_partitions._src.analysis.program import Program
from numpyro_partitions._src.base.types import Site, Values
from numpyro_partitions._src.ranking.davidson import BlockDavidson
from numpyro_partitions._src.ranking.distribution import BlockBinomial
from numpyro_partitions._src.ranking.pomm import POMM
from numpyro_partitions._src.ranking.sst import SSTMatrix
from numpyro_partitions._src.ranking.tier_labels import DirichletLabels
from numpyro_partitions._src.ranking.win_matrix import UnorderedWinMatrix

_LIKELIHOODS = BlockBinomial, BlockDavidson


class SiteRoles(NamedTuple):
    """The roles of a model's sites. Those that are None or empty stay fixed during the moves."""

    labels: str
    games: str
    matrix: str | None
    num_tiers: str | None
    hyper: tuple[str, ...]  # real numbers that the matrix's prior or the games' law depends on
    others: tuple[str, ...]  # the remaining dependents of `num_tiers` or `hyper`

    @property
    def sites(self) -> tuple[str, ...]:
        """The sites that the kernel updates."""
        names = self.labels, self.matrix, self.num_tiers, *self.hyper
        return tuple(name for name in names if name)


def _is_plain(site: Site, *kinds: type) -> bool:
    return type(site["fn"]) in kinds and site["scale"] is None and not site["fn"].batch_shape


class _Wiring(NamedTuple):
    """How the prior on the labels and the likelihood of the games are fed."""

    is_plain: bool  # neither is scaled or batched, and the labels reach the games unchanged
    num_labels: int
    num_rows: int  # of the win matrix
    matrix: str | None  # the free site that is the win matrix itself, if this package has its prior
    num_tiers: str | None  # the free site that is the labels' `num_active` itself


def _read_wiring(sites: dict[str, Site], free_values: Values, labels: str, games: str) -> _Wiring:
    prior, likelihood = sites[labels]["fn"], sites[games]["fn"]

    def site_of(value: object) -> str | None:
        return next((name for name, own in free_values.items() if own is value), None)

    matrix = site_of(likelihood.win_probs)
    if matrix and not _is_plain(sites[matrix], POMM, SSTMatrix, UnorderedWinMatrix):
        matrix = None
    is_plain = (
        _is_plain(sites[labels], DirichletLabels)
        and _is_plain(sites[games], *_LIKELIHOODS)
        and likelihood.labels is free_values[labels]
        and jnp.ndim(sites[games]["value"]) == likelihood.event_dim
    )
    num_rows = likelihood.win_probs.shape[-1]
    return _Wiring(is_plain, prior.num_labels, num_rows, matrix, site_of(prior.num_active))


def find_roles(
    program: Program, outline: Outline, labels: str, free: Collection[str]
) -> SiteRoles | str:
    """The roles of `labels` and of as many `free` sites as possible, or else the reason why not."""
    children = [name for name in outline.dependents([labels]) if name != labels]
    if outline.classes[labels] is not DirichletLabels:
        return f"the prior of '{labels}' is not a `DirichletLabels`"
    if len(children) != 1 or outline.classes[children[0]] not in _LIKELIHOODS:
        return (
            f"'{labels}' must be used by one `BlockBinomial` or `BlockDavidson` alone, but "
            f"{children} use it"
        )
    (games,) = children
    wirings = []

    def inputs_of_games(values: Values) -> dict[str, list[ArrayLike]]:
        sites = program.trace(values)
        wirings.append(_read_wiring(sites, {name: values[name] for name in free}, labels, games))
        likelihood = sites[games]["fn"]
        data = [likelihood.first, likelihood.second, likelihood.total_count, sites[games]["value"]]
        law = []
        if isinstance(likelihood, BlockDavidson):
            law = [likelihood.draw_weight, likelihood.home_advantage]
            data += [] if likelihood.at_home is None else [likelihood.at_home]
        return {"data": data, "win_probs": [likelihood.win_probs], "law": law}

    feeding = latent_inputs(inputs_of_games, outline.shapes)
    wiring = wirings[-1]
    if wiring.num_labels != wiring.num_rows:
        raise ValueError(
            f"'{labels}' has {wiring.num_labels} tiers, but the win matrix of '{games}' has "
            f"{wiring.num_rows}. Give `concentration` one entry for each row of the matrix."
        )
    if not wiring.is_plain or labels in feeding["data"] | feeding["win_probs"] | feeding["law"]:
        return f"'{labels}' or '{games}' is scaled or batched, or uses the labels in another way"

    labels_alone = SiteRoles(labels, games, matrix=None, num_tiers=None, hyper=(), others=())
    movable = [name for name in free if name not in feeding["data"]]
    matrix = wiring.matrix
    if matrix is None or matrix not in movable or matrix in feeding["law"]:
        return labels_alone
    if set(outline.dependents([matrix])) != {matrix, games}:
        return labels_alone
    return _with_parameters(
        labels_alone._replace(matrix=matrix), outline, movable, wiring.num_tiers, feeding["law"]
    )


def _with_parameters(
    roles: SiteRoles,
    outline: Outline,
    movable: Collection[str],
    num_tiers: str | None,
    of_law: Collection[str],
) -> SiteRoles:
    """Add the number of tiers, and the parameters of the prior and the law, where they can move."""
    assert roles.matrix is not None

    def can_move(name: str) -> bool:
        """Whether the site is a number that bounds nothing but the matrix, and has fixed bounds."""
        bounded = {site for site, parents in outline.bounded_by.items() if name in parents}
        is_scalar = not outline.shapes[name].shape
        has_fixed_bounds = not outline.bounded_by[name]
        return name in movable and is_scalar and has_fixed_bounds and bounded <= {roles.matrix}

    if not (num_tiers and num_tiers in outline.discrete and can_move(num_tiers)):
        num_tiers = None
    candidates = {*outline.parents[roles.matrix], *of_law}
    parents = candidates - outline.parents[roles.labels] - outline.discrete
    hyper = tuple(name for name in outline.shapes if name in parents and can_move(name))
    dependents = outline.dependents([*hyper, num_tiers] if num_tiers else hyper)
    scored_apart = roles.labels, roles.games, roles.matrix
    others = tuple(name for name in dependents if name not in scored_apart)
    return roles._replace(num_tiers=num_tiers, hyper=hyper, others=others)
