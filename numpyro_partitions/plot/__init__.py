"""Matplotlib figures of summaries."""
