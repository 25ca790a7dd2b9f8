"""NumPyro distributions over partitions and other discrete structures."""

from numpyro_partitions.distributions.collapsed import Collapsed
from numpyro_partitions.distributions.crp import CRP
from numpyro_partitions.distributions.distorted import DistortedCategorical
from numpyro_partitions.distributions.ergm import ERGM
from numpyro_partitions.distributions.esc import ESC, ESCD, ESCNB
from numpyro_partitions.distributions.esc_joint import sample_joint
from numpyro_partitions.distributions.likelihood import ClusterLikelihood
from numpyro_partitions.distributions.partition import (
    ExchangeablePartition,
    Factors,
    PartitionDistribution,
)

__all__ = [
    "CRP",
    "ERGM",
    "ESC",
    "ESCD",
    "ESCNB",
    "ClusterLikelihood",
    "Collapsed",
    "DistortedCategorical",
    "ExchangeablePartition",
    "Factors",
    "PartitionDistribution",
    "sample_joint",
]
