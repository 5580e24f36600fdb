"""The market of each scenario, after its shocks to the spot and the rates."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from elvg_jax._arrays import AnyArray, Bools, Floats
from elvg_jax.calibration._attempt import Attempt
from elvg_jax.calibration._carry import drift_is_too_strong
from elvg_jax.calibration._fitted import Fitted, Layout, Recipe
from elvg_jax.calibration._replan import replanned
from elvg_jax.calibration._start import theta_at
from elvg_jax.market._book import Book, Curves
from elvg_jax.model._curves import Carry

Sticky: TypeAlias = Literal["strike", "moneyness"]

_HIGHEST_SPOT_SHOCK = 10.0


class Shocked(NamedTuple):
    """One row a scenario."""

    vols: Floats  # [scenario, quote]
    spot: Floats  # as a share of the spot; dividend yields stay
    rate: Floats  # of every zero rate


class Market(NamedTuple):
    """All of a scenario but its vols, ready to be fitted."""

    book: Book
    curves: Curves
    recipe: Recipe
    layout: Layout
    start: Floats  # θ


def _log_growth(curves: Curves, spot: Floats, rate: Floats) -> Floats:
    """Of the forwards, [..., maturity]."""
    return np.log1p(spot)[..., None] + rate[..., None] * curves.maturities


def refusals(base: Fitted, shocked: Shocked, hold: Sticky) -> dict[int, str]:
    """Why each scenario that cannot be fitted at all is refused."""
    (vols, spot, rate), book, reasons = shocked, base.book, {}
    sound_spot, sound_rate = (spot > -1) & (spot <= _HIGHEST_SPOT_SHOCK), np.abs(rate) < 1
    for row in np.flatnonzero(~(sound_spot & sound_rate)).tolist():
        reasons[row] = (
            f"the rate shock is {rate[row]:g}: it must be a decimal, 0.01 for 100 bp"
            if sound_spot[row]
            else f"the spot shock is {spot[row]:g}: it must be a share of the spot, above -1 and "
            f"at most {_HIGHEST_SPOT_SHOCK:g}"
        )
    with np.errstate(all="ignore"):
        growth = _log_growth(base.curves, spot, rate)[:, book.term] if hold == "strike" else 0.0
        faults = {"it must be positive and finite": ~((vols > 0) & (vols < np.inf))}
        faults |= base.faults(vols, growth)
    for rule, faulty in faults.items():
        for row in np.flatnonzero(faulty.any(axis=1)).tolist():
            quote = faulty[row].argmax()
            maturity = base.curves.maturities[book.term[quote]]
            where = f"at maturity {maturity:.6g} and strike {book.strike[quote]:.8g}"
            reasons.setdefault(row, f"the vol {where} is {vols[row, quote]:g}: {rule}")
    return reasons


def _moved(base: Fitted, spot: Floats, rate: Floats, hold: Sticky) -> tuple[Book, Curves, Floats]:
    """With the shocks' leading axis, if they have one. Also the factors on the strikes."""
    book, (level, maturities, forwards, discounts) = base.book, base.curves
    growth = np.exp(_log_growth(base.curves, spot, rate))
    stretch = growth if hold == "moneyness" else np.ones_like(growth)
    levels: AnyArray = level * (1 + spot[:, None]) if spot.ndim else float(level * (1 + spot))
    discounts = discounts * np.exp(-rate[..., None] * maturities)
    curves = Curves(levels, maturities, forwards * growth, discounts)
    return book._replace(strike=book.strike * stretch[..., book.term]), curves, stretch


def carried_forward(base: Fitted, shocked: Shocked, hold: Sticky) -> Bools:
    """As `calibrate` would choose, unless the user or a later attempt chose for the base."""
    own = base.layout.carry == "forward"
    is_free = isinstance(base, Attempt) and base.settings.free_carry
    if not is_free or drift_is_too_strong(base.book, base.curves) != own:
        return np.full(len(shocked.vols), own)
    book, curves, _ = _moved(base, shocked.spot, shocked.rate, hold)
    return np.asarray(drift_is_too_strong(book._replace(vol=shocked.vols), curves))


def market_of(base: Fitted, spot: float, rate: float, carry: Carry, hold: Sticky) -> Market:
    if (spot, rate, carry) == (0, 0, base.layout.carry):
        return Market(
            base.book, base.curves, base.checked_recipe(), base.layout, base.outcome.theta
        )
    book, curves, stretch = _moved(base, np.array(spot), np.array(rate), hold)
    recipe, layout = replanned(base, book, curves, carry)
    return Market(book, curves, recipe, layout, theta_at(base, layout.strikes / stretch[:, None]))
