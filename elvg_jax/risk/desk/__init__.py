"""A desk's day: profit explained, daily moves from a history, and totals in money."""
