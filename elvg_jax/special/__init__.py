"""Special functions: Black's formula and its inverse."""
