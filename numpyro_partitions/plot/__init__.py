"""Matplotlib figures of summaries."""

from numpyro_partitions.plot.partitions import (
    coclustering,
    counts_by_size,
    entropy,
    gini,
    lorenz,
    num_clusters,
)

__all__ = ["coclustering", "counts_by_size", "entropy", "gini", "lorenz", "num_clusters"]
