"""Data and independent references that several test files use."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_banded
from scipy.special import ndtr

import elvg_jax as elvg

ROOT = Path(__file__).parents[1]
XLF = ROOT / "elvg_jax" / "data" / "xlf_2014-03-25.csv"
DATA = ROOT.parent / "shared" / "data"
BP = 1e-4


def shared_file(folder, name):
    if not (DATA / folder / name).exists():
        pytest.skip(f"{name} is other people's data, and is not beside this checkout")
    return DATA / folder / name


def published_table(name, folder="tables"):
    return pd.read_csv(shared_file(folder, f"{name}.csv"))


def black(forward, strike, total_vol, call):
    sign = np.where(call, 1.0, -1.0)
    d1 = np.log(forward / strike) / total_vol + total_vol / 2
    return sign * (forward * ndtr(sign * d1) - strike * ndtr(sign * (d1 - total_vol)))


def smile(maturities, vol, *, width=2.0, count=7, skew=0.0, spot=100.0, rate=0.0, dividend=0.0):
    """Quotes at `count` strikes within `width` standard deviations of each forward."""
    maturity = np.repeat(maturities, count)
    z = np.tile(np.linspace(-width, width, count), len(maturities))
    strike = spot * np.exp((rate - dividend) * maturity + z * vol * np.sqrt(maturity))
    return elvg.Quotes.from_vols(maturity, strike, vol * (1 + skew * z), spot, rate, dividend)


def vol_errors(fit):
    """From the surface itself, not from the fit's own account."""
    table = fit.table()
    return np.asarray(fit.surface.implied_vol(table.strike, table.maturity)) - table.market_vol


def inside_spread(surface, table):
    prices = np.asarray(surface.price(table.strike, table.maturity, table.call))
    return ((table.bid <= prices) & (prices <= table.ask)).to_numpy()


def _finite_difference_calls(steps, splits):
    """On a grid that cuts the i-th hundredth of the spot into `splits[i]` equal parts."""
    widths = np.repeat(0.01 / splits, splits)
    x = np.concatenate([(i + np.arange(n) / n) / 100 for i, n in enumerate(splits)])[1:]
    below, above = widths[:-1], widths[1:]
    call, previous_forward, previous_maturity, calls = np.maximum(1 - x, 0), 1.0, 0.0, []
    for maturity, forward, variance in steps:
        b0, interval = previous_forward / forward, maturity - previous_maturity
        drift = -np.log(b0) / interval
        clock = (1 - np.exp(-drift * interval)) / drift if drift else interval
        diffusion, advection = clock * variance(x) / (below + above), (1 - b0) * x / (below + above)
        lower, upper = -diffusion / below - advection, -diffusion / above + advection
        bands = np.stack([np.roll(upper, 1), b0 - lower - upper, np.roll(lower, -1)])

        def residual(guess, source=call, forward=forward, terms=(b0, lower, upper)):
            steps = np.diff(guess, prepend=forward, append=0.0)
            return source - terms[0] * guess + terms[1] * steps[:-1] - terms[2] * steps[1:]

        # A second pass takes out the rounding that so fine a grid brings.
        call = np.zeros_like(x)
        for _ in range(2):
            call = call + solve_banded((1, 1), bands, residual(call))
        calls.append(call[np.cumsum(splits)[:-1] - 1])
        previous_forward, previous_maturity = forward, maturity
    return np.array(calls)


def finite_difference_calls(steps, x, x_max):
    """Undiscounted calls over the spot, by central differences extrapolated to sixth order.

    Each step is (maturity, F/S, σ²/S² as a function of x). Knots and x must be multiples of 0.01.
    """
    splits = np.where(np.arange(100 * x_max) < 200, 80, 4)
    coarse, middle, fine = (_finite_difference_calls(steps, n * splits) for n in (1, 2, 4))
    return ((64 * fine - 20 * middle + coarse) / 45)[:, np.rint(100 * x).astype(int) - 1]


def _times(surface):
    maturities = np.asarray(surface.maturities)
    spread = np.geomspace(maturities[0] / 100, 2 * maturities[-1], 30)
    return np.unique(np.concatenate([maturities, maturities * (1 + 1e-9), spread]))[:, None]


def _deviation(surface, maturity):
    return np.asarray(surface.implied_vol(surface.forward(maturity), maturity)) * np.sqrt(maturity)


def assert_no_arbitrage(surface):
    """On a dense grid of strikes and times, from prices alone."""
    times = _times(surface)
    forward, discount = np.asarray(surface.forward(times)), np.asarray(surface.discount(times))
    z = np.linspace(-1, 1, 151)
    k = np.exp(np.sign(z) * z**2 * min(8 * _deviation(surface, times[-1, 0]), 12.0))
    put, call = (
        np.asarray(surface.price(k * forward, times, side)) / (forward * discount)
        for side in (False, True)
    )
    assert np.isfinite(put).all()
    assert min(put.min(), call.min()) >= 0
    np.testing.assert_allclose(call - put, np.broadcast_to(1 - k, put.shape), 1e-14, 1e-15)

    # Each side is checked where it is small, so that the check is relative.
    for price, own in ((put, k[1:-1] <= 1), (call, k[1:-1] >= 1)):
        share = (k[1:-1] - k[:-2]) / (k[2:] - k[:-2])
        chord = (1 - share) * price[:, :-2] + share * price[:, 2:]
        assert (price[:, 1:-1] <= chord * (1 + 1e-10) + 1e-300)[:, own].all(), "butterfly"
    assert (np.diff(call) <= 1e-15).all(), "call spread"
    value = np.minimum(put, call)
    assert (value[1:] >= value[:-1] * (1 - 1e-10) - 1e-300).all(), "calendar"
    assert (np.asarray(surface.density(k * forward, times)) >= 0).all()


def density_ripple(surface):
    """By maturity, how far the density climbs again besides its one peak, as a share of that."""
    times = np.asarray(surface.maturities)[:, None]
    z = np.linspace(-3, 3, 601) * _deviation(surface, times)
    density = np.asarray(surface.density(np.asarray(surface.forward(times)) * np.exp(z), times))
    peak = density.max(axis=1)
    return (np.maximum(np.diff(density), 0).sum(axis=1) - (peak - density[:, 0])) / peak


def density_moments(surface, maturity, points=60_001):
    """The mass, with that absorbed at zero, and the mean over the forward."""
    forward, discount = float(surface.forward(maturity)), float(surface.discount(maturity))
    scale = _deviation(surface, maturity)
    u = np.linspace(np.arcsinh(-14 / scale), np.arcsinh(14 / scale), points)
    strike = forward * np.exp(scale * np.sinh(u))
    weight = np.asarray(surface.density(strike, maturity)) * strike * scale * np.cosh(u)
    absorbed = float(surface.price(strike[0], maturity, False)) / (strike[0] * discount)
    return absorbed + np.trapezoid(weight, u), np.trapezoid(weight * strike, u) / forward


def vols_at_the_money(quotes):
    """Between the quotes around each forward."""
    book, forwards = quotes._market.quote_set, quotes._market.curves.forwards
    smiles = (
        (book.strike[book.maturity_index == j], book.vol[book.maturity_index == j])
        for j in range(len(forwards))
    )
    return np.array([np.interp(f, *own) for f, own in zip(forwards, smiles, strict=True)])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)
