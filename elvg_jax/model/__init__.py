"""The model: `equation` solves one step in maturity, and `surface` reads the result. Private."""
