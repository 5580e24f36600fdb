"""A surface whose market has moved, and derivatives in that move."""
