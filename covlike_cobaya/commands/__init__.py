"""The `covlike` command: one module for each subcommand."""
