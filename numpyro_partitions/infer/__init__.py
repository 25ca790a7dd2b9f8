"""MCMC kernels and maximum likelihood."""

from numpyro_partitions.infer.auto import AutoGibbs
from numpyro_partitions.infer.ergm import fit_ergm
from numpyro_partitions.infer.fit_result import FitResult, FitWarning
from numpyro_partitions.infer.partition_gibbs import PartitionGibbs

__all__ = ["AutoGibbs", "FitResult", "FitWarning", "PartitionGibbs", "fit_ergm"]
