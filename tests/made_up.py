"""Made-up option chains, priced in closed form, and the layouts that vendors give them."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import black

import elvg_jax as elvg

TODAY, SPOT, RATE, DIVIDEND = pd.Timestamp("2024-01-16"), 4750.0, 0.05, 0.015
DATE = {"date": "2024-01-16"}
EXPIRIES = pd.to_datetime(["2024-02-16", "2024-06-21", "2024-12-20"])
YEARS = ((EXPIRIES - TODAY).days / 365).to_numpy()
FORWARDS = SPOT * np.exp((RATE - DIVIDEND) * YEARS)
# Three lognormals: their weights, their vols, and their shifts, both in units of the total vol.
_MIXTURE = np.array([[0.1, 0.35, 0.55], [2.0, 1.0, 0.65], [-1.2, -0.25, 0.3]])


def mixture_price(forward, strike, total_vol, call):
    """Undiscounted. The smile is skewed, the density has one peak, and there is no arbitrage."""
    weights, vols, shifts = _MIXTURE
    levels = np.exp(np.multiply.outer(shifts, total_vol))
    levels *= forward / np.tensordot(weights, levels, 1)
    prices = black(levels, strike, np.multiply.outer(vols, total_vol), call)
    return np.tensordot(weights, prices, 1)


def chain(strikes=range(4000, 5501, 50), half_spread=0.02, tick=0.05):
    """One row an option, with `value` between its bid and ask."""
    rows = [(e, float(k), side) for e in EXPIRIES for k in strikes for side in ("C", "P")]
    frame = pd.DataFrame(rows, columns=["expiry", "strike", "type"])
    years = ((frame.expiry - TODAY).dt.days / 365).to_numpy()
    forward, strike = SPOT * np.exp((RATE - DIVIDEND) * years), frame.strike.to_numpy()
    value = mixture_price(forward, strike, 0.18 * np.sqrt(years), (frame.type == "C").to_numpy())
    frame["value"] = value = np.exp(-RATE * years) * value
    half = np.minimum(half_spread * value, 2.0)
    frame["bid"] = (np.floor((value - half) / tick) * tick).round(8)
    frame["ask"] = (np.ceil((value + half) / tick) * tick).round(8)
    return frame


def plain(frame=None):
    """The layout that every other is compared with."""
    frame = (chain() if frame is None else frame).drop(columns="value")
    frame["expiry"] = frame.expiry.dt.strftime("%Y-%m-%d")
    return frame.assign(quote_date=f"{TODAY:%Y-%m-%d}", spot=SPOT)


@cache
def reference():
    return elvg.read_quotes(plain())


def assert_same(quotes, spot=SPOT):
    np.testing.assert_allclose(quotes._market.curves.maturities, YEARS, rtol=1e-12)
    for actual, expected in zip(
        quotes._market.quote_set, reference()._market.quote_set, strict=True
    ):
        np.testing.assert_allclose(actual, expected, rtol=1e-9)
    np.testing.assert_allclose(
        quotes._market.curves.forwards, reference()._market.curves.forwards, rtol=1e-9
    )
    assert quotes._market.curves.spot == pytest.approx(spot, rel=0 if spot == SPOT else 2e-4)


def by_side(side):
    return plain()[plain().type == side].drop(columns="type")


def workbook(**sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return content.getvalue()


def side_by_side(frame=None):
    """Columns end in _C and _P."""
    frame = chain() if frame is None else frame
    calls, puts = (frame[frame.type == side] for side in "CP")
    return calls.merge(puts, on=["expiry", "strike"], suffixes=("_C", "_P"))


def occ(root, expiry, side, strike):
    return f"{root}{expiry:%y%m%d}{side}{round(1000 * strike):08d}"


def random_chain(rng, maturities=None, strikes=None):
    """A chain of any vol, length, width and spread, in rows by maturity in years."""
    vol, spot = np.exp(rng.uniform(np.log(0.04), np.log(1.5))), 10 ** rng.uniform(-1, 5)
    rate, dividend = rng.uniform(-0.02, 0.12, 2)
    longest = min(np.exp(rng.uniform(np.log(0.02), np.log(10))), 1 / vol**2)
    years = longest * np.exp(-rng.uniform(0, 6, maturities or rng.integers(1, 13)))
    frames = []
    for maturity in years:
        forward, total_vol = spot * np.exp((rate - dividend) * maturity), vol * np.sqrt(maturity)
        z = np.linspace(-rng.uniform(1, 7), rng.uniform(1, 4), strikes or rng.integers(3, 60))
        strike, call = (
            np.repeat(forward * np.exp(z * total_vol), 2),
            np.resize([True, False], 2 * len(z)),
        )
        value = mixture_price(forward, strike, np.full(len(strike), total_vol), call)
        value *= np.exp(-rate * maturity)
        half = 10 ** rng.uniform(-2.3, -1.3) * np.sqrt(value * forward * total_vol)
        bid, ask = (value + side * half * rng.uniform(0.4, 1.6, len(value)) for side in (-1, 1))
        quotes = {
            "strike": strike,
            "type": np.where(call, "C", "P"),
            "bid": bid.clip(0),
            "ask": ask,
        }
        frames.append(pd.DataFrame({"years": maturity, **quotes, "value": value, "spot": spot}))
    return pd.concat(frames, ignore_index=True)


def _table():
    maturity, z = np.repeat([0.25, 0.5, 1.0], 7), np.tile(np.linspace(-2, 2, 7), 3)
    return maturity, (100 * np.exp(0.2 * z * np.sqrt(maturity))).round(1), 0.2 * (1 - 0.06 * z)


# Maturities, strikes and vols without arbitrage, and points that lie between those strikes.
TABLE = _table()
GRID = np.linspace(75, 130, 8)[None], np.array([0.25, 0.5, 1.0])[:, None]


def table_quotes(vol=TABLE[2], strike=TABLE[1], spot=100.0, rate=0.03):
    return elvg.Quotes.from_vols(TABLE[0], strike, vol, spot, rate, 0.01)


def table_frame(vol=TABLE[2], **columns):
    quotes = {"maturity": TABLE[0], "strike": TABLE[1], "implied_vol": vol}
    return pd.DataFrame(columns | quotes | {"spot": 100.0, "rate": 0.03, "dividend": 0.01})
