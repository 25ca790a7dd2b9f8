"""The command `numpyro-partitions genes`."""
