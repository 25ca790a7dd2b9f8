"""MCMC kernels and maximum likelihood."""

from numpyro_partitions.infer.auto import AutoGibbs
from numpyro_partitions.infer.configuration import configure
from numpyro_partitions.infer.ergm import fit_ergm
from numpyro_partitions.infer.erpm import fit_erpm
from numpyro_partitions.infer.exchange import Exchange
from numpyro_partitions.infer.fit_result import FitResult, FitWarning
from numpyro_partitions.infer.label_gibbs import LabelGibbs
from numpyro_partitions.infer.partition_gibbs import PartitionGibbs
from numpyro_partitions.infer.trees import fit_trees

__all__ = [
    "AutoGibbs",
    "Exchange",
    "FitResult",
    "FitWarning",
    "LabelGibbs",
    "PartitionGibbs",
    "configure",
    "fit_ergm",
    "fit_erpm",
    "fit_trees",
]
