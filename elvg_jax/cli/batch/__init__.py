"""`elvg batch`: many files or dates, to a surface each."""
