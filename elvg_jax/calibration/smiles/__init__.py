"""What all expiries and an earlier fit say of each smile, and how surely. Private."""
