"""Matrices of vols, with strikes or moneyness one way and maturities the other."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

import elvg_jax as elvg

VOLS = np.array([[25.5, 20, 18.25], [24, 20.5, 19]])
TENOR_MATRIX = "Expiry,Forward,80%,100%,120%\n6M,51,25.5,20,18.25\n2Y,54,24,20.5,19\n"


def percent_workbook():
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [["Tenor", 0.8, 1, 1.2], ["6M", *VOLS[0] / 100], ["2Y", *VOLS[1] / 100]]:
        book.active.append(row)
    for cell in book.active[1][1:]:
        cell.number_format = "0%"
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        TENOR_MATRIX,
        TENOR_MATRIX.replace("100%", "ATM").replace("Expiry", ""),
        TENOR_MATRIX.replace("25.5", "25.5%"),
        "80%,100%,120%,Tenor\n25.5,20,18.25,6M\n24,20.5,19,2Y\n",
        "Vols as of 2024-01-16;;\nStrike;0,5;2\n40;25,5;24\n50;20;20,5\n60;18,25;19\n",
        ",6 months,24M\n80%,25.5%,24%\n100%,20%,20.5%\n120%,18.25%,19%\n",
        "K/T\t0.5\t2\n40\t.255\t.24\n50\t.2\t.205\n60\t.1825\t.19\n",
        "Maturity,0.8,1,1.2\n0.5,25.5,20,18.25\n2,24,20.5,19\n",
        pytest.param(percent_workbook(), id="xlsx"),
    ],
)
def test_a_matrix_of_vols_reads_either_way_round(read, content):
    quotes = read(content, spot=50)
    np.testing.assert_allclose(quotes._market.curves.maturities, [0.5, 2])
    np.testing.assert_allclose(quotes._market.quote_set.strike, [40, 50, 60] * 2)
    np.testing.assert_allclose(quotes._market.quote_set.vol, VOLS.ravel() / 100)


def test_moneyness_is_of_the_forward_where_there_is_no_spot(read):
    quotes = read(TENOR_MATRIX.replace("18.25", "").replace(",19", ",#N/A"))
    np.testing.assert_allclose(quotes._market.quote_set.strike, [40.8, 51, 43.2, 54])
    assert "as a share of the forward" in quotes._market.notes[0]
    assert quotes.dropped.reason.tolist() == ["the matrix '#N/A' is not a number"]


def test_a_pivoted_frame_is_a_matrix():
    frame = pd.DataFrame(VOLS / 100, pd.Index([0.5, 2], name="maturity"), [40, 50, 60])
    for pivoted in (frame, frame.T.rename_axis("strike")):
        np.testing.assert_allclose(
            elvg.read_quotes(pivoted, spot=50)._market.quote_set.vol, VOLS.ravel() / 100
        )
