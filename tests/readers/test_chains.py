"""From a chain's rows to clean quotes: time, forwards and discounts, and what is left out."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from made_up import DIVIDEND, FORWARDS, RATE, SPOT, YEARS, chain, occ, plain, random_chain
from support import BP, black

import elvg_jax as elvg
from elvg_jax.special import _host_black

HOUR = 1 / 24


def listed(*contracts, **columns):
    """The first expiry's quotes, under each (root, expiry)."""
    rows = [
        (occ(root, pd.Timestamp(expiry), r.type, r.strike), r.bid, r.ask)
        for root, expiry in contracts
        for r in chain()[:62].itertuples()
    ]
    return pd.DataFrame(rows, columns=["symbol", "bid", "ask"]).assign(**columns)


def days(quotes):
    return pytest.approx(365 * quotes._market.curves.maturities, abs=1e-9)


@pytest.mark.parametrize(
    ("stamp", "to_the_close"),
    [
        ("2024-02-09 14:30", 7 + 1.5 * HOUR),
        ("2024-02-09T19:30:00Z", 7 + 1.5 * HOUR),
        ("2024-02-09", 7),
        ("2024-02-09 21:00", 7),
        ("2024-02-10 11:00", 7),
        ("2024-02-11", 7),
        ("2024-02-12T02:00:00Z", 7),
    ],
)
def test_part_days_count_and_mornings_stand_apart(stamp, to_the_close):
    quotes = elvg.read_quotes(
        listed(("SPX", "2024-02-16"), ("SPXW", "2024-02-16"), timestamp=stamp)
    )
    assert days(quotes) == [to_the_close - 6.5 * HOUR, to_the_close]


def test_a_column_may_tell_the_morning_and_a_keyword_the_hour():
    frame = plain()[:62]
    both = pd.concat([frame.assign(settlement="AM"), frame.assign(settlement="PM")])
    assert days(elvg.read_quotes(both)) == [31 - 6.5 * HOUR, 31]
    assert days(elvg.read_quotes(frame, date="2024-01-16 12:00", expiry_time="13:00")) == [
        31 + HOUR
    ]


def test_old_monthlies_dated_saturday_settle_on_friday():
    assert days(elvg.read_quotes(listed(("SPX", "2011-02-19"), date="2011-02-11"))) == [
        7 - 6.5 * HOUR
    ]


def test_what_has_expired_is_dropped_and_a_same_day_expiry_is_kept():
    frame = listed(("SPX", "2024-02-16"), ("SPXW", "2024-02-16"), timestamp="2024-02-16 13:00")
    quotes = elvg.read_quotes(frame)
    assert days(quotes) == [3 * HOUR]
    assert (quotes.dropped.reason == "has expired").sum() == 62


def test_of_several_snapshots_one_is_used():
    early, late = (plain().assign(quote_time=time) for time in ("10:00", "15:00"))
    frame = pd.concat([early, late.assign(ask=late.ask + 1)], ignore_index=True)
    assert days(elvg.read_quotes(frame)) == 365 * YEARS + HOUR
    quotes = elvg.read_quotes(frame, date="2024-01-16 10:00")
    assert days(quotes) == 365 * YEARS + 6 * HOUR
    np.testing.assert_array_equal(
        quotes._market.quote_set.ask, elvg.read_quotes(plain())._market.quote_set.ask
    )


@pytest.mark.parametrize("spot", [SPOT, 1.02 * SPOT, None])
def test_parity_finds_the_curves_whatever_the_spot_and_some_stale_quotes(spot):
    frame = plain().drop(columns="spot")
    stale = np.random.default_rng(0).random(len(frame)) < 0.1
    frame.loc[stale, ["bid", "ask"]] += 15
    quotes = elvg.read_quotes(frame, spot=spot)
    np.testing.assert_allclose(quotes._market.curves.forwards, FORWARDS, rtol=0.1 * BP)
    np.testing.assert_allclose(quotes._market.curves.discounts, np.exp(-RATE * YEARS), atol=1e-4)
    assert quotes._market.curves.spot == pytest.approx(spot or SPOT, rel=BP)
    assert any("may be stale" in note for note in quotes._market.notes) == (spot == 1.02 * SPOT)


@pytest.mark.parametrize("seed", range(20))
def test_parity_holds_within_the_spreads_on_any_chain(seed):
    frame = random_chain(np.random.default_rng(seed))
    curves = elvg.read_quotes(frame.drop(columns="spot"))._market.curves
    calls, puts = frame[::2], frame[1::2]
    term = np.searchsorted(curves.maturities, calls.years)
    gap = curves.discounts[term] * (curves.forwards[term] - calls.strike.to_numpy())
    assert (gap >= calls.bid.to_numpy() - puts.ask.to_numpy()).all()
    assert (gap <= calls.ask.to_numpy() - puts.bid.to_numpy()).all()


