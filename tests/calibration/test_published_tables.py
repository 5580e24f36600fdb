"""Accuracy on the paper's quotes and on well-known hard cases."""

import numpy as np
import pytest
from support import BP, assert_no_arbitrage, density_moments, published_table, slow, vol_errors

import elvg_jax as elvg


def fit_of(name, maturities=None):
    table = published_table(name)
    table = table[table.maturity.isin(np.unique(table.maturity)[:maturities])]
    return elvg.calibrate(elvg.read_quotes(table))


@pytest.mark.parametrize(
    ("name", "maturities"),
    [
        ("kahale_spx", None),
        ("jaeckel_case1", None),
        ("audnzd_lefloch", None),
        ("sp500_balaraman", 12),
    ],
)
def test_clean_tables_are_exact(name, maturities):
    fit = fit_of(name, maturities)
    assert fit.exact
    assert fit.surface.carry == "clock"
    assert np.abs(vol_errors(fit)).max() < 1e-4 * BP
    assert_no_arbitrage(fit.surface)


def test_jaeckel_on_the_edge_of_arbitrage():
    fit = fit_of("jaeckel_case2")
    assert np.abs(vol_errors(fit)).max() < 0.2 * BP
    assert_no_arbitrage(fit.surface)


@pytest.mark.optimised
def test_xlf_is_near_the_best_that_convex_prices_can_do(xlf_fit):
    errors = vol_errors(xlf_fit)
    assert len(errors) == 89
    assert not xlf_fit.exact
    assert 25 * BP < np.sqrt(np.mean(errors**2)) < 30 * BP
    assert xlf_fit.summary().butterfly.astype(bool).sum() == 6
    assert_no_arbitrage(xlf_fit.surface)


@pytest.mark.parametrize("maturity", [0.01, 10 / 365, 0.1, 298 / 365, 2.0])
def test_xlf_density_has_mass_one_and_the_forward_as_mean(xlf_fit, maturity):
    np.testing.assert_allclose(density_moments(xlf_fit.surface, maturity, 200_001), 1, atol=1e-4)


def test_sx5e_is_exact_up_to_its_arbitrage():
    fit = fit_of("sx5e_andreasen_huge")
    errors = np.abs(vol_errors(fit))
    assert errors.max() < 15 * BP
    assert errors[fit.table().maturity < 4.7].max() < 1e-4 * BP
    assert fit.summary().query("method == 'closest'").maturity.tolist() == [4.778]
    assert_no_arbitrage(fit.surface)


@pytest.mark.parametrize(
    "name",
    [
        slow("sp500_balaraman"),
        "spx_lefloch_1m",
        slow("spx_lefloch_1w"),
        "synthetic_quantlib_arbitrage",
        "tsla_lefloch_1m",
        "tsla_lefloch_jan2020",
    ],
)
def test_tables_with_arbitrage_give_a_surface_without(name):
    fit = fit_of(name)
    table = fit.table()
    assert not fit.exact
    assert fit.summary().converged.all()
    np.testing.assert_allclose(vol_errors(fit), table.model_vol - table.market_vol, atol=1e-8)
    assert_no_arbitrage(fit.surface)
