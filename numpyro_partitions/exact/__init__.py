"""Exact normalising constants. Private: the distributions are the interface."""
