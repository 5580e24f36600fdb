"""Shocks to the quoted vols, and the market that shocks to the spot and the rates give."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from elvg_jax._arrays import Floats, Numbers, as_floats, require_broadcast
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_SCENARIO_ENTRIES
from elvg_jax.calibration._fit import Fit, checked_fit
from elvg_jax.calibration._fitted import Fitted, Layout, Recipe
from elvg_jax.calibration._replan import replanned, theta_at
from elvg_jax.market._book import Book, Curves

Sticky: TypeAlias = Literal["strike", "moneyness"]

_SKEW_SPAN = np.log(1.1 / 0.9)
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


def one_a_scenario(name: str, value: Numbers) -> Floats:
    array = as_floats(name, value)
    if array.ndim > 1:
        raise InputError(f"{name} has shape {array.shape}: give one number, or one a scenario")
    return np.atleast_1d(array)


def shocked_vols(
    fit: Fit, *, parallel: Numbers = 0.0, skew: Numbers = 0.0, term: Numbers = 0.0
) -> Floats:
    """The fit's quoted vols plus shocks, [scenario, quote], for `calibrate_scenarios`.

    Each shock is one number or one a scenario, as a decimal: 0.01 is a vol point.

    Args:
        fit: Whose quotes are shocked.
        parallel: Added to every vol.
        skew: Added to the vol at 90% of the forward less that at 110%. It is linear in log
            strike, zero at the forward, and the same at every maturity.
        term: Added to the shortest vols. At T years, exp(-T) of it is left.
    """
    book, curves = checked_fit(fit)._attempt.book, fit._attempt.curves
    given = {"parallel": parallel, "skew": skew, "term": term}
    sizes = {name: one_a_scenario(name, value) for name, value in given.items()}
    require_broadcast(**sizes)
    if (count := max(map(len, sizes.values()))) * len(book.vol) > MAX_SCENARIO_ENTRIES:
        raise InputError(
            f"{count:,} scenarios of {len(book.vol):,} quotes are over the limit of "
            f"{MAX_SCENARIO_ENTRIES:,} vols: take them in parts"
        )
    shapes = (
        np.ones_like(book.vol),
        np.log(curves.forwards[book.term] / book.strike) / _SKEW_SPAN,
        np.exp(-curves.maturities[book.term]),
    )
    vols = np.tile(book.vol, (count, 1))
    with np.errstate(invalid="ignore", over="ignore"):  # such a row fails later, and alone
        for size, shape in zip(sizes.values(), shapes, strict=True):
            vols += size[:, None] * shape
    return vols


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


def market_of(base: Fitted, spot: float, rate: float, hold: Sticky) -> Market:
    book, curves = base.book, base.curves
    if spot == 0 and rate == 0:
        return Market(book, curves, base.checked_recipe(), base.layout, base.outcome.theta)
    growth = np.exp(_log_growth(curves, np.array(spot), np.array(rate)))
    discounts = curves.discounts * np.exp(-rate * curves.maturities)
    curves = Curves(
        curves.spot * (1 + spot), curves.maturities, curves.forwards * growth, discounts
    )
    stretch = growth if hold == "moneyness" else np.ones_like(growth)
    book = book._replace(strike=book.strike * stretch[book.term])
    recipe, layout = replanned(base, book, curves)
    return Market(book, curves, recipe, layout, theta_at(base, layout.strikes / stretch[:, None]))
