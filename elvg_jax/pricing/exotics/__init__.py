"""Payoffs that depend on dates: their terms, and their prices on a lattice or on paths."""
