"""Dupire's vol, and Monte Carlo under it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm
from support import BP, shared_file, smile

import elvg_jax as elvg
from elvg_jax.pricing._paths import _strides_of

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def flat():
    return elvg.calibrate(smile([1 / 12, 0.25, 0.5, 1, 2, 3, 5], 0.2, width=2.5, count=21)).surface


def test_flat_quotes_have_a_flat_dupire_vol(flat):
    time, z = np.geomspace(1 / 12 + 1e-9, 10, 200)[None], np.linspace(-1, 1, 41)[:, None]
    vols = flat.dupire_vol(100 * np.exp(0.2 * np.sqrt(time) * z), time)
    np.testing.assert_allclose(vols, 0.2, rtol=0, atol=0.015)


def test_dupires_vol_matches_differences_of_prices(xlf_fit):
    surface, step = xlf_fit.surface, 1e-6
    time, z = np.array([[0.01, 0.1, 0.5, 0.8, 2.0]]), np.linspace(-3, 3, 200)[:, None]
    forward, k = surface.forward(time), np.exp(0.2 * np.sqrt(time) * z)

    def price(time):
        strike = k * surface.forward(time)
        return surface.price(strike, time, k > 1) / (surface.forward(time) * surface.discount(time))

    ageing = (price(time + step) - price(time - step)) / (2 * step)
    expected = np.sqrt(2 * ageing / (k**2 * forward * surface.density(k * forward, time)))
    np.testing.assert_allclose(surface.dupire_vol(k * forward, time), expected, rtol=1e-6)


def test_dupires_vol_is_finite_and_positive_everywhere(flat, xlf_fit):
    for surface in (flat, xlf_fit.surface):
        quoted = np.asarray(surface.maturities)
        time = np.concatenate([[0, 1e-9, 50], quoted, quoted * (1 + 1e-12), quoted * 0.9])[None]
        k = np.concatenate([[1e-50, 1e-12, 1e10], np.geomspace(1e-6, 1e4, 200)])[:, None]
        vols = surface.dupire_vol(k * surface.forward(time), time)
        assert np.all((vols > 0) & np.isfinite(vols))
    with pytest.raises(elvg.InputError, match="strike is 0"):
        flat.dupire_vol(0, 1)


def errors_of_paths(fit, vols, paths):
    """For the quotes within two deviations: the error and the standard error, in vol."""
    table, surface = fit.table(), fit.surface
    years, times = table.maturity.to_numpy(), np.asarray(surface.maturities)
    forward, strike = np.asarray(surface.forward(years)), table.strike.to_numpy()
    total_vol = table[vols].to_numpy() * np.sqrt(years)
    near = np.abs(np.log(strike / forward)) <= 2 * total_vol
    spots = np.asarray(elvg.simulate(surface, times, KEY, paths=paths))
    gains = spots[:, np.searchsorted(times, years)] - strike
    payoffs = np.maximum(np.where(strike > forward, gains, -gains), 0)
    prices = surface.price(strike, years, strike > forward) / surface.discount(years)
    vega = forward * norm.pdf(np.log(forward / strike) / total_vol + total_vol / 2) * np.sqrt(years)
    return (np.abs(payoffs.mean(0) - prices) / vega)[near], (payoffs.std(0) / paths**0.5 / vega)[
        near
    ]


def test_paths_reprice_kahales_quotes():
    fit = elvg.calibrate(elvg.read_quotes(shared_file("tables", "kahale_spx.csv")))
    assert fit.exact
    error, noise = errors_of_paths(fit, "market_vol", 131_072)
    assert len(error) > 70
    assert np.all(error < 3 * noise + 10 * BP)


@pytest.mark.slow
def test_paths_reprice_a_closest_fit(xlf_fit):
    error, noise = errors_of_paths(xlf_fit, "model_vol", 65_536)
    assert np.all(error < 3 * noise + 25 * BP)


def test_a_step_from_a_narrow_peak_of_the_vol_is_not_thrown_far():
    """A diffusion spends almost no time on the peak, so it hardly lengthens the step."""
    euler = np.full((1, 192), 0.3)
    euler[0, 96] = 30
    sizes = np.asarray(_strides_of(euler))[0, 0]
    np.testing.assert_allclose(sizes[[40, 150]], 0.3, rtol=1e-3)
    assert 0.3 < sizes[96] < 0.33


@pytest.mark.slow
def test_a_geometric_asian_on_flat_quotes_has_its_closed_form(flat):
    times = np.arange(1, 13) / 12

    def payoff(spots):
        return jnp.maximum(jnp.exp(jnp.log(spots).mean(axis=1)) - 100, 0)

    mean, deviation = -0.02 * times.mean(), 0.2 * np.sqrt(np.minimum.outer(times, times).mean())
    d = mean / deviation
    exact = 100 * (np.exp(mean + deviation**2 / 2) * norm.cdf(d + deviation) - norm.cdf(d))
    estimate = elvg.monte_carlo(flat, payoff, times, KEY)
    assert 0.02 < estimate.standard_error < 0.04
    assert abs(estimate.value - exact) < 3 * estimate.standard_error
    assert elvg.monte_carlo(flat, payoff, times, KEY) == estimate
    assert elvg.monte_carlo(flat, payoff, times, jax.random.key(1)).value != estimate.value


@pytest.mark.slow
def test_a_smoothed_barrier_gets_bucketed_vega():
    fit = elvg.calibrate(smile(np.linspace(0.2, 3, 10), 0.2, count=10, skew=-0.06))

    def payoff(spots):
        alive = jnp.prod(jax.nn.sigmoid(130 - spots), axis=1)
        return alive * jnp.maximum(spots[:, -1] - 100, 0)

    def value(surface):
        return elvg.monte_carlo(surface, payoff, [0.3, 0.6, 1], KEY, paths=4096, steps=20).value

    buckets, vols = elvg.quote_greeks(fit, value), fit.table().market_vol.to_numpy()
    assert not buckets.sensitivity[buckets.maturity > 1.2].any()
    move = 1e-8 * np.random.default_rng(0).normal(size=100)
    change = (value(fit.recalibrate(vols + move)) - value(fit.recalibrate(vols - move))) / 2
    assert buckets.sensitivity @ move == pytest.approx(float(change), rel=1e-3, abs=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [1, 0.5]}, r"times\[1\] is 0.5"),
        ({"times": []}, "it must list 1 to"),
        ({"key": 0}, "one JAX random key"),
        ({"paths": 10**9}, "limit of 200000000"),
        ({"steps": 2.5}, "whole number"),
        ({"payoff": jnp.sum}, "its first axis must be the paths"),
    ],
)
def test_bad_arguments_are_named(flat, change, message):
    good = {"payoff": lambda spots: spots, "times": [1.0], "key": KEY, "paths": 8, "steps": 20}
    with pytest.raises(elvg.InputError, match=message):
        elvg.monte_carlo(flat, **good | change)
