"""Shocks to the quoted vols, the spot and the rates, and the market that each scenario then has.

With k the strike over the forward and T the maturity, a scenario moves

    each vol        by  parallel + skew log(1 / k) / log(1.1 / 0.9) + term exp(-T),
    each forward    by the factor  (1 + spot) exp(rate T),    or a future by  1 + spot.

Cash dividends then come off the forwards in the same amounts as before. Arrays have a row a
scenario.
"""

from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import numpy as np

from elvg_jax._arrays import Bools, Floats, Numbers, as_floats, require_broadcast
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_SCENARIO_ENTRIES
from elvg_jax.calibration._fit import Fit, calibration_of
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._recalibrate import replanned
from elvg_jax.calibration._settings import drift_is_too_strong
from elvg_jax.calibration.knots._plan import plan_of
from elvg_jax.market._quote_set import Curves, QuoteSet
from elvg_jax.model.surface._curves import Carry, Dividends, SurfaceCurves
from elvg_jax.model.surface._parameters import units_of

# What each vol keeps as the forwards move.
Sticky: TypeAlias = Literal["strike", "moneyness"]

SKEW_SPAN = np.log(1.1 / 0.9)
_HIGHEST_SPOT_SHOCK, _ROUNDING = 10.0, 1e-14
_CANNOT_PAY = "what is left cannot pay the cash dividends"


def one_a_scenario(name: str, value: Numbers) -> Floats:
    array = as_floats(name, value)
    if array.ndim > 1:
        raise InputError(f"{name} has shape {array.shape}: give one number, or one a scenario")
    return np.atleast_1d(array)


def shock_shapes(quote_set: QuoteSet, curves: Curves) -> Floats:
    """Return the effect on each vol of a unit parallel, skew and term shock, [shock, quote]."""
    skew = np.log(curves.forwards[quote_set.maturity_index] / quote_set.strike) / SKEW_SPAN
    return np.stack(
        [np.ones_like(skew), skew, np.exp(-curves.maturities[quote_set.maturity_index])]
    )


def shocked_vols(
    fit: Fit, *, parallel: Numbers = 0.0, skew: Numbers = 0.0, term: Numbers = 0.0
) -> Floats:
    """Add shocks to a fit's quoted vols, for use in `calibrate_scenarios`.

    Each shock is one number or one for each scenario, as a decimal: 0.01 is a vol point.

    Args:
        fit: The fit whose quotes are shocked.
        parallel: The amount added to every vol.
        skew: The rise of the vol at 90% of the forward against that at 110%. The shock is linear in
            log strike, zero at the forward, and the same at every maturity.
        term: The amount added to the shortest vols. A vol at T years gets exp(-T) times this.

    Returns:
        The shocked vols, [scenario, quote], with the quotes in the order of `fit.table()`.
    """
    market = calibration_of(fit).market
    quote_set, curves = market.quote_set, market.curves
    given = {"parallel": parallel, "skew": skew, "term": term}
    sizes = {name: one_a_scenario(name, value) for name, value in given.items()}
    require_broadcast(**sizes)
    if (count := max(map(len, sizes.values()))) * len(quote_set.vol) > MAX_SCENARIO_ENTRIES:
        raise InputError(
            f"{count:,} scenarios of {len(quote_set.vol):,} quotes are over the limit of "
            f"{MAX_SCENARIO_ENTRIES:,} vols: take them in parts"
        )
    vols = np.tile(quote_set.vol, (count, 1))
    with np.errstate(invalid="ignore", over="ignore"):  # such a row fails later, and alone
        for size, shape in zip(sizes.values(), shock_shapes(quote_set, curves), strict=True):
            vols += size[:, None] * shape
    return vols


class Shocked(NamedTuple):
    """The shocked vols and the moves of the market, with a row for each scenario."""

    vols: Floats  # [scenario, quote]
    spot: Floats  # as a share of the spot; dividend yields stay
    rate: Floats  # added to every zero rate


class ShockedMarket(NamedTuple):
    """All of a scenario but its vols, ready to be fitted."""

    fitted: Fitted  # which still has the base's vols and outcome
    shares: Dividends | None
    start: Floats  # θ


def are_in_range(spot: Floats, rate: Floats) -> Bools:
    """Return whether each shock of the spot and of the rates can be used, [2, scenario]."""
    return np.array([(spot > -1) & (spot <= _HIGHEST_SPOT_SHOCK), np.abs(rate) < 1])


def out_of_range(spot: Floats, rate: Floats) -> dict[int, str]:
    (sound_spot, sound_rate), reasons = are_in_range(spot, rate), {}
    for row in np.flatnonzero(~(sound_spot & sound_rate)).tolist():
        reasons[row] = (
            f"the rate shock is {rate[row]:g}: it must be a decimal, 0.01 for 100 bp"
            if sound_spot[row]
            else f"the spot shock is {spot[row]:g}: it must be a share of the spot, above -1 and "
            f"at most {_HIGHEST_SPOT_SHOCK:g}"
        )
    return reasons


