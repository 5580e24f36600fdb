"""Whether the drift can run on the random clock."""

import numpy as np

from elvg_jax._arrays import AnyArray
from elvg_jax.market._book import Book, Curves

# The drift of one step gives the price a tail of its own. It may use this share of the quoted
# tail's length, and this much log growth, before the forward is carried instead.
_MAX_DRIFT_SHARE, _MAX_STEP_GROWTH = 0.8, 0.15


def drift_is_too_strong(book: Book, curves: Curves) -> AnyArray:
    """The vols, strikes, spot and forwards may have a leading axis of scenarios."""
    growth = curves.log_growth[..., book.term]
    total_vol = book.vol * np.sqrt(curves.maturities[book.term])
    log_k = np.log(book.strike / curves.forwards[..., book.term])
    share = np.abs(growth) * np.maximum(np.sign(growth) * log_k / total_vol, 1.0) / total_vol
    return (share.max(axis=-1) > _MAX_DRIFT_SHARE) | (np.abs(growth).max(-1) > _MAX_STEP_GROWTH)
