"""Sufficient statistics of exponential-family models. A model is a list of terms."""

from numpyro_partitions.terms import graph, group, transition

__all__ = ["graph", "group", "transition"]
