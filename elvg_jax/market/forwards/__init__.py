"""The forwards, discounts and dividends that prices imply."""
