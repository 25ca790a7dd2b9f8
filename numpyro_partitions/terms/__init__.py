"""Sufficient statistics of exponential-family models. A model is a list of terms."""

from numpyro_partitions.terms import graph

__all__ = ["graph"]
