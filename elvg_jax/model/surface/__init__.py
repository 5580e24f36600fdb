"""From the local variance of every maturity to a price at any strike and time. Private."""
