"""Surfaces of a given local variance, against independent solutions of the same equation."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_no_arbitrage, density_moments, finite_difference_calls

import elvg_jax as elvg

SPOT = 50.0
MATURITIES = np.array([0.25, 0.5, 1.0, 2.0, 5.0])
# (x, σ²/S²) a maturity, with flat pieces and pieces that change a hundredfold.
KNOTS = [
    ([0.8, 0.9, 1.0, 1.1], [0.09, 0.05, 0.05, 0.02]),
    ([0.7, 0.95, 1.05, 1.3], [0.5, 0.01, 1.0, 0.03]),
    ([1.2], [0.04]),
    ([0.3, 0.85, 1.6], [0.01, 0.08, 0.08]),
    ([0.5, 1.0, 2.5], [0.06, 0.03, 0.2]),
]
DRIFTS = {
    "positive": 0.05 * MATURITIES,
    "negative": -0.06 * MATURITIES,
    "zero": 0 * MATURITIES,
    "mixed": np.array([0.02, 0.02, -0.03, 0.05, 0.0]),
}


def surface_of(growth):
    strikes = [SPOT * np.array(x) for x, _ in KNOTS]
    variances = [SPOT**2 * np.array(variance) for _, variance in KNOTS]
    discounts = np.exp(-0.03 * MATURITIES)
    return elvg.Surface.from_knots(
        SPOT, MATURITIES, SPOT * np.exp(growth), discounts, strikes, variances
    )


@pytest.mark.parametrize("drift", DRIFTS)
def test_prices_match_finite_differences(drift):
    x = np.arange(1, 400) / 100
    steps = [
        (maturity, forward, lambda x, knots=knots: np.interp(x, *knots))
        for maturity, forward, knots in zip(MATURITIES, np.exp(DRIFTS[drift]), KNOTS, strict=True)
    ]
    expected = finite_difference_calls(steps, x, x_max=16) * np.exp(-0.03 * MATURITIES)[:, None]
    prices = surface_of(DRIFTS[drift]).price(SPOT * x, MATURITIES[:, None])
    np.testing.assert_allclose(np.asarray(prices) / SPOT, expected, rtol=0, atol=1e-10)


def test_wing_slopes_are_the_papers():
    x, slopes, growth = np.arange(1, 300) / 100, (-0.02, 0.03), 0.04
    clock = 2 * (1 - np.exp(-growth)) / growth

    def variance(x):
        wings = slopes[0] * np.minimum(x - 0.9, 0) + slopes[1] * np.maximum(x - 1.1, 0)
        return np.interp(x, [0.9, 1.1], [0.05, 0.03]) + 2 * wings / clock

    surface = elvg.Surface.from_knots(
        10, [2], [10 * np.exp(growth)], [1], [[9, 11]], [[5, 3]], wing_slopes=slopes
    )
    expected = finite_difference_calls([(2, np.exp(growth), variance)], x, x_max=30)[0]
    np.testing.assert_allclose(surface.price(10 * x, 2), 10 * expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(surface.local_variance(10 * x, 2), 100 * variance(x), rtol=1e-13)


def test_flat_variance_has_its_closed_form_in_both_wings():
    scale, x = np.sqrt(0.5 * 0.04 / 2), np.array([1e-9, 1e-3, 0.3, 1.0, 1.2, 3.0, 20.0, 60.0])
    surface = elvg.Surface.from_knots(1, [0.5], [1], [1], [[1]], [[0.04]])
    expected = scale * np.sinh(np.minimum(x, 1) / scale) * np.exp(-np.maximum(x, 1) / scale)
    np.testing.assert_allclose(surface.price(x, 0.5, x > 1), expected, rtol=1e-9)
    np.testing.assert_allclose(surface.density(x, 0.5), expected / scale**2, rtol=1e-8)


@pytest.mark.parametrize("growth", [0.03, -0.03])
def test_the_right_wing_is_kummers_u(growth):
    surface = elvg.Surface.from_knots(1, [1], [np.exp(growth)], [1], [[1]], [[0.04]], (0, 0.05))
    b0 = np.exp(-growth)
    b1, a2 = 1 - b0, 0.05
    b2 = b1 / growth * 0.04 / 2 - a2

    def log_u(x):
        with mpmath.workdps(40):
            a, b, z = b0 / b1, b2 * b1 / a2**2, mpmath.mpf(b2 + a2 * x) * b1 / a2**2
            return float(
                mpmath.log(mpmath.hyperu(a, b, z))
                if b1 > 0
                else z + mpmath.log(mpmath.hyperu(b - a, b, -z))
            )

    x = np.array([1.1, 1.5, 3.0, 8.0, 60.0, 400.0])
    expected = np.array([log_u(point) - log_u(x[0]) for point in x])
    log_prices = np.log(np.asarray(surface.price(x, 1)))
    ours = log_prices - log_prices[0]
    assert x[3] < surface._model.solution().slices.far_edge < x[-1]
    np.testing.assert_allclose(ours[:4], expected[:4], rtol=1e-10)
    np.testing.assert_allclose(ours, expected, rtol=1e-4)


@pytest.mark.parametrize("drift", DRIFTS)
def test_there_is_no_arbitrage(drift):
    assert_no_arbitrage(surface_of(DRIFTS[drift]))


@pytest.mark.parametrize("drift", DRIFTS)
@pytest.mark.parametrize("maturity", [0.01, 0.25, 0.7, 3.0, 5.0, 9.0])
def test_density_has_mass_one_and_the_forward_as_mean(drift, maturity):
    np.testing.assert_allclose(density_moments(surface_of(DRIFTS[drift]), maturity), 1, atol=2e-5)


@pytest.mark.parametrize("maturity", [0.1, 0.5, 0.7, 3.0, 9.0])
def test_density_is_the_curvature_of_the_price(maturity):
    surface, strike, h = surface_of(DRIFTS["positive"]), SPOT * np.array([0.63, 0.97, 1.24]), 2e-3
    low, middle, high = (np.asarray(surface.price(strike + s, maturity, False)) for s in (-h, 0, h))
    curvature = (low - 2 * middle + high) / h**2 / surface.discount(maturity)
    np.testing.assert_allclose(surface.density(strike, maturity), curvature, rtol=1e-5, atol=2e-8)


def test_prices_are_continuous_across_maturities():
    surface, strike = surface_of(DRIFTS["mixed"]), SPOT * np.linspace(0.4, 2, 9)
    on, *beside = (
        surface.price(strike, MATURITIES[:, None] * (1 + shift)) for shift in (0, -1e-12, 1e-12)
    )
    np.testing.assert_allclose(beside, [on, on], rtol=0, atol=1e-9)


def test_knots_a_rounding_error_apart_cost_no_accuracy():
    def prices(gap):
        strikes = [[0.9, 1 - gap], [0.9 + gap, 1 + gap]]
        variances = [[0.05, 0.03], [0.02, 0.06]]
        surface = elvg.Surface.from_knots(1, [1, 2], [1.01, 1.02], [1, 1], strikes, variances)
        return surface.price([0.5, 0.9, 1.0, 1.3], 2)

    for gap in (2e-16, 1e-14, 1e-12):
        np.testing.assert_allclose(prices(gap), prices(0), rtol=0, atol=1e-12)


@pytest.mark.slow
@settings(max_examples=14)
@given(st.integers(0, 2**32 - 1))
def test_any_local_variance_is_free_of_arbitrage(seed):
    rng = np.random.default_rng(seed)
    steps = rng.uniform(0.05, 1.5, rng.integers(1, 6))
    forwards = np.exp(np.cumsum(rng.uniform(-0.06, 0.06, len(steps)) * steps))
    strikes = [np.sort(rng.uniform(0.3, 2, rng.integers(1, 8))) for _ in steps]
    variances = [0.06 * np.exp(rng.normal(0, 1, len(row))) for row in strikes]
    surface = elvg.Surface.from_knots(
        1, np.cumsum(steps), forwards, 1 / forwards, strikes, variances
    )
    assert_no_arbitrage(surface)
