"""`elvg batch`: fit a surface to each of many files or dates."""
