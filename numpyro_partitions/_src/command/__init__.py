"""What the subcommands of `numpyro-partitions` share: flags, and how they report."""
