"""Sufficient statistics of exponential-family models."""
