import datetime
import io
import re

import numpy as np
import pandas as pd
import pytest
from support import XLF

import elvg_jax as elvg

CLEAN = """\
quote_date,expiry,strike,type,implied_vol,spot,rate,dividend
2024-01-15,2024-03-01,4500,put,0.21,4750.5,0.05,0.015
2024-01-15,2024-03-01,5000,call,0.125,4750.5,0.05,0.015
2024-01-15,2024-12-20,4750,call,0.17,4750.5,0.045,0.015
"""


def assert_is_clean(quotes):
    maturities = np.array([46, 340]) / 365
    np.testing.assert_allclose(quotes._market.curves.maturities, maturities)
    np.testing.assert_allclose(
        quotes._market.curves.forwards, 4750.5 * np.exp([0.035, 0.03] * maturities)
    )
    np.testing.assert_allclose(
        quotes._market.curves.discounts, np.exp([-0.05, -0.045] * maturities)
    )
    np.testing.assert_allclose(quotes._market.quote_set.vol, [0.21, 0.125, 0.17])
    assert quotes._market.quote_set.strike.tolist() == [4500, 5000, 4750]
    assert quotes._market.quote_set.call.tolist() == [False, True, True]


def dates(pattern):
    return re.sub(r"\d{4}-\d\d-\d\d", lambda d: f"{pd.Timestamp(d[0]):{pattern}}", CLEAN)


def vols_in_percent(suffix):
    return re.sub(r"(put|call),([\d.]+)", lambda m: f"{m[1]},{float(m[2]) * 100:g}{suffix}", CLEAN)


