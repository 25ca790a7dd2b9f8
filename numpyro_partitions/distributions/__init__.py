"""NumPyro distributions over partitions and other discrete structures."""

from numpyro_partitions._src.base.collapsed import Collapsed
from numpyro_partitions._src.base.likelihood import ClusterLikelihood
from numpyro_partitions._src.base.partition import (
    ExchangeablePartition,
    Factors,
    PartitionDistribution,
)
from numpyro_partitions._src.block_models.distribution import (
    CollapsedBlockBernoulli,
    CollapsedBlockPoisson,
)
from numpyro_partitions._src.linkage.distortion.categorical import DistortedCategorical
from numpyro_partitions._src.linkage.distortion.text import DistortedText
from numpyro_partitions._src.linkage.distribution import PairEvidence
from numpyro_partitions._src.linkage.rules import link_rules
from numpyro_partitions._src.mixtures.distribution_discrete import (
    CollapsedBernoulli,
    CollapsedCategorical,
    CollapsedPoisson,
)
from numpyro_partitions._src.mixtures.distribution_normal import (
    CollapsedMultivariateNormal,
    CollapsedNormal,
)
from numpyro_partitions._src.mixtures.distribution_regression import CollapsedRegression
from numpyro_partitions._src.networks.distribution import ERGM
from numpyro_partitions._src.priors.crp import CRP
from numpyro_partitions._src.priors.esc import ESC, ESCD, ESCNB
from numpyro_partitions._src.priors.esc_joint import sample_joint
from numpyro_partitions._src.priors.lorenz_curves import LorenzCurve, Spline
from numpyro_partitions._src.priors.lorenz_ip import LorenzIP
from numpyro_partitions._src.priors.lorenz_partition import LorenzPartition
from numpyro_partitions._src.priors.mfm import MFM
from numpyro_partitions._src.priors.uniform_sizes import UniformSizes
from numpyro_partitions._src.ranking.davidson import BlockDavidson
from numpyro_partitions._src.ranking.distribution import BlockBinomial
from numpyro_partitions._src.ranking.pomm import POMM, POMMReparam
from numpyro_partitions._src.ranking.sst import SSTMatrix
from numpyro_partitions._src.ranking.tier_count import TruncatedPoisson
from numpyro_partitions._src.ranking.tier_labels import DirichletLabels
from numpyro_partitions._src.ranking.win_matrix import UnorderedWinMatrix
from numpyro_partitions._src.teams.distribution import ERPM
from numpyro_partitions._src.trees.distribution import JointTreeAnnotations, TreeAnnotations

# The API reference has shown these longer paths.
from numpyro_partitions.distributions import blocks, labelled, pairwise, tree_annotations  # noqa: F401

__all__ = [
    "CRP",
    "ERGM",
    "ERPM",
    "ESC",
    "ESCD",
    "ESCNB",
    "MFM",
    "POMM",
    "BlockBinomial",
    "BlockDavidson",
    "ClusterLikelihood",
    "Collapsed",
    "CollapsedBernoulli",
    "CollapsedBlockBernoulli",
    "CollapsedBlockPoisson",
    "CollapsedCategorical",
    "CollapsedMultivariateNormal",
    "CollapsedNormal",
    "CollapsedPoisson",
    "CollapsedRegression",
    "DirichletLabels",
    "DistortedCategorical",
    "DistortedText",
    "ExchangeablePartition",
    "Factors",
    "JointTreeAnnotations",
    "LorenzCurve",
    "LorenzIP",
    "LorenzPartition",
    "POMMReparam",
    "PairEvidence",
    "PartitionDistribution",
    "SSTMatrix",
    "Spline",
    "TreeAnnotations",
    "TruncatedPoisson",
    "UniformSizes",
    "UnorderedWinMatrix",
    "link_rules",
    "sample_joint",
]
