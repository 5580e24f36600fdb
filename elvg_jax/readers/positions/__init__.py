"""Read a table of positions into `Holdings`."""
