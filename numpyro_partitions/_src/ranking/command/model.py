"""The model that the subcommand `rank` fits. `models/ranking.py` has the same, to copy and edit."""

import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_partitions._src.ranking.data import Matches
from numpyro_partitions._src.ranking.davidson import BlockDavidson
from numpyro_partitions._src.ranking.distribution import BlockBinomial
from numpyro_partitions._src.ranking.pomm import POMM
from numpyro_partitions._src.ranking.sst import SSTMatrix
from numpyro_partitions._src.ranking.tier_count import TruncatedPoisson
from numpyro_partitions._src.ranking.tier_labels import DirichletLabels


def model(
    matches: Matches, size: int, infer_count: bool, prior: str = "overlap", beta_max: float = 0.85
) -> None:
    """There are `size` tiers, or with `infer_count` at most that many."""
    count = numpyro.sample("num_tiers", TruncatedPoisson(1.0, size)) if infer_count else None
    matrices: dist.Distribution
    if prior == "sst":
        matrices = SSTMatrix(size, beta_max=beta_max, num_active=count)
    else:
        alpha = numpyro.sample("alpha", dist.LogNormal(0.0, 1.0))
        overlap = numpyro.sample("overlap", dist.LogNormal(-1.0, 1.0)) if prior != "bands" else None
        matrices = POMM(size, alpha, overlap, beta_max, num_active=count)
    win_probs = numpyro.sample("win_probs", matrices)
    labels = DirichletLabels(matches.num_players, np.ones(size), num_active=count)
    tiers = numpyro.sample("tiers", labels)

    if not (matches.has_draws or matches.has_home):
        pairs = matches.first, matches.second, matches.total_count
        numpyro.sample("wins", BlockBinomial(tiers, win_probs, *pairs), obs=matches.wins)
        return
    draw_weight = home_advantage = 0.0
    if matches.has_draws:
        draw_weight = numpyro.sample("draw_weight", dist.LogNormal(0.0, 1.5))
    if matches.has_home:
        home_advantage = numpyro.sample("home_advantage", dist.Normal(0.0, 1.0))
    games = BlockDavidson(tiers, win_probs, matches, draw_weight, home_advantage)
    numpyro.sample("results", games, obs=matches.results)
