"""A book on the surfaces of other days, and the memory that books of many lengths take."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from support import black

import elvg_jax as elvg

MONDAY, FRIDAY = "2025-03-03", "2025-03-07"
EXPIRIES = pd.to_datetime(["2025-03-14", "2025-04-17", "2025-09-19"])
BOOK = pd.DataFrame(
    {
        "expiry": ["2025-03-14", "2025-03-07", "2025-04-20", None],
        "type": ["call", "put", "put", "stock"],
        "strike": [100, 103, 95, None],
        "quantity": [1, 2, -3, 4],
    }
)


@cache
def fit_on(day):
    years = np.repeat((EXPIRIES - pd.Timestamp(day)).days / 365, 15)
    strike = 100 * np.exp(0.2 * np.resize(np.linspace(-3.5, 3.5, 15), 45) * np.sqrt(years))
    quotes = {"expiry": np.repeat(EXPIRIES, 15), "strike": strike, "vol": 0.2, "date": day}
    return elvg.calibrate(elvg.read_quotes(pd.DataFrame(quotes), spot=100, rate=0, dividend=0))


def blacks(day):
    years = ((pd.to_datetime(BOOK.expiry) - pd.Timestamp(day)).dt.days / 365).to_numpy()
    prices = black(100, BOOK.strike, 0.2 * np.sqrt(years + 1e-30), BOOK.type == "call")
    return np.where(BOOK.type == "stock", 100, prices) * BOOK.quantity.to_numpy()


@pytest.mark.parametrize(("read", "valued"), [(MONDAY, FRIDAY), (FRIDAY, MONDAY), (MONDAY, MONDAY)])
def test_a_book_is_valued_at_each_surfaces_own_date(read, valued, tmp_path):
    book, surface = elvg.read_positions(BOOK, fit_on(read)), fit_on(valued).surface
    surface.save(tmp_path / "day.json")
    copies = elvg.Surface.load(tmp_path / "day.json"), jax.tree.map(lambda leaf: leaf, surface)
    for own in (surface, *copies):
        np.testing.assert_allclose(book.values(own), blacks(valued), rtol=5e-3)
        assert book.values(own)[0] == pytest.approx(blacks(valued)[0], rel=1e-9)


def test_one_that_expires_now_has_its_intrinsic_value_and_only_a_delta():
    book = elvg.read_positions(BOOK, fit_on(MONDAY))
    found = book.greeks(fit_on(FRIDAY).surface)
    np.testing.assert_allclose(found.maturity, [7 / 365, 0, 44 / 365, np.nan], rtol=1e-9)
    figures = found.loc[1, ["value", "delta", "gamma", "theta", "rho", "vega"]].tolist()
    assert figures == pytest.approx([6, -2, 0, 0, 0, 0])


def test_counts_of_days_age_too():
    rows = pd.DataFrame({"days": [11], "type": "call", "strike": 100, "quantity": 1})
    book = elvg.read_positions(rows, fit_on(MONDAY))
    assert book(fit_on(FRIDAY).surface) == pytest.approx(blacks(FRIDAY)[0], rel=1e-9)


def test_what_a_later_surface_cannot_value_is_refused():
    with pytest.raises(elvg.InputError, match="put expired on 2025-03-07"):
        elvg.read_positions(BOOK, fit_on(MONDAY))(fit_on("2025-03-10").surface)
    rows = pd.DataFrame({"expiry": EXPIRIES[-1:], "type": "variance swap", "strike": 0.2})
    swap = elvg.read_positions(rows.assign(quantity=1), fit_on(FRIDAY))
    # Nothing moved over the weekend, so its three days of variance are lost.
    assert swap(fit_on("2025-03-10").surface) == pytest.approx(-0.04 * 3 / 196, abs=2e-5)
    with pytest.raises(elvg.InputError, match="its fixings since are not known"):
        swap(fit_on("2025-03-11").surface)


@pytest.mark.slow
def test_the_date_goes_through_jit_and_vmap():
    book = elvg.read_positions(BOOK, fit_on(MONDAY))
    friday, later = (fit_on(day).surface for day in (FRIDAY, "2025-03-10"))
    np.testing.assert_allclose(jax.jit(book.values)(friday), book.values(friday), rtol=1e-10)
    found = jax.vmap(book.values)(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), later))
    assert np.isnan(found).tolist() == [[False, True, False, False]] * 2


@pytest.mark.slow
def test_a_new_length_of_book_compiles_nothing(compiling):
    fit, kinds = fit_on(MONDAY), ["call", "digital put", "forward", "American put"]

    def work(count):
        rows = {"expiry": EXPIRIES[1], "type": np.resize(kinds, count), "quantity": 1}
        book = elvg.read_positions(pd.DataFrame(rows | {"strike": 90.0 + np.arange(count)}), fit)
        book(fit.surface), book.values(fit.surface), book.greeks(fit.surface)
        elvg.market_greeks(fit.surface, book), elvg.quote_greeks(fit, book)
        elvg.calibrate_scenarios(fit, None, book, spot_shocks=0.01)

    work(8)
    with compiling() as names:
        work(9)
        work(23)
    assert names == []
