"""Bayesian models of partitions and other discrete structures for NumPyro."""

__version__ = "0.1.0"