def refusals(base: Fitted, shocked: Shocked, forwards: Floats, hold: Sticky) -> dict[int, str]:
    """Return the reason, by row, for each scenario that cannot be fitted at all."""
    (vols, spot, rate), quote_set = shocked, base.quote_set
    reasons = out_of_range(spot, rate)
    with np.errstate(all="ignore"):
        growth = np.log(forwards / base.curves.forwards)
        for row in np.flatnonzero(~np.isfinite(growth).all(axis=1)).tolist():
            reasons.setdefault(row, f"the spot shock is {spot[row]:g}: {_CANNOT_PAY}")
        faults = {"it must be positive and finite": ~((vols > 0) & (vols < np.inf))}
        faults |= base.faults(
            vols, growth[:, quote_set.maturity_index] if hold == "strike" else 0.0
        )
    for rule, faulty in faults.items():
        for row in np.flatnonzero(faulty.any(axis=1)).tolist():
            quote = faulty[row].argmax()
            maturity = base.curves.maturities[quote_set.maturity_index[quote]]
            where = f"at maturity {maturity:.6g} and strike {quote_set.strike[quote]:.8g}"
            reasons.setdefault(row, f"the vol {where} is {vols[row, quote]:g}: {rule}")
    return reasons


def _strikes(base: Fitted, forwards: Floats, hold: Sticky) -> Floats:
    if hold == "strike":
        return base.quote_set.strike
    return np.asarray(
        base.quote_set.strike
        * (forwards / base.curves.forwards)[..., base.quote_set.maturity_index]
    )


def carried_forward(base: Fitted, shocked: Shocked, forwards: Floats, hold: Sticky) -> Bools:
    """Return whether each scenario gets `carry="forward"`.

    It is what `calibrate` would choose, unless the user or a later attempt chose for the base fit.
    """
    base_is_forward = base.settings.carry == "forward"
    if (
        not base.settings.free_carry
        or drift_is_too_strong(base.quote_set, base.curves) != base_is_forward
    ):
        return np.full(len(shocked.vols), base_is_forward)
    quote_set = base.quote_set._replace(strike=_strikes(base, forwards, hold), vol=shocked.vols)
    spots: Any = base.curves.spot * (1 + shocked.spot[:, None])
    return np.asarray(
        drift_is_too_strong(quote_set, base.curves._replace(spot=spots, forwards=forwards))
    )


def _with_knots(base: Fitted, moved: Fitted) -> Fitted:
    """Place the knots again for the moved market, in arrays of the base fit's sizes.

    After a large move, a chain's old ladder of knots would miss more of its quotes.
    """
    if base.settings.widths is not None:
        plan, layout = plan_of(moved.quote_set, moved.curves, moved.settings)
        new, old = ([leaf.shape for leaf in jax.tree.leaves(each)] for each in (plan, base.plan))
        if new == old:
            return replace(moved, plan=plan, layout=layout)
    return replanned(
        base, moved, np.ones(len(base.quote_set.vol), bool), base.layout.strikes.shape[1]
    )


def shocked_market(
    base: Fitted, curves: SurfaceCurves, carry: Carry, hold: Sticky
) -> ShockedMarket:
    """Return a scenario's market, with the knots that `calibrate` would place.

    Its start is the base fit's θ at those knots.
    """
    if curves is base.surface_curves and carry == base.settings.carry:
        return ShockedMarket(base, curves.shares, base.outcome.theta)
    growth, bounds = curves.forwards / base.curves.forwards, base.settings.bounds
    if hold == "moneyness":
        lone_growth = np.interp(bounds.maturity, base.curves.maturities, growth)
        bounds = bounds._replace(strike=bounds.strike * lone_growth)
    moved = replace(
        base,
        quote_set=base.quote_set._replace(strike=_strikes(base, curves.forwards, hold)),
        curves=Curves(*curves[:4], base.curves.contracts),
        settings=base.settings._replace(carry=carry, bounds=bounds),
    )
    units = units_of(curves.spot, curves.forwards, carry)
    keeps_x = np.abs(units / (base.layout.units * growth) - 1).max() < _ROUNDING
    if hold == "moneyness" and carry == base.settings.carry and keeps_x:
        layout = base.layout._replace(strikes=base.layout.strikes * growth[:, None], units=units)
        return ShockedMarket(replace(moved, layout=layout), curves.shares, base.outcome.theta)
    moved = _with_knots(base, moved)
    stretch = None if hold == "moneyness" else np.ones(len(curves.forwards))
    start = base.theta_at(moved.curves, moved.layout.strikes, stretch)
    return ShockedMarket(moved, curves.shares, start)
