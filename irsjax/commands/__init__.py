"""The `irsjax` command and its subcommands."""