def test_an_expiry_with_no_pairs_takes_its_forward_from_its_neighbours():
    frame = plain()
    quotes = elvg.read_quotes(frame[(frame.expiry != "2024-06-21") | (frame.type == "C")])
    np.testing.assert_allclose(quotes._market.curves.forwards, FORWARDS, rtol=0.1 * BP)


def test_given_rates_forwards_and_curves_override_parity(tmp_path):
    curves = elvg.read_quotes(plain(), rate=0.04)._market.curves
    np.testing.assert_allclose(curves.discounts, np.exp(-0.04 * YEARS))
    curves = elvg.read_quotes(plain(), rate=0.04, dividend=0.01)._market.curves
    np.testing.assert_allclose(curves.forwards, SPOT * np.exp(0.03 * YEARS))

    frame = plain().assign(forward=np.repeat(FORWARDS + 20, 62))
    quotes = elvg.read_quotes(frame)
    np.testing.assert_allclose(quotes._market.curves.forwards, FORWARDS + 20)
    assert "is 4784.14, but put-call parity gives 4764.14" in quotes.warnings[0]
    assert "given forward is outside what put-call parity allows" in quotes._market.notes[0]
    curves = elvg.read_quotes(frame, columns={"forward": None})._market.curves
    np.testing.assert_allclose(curves.forwards, FORWARDS, rtol=0.1 * BP)

    path = tmp_path / "curve.csv"
    path.write_text("tenor,rate (%),forward\n1Y,3,4900\n1M,1,4760\n")
    curves = elvg.read_quotes(frame, curve=path)._market.curves
    share = (YEARS - 1 / 12) / (11 / 12)
    np.testing.assert_allclose(curves.discounts, np.exp(-(0.01 + 0.02 * share) * YEARS))
    np.testing.assert_allclose(curves.forwards, 4760 * (4900 / 4760) ** share)
    by_date = pd.DataFrame({"expiry": frame.expiry.unique(), "discount": [0.99, 0.98, 0.95]})
    np.testing.assert_allclose(
        elvg.read_quotes(frame, curve=by_date)._market.curves.discounts, by_date.discount
    )
    with pytest.raises(elvg.InputError, match=r"curve.*row 0 has.*needs.*a rate as a decimal"):
        elvg.read_quotes(frame, curve=pd.DataFrame({"maturity": [1], "rate": [5]}))
    for row in (",0.05", "1,"):
        path.write_text(f"maturity,rate\n{row}\n")
        with pytest.raises(elvg.InputError, match=r"curve.*all empty"):
            elvg.read_quotes(frame, curve=path)


def test_the_vols_reprice_the_quotes_out_of_the_money():
    quotes = elvg.read_quotes(plain(), rate=RATE, dividend=DIVIDEND)
    book, years = quotes._market.quote_set, YEARS[quotes._market.quote_set.maturity_index]
    assert (book.call == (book.strike > FORWARDS[book.maturity_index])).all()
    pairs = [
        (book.bid_vol, book.bid),
        (book.vol, (book.bid + book.ask) / 2),
        (book.ask_vol, book.ask),
    ]
    for vol, price in pairs:
        value = black(FORWARDS[book.maturity_index], book.strike, vol * np.sqrt(years), book.call)
        np.testing.assert_allclose(np.exp(-RATE * years) * value, price, rtol=1e-10)


def test_the_hosts_inverse_of_black_holds_far_into_the_wings():
    z, total_vol = (g.ravel() for g in np.meshgrid(np.linspace(-20, 20, 41), [1e-3, 0.1, 1, 5]))
    price = black(1.0, np.exp(z * total_vol), total_vol, z > 0)
    np.testing.assert_allclose(_host_black.price(z * total_vol, total_vol), price, rtol=1e-7)
    np.testing.assert_allclose(_host_black.implied_total_vol(z * total_vol, price), total_vol, 1e-8)
    assert np.isnan(_host_black.implied_total_vol(np.zeros(3), np.array([0, 1, np.nan]))).all()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"bid": 0.0}, "has no bid"),
        ({"bid": -1.0}, "has no bid"),
        ({"ask": np.nan}, "has no ask"),
        ({"bid": 0.0, "ask": 0.0}, "has no bid and no ask"),
        ({"bid": 500.0}, "is crossed: the bid is above the ask"),
        ({"bid": 6000.0, "ask": 6001.0}, "is priced above the most that it can be worth"),
        ({"strike": 5990.0}, "is priced at or below its intrinsic value"),
        ({"strike": 5990.0, "ask": 2000.0}, "is bid at or below its intrinsic value"),
        ({"strike": np.inf}, "strike 'inf' is not a number"),
        ({"expiry": "soon"}, "expiry 'soon' is not a date"),
        ({"expiry": "2224-06-21"}, "expiry '2224-06-21' is over 100 years away"),
        ({"type": ""}, "is not marked as a call or a put"),
    ],
)
def test_one_bad_row_is_dropped_with_its_reason_and_spoils_no_other(change, reason):
    frame, row = plain(), 83
    assert frame.loc[row, ["strike", "type"]].tolist() == [4500, "P"]
    frame.loc[row, list(change)] = list(change.values())
    quotes = elvg.read_quotes(frame)
    assert quotes.dropped.set_index("row").reason[row] == reason
    assert len(quotes) + len(quotes.dropped) == len(frame)
    assert len(quotes) >= len(elvg.read_quotes(plain())) - 1
    np.testing.assert_allclose(quotes._market.curves.forwards, FORWARDS, rtol=0.1 * BP)


