"""Infer the entries of a file's `Layout` from what the file shows. All guesses are made here."""
