import json

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from support import ROOT, XLF, black, published_table, smile

import elvg_jax as elvg
from elvg_jax.cli._main import main
from elvg_jax.paper._pairs import Form, Line, form_of, pair_at
from elvg_jax.paper._queries import term_prices
from elvg_jax.paper._source import edges_of, payoff_source, term_of
from elvg_jax.paper._term import end_weights

SPOT = 100.0


@pytest.fixture(scope="module")
def xlf_paper():
    return elvg.paper.calibrate(elvg.read_quotes(XLF))


@pytest.fixture(scope="module")
def skewed():
    quotes = smile([0.25, 0.5, 1.0], 0.2, skew=-0.05, count=9, rate=0.04, dividend=0.01)
    return quotes, elvg.paper.calibrate(quotes, (-0.03, 0.02))


def market_prices(table, spot, rate, dividend, call):
    forward = spot * np.exp((rate - dividend) * table.maturity)
    total_vol = table.market_vol * np.sqrt(table.maturity)
    return np.exp(-rate * table.maturity) * black(forward, table.strike, total_vol, call)


KNOTS = np.array([0.7, 0.85, 0.97, 1.05, 1.2, 1.5])
SHAPES = {
    "smile": ([0.03, 0.02, 0.012, 0.011, 0.016, 0.03], (-0.1, 0.1)),
    "flat": ([0.01] * 6, (0.0, 0.0)),
    "nearly flat": (0.01 + np.array([0, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12]), (-1e-7, 1e-9)),
    "jagged": ([0.02, 3e4, 0.004, 2.0, 1e-3, 0.05], (-0.3, 0.01)),
}


@pytest.mark.parametrize("growth", [0.06, -0.06, 0.0, 1e-9, 0.4, -0.4])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_closed_form_gives_the_default_solvers_first_maturity(shape, growth):
    v, slopes = SHAPES[shape]
    forward, clock = np.exp(growth), -np.expm1(-growth) / growth if growth else 1.0
    variances = 2 * SPOT**2 * np.array(v) / clock
    surface = elvg.Surface.from_knots(
        SPOT, [1.0], [SPOT * forward], [1.0], [SPOT * KNOTS], [variances], slopes
    )
    source = payoff_source(edges_of(KNOTS, forward, 0.2), forward)
    term = term_of(source, np.pad(KNOTS, (0, 18), "edge"), 6, slopes, 1.0, forward)
    term = term._replace(variances=np.pad(v, (0, 18), "edge"))
    x = np.append(0.0, np.geomspace(0.02, 4, 63))
    for call in (False, True):
        expected = surface.price(SPOT * x, 1.0, call) / SPOT
        np.testing.assert_allclose(term_prices(term, x, np.full(64, call)), expected, 0, 1e-9)


@jax.jit
def interval_solutions(line, form):
    """Those that are (1, 0) and (0, 1) at the interval's ends, and their slopes, on five points."""
    x = jnp.linspace(line.start, line.end, 5)
    pair = pair_at(Line(*(jnp.full(5, field) for field in line)), jnp.full(5, form), x)
    start, end = (jax.tree.map(lambda f, i=i: jnp.full(5, f[i]), pair) for i in (0, -1))
    return jnp.concatenate(end_weights(pair, start, end, jnp.zeros(5, bool)))


def distance_from_full(line, form):
    line = Line(*map(float, line))
    return np.abs(interval_solutions(line, int(form)) - interval_solutions(line, 0)).max()


@pytest.mark.parametrize("b0", [0.98, 1.0, 1.02])
@pytest.mark.parametrize("sign", [1, -1])
def test_each_asymptotic_form_converges_at_its_order(b0, sign):
    anchor = 1.0 - 0.1 * sign
    sizes = 2.0 ** np.arange(5)
    flat = [Line(0.9, 1.1, anchor, 0.01, sign * 1e-4 / size, b0) for size in sizes]
    # The same shape of v at a growing size, so that z falls like one over the size.
    steep = [Line(0.9, 1.1, anchor, 2.0 * size, sign * 40.0 * size, b0) for size in sizes]
    for lines, form, order in ((flat, Form.SMALL_SLOPE, 1), (steep, Form.SMALL_Z, 2)):
        errors = np.array([distance_from_full(line, form) for line in lines])
        np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), order, atol=0.05)


@pytest.mark.parametrize(
    ("slope", "form"),
    [(0.0, Form.SMALL_SLOPE), (1e-10, Form.SMALL_SLOPE), (0.02, Form.FULL), (1e5, Form.SMALL_Z)],
)
@pytest.mark.parametrize("b0", [0.98, 1.02])
def test_the_chosen_form_matches_an_integration_of_the_equation(slope, form, b0):
    value = max(0.01, slope / 10)
    line = Line(0.9, 1.1, 0.9, value, slope, b0)
    assert form_of(Line(*jnp.array(line))) == form

    def equation(x, y):
        return [y[1], ((1 - b0) * x * y[1] + b0 * y[0]) / (value + slope * (x - 0.9))]

    solution = mp.odefun(equation, 0.9, [0, 1])
    expected = [float(solution(x)[0] / solution(1.1)[0]) for x in np.linspace(0.9, 1.1, 5)]
    np.testing.assert_allclose(interval_solutions(line, int(form))[1], expected, 0, 1e-8)


