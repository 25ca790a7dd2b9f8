"""Compiling a function once for all data of one shape."""
