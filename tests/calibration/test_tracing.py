"""`recalibrate` is the same eagerly and under `jit` and `vmap`, and so are its derivatives.

Each fit is compiled once, for all its tests.
"""

from functools import cached_property

import jax
import numpy as np
import pytest
from made_up import reference
from scipy.stats import norm
from support import BP, assert_no_arbitrage, shared_file, smile

import elvg_jax as elvg

BATCH = 8


class Traced:
    """The vols at the quotes and between them, and the derivatives of a book of those options."""

    def __init__(self, fit):
        table = fit.table()
        self.fit, self.vols = fit, table.market_vol.to_numpy()
        self.strikes, self.maturities = table.strike.to_numpy(), table.maturity.to_numpy()
        self.direction = np.random.default_rng(0).normal(size=len(table))

    def smiles(self, surface):
        return surface.implied_vol(np.outer([1, 1.013], self.strikes), self.maturities)

    def book(self, surface):
        return surface.price(self.strikes, self.maturities).sum()

    def value(self, vols):
        surface = self.fit.recalibrate(vols)
        return self.book(surface), self.smiles(surface)

    def reverse(self, vols):
        return jax.grad(self.value, has_aux=True)(vols)

    def forward(self, vols):
        return jax.jvp(self.value, (vols,), (self.direction,), has_aux=True)[1]

    @cached_property
    def jitted(self):
        return jax.jit(self.reverse)

    @cached_property
    def batched(self):
        return jax.jit(jax.vmap(lambda vols: (*self.reverse(vols), self.forward(vols))))

    def assert_agree(self, markets, singly):
        """For a multiple of `BATCH` markets, which may also go `singly` through `jit`."""
        for batch in np.split(markets, len(markets) // BATCH):
            for vols, *batched, along in zip(batch, *self.batched(batch), strict=True):
                vegas, smiles = self.reverse(vols)
                assert np.isfinite(vegas).all()
                assert np.isfinite(smiles).all()
                size = np.abs(vegas).max()
                for own_vegas, own_smiles in (batched, self.jitted(vols)) if singly else [batched]:
                    np.testing.assert_allclose(own_smiles, smiles, rtol=0, atol=0.1 * BP)
                    np.testing.assert_allclose(own_vegas, vegas, rtol=0, atol=1e-4 * size)
                assert along == pytest.approx(vegas @ self.direction, abs=1e-3 * size)


@pytest.fixture(scope="module")
def kahale():
    return Traced(elvg.calibrate(elvg.read_quotes(shared_file("tables", "kahale_spx.csv"))))


@pytest.fixture(scope="module")
def table():
    quotes = smile([0.1, 0.3, 0.6, 1, 2], 0.25, count=9, skew=-0.08, rate=0.04, dividend=0.01)
    return Traced(elvg.calibrate(quotes))


@pytest.fixture(scope="module")
def chain():
    return Traced(elvg.calibrate(reference()))


def black_vegas(own, vols):
    forward, discount = (
        f(own.maturities) for f in (own.fit.surface.forward, own.fit.surface.discount)
    )
    total_vol = vols * np.sqrt(own.maturities)
    d1 = np.log(forward / own.strikes) / total_vol + total_vol / 2
    return np.asarray(discount * forward * norm.pdf(d1) * np.sqrt(own.maturities))


def random_markets(vols, count, seed):
    """Shifts from -4 to +10 points, noise of up to 50 bp, and in every other market a typo."""
    random = np.random.default_rng(seed)
    shifts = random.permutation(np.linspace(-0.04, 0.1, count))[:, None]
    noises = random.permutation(np.linspace(0, 50 * BP, count))[:, None]
    markets = vols + shifts + noises * random.normal(size=(count, len(vols)))
    for market in markets[::2]:
        market[random.integers(len(vols))] *= random.choice([0.5, 1.2, 2, 3])
    return markets


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::elvg_jax.DataWarning")
@pytest.mark.parametrize("name", ["table", "chain"])
def test_random_markets_agree_eagerly_and_under_jit_and_vmap(name, request):
    own = request.getfixturevalue(name)
    own.assert_agree(random_markets(own.vols, 2 * BATCH, seed=1), singly=name == "chain")


@pytest.mark.slow
def test_a_failure_is_nan_in_every_derivative_and_spoils_no_other_row(table):
    markets = np.tile(table.vols, (BATCH, 1))
    markets[1, 3], markets[2, 5], markets[3] = np.nan, -0.2, 100 * table.vols
    markets[5] = table.vols[::-1]
    vegas, smiles, along = map(np.asarray, table.batched(markets))
    for found in (vegas, smiles, along):
        assert np.isnan(found[[1, 2, 3, 5]]).all()
    np.testing.assert_allclose(vegas[[0, 4]] / black_vegas(table, table.vols), 1, rtol=1e-6)


@pytest.mark.slow
def test_kahale_one_and_a_half_points_lower_is_met_under_jit_with_blacks_vegas(kahale):
    vols = kahale.vols - 0.015
    vegas, (smiles, _) = kahale.jitted(vols)
    np.testing.assert_allclose(smiles, vols, rtol=0, atol=1e-4 * BP)
    expected = black_vegas(kahale, vols)
    np.testing.assert_allclose(vegas, expected, rtol=0, atol=1e-6 * expected.max())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::elvg_jax.DataWarning")
def test_kahale_with_noise_is_the_eager_fit_under_jit(kahale):
    for vols in kahale.vols + 20 * BP * np.random.default_rng(0).normal(size=(16, 100)):
        expected = kahale.smiles(kahale.fit.recalibrate(vols))
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(kahale.jitted(vols)[1], expected, rtol=0, atol=0.1 * BP)


@pytest.mark.slow
def test_a_typo_under_jit_has_no_vega_and_moves_no_other_quote(kahale):
    is_typo = np.arange(100) == 44
    vegas, (smiles, _) = map(np.asarray, kahale.jitted(kahale.vols * (1 + 0.2 * is_typo)))
    assert vegas[44] == 0
    np.testing.assert_allclose(smiles[~is_typo], kahale.vols[~is_typo], rtol=0, atol=1e-4 * BP)


@pytest.mark.slow
def test_jacfwd_under_jit_of_a_lower_market_is_blacks_vega(kahale):
    vols, (strike, maturity) = kahale.vols - 0.015, (kahale.strikes[44], kahale.maturities[44])
    found = jax.jit(jax.jacfwd(lambda own: kahale.fit.recalibrate(own).price(strike, maturity)))(
        vols
    )
    expected = black_vegas(kahale, vols) * (np.arange(100) == 44)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6 * expected.max())


def test_a_fit_whose_variance_falls_towards_zero_still_has_a_surface(kahale):
    vols = kahale.vols + 0.002 * np.random.default_rng(1).normal(size=(80, 100))[44]
    fit = elvg.calibrate(
        elvg.Quotes.from_vols(kahale.maturities, kahale.strikes, vols, 590, 0.06, 0.0262)
    )
    assert fit.summary().converged.all()
    errors = kahale.smiles(fit.surface)[0] - vols
    assert np.sqrt(np.mean(errors**2)) < 20 * BP
    assert_no_arbitrage(fit.surface)


def test_the_callers_own_unsorted_vols_are_refused():
    strikes, vols = [110, 90, 100], np.array([0.18, 0.24, 0.2])
    fit = elvg.calibrate(elvg.Quotes.from_vols([1, 1, 1], strikes, vols, spot=100))
    with pytest.raises(elvg.InputError, match="in another order"):
        jax.grad(lambda market: fit.recalibrate(market).price(100, 1))(vols)
    found = fit.recalibrate(vols[[1, 2, 0]]).implied_vol(strikes, 1)
    np.testing.assert_allclose(found, vols, atol=1e-8)
