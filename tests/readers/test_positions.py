"""The file of positions, and `elvg greeks`."""

import json

import numpy as np
import pandas as pd
import pytest
from made_up import EXPIRIES, TODAY, YEARS, plain
from support import XLF

import elvg_jax as elvg
from elvg_jax.readers.positions._read import position_table
from elvg_jax.readers.quotes._read import read

FIRST, LAST = EXPIRIES[0], EXPIRIES[-1]


@pytest.fixture(scope="module")
def quoted():
    return read(plain(), {})


@pytest.fixture
def positions(tmp_path, quoted):
    def positions(text):
        (tmp_path / "book.csv").write_text(text)
        return position_table(tmp_path / "book.csv", quoted, {}).holdings

    return positions


@pytest.mark.parametrize(
    "text",
    [
        f"expiry,strike,type,quantity\n{FIRST:%F},4500,put,-200\n{LAST:%F},5000.5,call,300\n",
        f"Qty;Strike;C/P;Maturity\n-200;4500;P;{YEARS[0]}\n300;5000,5;C;{YEARS[-1]}\n".replace(
            ".", ","
        ),
        f"My book\n\nSymbol,Position,Multiplier\nSPXW{FIRST:%y%m%d}P04500000,(2),100\n"
        f"SPXW{LAST:%y%m%d}C05000500,3,100\n",
        f"side,units,strike,right,days\nSell,200,4500,P,{(FIRST - TODAY).days}\n"
        f"Buy,300,5000.5,C,{(LAST - TODAY).days}\n",
    ],
    ids=["dates", "decimal commas", "symbols", "sides"],
)
def test_every_layout_gives_the_same_book(positions, text):
    book = positions(text)
    np.testing.assert_allclose(book.maturity, YEARS[[0, -1]], rtol=1e-12)
    found = book.strike.tolist(), book.call.tolist(), book.quantity.tolist()
    assert found == ([4500, 5000.5], [False, True], [-200, 300])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,4500,put,1\n1,4500,put,", "on line 3, quantity '' is not a number"),
        ("1,4500,put,1\n1,4500,put,1\n1,4500,bond,1", "on line 4, type 'bond' is neither"),
        ("1,4500,put,1\n1,-3,put,1", "on line 3, strike '-3'"),
        ("1,4500,put,1\n1,4,500,put,1", "on line 3, has more cells"),
        ("2001-01-19,4500,put,1", "has expired"),
        ("1,95%,put,1", "percentages"),
        ("", "it has 0 rows"),
    ],
)
def test_one_bad_row_refuses_the_book(positions, rows, message):
    with pytest.raises(elvg.InputError, match=rf"book\.csv: .*{message}"):
        positions(f"maturity,strike,type,quantity\n{rows}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("maturity,strike,type\n1,4500,put", "needs columns of quantity"),
        ("maturity,strike,quantity\n1,4500,1", "no type says"),
        ("type,strike,quantity\nput,4500,1", "needs a column of expiry"),
        ("symbol,qty\nSPX301220P04500000,1\nAAPL301220C00200000,1", "2 underlyings"),
    ],
)
def test_what_a_book_lacks_is_named(positions, text, message):
    with pytest.raises(elvg.InputError, match=message):
        positions(text)


@pytest.mark.parametrize(
    ("columns", "cells", "name"),
    [
        ("type,style", "P,A", "American put"),
        ("type,Exercise Type", "put,american", "American put"),
        ("type,is_american", "put,TRUE", "American put"),
        ("type,remarks", "put,American", "American put"),
        ("type,instrument", "put,Equity Option", "put"),
        ("type,barrier,rebate", "put,,0", "put"),
        ("type,barrier,barrier_type", "call,5200,UpOut", "up-and-out call at 5200"),
        ("type,Barrier Level,Knock", "call,4000,in", "down-and-in call at 4000"),
        ("type,barrier,knock_in", "call,4000,no", "down-and-out call at 4000"),
        ("type,barrier", "down-and-out put,4900", "down-and-out put at 4900"),
        ("type,barrier", "UIC,5200", "up-and-in call at 5200"),
        ("type,KO", "call,5200", "up-and-out call at 5200"),
        ("type,knock_in_level", "put,4000", "down-and-in put at 4000"),
        ("type,lower,upper", "call,4000,5200", "double knock-out call at 4000 and 5200"),
        ("type,product", "call,Binary", "digital call"),
        ("type,digital", "put,1", "digital put"),
        ("type,payoff", "cash-or-nothing put,100", "digital put"),
        ("kind", "FX Forward", "forward"),
    ],
)
def test_a_payoff_is_read_from_any_column(positions, columns, cells, name):
    assert positions(f"maturity,strike,quantity,{columns}\n1,4500,1,{cells}\n").names() == [name]


