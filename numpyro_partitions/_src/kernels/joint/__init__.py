"""Moves that change a partition together with its atoms. `kernel.py` says how they fit together."""
