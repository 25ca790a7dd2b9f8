"""The subcommand `networks`."""