@pytest.mark.parametrize(
    ("columns", "cells", "message"),
    [
        ("type,barrier", "call,5200", "knocks in or out"),
        ("type,barrier_type", "call,out", "no column gives its level"),
        ("type,barrier,barrier_type", "call,5200,soft", "neither in nor out"),
        ("type,barrier,barrier_type", "call,110%,out", "no percentage"),
        ("type,rebate", "call,5", "rebate '5' would change the payoff"),
        ("type,knock_out,monitoring", "call,5200,hourly", "monitoring 'hourly'"),
        ("type,knock_out,barrier_shift", "call,5200,10", "barrier_shift '10'"),
        ("type,knock_out,knock_in", "call,5200,4000", "both 'in' and 'out'"),
        ("type,knock_in,style", "call,5200,American", "American knock-in"),
        ("type,style", "call,Bermudan", "cannot be valued"),
        ("type,product", "call,Asian option", "cannot be valued"),
        ("type,product", "call,asset-or-nothing", "cannot be valued"),
        ("type,payout", "call,100", "only for a digital"),
        ("type", "stock", "the row is of shares"),
    ],
)
def test_no_term_of_a_payoff_is_ignored(positions, columns, cells, message):
    with pytest.raises(elvg.InputError, match=message):
        positions(f"maturity,strike,quantity,{columns}\n1,4500,1,{cells}\n")


def test_sparse_columns_before_the_numbers_are_no_matrix(positions):
    header = "payout,barrier,multiplier,quantity,strike,maturity,type"
    rows = ",,100,10,5000,1,call", ",,100,25,4500,2,put", "1000,,1,20,4500,3,digital put"
    assert positions("\n".join([header, *rows])).payout.tolist() == [1, 1, 1000]


def test_a_brokers_list_mixes_tickers_and_symbols(tmp_path):
    quotes = elvg.read_quotes(
        plain().assign(underlying="XYZ", style="A")[::2], rate=0.0, dividend=-0.035
    )
    symbols = ["XYZ", "XYZ", f"XYZ{LAST:%y%m%d}P04500000"]
    frame = pd.DataFrame(
        {"Symbol": symbols, "Qty": [300, -100, 2], "Multiplier": [None, 1, 100], "Avg Cost": 3}
    )
    book = elvg.read_positions(frame, quotes)
    assert repr(book) == "Positions(2 share holdings, 1 American option)"
    assert book._table.holdings.quantity.tolist() == [300, -100, 200]
    assert "not read: 'Avg Cost'" in book.notes[-1]
    with pytest.raises(elvg.InputError, match="2 underlyings"):
        elvg.read_positions(frame.replace("XYZ", "ABC"), quotes)


@pytest.mark.parametrize(
    "columns",
    [
        "strike,quantity\n20,25",
        "strike,quantity\n0.2,250000",
        "strike,vega_notional\n20%,1000",
        "variance_strike,variance_notional\n400,25",
    ],
)
def test_a_swap_is_the_same_in_any_units(positions, columns):
    swap = positions("type,maturity," + columns.replace("\n", "\nvariance swap,1,"))
    assert (swap.strike[0], swap.quantity[0] * swap.payout[0]) == pytest.approx((0.2, 250_000))


@pytest.mark.slow
def test_the_command_prints_and_writes_the_librarys_greeks(run, tmp_path, xlf_fit):
    years = np.asarray(xlf_fit.surface.maturities)[[4, 6]]
    book, out = tmp_path / "book.csv", tmp_path / "risk.csv"
    rows = {"maturity": years, "strike": [21, 24], "type": ["put", "call"], "quantity": [100, -50]}
    pd.DataFrame(rows).to_csv(book, index=False)

    def value(surface):
        return surface.price([21, 24], years, [False, True]) @ np.array([100.0, -50.0])

    greeks = elvg.market_greeks(xlf_fit.surface, value)
    buckets = elvg.quote_greeks(xlf_fit, value).sensitivity
    status, text, _ = run("greeks", XLF, book, "--out", out)
    assert status == 0
    assert f"Value:     {greeks.value:.6g}" in text
    assert "hold implied vols by strike fixed" in text
    written = pd.read_csv(out)[: 6 + len(buckets)]
    assert written.measure[:7].tolist() == [*greeks._fields[:6], "bucket_vega"]
    np.testing.assert_allclose(written.value, [*greeks[:6], *buckets], rtol=1e-9, atol=1e-12)
    assert json.loads(run("greeks", XLF, book, "--json")[1])["gamma"] == pytest.approx(greeks.gamma)
    assert "would overwrite the positions" in run("greeks", XLF, book, "--out", book)[2]


def test_positions_on_another_underlying_are_refused(tmp_path):
    quoted, book = read(plain().assign(underlying="^SPX"), {}), tmp_path / "book.csv"
    book.write_text("symbol,quantity\nSPXW240621C04700000,1\n")
    assert position_table(book, quoted, {}).holdings.strike.tolist() == [4700]
    book.write_text("symbol,quantity\nNDX240621C04700000,1\n")
    with pytest.raises(elvg.InputError, match="options on NDX, but the quotes are on SPX"):
        position_table(book, quoted, {})
