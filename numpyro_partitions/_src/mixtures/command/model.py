"""The model that the subcommand `cluster` fits. `models/mixture.py` has the same, to edit."""

import numpy as np
import numpyro
import numpyro.distributions as dist

from numpyro_partitions._src.base.partition import PartitionDistribution
from numpyro_partitions._src.mixtures.distribution_normal import CollapsedMultivariateNormal
from numpyro_partitions._src.priors.crp import CRP
from numpyro_partitions._src.priors.lorenz_curves import LorenzCurve
from numpyro_partitions._src.priors.lorenz_partition import LorenzPartition
from numpyro_partitions._src.priors.mfm import MFM


def partition_prior(
    name: str, num_items: int, clusters: float, gini: float
) -> PartitionDistribution:
    """A prior that expects about this many clusters."""
    if name == "lorenz":
        curve = LorenzCurve.from_gini(gini)
        return LorenzPartition(num_items, dist.Poisson(clusters), curve, concentration=5.0)
    if name == "mfm":
        return MFM(num_items, dist.Poisson(clusters))
    return CRP.with_num_clusters(num_items, clusters)


def model(points: np.ndarray, prior: str, clusters: float, gini: float) -> None:
    """`points` may be on any scale. A wide prior on covariances favours clearly separate groups."""
    num_items, num_columns = points.shape
    spread = points.std(0, ddof=1)
    standardised = (points - points.mean(0)) / np.where(spread == 0, 1.0, spread)

    z = numpyro.sample("z", partition_prior(prior, num_items, clusters, gini))
    likelihood = CollapsedMultivariateNormal(
        z, loc=np.zeros(num_columns), scale_matrix=2 * np.eye(num_columns)
    )
    numpyro.sample("points", likelihood, obs=standardised)
