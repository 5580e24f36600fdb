"""The forward equation of one step in maturity, and its piecewise solution. Private."""
