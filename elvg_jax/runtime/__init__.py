"""Compile and cache programs, pad arrays and run workers. Only this folder knows XLA's quirks."""
