"""The page of `elvg calibrate --report`."""
