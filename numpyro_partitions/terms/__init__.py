"""Sufficient statistics of exponential-family models. A model is a list of terms."""

from numpyro_partitions.terms import graph, group

__all__ = ["graph", "group"]
