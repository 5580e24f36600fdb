"""One made-up chain, in each vendor's layout and saved in each way, gives the same quotes."""

import json
import re
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from made_up import (
    DATE,
    DIVIDEND,
    FORWARDS,
    RATE,
    SPOT,
    TODAY,
    YEARS,
    assert_same,
    by_side,
    chain,
    occ,
    plain,
    reference,
    side_by_side,
    workbook,
)

import elvg_jax as elvg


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
            *(occ("SPXW", r.expiry, "P", r.strike), 1, r.bid_P, r.ask_P, 0.18),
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
            *(r.bid_C, r.ask_C, r.strike, r.bid_P, r.ask_P, 0.18, abs(r.strike - SPOT)),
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
    "contract months": (
        lambda: durations("Expiry", ["Feb24", "June-2024", "2024-12"]),
        DATE | {"expiry_day": "third Friday"},
    ),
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


def typed():
    return plain().astype({"expiry": "datetime64[ns]", "quote_date": "datetime64[ns]"})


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


@pytest.mark.lattices
def test_yfinance_frames_are_read_and_taken_to_be_american():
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
    assert elvg.read_quotes(frame[:40:2], **DATE, spot=SPOT, rate=0.05).american
    # These made-up prices are European, which takes both calls and puts to show.
    assert not elvg.read_quotes(frame, **DATE, spot=SPOT).american
    for source in (frame, both):
        assert_same(elvg.read_quotes(source, **DATE, spot=SPOT, american=False))

    # Outside trading hours the bids and asks are zero, and only the last prices are left.
    closed = elvg.read_quotes(frame.assign(bid=0.0, ask=0.0), **DATE, spot=SPOT, american=False)
    np.testing.assert_allclose(closed._market.curves.forwards, FORWARDS, rtol=1e-6)
    assert "Hardly any row has bid and ask prices" in closed._market.notes[0]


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
    np.testing.assert_allclose(quotes._market.curves.maturities, years)
    np.testing.assert_allclose(quotes._market.curves.forwards, FORWARDS, rtol=2e-5)
    book = quotes._market.quote_set
    expected = reference()._market.quote_set.vol * np.sqrt(YEARS / years)[book.maturity_index]
    np.testing.assert_allclose(book.vol, expected, rtol=1e-3)


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("names", [("Bid", "Ask"), ("bid_iv", "ask_iv")])
def test_bids_and_asks_may_be_vols(read, names, scale):
    book = reference()._market.quote_set
    columns = {"Texp": YEARS[book.maturity_index], "Strike": book.strike, "CallMid": 1.0}
    columns |= {names[0]: scale * book.bid_vol, names[1]: scale * book.ask_vol}
    frame = pd.DataFrame(columns).assign(
        Fwd=reference()._market.curves.forwards[book.maturity_index]
    )
    quotes = read(
        frame.assign(DF=reference()._market.curves.discounts[book.maturity_index]).to_csv()
    )
    np.testing.assert_allclose(
        [quotes._market.quote_set.bid, quotes._market.quote_set.ask], [book.bid, book.ask], 1e-9
    )
    assert ("The vols are read as percent." in quotes._market.notes) == (scale == 100)


@pytest.mark.parametrize("side", ["calls", "puts", "options out of the money"])
def test_unlabelled_prices_are_told_by_their_shape(read, side):
    frame = plain()
    above = frame.strike > np.repeat(FORWARDS, len(frame) // 3)
    frame = frame[(frame.type == "C") == {"calls": True, "puts": False}.get(side, above)]
    quotes = read(frame.drop(columns="type").to_csv(), rate=RATE, dividend=DIVIDEND)
    assert f"the prices are of {side}." in quotes._market.notes[0]
    labelled = elvg.read_quotes(frame, rate=RATE, dividend=DIVIDEND)
    np.testing.assert_array_equal(quotes._market.quote_set.vol, labelled._market.quote_set.vol)


def test_one_call_and_one_put_price_a_row(read):
    frame = side_by_side().rename(columns={"value_C": "Call", "value_P": "Put"})
    quotes = read(frame[["expiry", "strike", "Call", "Put"]].to_csv(index=False), **DATE)
    np.testing.assert_allclose(quotes._market.curves.forwards, FORWARDS, rtol=1e-6)
    assert np.isnan(quotes._market.quote_set.bid).all()
