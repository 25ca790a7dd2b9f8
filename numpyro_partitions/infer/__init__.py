"""Sampling, MCMC kernels and maximum likelihood."""

from numpyro_partitions._src.kernels.auto import AutoGibbs
from numpyro_partitions._src.kernels.offers import KernelOffer, KernelRequest
from numpyro_partitions._src.kernels.partition_gibbs import PartitionGibbs
from numpyro_partitions._src.mle.fit_result import FitResult, FitWarning
from numpyro_partitions._src.networks.fit import fit_ergm
from numpyro_partitions._src.ranking.kernel import LabelGibbs
from numpyro_partitions._src.runs.configuration import configure
from numpyro_partitions._src.runs.result import Posterior
from numpyro_partitions._src.runs.sample import sample
from numpyro_partitions._src.teams.fit import fit_erpm
from numpyro_partitions._src.teams.kernel import Exchange
from numpyro_partitions._src.trees.fit import fit_trees
from numpyro_partitions.infer import fit_result  # noqa: F401 (the path of `LikelihoodRatio`)

__all__ = [
    "AutoGibbs",
    "Exchange",
    "FitResult",
    "FitWarning",
    "KernelOffer",
    "KernelRequest",
    "LabelGibbs",
    "PartitionGibbs",
    "Posterior",
    "configure",
    "fit_ergm",
    "fit_erpm",
    "fit_trees",
    "sample",
]
