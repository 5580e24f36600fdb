"""`calibrate`: choose the method and its settings, and fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from elvg_jax._errors import CalibrationError, InputError
from elvg_jax._limits import MAX_STRIKES
from elvg_jax.calibration._arguments import checked_quotes, checked_slopes, checked_smoothness
from elvg_jax.calibration._attempt import attempt
from elvg_jax.calibration._carry import drift_is_too_strong
from elvg_jax.calibration._fit import Fit, checked_fit
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._plan import Settings
from elvg_jax.calibration._remedies import remedied
from elvg_jax.calibration._report import obstacles
from elvg_jax.calibration._start import warm_or_afresh
from elvg_jax.calibration.spreads._attempt import spread_attempt
from elvg_jax.market._book import Book, Curves, require_few_strikes
from elvg_jax.market._butterfly import plain_butterflies
from elvg_jax.market._quotes import Quotes
from elvg_jax.model._curves import checked_carry
from elvg_jax.model._dividends import Drop
from elvg_jax.model._parameters import maturity_bucket
from elvg_jax.model._surface import Surface
from elvg_jax.runtime._compiler import ahead
from elvg_jax.runtime._process import require_runtime

# Each method's noise floor and wander: see `Problem`.
_SMOOTHING = {"auto": (1e-6, 14.0), "exact": (1e-6, 14.0), "smooth": (1e-3, 4.0)}
# The share of quotes with butterfly arbitrage that makes a chain noisy: of few, and of many.
_MANY_QUOTES, _ROUGH_SHARE = 500, (0.1, 0.01)

_CARRIED = "The forward is carried deterministically"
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
) -> Fit:
    """Fit an arbitrage-free surface to the quotes.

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
    """
    require_runtime()
    book, curves = checked_quotes(quotes)
    if not isinstance(method, str) or method not in _SMOOTHING:
        raise InputError(f"method is {method!r}: it must be 'auto', 'exact' or 'smooth'")
    slopes = None if wing_slopes is None else checked_slopes(wing_slopes, curves)
    smoothness = checked_smoothness(smoothness)
    earlier = None if start is None else checked_fit(start, "start")._attempt
    prepare_surface(quotes)
    free_carry, notes = carry == "auto", quotes._notes
    is_chain = book.has_spreads or _is_noisy_chain(quotes)
    if is_chain and method != "exact":
        # A chain's forwards are a little noisy, and noise on the clock would be variance.
        chosen = "forward" if free_carry else checked_carry(carry)
        notes += (_NOISY,) * (not book.has_spreads) + (_CARRIED + ".",) * free_carry
        search = partial(spread_attempt, book, curves, chosen, slopes, smoothness)
        return _fit_of(quotes, warm_or_afresh(search, earlier), notes)

    require_few_strikes(book, curves, MAX_STRIKES, ", or use the 'auto' method")
    if is_chain:
        _refuse_butterflies(book, curves)
    if free_carry:
        carry = "forward" if drift_is_too_strong(book, curves) else "clock"
    floor, wander = _SMOOTHING[method]
    settings = Settings(
        checked_carry(carry),
        free_carry,
        method != "smooth",
        floor,
        wander / smoothness**0.5,
        slopes,
    )
    best = remedied(warm_or_afresh(partial(attempt, book, curves, settings), earlier))
    if method == "exact" and best.missed.any():
        raise CalibrationError(_NO_EXACT_FIT.format(obstacles(best)))
    if free_carry and best.settings.carry == "forward":
        notes += (
            f"{_CARRIED}: on the model's random clock, this much drift would add more variance "
            "than the quotes allow.",
        )
    return _fit_of(quotes, best, notes, method == "exact")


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


def _fit_of(quotes: Quotes, found: Fitted, notes: tuple[str, ...], exact: bool = False) -> Fit:
    """The searches see only European vols and forwards. Their answer gets the rest here."""
    if quotes._convention.american or len(quotes._convention.dividends.time):
        found = replace(found, convention=quotes._convention)
    return Fit(quotes, found, notes, exact)


def _is_noisy_chain(quotes: Quotes) -> bool:
    """Whether single quotes are too many and too rough to have a knot each."""
    many = len(quotes) > _MANY_QUOTES
    if np.bincount(quotes._book.term).max() > MAX_STRIKES:
        return True
    if not many and quotes._kind != "prices":
        return False
    return bool(plain_butterflies(quotes._book, quotes._curves).mean() > _ROUGH_SHARE[many])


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
