"""Each market's conventions: the files of `conventions/`, and the exchanges' own dates."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import BP, ROOT, black, vols_at_the_money

import elvg_jax as elvg

FILES = ROOT / "tests" / "fixtures" / "conventions"
TRUTH = pd.read_csv(FILES / "expected.csv")
ON_FUTURES = ["months_vix.csv", "vix_vols_unnamed.csv"]
pytestmark = pytest.mark.filterwarnings("error::elvg_jax.DataWarning")


def flat(expiries, years, rate=0.0, **columns):
    """Calls and puts at a vol of 20%, on a spot of 100."""
    rows = [
        (expiry, own, round(100 * np.exp(0.2 * z * own**0.5), 2), side)
        for expiry, own in zip(expiries, years, strict=True)
        for z in np.linspace(-2, 2, 9)
        for side in "CP"
    ]
    frame = pd.DataFrame(rows, columns=["expiry", "years", "strike", "type"])
    growth, total_vol = np.exp(rate * frame.years), 0.2 * np.sqrt(frame.pop("years"))
    value = black(100 * growth, frame.strike, total_vol, frame.type == "C") / growth
    return frame.assign(bid=0.995 * value, ask=1.005 * value, **columns)


def expiries(frame, **keywords):
    return [
        f"{end:%Y-%m-%d %H:%M}" for end in elvg.read_quotes(frame, **keywords).expiries().expiry
    ]


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.lattices] * name.startswith("dividends"))
        for name in sorted(set(TRUTH.file))
    ],
)
def test_each_file_gives_its_true_terms(name):
    truth = TRUTH[TRUTH.file == name]
    keywords = json.loads(truth.keywords.iloc[0])
    if name == "rate_future_vols.csv":
        with pytest.raises(elvg.InputError, match=r"short-rate future.*--vols-of rate"):
            elvg.read_quotes(FILES / name)
        keywords["vols_of"] = "rate"
    quotes = elvg.read_quotes(FILES / name, **keywords)
    assert truth["style"].isna().all() or quotes.american == (truth["style"] == "American").all()
    np.testing.assert_allclose(quotes.expiries().maturity, truth.maturity, rtol=0.002)
    np.testing.assert_allclose(quotes.expiries().forward, truth.forward, rtol=0.001)
    np.testing.assert_allclose(vols_at_the_money(quotes), truth.atm_vol, rtol=0.01)
    assert quotes.futures == (name in ON_FUTURES)


# The days are those of the exchanges' published calendars.
@pytest.mark.parametrize(
    ("name", "month", "expiry"),
    [
        ("SPX", "Apr-2025", "2025-04-17 09:30"),
        ("VIX", "Mar-2025", "2025-03-18 09:30"),
        ("VIX", "Jun-2024", "2024-06-18 09:30"),
        ("OESX", "202503", "2025-03-21 12:00"),
        ("ODAX", "202504", "2025-04-17 13:00"),
        ("FTSE", "202503", "2025-03-21 10:15"),
        ("NKY", "202308", "2023-08-10 09:00"),
        ("HSI", "Mar-2024", "2024-03-27 16:00"),
        ("TXO", "202403W2", "2024-03-13 13:30"),
        ("TXO", "202402W4", "2024-02-29 13:30"),
        ("TXO", "201502", "2015-02-24 13:30"),
        ("KOSPI200", "202406", "2024-06-13 15:30"),
        ("NIFTY", "Aug-2025", "2025-08-28 15:30"),
        ("NIFTY", "Sep-2025", "2025-09-30 15:30"),
        ("BANKNIFTY", "Jun-2024", "2024-06-26 15:30"),
        ("BTC", "Mar-2024", "2024-03-29 08:00"),
        ("CL", "Apr-2025", "2025-03-17 13:30"),
        ("LO", "Dec-2024", "2024-11-15 13:30"),
        ("NG", "Dec-2020", "2020-11-24 13:30"),
        ("GC", "Jun-2024", "2024-05-28 12:30"),
        ("ZC", "Jul-2024", "2024-06-21 13:20"),
        ("6E", "Mar-2025", "2025-03-07 09:00"),
        ("BRN", "May-2025", "2025-03-26 19:30"),
    ],
)
def test_a_contract_month_has_its_exchanges_day_and_hour(name, month, expiry):
    date = pd.Timestamp(expiry[:10]) - pd.Timedelta(days=41)
    frame = flat([month], [41 / 365], underlying=name, date=date.date())
    assert expiries(frame) == [expiry]


def test_weeklies_may_settle_later_than_monthlies():
    frame = flat(["2025-03-14", "2025-03-21"], [11 / 365, 18 / 365], date="2025-03-03")
    assert expiries(frame, underlying="FTSE") == ["2025-03-14 16:30", "2025-03-21 10:15"]


def test_weeklies_may_be_dates_among_the_months():
    ends = ["20240301", "202403", "20240315"]
    frame = flat(ends, np.array([3.75, 10.75, 17.75]) / 365, underlying="NK225E", date="2024-02-26")
    assert expiries(frame) == [f"2024-03-{day} 09:00" for day in ("01", "08", "15")]


def test_an_unknown_month_is_refused_until_a_flag_or_a_row_gives_its_day(read, tmp_path, run):
    frame = flat(["Mar-2025"], [17 / 365], underlying="WIG20", date="2025-03-03")
    with pytest.raises(elvg.InputError, match="--expiry-day"):
        elvg.read_quotes(frame)
    assert expiries(frame, expiry_day="last Thursday") == ["2025-03-27 16:00"]
    rows = tmp_path / "contracts.csv"
    rows.write_text("names,calendar,months,settles,multiplier\nWIG20,xwar,3rd Fri,16:50:00,10\n")
    quotes = read(frame.to_csv(index=False), contracts=rows)
    assert str(quotes.expiries().expiry[0]) == "2025-03-21 16:50:00"
    book = pd.DataFrame({"contracts": [3], "strike": 100, "type": "C", "expiry": "2025-03-21"})
    assert elvg.read_positions(book, quotes)._table.holdings.quantity.tolist() == [30]
    assert "16:50" in run("inspect", tmp_path / "quotes.csv", "--contracts", rows)[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("names,months\nX,some Friday", "on line 2, months is 'some Friday'"),
        ("names,months\nX,next month, 3rd Fri", "put a rule in quotes"),
        ("names,settles\nX,noon", "as in '12:00'"),
        ("names,calendar\nX,Mars", "no calendar 'Mars'"),
        ("names,multiplier\nX,0", "multiplier is '0'"),
        ("names,month\nX,3rd Fri", "'month' is no column"),
    ],
)
def test_a_bad_row_is_refused_with_its_cause(text, cause, tmp_path):
    (tmp_path / "rows.csv").write_text(text)
    with pytest.raises(elvg.InputError, match=cause):
        elvg.read_quotes(FILES / "hours_nky.csv", contracts=tmp_path / "rows.csv")


def test_a_stock_is_not_taken_for_the_future_of_its_name():
    quotes = elvg.read_quotes(flat(["2025-04-17"], [45 / 365], underlying="CL", date="2025-03-03"))
    assert not quotes.futures
    assert 365 * quotes.expiries().maturity[0] == pytest.approx(45)


@pytest.mark.parametrize(
    ("stamp", "priced"),
    [
        ("2025-03-11 04:00", "2025-03-11 04:00"),
        ("2025-03-11 04:00", "2025-03-10 16:00"),
        ("2025-03-10 22:00", "2025-03-10 16:00"),
        ("2025-03-09 21:00", "2025-03-09 21:00"),
    ],
)
def test_overnight_quotes_are_live_or_the_closes_as_their_prices_show(stamp, priced):
    ends = pd.to_datetime(["2025-03-11", "2025-03-12", "2025-03-14", "2025-04-11"])
    if stamp.startswith("2025-03-09"):
        ends = ends.insert(0, "2025-03-10")
    years = (ends + pd.Timedelta(hours=16) - pd.Timestamp(priced)) / pd.Timedelta(days=365)
    quotes = elvg.read_quotes(flat(ends.date, years, root="SPXW", timestamp=stamp))
    np.testing.assert_allclose(vols_at_the_money(quotes), 0.2, atol=5 * BP)


def test_weekends_are_closed_by_default_where_the_exchange_is_known():
    """The market gives a closed day the usual weight, and only Fridays are quoted."""
    days = np.arange(1, 23)
    is_open = np.is_busday(np.datetime64("2025-03-06") + days)
    vols = np.sqrt(2e-4 * np.where(is_open, 1, 0.12).cumsum() * 365 / days)
    table = pd.DataFrame({"days": np.repeat(days[::7], 3), "strike": [98, 100, 102] * 4})
    table = table.assign(vol=np.repeat(vols[::7], 3), spot=100, rate=0, date="2025-03-06")
    quotes, mondays = elvg.read_quotes(table, underlying="SPX"), days[3::7]

    def errors(**keywords):
        surface = elvg.calibrate(quotes, **keywords).surface
        return np.abs(surface.implied_vol(100, mondays / 365) - vols[mondays - 1])

    assert errors().max() < 10 * BP
    assert errors(calendar=False).min() > 40 * BP


def test_calls_alone_need_a_rate_and_an_index_its_dividends():
    frame = flat(["2026-03-03"], [1.0], 0.045, date="2025-03-03", spot=100).query("type == 'C'")
    with pytest.raises(elvg.InputError, match=r"no rate.*--rate"):
        elvg.read_quotes(frame)
    with pytest.raises(elvg.InputError, match=r"dividends of SPX.*--dividend"):
        elvg.read_quotes(frame, rate=0.045, underlying="SPX")
    carried = frame.assign(forward=100 * np.exp(0.045))
    for quotes in elvg.read_quotes(frame, rate=0.045), elvg.read_quotes(carried.assign(q=0)):
        assert vols_at_the_money(quotes) == pytest.approx([0.2], abs=BP)
    with pytest.warns(elvg.DataWarning, match="forwards are known but no rate is"):
        elvg.read_quotes(carried)


def test_vols_need_no_rate_until_a_book_is_valued():
    table = pd.DataFrame({"years": 1.0, "strike": [90, 100, 110], "vol": 0.2, "spot": 100})
    book = pd.DataFrame({"quantity": [1], "strike": 100, "type": "C", "years": 1.0})
    with pytest.raises(elvg.InputError, match=r"no interest rate.*--rate"):
        elvg.read_positions(book, elvg.read_quotes(table))
    for quotes in elvg.read_quotes(table, rate=0), elvg.Quotes.from_vols(1, table.strike, 0.2):
        assert len(elvg.read_positions(book, quotes)) == 1


def test_a_margined_premium_is_not_discounted():
    frame = flat(["2026-03-03"], [1.0], date="2025-03-03", rate_=0.05).query("type == 'C'")
    frame = frame.rename(columns={"rate_": "rate"}).assign(underlying="BRNK6", underlying_price=100)
    quotes = elvg.read_quotes(frame)
    assert (quotes.american, quotes.futures, quotes.expiries().discount[0]) == (False, True, 1)
    assert vols_at_the_money(quotes) == pytest.approx([0.2], abs=BP)


@pytest.mark.parametrize("kind", ["rate", "normal"])
def test_a_rate_futures_vols_give_the_prices_of_the_rates_options(kind):
    strike = np.arange(95.25, 96.6, 0.25)
    table = pd.DataFrame({"years": 0.5, "strike": strike, "future": 95.83, "vol": 33.0})
    for named in table, table.assign(underlying="ZQU5"):
        with pytest.raises(elvg.InputError, match="short-rate future"):
            elvg.read_quotes(named)
    value, z = black(4.17, 100 - strike, 0.33 * 0.5**0.5, False), (95.83 - strike) / 0.33 * 2**0.5
    if kind == "normal":
        value = 0.33 * 0.5**0.5 * (z * norm.cdf(z) + norm.pdf(z))
    vols = elvg.read_quotes(table, vols_of=kind)._market.quote_set.vol
    np.testing.assert_allclose(black(95.83, strike, vols * 0.5**0.5, True), value, rtol=1e-8)
    assert kind == "normal" or vols[2] == pytest.approx(0.014, abs=0.001)
    assert (elvg.read_quotes(table, vols_of="price")._market.quote_set.vol == 0.33).all()


def test_the_command_can_turn_the_calendar_off(run):
    def clock(*flags):
        return json.loads(run("calibrate", FILES / "hours_oesx.csv", "--json", *flags)[1])["clock"]

    assert clock()["calendar"] == "XETR"
    assert clock("--no-calendar") is None
    assert run("calibrate", FILES / "hours_oesx.csv", "--no-calendar", "--calendar", "XNYS")[0] == 1
