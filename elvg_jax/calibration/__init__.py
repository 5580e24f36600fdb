"""Quotes to a surface: the guess, the exact fit and the closest fit. Private."""
