"""Carr and Itkin's method as published, to reproduce the paper and to compare with it.

Its prices can hold arbitrage between strikes: for anything else, use `elvg_jax.calibrate`.
docs/paper.md lists each departure from the printed text.
"""

from elvg_jax.paper._calibrate import calibrate
from elvg_jax.paper._fit import PaperFit

__all__ = ["PaperFit", "calibrate"]
