"""Read a file as its `Layout` says, by fixed rules."""
