"""The model: curves, local variance, cells, one step and the surface. Private."""
