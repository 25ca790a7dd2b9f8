"""The subcommand `cluster`."""
