"""The subcommands of `numpyro-partitions`, for a script with a model of its own."""

from numpyro_partitions._src.main import run

__all__ = ["run"]
