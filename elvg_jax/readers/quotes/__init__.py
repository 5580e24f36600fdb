"""From a table to `Quotes`: contracts, times, prices and curves, cross-checked. Private."""
