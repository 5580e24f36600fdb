"""One made-up chain, in each vendor's layout and saved in each way, gives the same quotes."""

import io
import json
import re
from collections import namedtuple

import numpy as np
import openpyxl
import pandas as pd
import pytest
from made_up import (
    DIVIDEND,
    FORWARDS,
    RATE,
    SPOT,
    TODAY,
    YEARS,
    chain,
    occ,
    plain,
    side_by_side,
)

import elvg_jax as elvg

REFERENCE = elvg.read_quotes(plain())
DATE = {"date": "2024-01-16"}


def assert_same(quotes, spot=SPOT):
    np.testing.assert_allclose(quotes._curves.maturities, YEARS, rtol=1e-12)
    for actual, expected in zip(quotes._book, REFERENCE._book, strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-9)
    np.testing.assert_allclose(quotes._curves.forwards, REFERENCE._curves.forwards, rtol=1e-9)
    assert quotes._curves.spot == pytest.approx(spot, rel=0 if spot == SPOT else 2e-4)


def lines(title, header, rows):
    return "\n".join([*title, header, *(",".join(map(str, row)) for row in rows)]) + "\n"


def cboe_old():
    def side(row, first_code, bid, ask):
        code = chr(ord(first_code) + row.expiry.month - 1)
        symbol = f"SPXW{row.expiry:%y%d}{code}{row.strike:g}-E"
        return [f"{row.expiry:%y %b} {row.strike:.2f} ({symbol})", 0.0, 0.0, bid, ask, 0, 0]

    rows = (
        [*side(r, "A", r.bid_C, r.ask_C), *side(r, "M", r.bid_P, r.ask_P), ""]
        for r in side_by_side().itertuples()
    )
    names = "Last Sale,Net,Bid,Ask,Vol,Open Int"
    title = ["SPX (S&P 500 INDEX),4750.00,+7.24,", "Jan 16 2024 @ 16:00 ET,"]
    return lines(title, f"Calls,{names},Puts,{names},", rows)


def cboe_new(stamp="January 16, 2024 at 8:47 PM EST"):
    rows = (
        [
            f"{r.expiry:%a %b %d %Y}",
            *(occ("SPXW", r.expiry, "C", r.strike), 1, r.bid_C, r.ask_C, 0.2, r.strike),
            *(occ("SPXW", r.expiry, "P", r.strike), 1, r.bid_P, r.ask_P, 0.2),
        ]
        for r in side_by_side().itertuples()
    )
    title = ["", "S&P 500 Index,Last: 4750,Change:  -11.9", f'"Date: {stamp}",Bid: 4740,Ask: 4760']
    names = "Last Sale,Bid,Ask,IV"
    return lines(title, f"Expiration Date,Calls,{names},Strike,Puts,{names}", rows)


def options_dx():
    names = "QUOTE_UNIXTIME QUOTE_READTIME QUOTE_DATE QUOTE_TIME_HOURS UNDERLYING_LAST EXPIRE_DATE "
    names += (
        "EXPIRE_UNIX DTE C_IV C_LAST C_SIZE C_BID C_ASK STRIKE P_BID P_ASK P_IV STRIKE_DISTANCE"
    )
    rows = (
        [
            *(1705438800, "2024-01-16 16:00", "2024-01-16", 16.0, SPOT, f"{r.expiry:%Y-%m-%d}"),
            *(int(r.expiry.timestamp()) + 75600, (r.expiry - TODAY).days, "", 0, "1 x 5"),
            *(r.bid_C, r.ask_C, r.strike, r.bid_P, r.ask_P, 0.3, abs(r.strike - SPOT)),
        ]
        for r in side_by_side().itertuples()
    )
    return lines([], ",".join(f"[{name}]" for name in names.split()), rows).replace(",", ", ")


def nse():
    def row(r):
        calls, puts = (r.bid_C or "-", r.ask_C), (r.bid_P or "-", r.ask_P)
        return ["", '"1,36,240"', *calls, f'"{r.strike:,.2f}"', *puts, "-", f"{r.expiry:%d-%b-%Y}"]

    rows = map(row, side_by_side().itertuples())
    return lines(["CALLS,,PUTS"], ",OI,BID,ASK,STRIKE,BID,ASK,OI,EXPIRY", rows)


def puts_first():
    frame = side_by_side()[["bid_P", "ask_P", "expiry", "strike", "bid_C", "ask_C"]]
    return lines(["Puts,,,,Calls"], "Bid,Ask,Expiry,Strike,Bid,Ask", frame.itertuples(index=False))


def option_metrics():
    rows = (
        ["20240116", f"{r.expiry:%Y%m%d}", r.type, round(1000 * r.strike), r.ask, r.bid, "E"]
        for r in chain().itertuples()
    )
    return lines([], "date,exdate,cp_flag,strike_price,best_offer,best_bid,exercise_style", rows)


