"""The smooth fit inside bids and asks. Private."""
