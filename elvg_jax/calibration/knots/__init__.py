"""The placing of each kind of fit's knots, and the layout of its quotes as padded arrays."""