def symbols_only(symbol):
    return lines([], "name,bid,ask", ([symbol(r), r.bid, r.ask] for r in chain().itertuples()))


def durations(name, values):
    frame = plain().drop(columns=["expiry", "quote_date"])
    return frame.assign(**{name: np.repeat(values, len(frame) // 3)}).to_csv(index=False)


LAYOUTS = {
    "CBOE 2011": (cboe_old, {}),
    "CBOE 2022": (cboe_new, {}),
    "CBOE from abroad": (lambda: cboe_new("16 January 2024 at 22:00 GMT+1"), {}),
    "OptionsDX": (options_dx, {}),
    "NSE": (nse, {**DATE, "spot": SPOT}),
    "puts first": (puts_first, {**DATE, "spot": SPOT}),
    "suffixes": (lambda: side_by_side().to_csv(), {**DATE, "spot": SPOT}),
    "OptionMetrics": (option_metrics, {"spot": SPOT}),
    "OCC symbols": (
        lambda: symbols_only(lambda r: occ("SPXW  ", r.expiry, r.type, r.strike)),
        {**DATE, "spot": SPOT},
    ),
    "Bloomberg tickers": (
        lambda: symbols_only(lambda r: f"SPXW US {r.expiry:%m/%d/%y} {r.type}{r.strike:g} Index"),
        {**DATE, "spot": SPOT},
    ),
    "days": (lambda: durations("DTE", (365 * YEARS).round()), {}),
    "days as expiry": (lambda: durations("Expiry", (365 * YEARS).round()), {}),
    "years": (lambda: durations("Texp", YEARS), {}),
    "tenors": (lambda: durations("Tenor", [f"{365 * t:.0f}D" for t in YEARS]), {}),
    "contract months": (lambda: durations("Expiry", ["Feb24", "June-2024", "2024-12"]), DATE),
    "moneyness": (
        lambda: plain().assign(moneyness=lambda f: 100 * f.pop("strike") / SPOT).to_csv(),
        {},
    ),
    "any names": (
        lambda: plain().rename(columns={"strike": "Ausübung", "bid": "G", "ask": "B"}).to_csv(),
        {"columns": {"strike": "ausübung", "bid": "G", "ask": "#6"}},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_reads_the_same(read, layout):
    make, keywords = LAYOUTS[layout]
    quotes = read(make(), **keywords)
    assert_same(quotes)
    assert len(quotes) + len(quotes.dropped) == len(chain())


def test_thousandths_are_told_without_a_spot(read):
    assert_same(read(option_metrics()), spot=SPOT + 0.01)


def workbook(**sheets):
    content = io.BytesIO()
    with pd.ExcelWriter(content) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return content.getvalue()


def typed():
    return plain().astype({"expiry": "datetime64[ns]", "quote_date": "datetime64[ns]"})


def by_side(side):
    return plain()[plain().type == side].drop(columns="type")


def nested():
    records = {
        key: by_side(side).drop(columns="spot") for key, side in [("calls", "C"), ("puts", "P")]
    }
    data = {key: frame.to_dict("records") for key, frame in records.items()}
    return json.dumps({"status": "ok", "data": {"spot": SPOT, **data}})


def with_dates(pattern):
    return re.sub(r"\d{4}-\d\d-\d\d", lambda d: f"{pd.Timestamp(d[0]):{pattern}}", plain().to_csv())


SAVED_AS = {
    "TSV": lambda: plain().to_csv(sep="\t"),
    "bars": lambda: plain().to_csv(sep="|"),
    "aligned": lambda: plain().to_string(index=False),
    "UTF-16": lambda: cboe_new().encode("utf-16"),
    "code page": lambda: f"Société Générale\n\n{plain().to_csv()}".encode("cp1252"),
    "decimal commas": lambda: plain().to_csv(sep=";", decimal=","),
    "quoted decimal commas": lambda: plain().to_csv(decimal=","),
    "digit groups": lambda: plain().to_csv(float_format="{:,.2f}".format),
    "spaces after commas": lambda: cboe_new().replace(",", ", "),
    "lower case": lambda: cboe_old().lower(),
    "upper case": lambda: cboe_new().upper(),
    "footer and empty rows": lambda: cboe_new().replace("\n", "\n,,,\n") + "© A Vendor\nTotal,93",
    "repeated header": lambda: (
        by_side("C").assign(type="C").to_csv() + by_side("P").assign(type="P").to_csv()
    ),
    "shuffled": lambda: plain().sample(frac=1, random_state=0).iloc[:, ::-1].to_csv(),
    "a stray quote": lambda: plain().to_csv() + '"A note, not closed\n' + "x,y,z\n" * 3,
    "day first": lambda: with_dates("%d.%m.%Y"),
    "month first": lambda: with_dates("%m/%d/%Y"),
    "xlsx": lambda: workbook(About=pd.DataFrame({"note": ["none"]}), Chain=typed()),
    "xlsx by side": lambda: workbook(Calls=by_side("C"), Puts=by_side("P"), Copy=plain()),
    "Parquet": lambda: typed().to_parquet(),
    "JSON records": lambda: plain().to_json(orient="records"),
    "JSON lines": lambda: plain().to_json(orient="records", lines=True),
    "JSON columns": lambda: plain().to_json(),
    "JSON split": lambda: plain().to_json(orient="split"),
    "JSON nested": nested,
    "JSON milliseconds": lambda: json.dumps(
        typed()
        .assign(**{n: typed()[n].astype("int64") // 10**6 for n in ("expiry", "quote_date")})
        .to_dict("list")
    ),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_every_way_of_saving_a_chain_reads_the_same(read, way):
    assert_same(read(SAVED_AS[way]()))


def test_a_frames_index_counts_among_its_columns():
    quotes = elvg.read_quotes(typed().set_index(["expiry", "strike", "type"]))
    assert_same(quotes)
    assert quotes.dropped.row[0] == (pd.Timestamp("2024-02-16"), 4000, "C")


def test_yfinance_frames_are_read_and_warn_that_they_are_american():
    frame = chain()
    frame = pd.DataFrame(
        {
            "contractSymbol": [occ("ACME", r.expiry, r.type, r.strike) for r in frame.itertuples()],
            "lastTradeDate": pd.Timestamp("2024-01-12 15:00", tz="UTC"),
            "strike": frame.strike,
            "lastPrice": frame.value,
            "bid": frame.bid,
            "ask": frame.ask,
            "impliedVolatility": 1e-5,
            "contractSize": "REGULAR",
        }
    )
    with pytest.raises(elvg.InputError, match=r"give --date.*last trades are on 2024-01-12"):
        elvg.read_quotes(frame)
    both = namedtuple("Options", "calls puts underlying")(frame[::2], frame[1::2], {})
    with pytest.warns(UserWarning, match="ACME are American, but are treated as European"):
        results = [elvg.read_quotes(source, **DATE, spot=SPOT) for source in (frame, both)]
    for quotes in results:
        assert_same(quotes)

    # Outside trading hours the bids and asks are zero, and only the last prices are left.
    with pytest.warns(UserWarning, match="American"):
        closed = elvg.read_quotes(frame.assign(bid=0.0, ask=0.0), **DATE, spot=SPOT)
    np.testing.assert_allclose(closed._curves.forwards, FORWARDS, rtol=1e-6)
    assert "Hardly any row has bid and ask prices" in closed._notes[1]


@pytest.mark.parametrize("futures", [1.004 * FORWARDS, None])
def test_prices_in_coin_are_converted_at_the_forward(read, futures):
    frame = chain()
    term = np.repeat(range(3), len(frame) // 3)
    coin = FORWARDS[term] * np.exp(-RATE * YEARS[term])
    names = [f"ETH-{r.expiry:%d%b%y}-{r.strike:g}-{r.type}".upper() for r in frame.itertuples()]
    columns = {
        "instrument_name": names,
        "bid_price": frame.bid / coin,
        "ask_price": frame.ask / coin,
    }
    if futures is not None:
        columns["underlying_price"] = futures[term]
    # Six in the morning on a Saturday: these trade at weekends, and expire at eight.
    stamp = int(pd.Timestamp("2024-01-13 06:00").timestamp() * 1000)
    quotes = read(
        json.dumps(
            {"result": pd.DataFrame(columns).assign(creation_timestamp=stamp).to_dict("records")}
        )
    )
    years = YEARS + (3 + 2 / 24) / 365
    np.testing.assert_allclose(quotes._curves.maturities, years)
    np.testing.assert_allclose(quotes._curves.forwards, FORWARDS, rtol=2e-5)
    book = quotes._book
    expected = REFERENCE._book.vol * np.sqrt(YEARS / years)[book.term]
    np.testing.assert_allclose(book.vol, expected, rtol=1e-3)


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("names", [("Bid", "Ask"), ("bid_iv", "ask_iv")])
def test_bids_and_asks_may_be_vols(read, names, scale):
    book = REFERENCE._book
    columns = {"Texp": YEARS[book.term], "Strike": book.strike, "CallMid": 1.0}
    columns |= {names[0]: scale * book.bid_vol, names[1]: scale * book.ask_vol}
    frame = pd.DataFrame(columns).assign(Fwd=REFERENCE._curves.forwards[book.term])
    quotes = read(frame.assign(DF=REFERENCE._curves.discounts[book.term]).to_csv())
    np.testing.assert_allclose([quotes._book.bid, quotes._book.ask], [book.bid, book.ask], 1e-9)
    assert ("The vols are read as percent." in quotes._notes) == (scale == 100)


@pytest.mark.parametrize("side", ["calls", "puts", "options out of the money"])
def test_unlabelled_prices_are_told_by_their_shape(read, side):
    frame = plain()
    above = frame.strike > np.repeat(FORWARDS, len(frame) // 3)
    frame = frame[(frame.type == "C") == {"calls": True, "puts": False}.get(side, above)]
    quotes = read(frame.drop(columns="type").to_csv(), rate=RATE, dividend=DIVIDEND)
    assert f"the prices are of {side}." in quotes._notes[0]
    labelled = elvg.read_quotes(frame, rate=RATE, dividend=DIVIDEND)
    np.testing.assert_array_equal(quotes._book.vol, labelled._book.vol)


def test_one_call_and_one_put_price_a_row(read):
    frame = side_by_side().rename(columns={"value_C": "Call", "value_P": "Put"})
    quotes = read(frame[["expiry", "strike", "Call", "Put"]].to_csv(index=False), **DATE)
    np.testing.assert_allclose(quotes._curves.forwards, FORWARDS, rtol=1e-6)
    assert np.isnan(quotes._book.bid).all()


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
    np.testing.assert_allclose(quotes._curves.maturities, [0.5, 2])
    np.testing.assert_allclose(quotes._book.strike, [40, 50, 60] * 2)
    np.testing.assert_allclose(quotes._book.vol, VOLS.ravel() / 100)


def test_moneyness_is_of_the_forward_where_there_is_no_spot(read):
    quotes = read(TENOR_MATRIX.replace("18.25", "").replace(",19", ",#N/A"))
    np.testing.assert_allclose(quotes._book.strike, [40.8, 51, 43.2, 54])
    assert "as a share of the forward" in quotes._notes[0]
    assert quotes.dropped.reason.tolist() == ["the matrix '#N/A' is not a number"]


def test_a_pivoted_frame_is_a_matrix():
    frame = pd.DataFrame(VOLS / 100, pd.Index([0.5, 2], name="maturity"), [40, 50, 60])
    for pivoted in (frame, frame.T.rename_axis("strike")):
        np.testing.assert_allclose(elvg.read_quotes(pivoted, spot=50)._book.vol, VOLS.ravel() / 100)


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
    assert read(content, day_first=True)._curves.maturities == 92 / 365
    assert read(content, day_first=False)._curves.maturities == 63 / 365
    with_symbol = content.replace("spot", "spot,symbol") + ",SPXW240503C00001000"
    assert read(with_symbol)._curves.maturities == pytest.approx(92 / 365)
    with pytest.raises(elvg.InputError, match="'03/25/2024' is not a date"):
        read(content.replace("03/05", "03/25"), day_first=True)


def test_units_are_never_guessed_without_a_word(read):
    low = "maturity,strike,iv,spot,rate\n1,100,3.1,100,0.25"
    assert re.search(
        "rate is read as a decimal.*25%.*decimals, about 310%", " ".join(read(low)._notes)
    )
    quotes = read(low, columns={"vol_percent": "iv", "rate_percent": "rate"})
    np.testing.assert_allclose(
        [quotes._book.vol, quotes._curves.discounts], [[0.031], [np.exp(-0.0025)]]
    )

    short = "expiry,strike,iv,spot\n7,100,0.2,100"
    with pytest.raises(elvg.InputError, match=r"days or years.*--column 'days=expiry'"):
        read(short)
    assert read(short, columns={"days": "expiry"})._curves.maturities == 7 / 365
    assert read("t;strike;iv;spot\n1;1,250;20;1,300", decimal=",")._book.strike == 1.25
    with pytest.raises(elvg.InputError, match=r"which way the strikes run.*--column 'strike=#1'"):
        read(",1,2\n3,20,21\n4,22,23", spot=3)
    assert read(",1,2\n3,20,21\n4,22,23", spot=3, columns={"strike": "#1"})._book.strike[0] == 3


def test_a_single_expiry_comes_from_the_name_of_the_file_or_a_keyword(read):
    content = plain()[plain().expiry == "2024-02-16"].drop(columns="expiry").to_csv()
    with pytest.raises(elvg.InputError, match="give --expiry"):
        read(content)
    for quotes in (
        read(content, expiry="2024-02-16"),
        read(content, name="chain-ACME-16-Feb-2024.csv"),
        read(f"Expiry: 16 February 2024\n{content}"),
    ):
        assert quotes._curves.maturities == pytest.approx(YEARS[0])
