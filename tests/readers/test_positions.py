"""The file of positions, and `elvg greeks`."""

import json

import numpy as np
import pandas as pd
import pytest
from made_up import EXPIRIES, TODAY, YEARS, plain
from support import XLF

import elvg_jax as elvg
from elvg_jax.readers._options import Options
from elvg_jax.readers.positions._read import read_positions
from elvg_jax.readers.quotes._read import read

SILENT = dict.fromkeys(Options._fields)
FIRST, LAST = EXPIRIES[0], EXPIRIES[-1]


@pytest.fixture(scope="module")
def quoted():
    return read(plain(), SILENT)


@pytest.fixture
def positions(tmp_path, quoted):
    def positions(text):
        (tmp_path / "book.csv").write_text(text)
        return read_positions(tmp_path / "book.csv", Options(**SILENT), quoted)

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
        f"side,contracts,strike,right,days\nSell,200,4500,P,{(FIRST - TODAY).days}\n"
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
        ("1,4500,put,1\n1,4500,put,1\n1,4500,swap,1", "on line 4, type 'swap' is neither"),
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
    written = pd.read_csv(out)
    assert written.measure[:7].tolist() == [*greeks._fields[:6], "bucket_vega"]
    np.testing.assert_allclose(written.value, [*greeks[:6], *buckets], rtol=1e-9, atol=1e-12)
    assert json.loads(run("greeks", XLF, book, "--json")[1])["gamma"] == pytest.approx(greeks.gamma)
    assert "would overwrite the positions" in run("greeks", XLF, book, "--out", book)[2]


def test_positions_on_another_underlying_are_refused(tmp_path):
    quoted, book = read(plain().assign(underlying="^SPX"), SILENT), tmp_path / "book.csv"
    book.write_text("symbol,quantity\nSPXW240621C04700000,1\n")
    assert read_positions(book, Options(**SILENT), quoted).strike.tolist() == [4700]
    book.write_text("symbol,quantity\nNDX240621C04700000,1\n")
    with pytest.raises(elvg.InputError, match="options on NDX, but the quotes are on SPX"):
        read_positions(book, Options(**SILENT), quoted)
