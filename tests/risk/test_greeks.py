"""Greeks to knots and to quotes, against differences of whole calibrations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from made_up import reference
from scipy.stats import norm
from support import shared_file, slow, smile

import elvg_jax as elvg
from elvg_jax.market._market import Market


def as_many_as_kahale():
    return smile(np.linspace(0.2, 3, 10), 0.2, count=10, skew=-0.06, rate=0.03, dividend=0.01)


@pytest.fixture(scope="module")
def exact_fit():
    return elvg.calibrate(as_many_as_kahale())


@pytest.fixture(scope="module")
def kahale_fit():
    return elvg.calibrate(elvg.read_quotes(shared_file("tables", "kahale_spx.csv")))


@pytest.fixture(scope="module")
def spread_fit():
    return elvg.calibrate(reference())


def book_on(fit):
    """Long and short options on the quoted maturities, at strikes that are not quoted."""
    random = np.random.default_rng(0)
    maturity = random.choice(np.asarray(fit.surface.maturities), 30)
    strike = float(fit.surface.spot) * np.exp(0.2 * np.sqrt(maturity) * random.normal(size=30))
    quantity = random.normal(size=30)
    return lambda surface: surface.price(strike, maturity) @ quantity


def vols_of(fit):
    return fit.table().market_vol.to_numpy()


def differences(function, point, step, every=1):
    moves = step * np.eye(len(point))[::every]
    return np.array([function(point + m) - function(point - m) for m in moves]) / (2 * step)


def assert_close(actual, expected, share):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=share * np.abs(expected).max())


def calibrated_afresh(fit, vols):
    table, surface = fit.table(), fit.surface
    years = table.maturity.to_numpy()
    rate = -np.log(surface.discount(years)) / years
    dividend = rate - np.log(surface.forward(years) / surface.spot) / years
    return elvg.calibrate(
        elvg.Quotes.from_vols(years, table.strike, vols, float(surface.spot), rate, dividend)
    )


@pytest.mark.parametrize("name", ["kahale_fit", "xlf_fit"])
@pytest.mark.optimised
def test_quote_greeks_match_differences_of_fresh_calibrations(name, request):
    fit = request.getfixturevalue(name)
    book, table = book_on(fit), fit.table()
    greeks = elvg.quote_greeks(fit, book)
    assert list(greeks) == ["maturity", "strike", "sensitivity"] + ["expiry"] * ("xlf" in name)
    assert greeks[["maturity", "strike"]].equals(table[["maturity", "strike"]])
    expected = differences(lambda v: book(calibrated_afresh(fit, v).surface), vols_of(fit), 5e-6, 7)
    assert_close(greeks.sensitivity[::7], expected, 1e-5)


@pytest.mark.slow
def test_quote_greeks_follow_the_ceilings():
    maturities, strikes = np.repeat([0.5, 0.6], 3), [85, 100, 118, 70, 100, 140]
    fit = elvg.calibrate(elvg.Quotes.from_vols(maturities, strikes, [0.2] * 5 + [0.15]))
    assert fit.exact
    assert fit._calibration.fitted.settings.ceilings.any()
    book = book_on(fit)
    expected = differences(lambda v: book(calibrated_afresh(fit, v).surface), vols_of(fit), 1e-5)
    assert_close(elvg.quote_greeks(fit, book).sensitivity, expected, 1e-4)


@pytest.mark.optimised
def test_a_quote_moves_with_its_spread(spread_fit):
    book = book_on(spread_fit)
    quotes, vols = reference(), vols_of(spread_fit)

    def value(moved):
        own = quotes._market.quote_set
        sides = {side: getattr(own, side) + moved - vols for side in ("bid_vol", "ask_vol")}
        shifted = elvg.Quotes(
            Market(own._replace(vol=moved, **sides), quotes._market.curves, kind="prices")
        )
        return book(elvg.calibrate(shifted).surface)

    greeks = elvg.quote_greeks(spread_fit, book).sensitivity
    assert_close(greeks[::7], differences(value, vols, 2e-6, 7), 1e-3)
    assert_close(book(spread_fit.recalibrate(vols + 0.01)), value(vols + 0.01), 1e-9)


@pytest.mark.parametrize("name", ["kahale_fit", slow("xlf_fit")])
def test_knot_greeks_match_differences(name, request):
    fit = request.getfixturevalue(name)
    surface, book = fit.surface, book_on(fit)
    greeks = elvg.knot_greeks(surface, book)
    variances = np.asarray(surface.local_variance(greeks.strike, greeks.maturity))
    own = surface._model.parameters
    real = np.arange(own.variances.shape[1]) < np.array(surface._model.counts)[:, None]

    def value(log_variances):
        moved = own.variances.copy()
        moved[real] = np.exp(log_variances)
        return book(elvg.Surface(surface._model.with_parameters(own._replace(variances=moved))))

    expected = differences(value, np.log(variances), 1e-4, 3)
    assert_close((greeks.sensitivity * variances)[::3], expected, 1e-7)


@pytest.mark.parametrize("name", ["exact_fit", "kahale_fit"])
def test_a_quoted_option_has_its_black_vega_in_its_own_bucket_alone(name, request):
    fit = request.getfixturevalue(name)
    table = fit.table()
    forward, discount = fit.surface.forward(table.maturity), fit.surface.discount(table.maturity)
    total_vol = (table.market_vol * np.sqrt(table.maturity)).to_numpy()
    d1 = np.log(forward / table.strike.to_numpy()) / total_vol + total_vol / 2
    vegas = np.asarray(discount * forward * norm.pdf(d1) * np.sqrt(table.maturity.to_numpy()))
    buckets = [
        elvg.quote_greeks(fit, lambda s, row=row: s.price(row.strike, row.maturity)).sensitivity
        for row in table.itertuples()
    ]
    np.testing.assert_allclose(np.array(buckets) / vegas[:, None], np.eye(100), rtol=0, atol=1e-8)


@pytest.mark.slow
def test_recalibrate_has_second_derivatives_inside_jit(xlf_fit):
    """XLF has both exact and closest maturities."""
    book, vols = book_on(xlf_fit), vols_of(xlf_fit)
    gradient = jax.value_and_grad(lambda vols: book(xlf_fit.recalibrate(vols)))
    direction = np.random.default_rng(1).normal(size=len(vols))
    derivatives = jax.jit(lambda vols: jax.jvp(gradient, (vols,), (direction,)))

    (value, first), (along, second) = derivatives(vols)
    assert_close(value, book(xlf_fit.surface), 1e-9)
    assert_close(first, elvg.quote_greeks(xlf_fit, book).sensitivity, 1e-7)
    assert_close(along, first @ direction, 1e-9)
    up, down = (derivatives(vols + step * direction)[0][1] for step in (1e-6, -1e-6))
    assert_close(second, (up - down) / 2e-6, 1e-4)

    # The last need far more cells than the compiled code has room for.
    for hopeless in (np.where(np.arange(len(vols)) == 3, np.nan, vols), vols / 12):
        assert np.isnan(derivatives(hopeless)[0][0])


def test_a_bump_that_outgrows_the_cells_is_refined(exact_fit):
    vols = vols_of(exact_fit) + 0.02 * (-1) ** np.arange(100)
    surface, book = exact_fit.recalibrate(vols), book_on(exact_fit)
    assert surface._model.cells > exact_fit.surface._model.room.capacity
    assert_close(book(surface), book(calibrated_afresh(exact_fit, vols).surface), 1e-7)


@pytest.mark.slow
def test_the_knots_jacobian_matches_differences(exact_fit):
    jacobian, vols = elvg.knot_jacobian(exact_fit), vols_of(exact_fit)
    maturity, strike = (jacobian.matrix.index.get_level_values(level) for level in range(2))

    def log_variances(vols):
        return np.log(exact_fit.recalibrate(vols).local_variance(strike, maturity))

    relative = jacobian.matrix.to_numpy() / np.exp(log_variances(vols))[:, None]
    assert_close(relative[:, ::9], differences(log_variances, vols, 1e-6, 9).T, 1e-5)
    assert jacobian.condition == pytest.approx(np.linalg.cond(relative), rel=1e-6)


def test_arbitrage_gets_the_closest_fit_unless_the_method_was_exact(exact_fit):
    vols = vols_of(exact_fit) + 0.05 * (np.arange(100) == 44)
    book = book_on(exact_fit)
    fresh = calibrated_afresh(exact_fit, vols)
    assert not fresh.exact
    assert_close(book(exact_fit.recalibrate(vols)), book(fresh.surface), 1e-7)
    with pytest.raises(elvg.CalibrationError, match=r"no exact fit at maturity 1\.44"):
        elvg.calibrate(as_many_as_kahale(), "exact").recalibrate(vols)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.recalibrate([0.2]), "one entry for each of the 100 rows"),
        (lambda fit: fit.recalibrate(-vols_of(fit)), r"vols\[0\] is -0.224"),
        (lambda fit: fit.recalibrate(100 * vols_of(fit)), "a price no longer tells the vol"),
        (lambda fit: elvg.quote_greeks(fit.surface, jnp.sum), "pass the Fit"),
        (lambda fit: elvg.knot_greeks(fit, jnp.sum), "pass a Surface"),
        (lambda fit: elvg.quote_greeks(fit, 3.0), "value must be a function"),
        (lambda fit: elvg.quote_greeks(fit, lambda s: s.price([90, 99], 3)), "one number"),
        (lambda fit: elvg.quote_greeks(fit, lambda s: np.nan * s.price(90, 3)), "value gave nan"),
        (lambda fit: elvg.quote_greeks(fit, lambda s: (0 * s.price(90, 3)) ** 0.5), "not finite"),
    ],
)
def test_bad_arguments_are_named(exact_fit, call, message):
    with pytest.raises(elvg.InputError, match=message):
        call(exact_fit)