def assert_solves_its_own_equation(fit, spot, carry, rate):
    """From polynomials through its prices, with γ1 + γ2 x² through the earlier ones as source."""
    table, before = fit.table(), 0.0

    def put(x, maturity):
        return np.asarray(fit.price(spot * x, maturity, False)) * np.exp(rate * maturity) / spot

    for maturity, strikes in table.groupby("maturity").strike:
        edges = strikes.to_numpy() / spot
        x = edges[:-1] + 0.55 * np.diff(edges)
        source = np.interp(x**2, edges**2, put(edges, before)) if before else np.maximum(x - 1, 0)
        b0 = np.exp(-carry * (maturity - before))
        v = np.asarray(fit.local_variance(spot * x, maturity)) * (1 - b0) / carry / (2 * spot**2)
        nodes, reach = np.polynomial.chebyshev.chebpts1(31), 0.2 * np.diff(edges)
        terms = np.polynomial.polynomial.polyfit(
            nodes, put(x + np.outer(nodes, reach), maturity), 12
        )
        left_side = b0 * terms[0] + (1 - b0) * x * terms[1] / reach - 2 * v * terms[2] / reach**2
        assert (np.abs(left_side - source) < 1e-8 * (1 + 10 * v)).all()
        before = maturity


@pytest.mark.slow
def test_balaramans_quotes_are_repriced_by_a_solution_of_the_equation():
    fit = elvg.paper.calibrate(
        elvg.read_quotes(published_table("sp500_balaraman")[:96]), (-0.3, 0.1)
    )
    table = fit.table()
    assert (fit.exact, len(table), fit.notes) == (True, 96, ())
    for call in (False, True):
        quoted = market_prices(table, 659.37, 0.01, 0.0, call)
        np.testing.assert_allclose(fit.price(table.strike, table.maturity, call), quoted, 1e-8)
    assert_solves_its_own_equation(fit, 659.37, 0.01, 0.01)


def test_strikes_that_differ_by_maturity(skewed):
    _, fit = skewed
    table = fit.table()
    assert fit.exact
    np.testing.assert_allclose(table.model_vol, table.market_vol, 1e-8)
    np.testing.assert_allclose(
        table.model_price, market_prices(table, SPOT, 0.04, 0.01, table.call)
    )
    assert_solves_its_own_equation(fit, SPOT, 0.03, 0.04)


@pytest.mark.parametrize("seed", range(6))
def test_the_variance_behind_a_smile_is_recovered(seed):
    generator = np.random.default_rng(seed)
    strikes, carry = (
        np.linspace(70, 140, 8) + generator.uniform(-3, 3, 8),
        generator.normal(0, 0.03),
    )
    variances = 400 * np.exp(generator.normal(0, 0.7, 8))
    forward, slopes = SPOT * np.exp(carry), (-0.05, 0.03)
    surface = elvg.Surface.from_knots(SPOT, [1], [forward], [1], [strikes], [variances], slopes)
    vols = surface.implied_vol(strikes, 1.0)
    fit = elvg.paper.calibrate(elvg.Quotes.from_vols(1.0, strikes, vols, SPOT, 0, -carry), slopes)
    np.testing.assert_allclose(fit.local_variance(strikes, 1.0), variances, 1e-6)


def test_xlf_gets_its_closest_point_and_a_true_account(xlf_paper):
    table, summary = xlf_paper.table(), xlf_paper.summary()
    prices = np.asarray(xlf_paper.price(table.strike, table.maturity, table.call))
    np.testing.assert_allclose(table.model_price, prices, 0, 1e-12)
    errors = (prices - market_prices(table, 22.64, 0.0148, 0.01, table.call)).abs()
    assert errors.max() < 0.1
    np.testing.assert_allclose(summary.max_price_error, errors.groupby(table.maturity).max(), 1e-8)
    assert not xlf_paper.exact
    assert (summary.method == "closest").all()
    assert summary.converged.all()
    assert (summary.butterfly.map(len) + summary.overshot.map(len) > 0).all()
    assert "No root was found on 8 of 8" in xlf_paper.notes[-1]
    assert_solves_its_own_equation(xlf_paper, 22.64, 0.0048, 0.0148)


@pytest.mark.slow
def test_algorithm_1_finds_the_same_variance_in_more_steps(skewed):
    quotes, fit = skewed
    slow = elvg.paper.calibrate(quotes, (-0.03, 0.02), solver="least_squares")
    points = fit.table().strike, fit.table().maturity
    assert slow.exact
    np.testing.assert_allclose(slow.local_variance(*points), fit.local_variance(*points), 1e-2)
    assert (slow.summary().steps > fit.summary().steps).all()


