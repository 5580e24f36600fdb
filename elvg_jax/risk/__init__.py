"""Greeks and scenarios. Private."""
