"""Where each kind of fit has its knots, and its quotes as padded arrays. Private."""
