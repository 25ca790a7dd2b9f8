"""The subcommand `teams`."""
