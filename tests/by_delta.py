"""Made-up FX quotes, and their strikes according to QuantLib."""

import numpy as np
import pytest

import elvg_jax as elvg

SPOT, DOMESTIC, FOREIGN = 1.1, 0.04, 0.025
TENORS, YEARS = ["1M", "3M", "1Y"], np.array([1 / 12, 0.25, 1.0])
NAMES = ["ATM", "25RR", "25BF", "10RR", "10BF"]
# In vol points, with a row a tenor.
QUOTED = np.array(
    [[8, -0.3, 0.15, -0.6, 0.5], [8.2, -0.5, 0.2, -0.9, 0.7], [8.5, -0.7, 0.3, -1.3, 1]]
)
DELTAS = [-0.1, -0.25, 0.5, 0.25, 0.1]


def pillars(quoted=QUOTED):
    """At `DELTAS`."""
    atm, rr, bf, far_rr, far_bf = quoted.T
    wings = [far_bf - far_rr / 2, bf - rr / 2, 0 * atm, bf + rr / 2, far_bf + far_rr / 2]
    return (atm + np.array(wings)).T


def fx_quotes(quoted=QUOTED, rate=DOMESTIC, dividend=FOREIGN, spot=SPOT, **conventions):
    atm, rr, bf, far_rr, far_bf = quoted.T / 100
    wings = {0.25: rr, 0.1: far_rr}, {0.25: bf, 0.1: far_bf}
    return elvg.Quotes.from_deltas(YEARS, atm, *wings, spot, rate, dividend, **conventions)


def quantlib_strike(size, vol, years, spot=SPOT, rate=DOMESTIC, dividend=FOREIGN, **conventions):
    """A `size` of 0.5 is at the money. Its own search stops at 1e-10."""
    ql = pytest.importorskip("QuantLib")
    kind = "Pa" * conventions.get("premium_adjusted", False)
    kind += "Fwd" if conventions.get("delta") == "forward" else "Spot"
    calculator = ql.BlackDeltaCalculator(
        ql.Option.Call if size > 0 else ql.Option.Put,
        getattr(ql.DeltaVolQuote, kind),
        spot,
        np.exp(-rate * years),
        np.exp(-dividend * years),
        vol * np.sqrt(years),
    )
    if size != 0.5:
        return calculator.strikeFromDelta(size)
    is_forward = conventions.get("atm_type") == "forward"
    return calculator.atmStrike(
        getattr(ql.DeltaVolQuote, "AtmFwd" if is_forward else "AtmDeltaNeutral")
    )
