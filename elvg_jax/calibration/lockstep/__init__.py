"""Exact fits of many scenarios at once, which take every step together."""
