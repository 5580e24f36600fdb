"""A surface as QuantLib's term structures."""
