"""Compiling and keeping programs, padding and workers. Only this folder knows XLA's quirks."""
