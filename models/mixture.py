"""Cluster the rows of a table with a Gaussian mixture and a partition prior of your choice.

    python models/mixture.py                            # the Palmer penguins
    python models/mixture.py data.csv --columns x,y --prior lorenz --gini 0.2 --out clusters.csv

This is `numpyro-partitions cluster` with its model in view, for you to edit. `--help` lists the
flags.
"""

import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_partitions import command
import numpyro_partitions.distributions as pdist


def partition_prior(
    name: str, num_items: int, clusters: float, gini: float
) -> pdist.PartitionDistribution:
    """A prior that expects about this many clusters."""
    if name == "lorenz":
        curve = pdist.LorenzCurve.from_gini(gini)
        return pdist.LorenzPartition(num_items, dist.Poisson(clusters), curve, concentration=5.0)
    if name == "mfm":
        return pdist.MFM(num_items, dist.Poisson(clusters))
    return pdist.CRP.with_num_clusters(num_items, clusters)


def model(points: np.ndarray, prior: str, clusters: float, gini: float) -> None:
    """`points` may be on any scale. A wide prior on covariances favours clearly separate groups."""
    num_items, num_columns = points.shape
    spread = points.std(0, ddof=1)
    standardised = (points - points.mean(0)) / np.where(spread == 0, 1.0, spread)

    z = numpyro.sample("z", partition_prior(prior, num_items, clusters, gini))
    likelihood = pdist.CollapsedMultivariateNormal(
        z, loc=np.zeros(num_columns), scale_matrix=2 * np.eye(num_columns)
    )
    numpyro.sample("points", likelihood, obs=standardised)


if __name__ == "__main__":
    command.run("cluster", model)
