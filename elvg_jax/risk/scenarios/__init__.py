"""One fit recalibrated under many shocks."""