def test_an_option_in_the_money_stands_in_unless_the_others_ask_contradicts_it():
    frame = plain()
    frame.loc[83, "bid"] = 0.0
    assert 82 not in elvg.read_quotes(frame).dropped.row.tolist()
    frame.loc[82, ["bid", "ask"]] += 20
    assert 82 in elvg.read_quotes(frame).dropped.row.tolist()


def test_of_duplicates_the_tightest_is_kept():
    frame = plain()
    extra = pd.concat([frame.loc[[83]], frame.loc[[85]].assign(ask=900.0)])
    quotes = elvg.read_quotes(pd.concat([extra, frame], ignore_index=True))
    np.testing.assert_array_equal(
        quotes._market.quote_set.ask, elvg.read_quotes(frame)._market.quote_set.ask
    )
    reasons = quotes.dropped.reason.value_counts()
    assert reasons["repeats another row"] == 1
    assert reasons["is one of several quotes of its option, and not the tightest"] == 1


@pytest.mark.parametrize("mark", [{"root": "ACME1"}, {"ss_flag": 1}, {"multiplier": 10}])
def test_adjusted_contracts_are_kept_apart(mark):
    standard = plain().assign(root="ACME", ss_flag=0, multiplier=100)
    odd = standard[:62].assign(ask=standard.bid[:62] + 0.01, **mark)
    quotes = elvg.read_quotes(pd.concat([odd, standard]))
    assert (quotes.dropped.reason == "is an adjusted or mini contract").sum() == 62
    np.testing.assert_array_equal(
        quotes._market.quote_set.ask, elvg.read_quotes(standard)._market.quote_set.ask
    )


def test_placeholder_vols_are_dropped():
    vols = [0.2, 1e-5, 0.500005, 0.062509375, -99.99, 0.5]
    frame = pd.DataFrame({"maturity": 1.0, "strike": range(100, 106), "iv": vols, "spot": 100})
    assert elvg.read_quotes(frame).dropped.row.tolist() == [1, 2, 3, 4]


def test_rows_of_the_rarer_style_are_left_out():
    frame = plain().assign(exercise_style="European")
    frame.loc[5, "exercise_style"] = "American"
    reasons = elvg.read_quotes(frame).dropped.set_index("row").reason
    assert reasons[5] == "exercise_style 'American' is not the style of most rows"


def archive(name, size):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file:
        file.writestr(name, bytes(size))
    return content.getvalue()


def ladder(maturities, strikes):
    years, strike = np.meshgrid(np.arange(1, maturities + 1) / 10, np.linspace(50, 200, strikes))
    columns = {"years": years.ravel(), "strike": strike.ravel(), "bid_iv": 0.2, "ask_iv": 0.21}
    return pd.DataFrame(columns).assign(spot=100).to_csv()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: " \n,,\n", "it is empty"),
        (lambda: "[]", "it is empty"),
        (lambda: workbook_of_nothing(), "it is empty"),
        (lambda: "date,open,high,low,close\n2024-01-16,1,2,1,2", "holds no options.*no strike"),
        (lambda: "Country,2019,2020\nPeru,1,2", "holds no options"),
        (lambda: '{"error": "no such ticker"}', "holds no options"),
        (lambda: np.random.default_rng(0).bytes(100_000), "not text, xlsx or Parquet"),
        (lambda: plain().to_json(orient="records")[:-9], "cut short"),
        (lambda: '{"a":' * 100_000, "nested too deeply"),
        (lambda: plain().to_parquet()[:-9], "not Parquet, or is damaged"),
        (lambda: archive("chain.csv", 10), "it is empty"),
        (lambda: archive("xl/sheet.xml", 100_000_001), "unpacked, it is over the limit of 100 MB"),
        (lambda: "strike,bid,ask" + ",x" * 2000 + "\n1,1,2", "limit of 2,000 columns"),
        (lambda: "t,strike,iv,forward\n0.1,1,0.2,100\n1,1,0.2,1e-308", "out of all proportion"),
        (lambda: ladder(257, 2), "257 maturities are over the limit of 256"),
        (lambda: ladder(1, 16_001), "over the limit of 16000"),
        (lambda: plain().assign(bid=0.0).to_csv(), "no quote is usable.*has no bid"),
    ],
)
def test_what_cannot_be_used_is_refused_with_the_cause(read, content, message):
    with pytest.raises(elvg.InputError, match=message):
        read(content())


def workbook_of_nothing():
    content = io.BytesIO()
    pd.DataFrame().to_excel(content)
    return content.getvalue()
