"""Quotes and their checks. Private."""