SAVED_AS = {
    "plain": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page and title": f"Société Générale\n\n{CLEAN}".encode("cp1252"),
    "Windows lines": CLEAN.replace("\n", "\r\n"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "full-width digits": CLEAN.replace("0.21", "０．２１"),
    "stray NUL": CLEAN.replace("put", "put\0"),
    "tabs": CLEAN.replace(",", "\t"),
    "padding": CLEAN.replace(",", " , "),
    "empty rows": CLEAN.replace("\n", "\n,,,,,,,\n\n"),
    "capitals": CLEAN.upper().replace("_", " "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace(";4500", ";4.500"),
    "grouping": CLEAN.replace("4750.5", '"$4,750.50"').replace("4500", '"4,500"'),
    "percent signs": vols_in_percent("%"),
    "percent header": vols_in_percent("").replace("implied_vol", "Implied vol (%)"),
    "maturity holds dates": CLEAN.replace("expiry", "maturity"),
    "day first": dates("%d/%m/%Y"),
    "month first": dates("%m/%d/%y"),
    "month names": dates("%d-%b-%Y"),
    "compact dates": dates("%Y%m%d"),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_every_way_of_saving_reads_the_same(read, way):
    quotes = read(SAVED_AS[way])
    assert_is_clean(quotes)
    assert quotes.dropped.empty


@pytest.mark.parametrize("parse_dates", [False, ["quote_date", "expiry"]])
def test_frames_read_the_same(parse_dates):
    assert_is_clean(elvg.read_quotes(pd.read_csv(io.StringIO(CLEAN), parse_dates=parse_dates)))


def test_a_frames_numbers_are_those_of_its_file_to_the_last_digit(read):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"maturity": np.repeat([0.5, 1.0], 150), "spot": 100})
    frame["strike"], frame["iv (%)"] = random.uniform(70, 130, 300), random.uniform(19, 21, 300)
    frame.loc[[7, 250], "iv (%)"] = np.nan, np.inf
    ours, theirs = elvg.read_quotes(frame), read(frame.to_csv(index=False))
    np.testing.assert_array_equal(ours._market.quote_set[:4], theirs._market.quote_set[:4])
    assert len(ours) == 298
    assert ours.dropped.reason.tolist() == theirs.dropped.reason.tolist()


def test_a_decimal_comma_is_not_read_into_a_frames_own_numbers():
    frame = pd.DataFrame({"maturity": "0,5", "strike": [1.125, 1.275], "iv": 0.125, "spot": 1.205})
    market = elvg.read_quotes(frame, decimal=",")._market
    assert market.quote_set.strike.tolist() == [1.125, 1.275]
    assert (market.curves.spot, *market.curves.maturities) == (1.205, 0.5)


def test_the_xlf_quotes_merge():
    quotes = elvg.read_quotes(XLF)
    assert len(quotes) == 89
    assert quotes.dropped.empty


def test_unmarked_percent_and_missing_rates_are_noted(read):
    quotes = read(vols_in_percent(""))
    assert_is_clean(quotes)
    assert quotes._market.notes == ("The vols are read as percent.",)
    assert "No rate was given" in read("maturity,strike,iv\n1,100,0.2", spot=100)._market.notes[0]


def test_keywords_fill_in_and_override(read):
    without_date = re.sub(r"(?m)^[^,]*,", "", CLEAN).replace("4750.5", "1")
    assert_is_clean(read(without_date, date=datetime.date(2024, 1, 15), spot=4750.5))
    assert read(CLEAN, rate=0.0)._market.curves.discounts.tolist() == [1, 1]


def test_one_of_several_dates_is_picked(read):
    history = CLEAN + "2024-01-16,2024-03-01,4500,put,0.3,4700,0.05,0.015\n"
    with pytest.raises(elvg.InputError, match=r"2 quote dates.*--date"):
        read(history)
    assert_is_clean(read(history, date="2024-01-15"))


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        (
            "2024-01-15,2024-03-01,4600,put,#N/A,4750.5,0.05,0.015",
            "implied_vol '#N/A' is not a number",
        ),
        ("2024-01-15,2024-03-01,-1,put,0.2,4750.5,0.05,0.015", "strike '-1' is not positive"),
        ("2024-01-15,2024-03-01,4600,put,20,4750.5,0.05,0.015", "implied_vol '20' is over 1000%"),
        ("2024-01-15,2024-01-12,4600,put,0.2,4750.5,0.05,0.015", "expiry '2024-01-12' has passed"),
        (
            "2024-01-15,March 2024,4600,put,0.2,4750.5,0.05,0.015",
            "expiry 'March 2024' is not a date",
        ),
        (
            "2024-01-15,2024-03-01,4600,fwd,0.2,4750.5,0.05,0.015",
            "type 'fwd' is neither call nor put",
        ),
        ("2024-01-15,2024-03-01,4,600,put,0.2,4750.5,0.05,0.015", "has more cells than the header"),
        ("Source: our desk", "strike '' is not a number"),
    ],
)
def test_a_bad_row_is_dropped_with_its_line_and_reason(read, row, reason):
    quotes = read(CLEAN + row)
    assert_is_clean(quotes)
    assert quotes.dropped[["row", "reason"]].to_numpy().tolist() == [[5, reason]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (CLEAN.splitlines()[0], "no quotes"),
        ("name,age\nAda,36", "no strike and no price, bid and ask or implied_vol column"),
        (CLEAN.replace("spot", "note"), "no spot column: give --spot"),
        (CLEAN.replace("quote_date", "listed"), "no quote date: give --date"),
        (CLEAN.replace("dividend", "iv"), "could both be the vol"),
        (CLEAN.replace("0.045", "4.5"), "rate on line 4 is 4.5.*percent"),
        (CLEAN.replace("0.17,4750.5", "0.17,4700"), "spot on line 4 is 4700"),
        (CLEAN.replace("2024-01-15", "2025-01-15"), "expired by the quote date, 2025-01-15"),
        ("date,expiry,strike,iv,spot\n01/02/2024,03/04/2024,1,0.2,1", "day first or month first"),
        ("t;strike;iv;spot\n1;1,250;20;1,300", "decimal comma or a thousands comma"),
        (b"PK\x03\x04", "not an xlsx workbook"),
        pytest.param("x\n" * 1_000_100, "limit of 1,000,000 rows", id="too many rows"),
    ],
)
def test_unusable_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(elvg.InputError, match=rf"quotes\.csv.*{message}"):
        read(content)
