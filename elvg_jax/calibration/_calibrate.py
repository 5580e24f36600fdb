"""`calibrate`: choose the method and its settings, and fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from elvg_jax._arrays import Numbers
from elvg_jax._errors import CalibrationError, InputError, warn_of
from elvg_jax._limits import MAX_STRIKES
from elvg_jax.calibration._arguments import (
    checked_quotes,
    checked_slopes,
    checked_smoothness,
    checked_tolerance,
)
from elvg_jax.calibration._attempt import attempt
from elvg_jax.calibration._carry import drift_is_too_strong
from elvg_jax.calibration._fit import Fit, checked_fit
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._outliers import wild_quotes
from elvg_jax.calibration._plan import Settings
from elvg_jax.calibration._remedies import remedied, without_holes
from elvg_jax.calibration._report import obstacles
from elvg_jax.calibration._start import warm_or_afresh
from elvg_jax.calibration.spreads._attempt import attempt_within, spread_attempt
from elvg_jax.market._book import Book, Curves, only_quotes, require_few_strikes
from elvg_jax.market._butterfly import plain_butterflies
from elvg_jax.market._chain import Kind
from elvg_jax.market._quotes import Quotes
from elvg_jax.model._curves import checked_carry
from elvg_jax.model._dividends import Drop
from elvg_jax.model._parameters import maturity_bucket
from elvg_jax.model._surface import Surface
from elvg_jax.runtime._compiler import ahead
from elvg_jax.runtime._process import require_runtime

# The share of quotes with butterfly arbitrage that makes a chain noisy: of few, and of many.
_MANY_QUOTES, _ROUGH_SHARE = 500, (0.1, 0.01)

_CARRIED = "The forward is carried deterministically"
_TOO_MUCH_DRIFT = (
    f"{_CARRIED}: on the model's random clock, this much drift would add more variance than the "
    "quotes allow."
)
_NOISY = "The quotes are noisy and have no spreads, so they are smoothed to within their own noise."
_NO_EXACT_FIT = "no exact fit exists: {}. The 'auto' method gives the closest fit"


def calibrate(
    quotes: Quotes,
    method: Literal["auto", "exact", "smooth"] = "auto",
    *,
    wing_slopes: Sequence[float] | None = None,
    carry: Literal["auto", "clock", "forward"] = "auto",
    smoothness: float = 1.0,
    start: Fit | None = None,
    tolerance: Numbers | None = None,
) -> Fit:
    """Fit an arbitrage-free surface to the quotes.

    A quote that cannot be squared with the rest is let go. That, a fit far from its quotes and a
    search that did not converge each give a `DataWarning`, which `Fit.warnings` keeps.

    Args:
        quotes: From `read_quotes` or `Quotes.from_vols`.
        method: `"exact"` reproduces every quote or raises `CalibrationError`. `"smooth"` is the
            regularised closest fit. `"auto"` is exact on each maturity that allows it, and
            closest on the others. Where there are bids and asks, both put a smooth surface
            inside them.
        wing_slopes: The paper's (left, right) slopes of v = Δ σ² / (2 S²) in x = K / S beyond
            the outer quotes. By default the wings follow the data.
        carry: `"clock"` runs the drift on the model's random clock. `"forward"` carries the
            forward deterministically, with x = K / F(T). `"auto"` takes the first unless it
            puts quotes out of reach, or the quotes are a chain, and then says so in `Fit.notes`.
        smoothness: A factor on the penalty for a rough local variance. An exact fit has none.
        start: An earlier fit of similar quotes, from which the search takes fewer steps. The
            strikes, maturities and spot may differ. It sets nothing else.
        tolerance: Gives the smoothest surface within this distance of each quoted vol: one
            number, or one for each row of `Fit.table()`. 0.0005 suits vols rounded to 0.1%.
    """
    fit = fit_quotes(quotes, method, wing_slopes, carry, smoothness, tolerance, start)
    warn_of(fit._own_warnings)
    return fit


def fit_quotes(
    quotes: Quotes,
    method: Literal["auto", "exact", "smooth"],
    wing_slopes: Sequence[float] | None,
    carry: Literal["auto", "clock", "forward"],
    smoothness: float,
    tolerance: Numbers | None,
    start: Fit | None = None,
) -> Fit:
    """`calibrate`, for callers that show the warnings themselves."""
    require_runtime()
    book, curves = checked_quotes(quotes)
    if not isinstance(method, str) or method not in ("auto", "exact", "smooth"):
        raise InputError(f"method is {method!r}: it must be 'auto', 'exact' or 'smooth'")
    slopes = None if wing_slopes is None else checked_slopes(wing_slopes, curves)
    smoothness = checked_smoothness(smoothness)
    distances = None if tolerance is None else checked_tolerance(tolerance, method, book.vol)
    earlier = None if start is None else checked_fit(start, "start")._attempt
    prepare_surface(quotes)

    kept, notes, free_carry = np.ones(len(quotes), bool), quotes._notes, carry == "auto"
    is_chain = book.has_spreads or _is_noisy_chain(book, curves, quotes._kind)
    # A fit inside spreads lets go of quotes by itself, given enough others.
    if method != "exact" and not (book.has_spreads or (is_chain and len(quotes) > _MANY_QUOTES)):
        kept = ~wild_quotes(book, curves)
        slopes = None if slopes is None else slopes[np.unique(book.term[kept])]
        book, curves = only_quotes(book, curves, kept)
        is_chain = is_chain and _is_noisy_chain(book, curves, quotes._kind)

    def fit_of(found: Fitted, *more: str) -> Fit:
        # The searches see only European vols and forwards. Their answer gets the rest here.
        if quotes._convention.american or len(quotes._convention.dividends.time):
            found = replace(found, convention=quotes._convention)
        own = None if distances is None else distances[kept]
        return Fit(quotes, found, kept, notes + more, method == "exact", own)

    if (is_chain or distances is not None) and method != "exact":
        # A chain's forwards are a little noisy, and noise on the clock would be variance.
        chosen = "forward" if free_carry else checked_carry(carry)
        notes += (_NOISY,) * (not book.has_spreads and distances is None)
        notes += (_CARRIED + ".",) * free_carry
        search = partial(spread_attempt, book, curves, chosen, slopes, smoothness)
        if distances is not None:
            search = partial(attempt_within, distances[kept], *search.args)
        return fit_of(warm_or_afresh(search, earlier))

    require_few_strikes(book, curves, MAX_STRIKES, ", or use the 'auto' method")
    if is_chain:
        _refuse_butterflies(book, curves)
    if free_carry:
        carry = "forward" if drift_is_too_strong(book, curves) else "clock"
    smooth = method == "smooth"
    try_exact = np.full(len(curves.maturities), not smooth)
    settings = Settings(checked_carry(carry), free_carry, try_exact, smooth, smoothness, slopes)
    best = remedied(warm_or_afresh(partial(attempt, book, curves, settings), earlier))
    if method == "exact" and best.missed.any():
        raise CalibrationError(_NO_EXACT_FIT.format(obstacles(best)))
    best = without_holes(best)
    return fit_of(best, *[_TOO_MUCH_DRIFT] * (free_carry and best.settings.carry == "forward"))


def prepare_surface(quotes: Quotes, everywhere: bool = False) -> None:
    """While the quotes are fitted, have a spare core get a first price ready, or every query."""
    count, dividends = len(quotes._curves.maturities), len(quotes._convention.dividends.time)

    def rehearse() -> None:
        years, ones = np.arange(1, count + 1) / count, np.ones(count)
        flat = Surface.from_knots(1.0, years, ones, ones, ones[:, None], ones[:, None] / 25)
        flat = replace(flat, _drops=(Drop(2.0, 0.0, 0.0),) * dividends)
        flat.price(1.0, 1.0)
        if everywhere:
            flat.implied_vol(1.0, 1.0)
            flat.price(1.0, 1.5)

    ahead(("surface", maturity_bucket(count), dividends, everywhere), rehearse)


def _is_noisy_chain(book: Book, curves: Curves, kind: Kind) -> bool:
    """Whether single quotes are too many and too rough to have a knot each."""
    many = len(book.vol) > _MANY_QUOTES
    if np.bincount(book.term).max() > MAX_STRIKES:
        return True
    if not many and kind != "prices":
        return False
    return bool(plain_butterflies(book, curves).mean() > _ROUGH_SHARE[many])


def _refuse_butterflies(book: Book, curves: Curves) -> None:
    """At once: the closest fit, which would name every obstacle, is slow on a rough chain."""
    if (found := plain_butterflies(book, curves)).any():
        first = found.argmax()
        raise CalibrationError(
            _NO_EXACT_FIT.format(
                f"there is butterfly arbitrage at {found.sum()} strikes, the first being "
                f"{book.strike[first]:.8g} at maturity {curves.maturities[book.term[first]]:.6g}"
            )
        )
