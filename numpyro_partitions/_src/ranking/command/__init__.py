"""The subcommand `rank`."""
