"""Run the compiled fit to bids and asks, or to the noise of single quotes."""

from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elvg_jax._arrays import Floats
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._rounds import with_enough_cells
from elvg_jax.calibration.spreads._kernel import fit_spreads
from elvg_jax.calibration.spreads._plan import plan_of
from elvg_jax.market._book import Book, Curves
from elvg_jax.model._curves import Carry

_USUAL_CELLS = 256
# Half a stand-in spread is this many typical wobbles among this many neighbours each side.
_WOBBLES, _NEIGHBOURS, _LEAST_HALF_SPREAD = 4.0, 7, 1e-3


def _noise(strikes: Floats, vols: Floats) -> Floats:
    """Half a spread for each of one maturity's single quotes, from their wobble about a line."""
    if len(vols) < 3:
        return np.minimum(_LEAST_HALF_SPREAD, vols / 2)
    share = np.diff(strikes)[:-1] / (strikes[2:] - strikes[:-2])
    wobble = np.abs(vols[1:-1] - (1 - share) * vols[:-2] - share * vols[2:])
    windows = sliding_window_view(np.pad(wobble, _NEIGHBOURS + 1, "symmetric"), 2 * _NEIGHBOURS + 1)
    return np.minimum(np.hypot(_WOBBLES * np.median(windows, axis=1), _LEAST_HALF_SPREAD), vols / 2)


def _vol_spreads(book: Book) -> tuple[Floats, Floats]:
    if book.has_spreads:
        return book.bid_vol, book.ask_vol
    starts = np.flatnonzero(np.diff(book.term)) + 1
    half = np.concatenate(
        list(map(_noise, np.split(book.strike, starts), np.split(book.vol, starts)))
    )
    return book.vol - half, book.vol + half


def spread_attempt(
    book: Book, curves: Curves, carry: Carry, wing_slopes: Floats | None, smoothness: float
) -> Fitted:
    plan = plan_of(book, curves, carry, wing_slopes, smoothness)
    run = partial(fit_spreads, plan.problem, *(vols[plan.quote] for vols in _vol_spreads(book)))
    outcome, _ = with_enough_cells(run, plan.problem.knots.shape, _USUAL_CELLS)
    return Fitted(book, curves, plan.layout, outcome)
