"""`Surface`, and what is priced on it: American options, paths and QuantLib's engines. Private."""
