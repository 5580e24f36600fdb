"""Dated quotes whose variances are counted here, day by day."""

from functools import cache

import numpy as np
import pandas as pd

import elvg_jax as elvg

TODAY, EARNINGS = pd.Timestamp("2025-10-06"), "2025-10-30 16:30"  # a Monday, and day 24
FRIDAY, HOLIDAYS = pd.Timestamp("2026-01-09"), ["2026-01-19", "2026-02-16"]
MONTHS, DAILY = (11, 46, 74, 165), (3, 4, 5, 6, 7, 11, 12, 14, 17, 18, 21, 42)


def quotes_of(days, variances, date, skew=0.0, rate=0.0):
    maturity, z = np.repeat(days, 7) / 365, np.tile(np.linspace(-2, 2, 7), len(days))
    total_vol = np.repeat(np.sqrt(variances), 7)
    strike = 100 * np.exp(z * total_vol + rate * maturity)
    vol = total_vol / np.sqrt(maturity) * (1 + skew * z)
    return elvg.Quotes.from_vols(maturity, strike, vol, rate=rate, date=date)


def with_jump(days, move=0.07):
    return 0.09 * np.asarray(days) / 365 + move**2 * (np.asarray(days) > 24)


def trading_days(days, closed=0.25):
    """From FRIDAY's close to those of later days."""
    counted = np.busday_count(
        np.datetime64("2026-01-10"), np.datetime64("2026-01-10") + days, holidays=HOLIDAYS
    )
    return counted + closed * (np.asarray(days) - counted)


def variance_at(surface, days):
    years = np.asarray(days) / 365
    return np.asarray(surface.implied_vol(surface.forward(years), years)) ** 2 * years


@cache
def weekend_fit():
    """With a skew, a rate, an event on Wednesday the 28th, and a little noise."""
    days = np.array(DAILY)
    steps = np.diff(trading_days(days), prepend=0) * np.random.default_rng(1).uniform(1, 1.1, 12)
    quotes = quotes_of(days, 2e-4 * steps.cumsum() + 0.03**2 * (days >= 19), FRIDAY, -0.03, 0.04)
    return elvg.calibrate(quotes, calendar="XNYS", events=["2026-01-28 14:00"])


def book(surface):
    """A Sunday, the eve of the event, its day, and after the last expiry."""
    years = surface.maturity_of(["2026-01-18", "2026-01-27", "2026-01-28", "2026-03-15"])
    return surface.price(np.array([100.0, 99.0, 103.0, 95.0]), years) @ np.array([3.0, -2, 5, 1])
