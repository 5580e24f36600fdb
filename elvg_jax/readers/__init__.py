"""Files and frames to quotes. Private."""
