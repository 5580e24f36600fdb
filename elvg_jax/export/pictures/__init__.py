"""The figures of a fit, for notebooks and for the report."""
