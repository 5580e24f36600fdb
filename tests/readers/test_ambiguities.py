"""What an input leaves open is refused or noted, and a keyword settles it."""

import re

import numpy as np
import pandas as pd
import pytest
from made_up import DATE, YEARS, assert_same, by_side, plain, workbook

import elvg_jax as elvg


@pytest.mark.parametrize(
    ("content", "message", "keywords"),
    [
        (
            lambda: workbook(Monday=plain(), Other=by_side("C")),
            "2 sheets.*--sheet",
            {"sheet": "Monday"},
        ),
        (lambda: plain().drop(columns="quote_date").to_csv(), "no quote date: give --date", DATE),
        (
            lambda: pd.concat([plain(), plain().assign(quote_date="2024-01-17")]).to_csv(),
            "2 quote dates.*--date",
            DATE,
        ),
        (
            lambda: pd.concat([plain().assign(ticker=t) for t in ("ABC", "XYZ")]).to_csv(),
            r"2 underlyings \(ABC, XYZ\).*--underlying",
            {"underlying": "abc"},
        ),
        (
            lambda: plain().assign(best_bid=1.0).to_csv(),
            "could both be the bid.*--column bid=",
            {"columns": {"bid": "bid"}},
        ),
    ],
)
def test_the_keyword_that_a_refusal_names_settles_it(read, content, message, keywords):
    with pytest.raises(elvg.InputError, match=message):
        read(content())
    assert_same(read(content(), **keywords))


def test_day_and_month_are_never_guessed(read):
    content = "date,expiry,strike,iv,spot\n01/02/2024,03/05/2024,1,0.2,1"
    with pytest.raises(elvg.InputError, match="--day-first or --month-first"):
        read(content)
    assert read(content, day_first=True)._market.curves.maturities == 92 / 365
    assert read(content, day_first=False)._market.curves.maturities == 63 / 365
    with_symbol = content.replace("spot", "spot,symbol") + ",SPXW240503C00001000"
    assert read(with_symbol)._market.curves.maturities == pytest.approx(92 / 365)
    with pytest.raises(elvg.InputError, match="'03/25/2024' is not a date"):
        read(content.replace("03/05", "03/25"), day_first=True)


def test_units_are_never_guessed_without_a_word(read):
    low = "maturity,strike,iv,spot,rate\n1,100,3.1,100,0.25"
    market = read(low)._market
    assert re.search("rate is read as a decimal.*25%", " ".join(market.warnings))
    assert "decimals, about 310%" in market.notes[0]
    assert not set(market.warnings) & set(market.notes)
    quotes = read(low, columns={"vol_percent": "iv", "rate_percent": "rate"})
    np.testing.assert_allclose(
        [quotes._market.quote_set.vol, quotes._market.curves.discounts],
        [[0.031], [np.exp(-0.0025)]],
    )

    short = "expiry,strike,iv,spot\n7,100,0.2,100"
    with pytest.raises(elvg.InputError, match=r"days or years.*--column 'days=expiry'"):
        read(short)
    assert read(short, columns={"days": "expiry"})._market.curves.maturities == 7 / 365
    assert read("t;strike;iv;spot\n1;1,250;20;1,300", decimal=",")._market.quote_set.strike == 1.25
    with pytest.raises(elvg.InputError, match=r"which way the strikes run.*--column 'strike=#1'"):
        read(",1,2\n3,20,21\n4,22,23", spot=3)
    assert (
        read(",1,2\n3,20,21\n4,22,23", spot=3, columns={"strike": "#1"})._market.quote_set.strike[0]
        == 3
    )


def test_a_single_expiry_comes_from_the_name_of_the_file_or_a_keyword(read):
    content = plain()[plain().expiry == "2024-02-16"].drop(columns="expiry").to_csv()
    with pytest.raises(elvg.InputError, match="give --expiry"):
        read(content)
    for quotes in (
        read(content, expiry="2024-02-16"),
        read(content, name="chain-ACME-16-Feb-2024.csv"),
        read(f"Expiry: 16 February 2024\n{content}"),
    ):
        assert quotes._market.curves.maturities == pytest.approx(YEARS[0])
    with pytest.raises(elvg.InputError, match=r"expired, on 2024-01-16.*give --expiry"):
        read(content, name="chain-2024-01-16.csv")


def test_an_expiry_picks_one_of_several_or_is_refused():
    quotes = elvg.read_quotes(plain(), expiry="2024-06-21")
    assert quotes._market.curves.maturities == pytest.approx(YEARS[1])
    assert (quotes.dropped.reason == "has another expiry").sum() == 2 * len(plain()) / 3
    with pytest.raises(elvg.InputError, match=r"no option expires on 2024-06-20.*2024-06-21"):
        elvg.read_quotes(plain(), expiry="2024-06-20")
    counted = plain().drop(columns="expiry").assign(dte=31)
    with pytest.raises(elvg.InputError, match=r"--expiry cannot pick.*--column days="):
        elvg.read_quotes(counted, expiry="2024-06-21")
    given = elvg.read_quotes(counted, expiry="2024-06-21", columns={"days": None})
    assert given._market.curves.maturities == pytest.approx(YEARS[1])


def test_a_dividend_that_cannot_be_used_gets_a_note():
    quotes = elvg.read_quotes(plain().drop(columns="spot"), dividend=0.02)
    assert "The dividend is not used, since it needs a spot." in quotes._market.notes
