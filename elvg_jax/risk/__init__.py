"""Greeks and paths. Private."""
