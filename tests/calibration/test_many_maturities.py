"""Many maturities with strikes of their own, which share their cells in runs."""

import numpy as np
import pytest
from support import assert_no_arbitrage, black, vol_errors

import elvg_jax as elvg

pytestmark = pytest.mark.slow

YEARS, _Z = (own.ravel() for own in np.mgrid[0.25:5:26j, -1.5:1.5:16j])
_LOG_K = 0.2 * _Z * np.sqrt(YEARS)
STRIKES = 100 * np.exp(0.02 * YEARS + _LOG_K)
VOLS = 0.2 + 0.1 * (_LOG_K**2 - _LOG_K) / (1 + YEARS)


def fitted(vols=VOLS):
    return elvg.calibrate(elvg.Quotes.from_vols(YEARS, STRIKES, vols, 100.0, 0.02))


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_the_fit_is_exact_on_fewer_cells_than_it_has_strikes(fit):
    edges = np.asarray(fit.surface._model.solution().slices.edges)
    assert max(len(np.unique(run)) for run in edges) < len(np.unique(STRIKES))
    assert np.abs(vol_errors(fit)).max() < 1e-11
    assert_no_arbitrage(fit.surface)


def test_a_later_run_has_the_prices_of_cells_that_all_share(fit):
    model, years = fit.surface._model, np.unique(YEARS)[:16]
    own, counts = model.parameters, model.counts[:16]
    strikes, variances = (
        [row[:count] for row, count in zip(field, counts, strict=False)]
        for field in (own.strikes, own.variances)
    )
    curves = 100.0, years, own.forwards[:16], own.discounts[:16]
    shared = elvg.Surface.from_knots(*curves, strikes, variances, wing_slopes=own.wing_slopes[:16])
    points = np.geomspace(20, 400, 300)[None], years[:, None]
    np.testing.assert_allclose(fit.surface.price(*points), shared.price(*points), rtol=1e-10)


def test_quote_greeks_pass_from_run_to_run(fit):
    def value(surface):
        return surface.price(97.0, YEARS[-1]) + surface.price(STRIKES[300], YEARS[300])

    found = elvg.quote_greeks(fit, value).sensitivity.to_numpy()
    for rows in (slice(None), slice(16 * 23, 16 * 24)):  # the second ends a run
        move = np.zeros(len(VOLS))
        move[rows] = 1e-6 * np.random.default_rng(0).normal(size=len(VOLS))[rows]
        up, down = (value(fitted(VOLS + sign * move).surface) for sign in (1, -1))
        assert found @ move == pytest.approx(float(up - down) / 2, rel=1e-5)
    forward, root = 100 * np.exp(0.02 * YEARS[300]), np.sqrt(YEARS[300])
    up, down = (black(forward, STRIKES[300], (VOLS[300] + h) * root, True) for h in (1e-5, -1e-5))
    assert found[300] == pytest.approx((up - down) / 2e-5 * 100 / forward, rel=1e-4)
