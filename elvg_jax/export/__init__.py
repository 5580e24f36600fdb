"""Pictures, the report, grids, and term structures for QuantLib."""
