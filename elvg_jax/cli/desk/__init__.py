"""The commands that value a book: greeks, scenarios, ladder, explain and var."""
