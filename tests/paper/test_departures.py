"""Each statement of the printed paper that docs/paper.md corrects, shown wrong and then right."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from support import BP, XLF, black

import elvg_jax as elvg
from elvg_jax.paper._source import square_terms

Q1, Q2, Z = 2.3, 0.4, 1.7
M, U = mp.hyp1f1, mp.hyperu


@pytest.fixture(autouse=True)
def _spare_digits():
    with mp.workdps(30):
        yield


@pytest.mark.parametrize(
    ("maturities", "rate", "dividend", "printed_error"),
    [([1.0], 0.05, 0.0, 24), ([0.25, 0.5, 1, 2, 5], 0.05, 0.015, 229)],
)
def test_discounting_on_the_clock_misses_the_forward(maturities, rate, dividend, printed_error):
    # Far in the money a put is D K - Q S. Each step of `finDupPutI` divides D by 1 + r p and Q
    # by 1 + q p.
    carry, times = rate - dividend, np.append(0.0, maturities)
    forward = np.exp(carry * times[-1])
    printed = np.diff(-np.expm1(-carry * times) / carry)
    printed_forward = np.prod((1 + rate * printed) / (1 + dividend * printed))
    assert round((1 - printed_forward / forward) / BP) == printed_error
    # Without discounting, and with the clock started afresh, each step divides f by 1 - μ Δ.
    clock = -np.expm1(-carry * np.diff(times)) / carry
    assert 1 / np.prod(1 - carry * clock) == pytest.approx(forward, rel=1e-14)


RATE, YIELD, SIGMA = 0.05, 0.01, 20.0


def gaussian_price(strike, time, sign):
    """With a constant σ in price units, dD = μ D dt + σ dW is Gaussian."""
    carry = mp.mpf(RATE - YIELD)
    deviation = SIGMA * mp.sqrt(mp.expm1(2 * carry * time) / (2 * carry))
    d = sign * (100 * mp.exp(carry * time) - strike) / deviation
    return mp.exp(-RATE * time) * deviation * (d * mp.ncdf(d) + mp.npdf(d))


def dupire_residual(sign, drift_sign, factor):
    value, by_strike, curvature, by_time = (
        mp.diff(lambda k, t: gaussian_price(k, t, sign), (105, 1), orders)
        for orders in ((0, 0), (1, 0), (2, 0), (0, 1))
    )
    drift = drift_sign * (RATE - YIELD) * 105 * by_strike
    return abs(by_time + YIELD * value - drift - factor * SIGMA**2 * curvature / 2)


def test_calls_obey_the_puts_equation():
    assert dupire_residual(sign=1, drift_sign=1, factor=1) > 1
    assert dupire_residual(sign=1, drift_sign=-1, factor=1) < 1e-12


def test_the_forward_equation_has_no_squared_strike():
    assert dupire_residual(sign=-1, drift_sign=-1, factor=105**2) > 1
    assert dupire_residual(sign=-1, drift_sign=-1, factor=1) < 1e-12


def test_the_covered_put_does_not_vanish():
    covered = gaussian_price(1000, 1, -1) - 1000 * mp.exp(-RATE)
    assert float(covered) == pytest.approx(-100 * np.exp(-YIELD), rel=1e-12)


def test_the_wronskian_at_the_origin():
    def first(z):
        return M(Q1, Q2, z)

    def second(z):
        return z ** (1 - Q2) * M(Q1 - Q2 + 1, 2 - Q2, z)

    wronskian = first(Z) * mp.diff(second, Z) - second(Z) * mp.diff(first, Z)
    factor = float(wronskian / (Z**-Q2 * mp.exp(Z)))
    assert factor == pytest.approx(1 - Q2)
    assert factor != pytest.approx(np.sin(np.pi * Q2) / np.pi, rel=0.1)


def test_the_second_solution_at_infinity_is_complex():
    assert abs(mp.im(mp.exp(Z) * U(Q2 - Q1, Q2, -Z))) > 0.1


def test_the_first_parameter_in_x():
    b0, b1, b2, a2, x = 0.95, 0.05, 0.02, 0.05, 1.1
    b = b1 * b2 / a2**2

    def residual(first):
        def y(x):
            return (b2 + a2 * x) ** (1 - b) * M(first, 2 - b, b1 * (b2 + a2 * x) / a2**2)

        value, slope, curvature = mp.diffs(y, x, 2)
        return abs((b1 * x * slope - (b2 + a2 * x) * curvature) / value + b0)

    assert residual(-1 - b0 / b1 + b) > 0.1
    assert residual(1 + b0 / b1 - b) < 1e-12


def test_the_printed_integrals_miss_their_integrands():
    def j0(z):
        return -mp.exp(-z) * U(Q1 - Q2, 1 - Q2, z)

    def j1(z):
        return z * j0(z) + mp.exp(-z) * U(Q1 - Q2 - 1, -1 - Q2, z)

    integrand = mp.exp(-Z) * U(1 + Q1 - Q2, 2 - Q2, Z)
    assert abs(mp.diff(j0, Z) / integrand - 1) > 0.5
    assert abs(mp.diff(j1, Z) / (Z * integrand) - 1) > 0.5


def test_the_interpolation_has_arbitrage_in_the_papers_own_test():
    def put(strikes):
        return np.exp(-0.02) * black(100 * np.exp(0.02), strikes, 0.5 * np.sqrt(2), False)

    nodes = np.array([80.0, 100.0, 130.0])
    left, right = square_terms(nodes, put(nodes))
    butterfly = left * (99**2 - 100**2) + right * (101**2 - 100**2)
    assert round(butterfly, 3) == -0.019


def test_the_interpolation_falls_below_intrinsic_value():
    nodes = np.array([120.0, 130.0])
    puts = black(100.0, nodes, 0.05, False)
    assert puts[0] + square_terms(nodes, puts)[0] * (125**2 - 120**2) < 25 - 0.09


def test_six_xlf_smiles_have_butterfly_arbitrage(xlf_fit):
    def is_concave_somewhere(smile):
        maturity, strikes = smile.name, smile.strike.to_numpy()
        total_vols = smile.market_vol.to_numpy() * np.sqrt(maturity)
        puts = black(22.64 * np.exp(0.0048 * maturity), strikes, total_vols, False)
        return (np.diff(np.diff(puts, prepend=0) / np.diff(strikes, prepend=0)) < 0).any()

    assert xlf_fit.table().groupby("maturity").apply(is_concave_somewhere).sum() == 6
    with pytest.raises(elvg.CalibrationError, match="no exact fit exists"):
        elvg.calibrate(elvg.read_quotes(pd.read_csv(XLF)), "exact")
