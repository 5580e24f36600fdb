"""Every guess: from what a file shows to the entries of its `Layout`."""
