"""Ranked tiers of players, with their uncertainty, from the results of games.

    python models/ranking.py                           # a simulated season
    python models/ranking.py RESULTS.csv --tiers 5 --out TIERS.csv

This is `numpyro-partitions rank` with its model in view, for you to edit. `--help` lists the flags.
"""

import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_partitions import command
from numpyro_partitions.data import Matches
import numpyro_partitions.distributions as pdist


def model(
    matches: Matches, size: int, infer_count: bool, prior: str = "overlap", beta_max: float = 0.85
) -> None:
    """There are `size` tiers, or with `infer_count` at most that many."""
    count = numpyro.sample("num_tiers", pdist.TruncatedPoisson(1.0, size)) if infer_count else None
    matrices: dist.Distribution
    if prior == "sst":
        matrices = pdist.SSTMatrix(size, beta_max=beta_max, num_active=count)
    else:
        alpha = numpyro.sample("alpha", dist.LogNormal(0.0, 1.0))
        overlap = numpyro.sample("overlap", dist.LogNormal(-1.0, 1.0)) if prior != "bands" else None
        matrices = pdist.POMM(size, alpha, overlap, beta_max, num_active=count)
    win_probs = numpyro.sample("win_probs", matrices)
    labels = pdist.DirichletLabels(matches.num_players, np.ones(size), num_active=count)
    tiers = numpyro.sample("tiers", labels)

    if not (matches.has_draws or matches.has_home):
        pairs = matches.first, matches.second, matches.total_count
        numpyro.sample("wins", pdist.BlockBinomial(tiers, win_probs, *pairs), obs=matches.wins)
        return
    draw_weight = home_advantage = 0.0
    if matches.has_draws:
        draw_weight = numpyro.sample("draw_weight", dist.LogNormal(0.0, 1.5))
    if matches.has_home:
        home_advantage = numpyro.sample("home_advantage", dist.Normal(0.0, 1.0))
    games = pdist.BlockDavidson(tiers, win_probs, matches, draw_weight, home_advantage)
    numpyro.sample("results", games, obs=matches.results)


if __name__ == "__main__":
    command.run("rank", model)
