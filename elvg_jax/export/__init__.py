"""Pictures, the report and grids."""
