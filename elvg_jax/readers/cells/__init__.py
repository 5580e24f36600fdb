"""What single cells of text say: numbers, dates and option symbols. Private."""