def test_wings_are_convex_and_keep_their_slopes(skewed):
    _, fit = skewed
    quoted = fit.table().query("maturity == 1").strike
    for strikes, call, slope in (
        (np.linspace(0, quoted.min(), 30), False, -0.03),
        (np.linspace(quoted.max(), 900, 30), True, 0.02),
    ):
        prices = np.asarray(fit.price(strikes, 1.0, call))
        assert prices.min() >= 0
        assert np.diff(prices, 2).min() > 0
        v = np.asarray(fit.local_variance(strikes, 1.0)) * -np.expm1(-0.015) / 0.03 / (2 * SPOT**2)
        np.testing.assert_allclose(np.diff(v) / np.diff(strikes / SPOT), slope, 1e-9)


def test_other_maturities_take_part_of_a_step(skewed):
    _, fit = skewed
    strikes, first = np.array([70.0, 100.0, 115.0]), fit.table().query("maturity == 0.25").strike
    clocks = -np.expm1(-0.03 * np.array([0.1, 0.25]))
    shorter = elvg.Surface.from_knots(
        SPOT,
        [0.1],
        [SPOT * np.exp(0.003)],
        [np.exp(-0.004)],
        [first],
        [fit.local_variance(first, 0.25)],
        np.array([-0.03, 0.02]) * clocks[0] / clocks[1],
    )
    np.testing.assert_allclose(fit.price(strikes, 0.1), shorter.price(strikes, 0.1), 0, 1e-9)
    np.testing.assert_allclose(fit.price(strikes, 0.0), [30, 0, 0], 0, 1e-13)
    assert (np.diff(fit.price(100, [0.25, 0.4, 0.5, 0.7, 1.0, 2.0])) > 0).all()
    assert fit.price([], 1.0).shape == (0,)


@pytest.mark.slow
def test_prices_work_under_jit_and_grad(skewed):
    _, fit = skewed
    strikes, times = np.array([[80.0], [104.0], [-1.0]]), np.array([[0.0, 0.3, 1.5]])

    def total(strikes):
        prices = fit.price(strikes, jnp.asarray(times))
        return prices[:2, 1:].sum(), prices

    slopes, prices = jax.jit(jax.grad(total, has_aux=True))(strikes)
    np.testing.assert_allclose(prices[:2], fit.price(strikes[:2], times), 1e-12)
    assert np.isnan(prices[2]).all()
    np.testing.assert_allclose(jax.jit(lambda: fit.price(104.0, 0.3))(), prices[1, 1], 1e-12)
    up, down = (fit.price(strikes[:2] + bump, times[:, 1:]).sum(1) for bump in (1e-3, -1e-3))
    np.testing.assert_allclose(slopes[:2, 0], (up - down) / 2e-3, 1e-7)


def test_the_surface_shares_the_first_maturity_only(skewed):
    _, fit = skewed
    strikes, times = np.linspace(60, 150, 19), np.array([[0.25], [1.0]])
    gaps = np.abs(fit.to_surface().price(strikes, times) - fit.price(strikes, times)).max(1)
    assert gaps[0] < 1e-9 * SPOT
    assert 1e-3 < gaps[1] < 1


def test_quotes_out_of_reach_are_reported_not_hidden():
    fit = elvg.paper.calibrate(smile([0.01, 0.02], 0.2, width=50, count=21))
    assert not fit.exact
    assert np.isfinite(fit.table().model_price).all()
    with pytest.raises(elvg.CalibrationError, match="use the default method"):
        elvg.paper.calibrate(smile([1.0], 0.1, rate=0.1)).to_surface()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"quotes": "quotes.csv"}, "read_quotes"),
        ({"wing_slopes": (0.1, 0.1)}, "left wing"),
        ({"wing_slopes": None}, "must be a pair"),
        ({"solver": "newton"}, "'system' or 'least_squares'"),
        ({"quotes": smile([10.0], 0.2, rate=0.08)}, "log forward moves by 0.8"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(elvg.InputError, match=message):
        elvg.paper.calibrate(**{"quotes": smile([1.0], 0.2), **arguments})


@pytest.mark.slow
def test_the_command_runs_it(xlf_paper, tmp_path, capsys):
    out = tmp_path / "paper.json"
    assert main(["calibrate", str(XLF), "--method", "paper", "--out", str(out), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    errors = [row["max_price_error"] for row in report["maturities"]]
    assert errors == xlf_paper.summary().max_price_error.tolist()
    assert "differ by up to" in report["notes"][-1]
    assert elvg.Surface.load(out).local_variance(22, 0.5) == xlf_paper.local_variance(22, 0.5)
    assert main(["calibrate", str(XLF), "--method", "paper", "--carry", "forward"]) == 1


@pytest.mark.slow
def test_the_experiment_writes_its_figures_and_table(skewed, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    import paper

    printed = paper.Experiment("Skew", (-0.03, 0.02), [1.0, 2.0, 4.0], [9, 9, 9], [50, 50, 50])
    paper.run(printed, skewed[0], tmp_path)
    total = pd.read_csv(tmp_path / "skew_performance.csv", index_col="T").loc["all"]
    assert (total["strikes"], total["printed s"]) == (27, 7)
    assert total["finSystem steps"] == skewed[1].summary().steps.sum()
    assert total.filter(like="RMS").max() < 1
    assert len(list(tmp_path.glob("skew_*.png"))) == 4
