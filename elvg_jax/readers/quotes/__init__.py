"""From a table to a `Market`: contracts, times, prices and curves, cross-checked. Private."""
