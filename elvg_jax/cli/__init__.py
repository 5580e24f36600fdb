"""The `elvg` command. Private."""
