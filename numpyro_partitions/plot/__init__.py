"""Matplotlib figures of summaries."""

from numpyro_partitions.plot import networks, ranking, teams, trees
from numpyro_partitions.plot.partitions import (
    coclustering,
    counts_by_size,
    entropy,
    gini,
    lorenz,
    num_clusters,
)

__all__ = [
    "coclustering",
    "counts_by_size",
    "entropy",
    "gini",
    "lorenz",
    "networks",
    "num_clusters",
    "ranking",
    "teams",
    "trees",
]
