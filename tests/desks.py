"""Made-up markets of one day or many, whose vols are known in closed form."""

import datetime as dt
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from support import black

import elvg_jax as elvg

START = dt.date(2024, 1, 16)
EXPIRIES = np.array(["2024-04-16", "2024-07-16", "2025-01-16"], "datetime64[D]")
_DEVIATIONS = np.linspace(-3, 3, 19)


class Day(NamedTuple):
    """The vol is level + skew k + curvature k², with k the log of the strike over `centre`, or
    without one over the forward.
    """

    date: dt.date = START
    spot: float = 100.0
    rate: float = 0.03
    dividend: float = 0.01
    level: float = 0.2
    skew: float = -0.1
    curvature: float = 0.0
    centre: float | None = None

    def years(self, expiry):
        return (np.asarray(expiry, "datetime64[D]") - np.datetime64(self.date)).astype(float) / 365

    def forward(self, expiry):
        return self.spot * np.exp((self.rate - self.dividend) * self.years(expiry))

    def vol(self, strike, expiry):
        k = np.log(strike / (self.centre or self.forward(expiry)))
        return self.level + self.skew * k + self.curvature * k**2

    def values(self, book):
        """Black's, of a table of European options."""
        expiry, strike, years = (
            book.expiry.tolist(),
            book.strike.to_numpy(),
            self.years(book.expiry.tolist()),
        )
        total_vol = self.vol(strike, expiry) * np.sqrt(years)
        price = black(self.forward(expiry), strike, total_vol, book.type == "call")
        return book.units.to_numpy() * np.exp(-self.rate * years) * price

    def frame(self, **columns):
        expiry, z = np.repeat(EXPIRIES, len(_DEVIATIONS)), np.tile(_DEVIATIONS, len(EXPIRIES))
        strike = (100 * np.exp(0.2 * z * np.sqrt(Day().years(expiry)))).round(1)
        quotes = {"expiry": expiry.astype(str), "strike": strike, "vol": self.vol(strike, expiry)}
        market = {"spot": self.spot, "rate": self.rate, "dividend": self.dividend}
        return pd.DataFrame({"date": str(self.date)} | quotes | market | columns)


@cache
def fit_of(day):
    return elvg.calibrate(elvg.read_quotes(day.frame()))


def surface_of(day):
    return fit_of(day).surface


def options(**columns):
    strike, expiry = np.array([88.0, 95, 104, 112, 83, 118]), EXPIRIES[[0, 0, 1, 1, 2, 2]]
    terms = {"expiry": expiry.astype(str), "strike": strike, "units": [3, -2, 5, -1, 4, 2]}
    return pd.DataFrame(terms | {"type": np.where(strike < 100, "put", "call")} | columns)


def month(ratio=1.4, seed=0, days=21, noise=5e-4):
    """Weekdays on which the vol at the money follows that skew-stickiness ratio."""
    random, history = np.random.default_rng(seed), [Day()]
    for date in np.busday_offset([START], np.arange(1, days)).tolist():
        last, move = history[-1], 0.01 * random.normal()
        level = last.level + ratio * last.skew * move + noise * random.normal()
        history.append(last._replace(date=date, spot=last.spot * np.exp(move), level=level))
    return history


def spx_book():
    """Forty options, of which five expire within the shared month."""
    expiries = ["2019-05-31", "2019-06-21", "2019-07-19", "2019-08-16"]
    expiries += ["2019-09-20", "2019-12-20", "2020-03-20", "2020-06-19"]
    strike, random = np.tile([2400, 2600, 2750, 2850, 2950], 8), np.random.default_rng(0)
    units = 100 * random.choice([-1, 1], 40) * random.integers(1, 10, 40)
    terms = {"expiry": np.repeat(expiries, 5), "strike": strike, "units": units}
    return pd.DataFrame(terms | {"type": np.where(strike < 2830, "put", "call")})
