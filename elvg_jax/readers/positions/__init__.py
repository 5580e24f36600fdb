"""A table of positions, to `Holdings`."""
