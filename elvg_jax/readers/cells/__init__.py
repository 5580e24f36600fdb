"""Private parsers for single cells of text: numbers, dates, deltas and option symbols."""
