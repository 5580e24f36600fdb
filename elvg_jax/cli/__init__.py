"""The `elvg` command. Its modules are private."""
