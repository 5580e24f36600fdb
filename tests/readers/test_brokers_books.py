"""Positions as brokers write them: each book is right, or is refused with its cause."""

import io
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from support import ROOT, black, slow

import elvg_jax as elvg

BOOKS = ROOT / "tests" / "fixtures" / "books"
EXPECTED = pd.read_csv(BOOKS / "expected.csv", index_col="file")
CALL, PUT = "SPXW250430C05750000", "SPXW250430P05500000"
ON_PATHS = "forward_start.csv"
ON_LATTICES = ("barrier_always_watched.csv", "listed_american_put.csv")


@cache
def quotes_of(name):
    keywords = {"spot": 150, "premium_adjusted": False} if name == "usdjpy.csv" else {}
    return elvg.read_quotes(BOOKS / "markets" / name, **keywords)


@cache
def surface_of(name):
    return elvg.calibrate(quotes_of(name)).surface


@pytest.fixture
def book(tmp_path):
    def book(text, market="spx.csv", **keywords):
        (tmp_path / "book.csv").write_text(text, "utf-8")
        return elvg.read_positions(tmp_path / "book.csv", quotes_of(market), **keywords)

    return book


def units(positions):
    return positions._table.holdings.quantity.tolist()


@pytest.mark.parametrize(
    "name", [slow(n) if n in (*ON_LATTICES, ON_PATHS) else n for n in EXPECTED.index]
)
def test_each_book_has_its_value_or_is_refused(name):
    market, keywords, value, refusal = EXPECTED.loc[name]
    assert json.loads(keywords) == ({"spot": 150} if market == "usdjpy.csv" else {})
    if refusal == "must":
        with pytest.raises(elvg.InputError, match=r"2 underlyings|row's symbol"):
            elvg.read_positions(BOOKS / name, quotes_of(market))
    else:
        found = elvg.read_positions(BOOKS / name, quotes_of(market))(surface_of(market))
        error = 3e-3 if name == ON_PATHS else 1e-3 if name in ON_LATTICES else 5e-5
        assert found == pytest.approx(value, rel=error)


@pytest.mark.parametrize(
    "symbol",
    [
        "SPXW  250430P05500000",
        ".SPXW250430P5500",
        " -SPXW250430P5500",
        "SPXW 250430P5500",
        "SPXW 04/30/2025 5500.00 P",
        "SPXW 30APR25 5500 P",
        "SPXW Apr 30 '25 $5500 Put",
        '"SPXW 4/30/2025 Put $5,500.00"',
        "SPXW US 04/30/25 P5500 Index",
    ],
)
def test_a_symbol_gives_its_terms_and_its_multiplier(book, symbol):
    held = book(f"Symbol,Qty\n{symbol},-4\n")._table.holdings
    assert (held.strike[0], held.call[0], held.quantity[0]) == (5500, False, -400)
    assert held.maturity[0] == pytest.approx(58 / 365)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("type,expiry,strike,contracts\ncall,2025-04-30,5750,3", [300]),
        ("underlying,type,expiry,strike,quantity\nSPX,call,2025-04-30,5750,3", [3]),
        ("root,type,expiry,strike,quantity\nSPXW,call,2025-04-30,5750,3", [300]),
        (f"symbol;qty;cost\n{CALL};1.200;152,5", [120_000]),
        (f'symbol,qty\n{CALL},"1,200"', [120_000]),
        ("type,days,strike,qty\ncall,58,5750,3\nput,58,5500,1\nTotal,116,11250,4", [3, 1]),
        (f"Security ID,Qty,Deal Type\n{CALL},3,Sell", [-300]),
        (f"symbol,qty\n{CALL},3\nDate downloaded 03/03/2025 4:01 PM ET", [300]),
        ("Symbol,UnderlyingSymbol,Expiry,Quantity\nESM5,ES,20250620,2", [100]),
        (f"symbol,qty,account\n{CALL},3,A\nSPX,3,Total", [300]),
        (f"symbol,units\n{CALL},3", [3]),
        (f"symbol,expiry,qty\n{CALL},,3\nESM5,2025-06-20,-2\nSPX,,7", [300, -100, 7]),
        (f"Symbol,Qty (Quantity),Shares,Notional\n{CALL},3,300,1710000", [300]),
        (f"Symbol,Position,Quantity,Client\n{CALL},Short,3,B", [-300]),
        (f"Symbol,Quantity,Type,Currency\n{CALL},3,Margin,USD\nSPAXX**,12,Cash,USD", [300]),
        (f"Account,Symbol,Quantity\nA,{CALL},3\nTotal,SPX,3\nA,USD,100\n,Account Total,", [300]),
        (f"Symbol,Quantity,Delta\n{CALL},3,0.5\n{PUT},-1,-0.27", [300, -100]),
        (f"Symbol,Quantity,Position Delta\n{CALL},3,150\n{PUT},-1,27", [300, -100]),
        (f"Symbol,Side,Quantity,Value\n{PUT},Sell,4,28580", [-400]),
    ],
)
def test_sizes(book, text, expected):
    assert units(book(text)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("symbol,type,expiry,strike,qty\nSPX,call,2025-04-30,5750,3", "may count contracts or"),
        (f"symbol;qty\n{CALL};1.200", "a decimal point or a point of thousands"),
        ("symbol,qty\nSPX1250430C05750000,3", "adjusted contract"),
        (f"symbol,qty,Way\n{CALL},3,Sold", "'Way' speaks of long and short"),
        (f"symbol,qty,Flag\n{CALL},3,S", "'Flag' speaks of long and short"),
        (f"symbol,qty,Client Side\n{CALL},3,Sell", "speaks of long and short"),
        (f"symbol,qty,product\n{CALL},3,Short Call", "speaks of long and short"),
        (f"Short positions\nsymbol,qty\n{CALL},3", "its title says"),
        (f"symbol,qty,side\n{CALL},3,2", "side '2' is neither long nor short"),
        (f"symbol,qty,side,action\n{CALL},3,long,sell", "contradicts"),
        (f"symbol,qty,Factor\n{CALL},3,10", "speaks of the position's size"),
        (f"symbol,qty,Currency\n{CALL},3,EUR", "speaks of a currency"),
        (f"symbol,notional,notional_ccy\n{CALL},1000000,USD", "is an amount of money"),
        (f"symbol,qty,Notes\n{CALL},3,knocked out", "speaks of a barrier"),
        (f"symbol,qty,status\n{CALL},3,Closed", "no longer held"),
        (f"symbol,qty,Effective\n{CALL},3,2025-04-01", "forward start"),
        (f"symbol,qty,expiry\n{CALL},3,2025-05-01", "expiry '2025-05-01' is not that of"),
        (f"symbol,qty,type\n{CALL},3,put", "both 'call' and 'put'"),
        (f"symbol,qty,underlying\n{CALL},3,NDX", "2 underlyings"),
        (f"symbol,qty,description\n{CALL},3,SPX 30APR25 5700 C", "another option"),
        (
            "underlying,symbol,type,days,strike,units\nSPX,,call,58,5750,3\n,MSFT,stock,,,1",
            "2 under",
        ),
        ("symbol,qty\nSPX Apr25 5750C,3", "symbol is of no form that is known"),
        (f"symbol,type,qty\n{CALL},,3\n,Total Return Swap,5", "neither call nor put"),
        (f"symbol,qty\n{CALL},3\nMSFT,100", "2 underlyings"),
        (f"symbol,qty,Market Value\n{PUT},4,-28580", "check its side"),
        (f"symbol,units,Market Value\n{CALL},10,152061", "check its quantity and its multiplier"),
        (f"symbol,qty,Delta\n{CALL},10,-0.5", "check its side"),
        (f"symbol,units,Net Delta\n{CALL},10,500", "check its quantity and its multiplier"),
        ("symbol,qty\nSPXW250228C05750000,3", "has expired"),
    ],
)
def test_what_could_change_the_answer_is_refused(book, text, message):
    with pytest.raises(elvg.InputError, match=message):
        book(text)


def test_shares_with_a_currencys_ticker_are_not_cash(book):
    text = "symbol,qty\nCOP260303P00100000,1\nCOP,50\nUSD,900"
    assert units(book(text, "flat.csv")) == [100, 50]


def test_contracts_of_unknown_size_are_refused(book):
    with pytest.raises(elvg.InputError, match="contracts whose size is not known"):
        book("type,days,strike,contracts\ncall,30,100,3", "flat.csv")


def test_the_user_says_what_a_column_is(book, run, tmp_path):
    text = f"symbol,n,Way,Factor,Hedge ratio,Client side\n{CALL},3,S,10,0.5,buy"
    columns = {"quantity": "n", "side": "Way", "multiplier": "Factor"}
    assert units(book(text, columns=columns | {"ignore": ["Hedge ratio", "#6"]})) == [-30]
    flags = [f"--column={key}={name}" for key, name in columns.items()]
    flags += ["--column=ignore=Hedge ratio", "--column=position_ignore=Client side"]
    files = BOOKS / "markets" / "spx.csv", tmp_path / "book.csv"
    found = json.loads(run("greeks", *files, *flags, "--json")[1])
    assert found["value"] == pytest.approx(-30 * 152.061, rel=1e-4)
    with pytest.raises(elvg.InputError, match="no column 'Sens'"):
        book(text, columns=columns | {"side": "Sens"})


@pytest.mark.parametrize(
    ("columns", "cells", "name"),
    [
        ("barrier_type,monitoring", "out,Continuous", "down-and-out put at 90"),
        ("barrier_type,barrier_style", "in,American", "down-and-in put at 90"),
        ("barrier_type,observation", "in,At expiry", "down-and-in put at 90 on expiry"),
        ("barrier_type", "European down-and-out", "down-and-out put at 90 on expiry"),
        ("barrier_type,style", "out,American", "American down-and-out put at 90"),
        ("barrier_type,triggered", "in,TRUE", "put"),
        ("barrier_type,Barrier Hit", "out,Y", "knocked-out put"),
        ("barrier_type,knocked_in", "in,no", "down-and-in put at 90"),
        ("barrier_type,state", "out,Not hit", "down-and-out put at 90"),
        ("barrier_type,status", "out,Live", "down-and-out put at 90"),
        ("direction,knock", "down,out", "down-and-out put at 90"),
    ],
)
def test_a_barriers_state_and_how_it_is_watched(book, columns, cells, name):
    text = f"type,days,strike,quantity,barrier,{columns}\nput,365,100,1,90,{cells}"
    assert book(text, "flat.csv")._table.holdings.names() == [name]


@pytest.mark.parametrize(
    ("cell", "message"),
    [("American", "exercise or of its barrier"), ("daily", "watched"), ("breached", "a barrier")],
)
def test_what_an_unknown_column_says_of_a_barrier_is_refused(book, cell, message):
    with pytest.raises(elvg.InputError, match=message):
        book(f"type,days,strike,quantity,knock_out,Info\nput,365,100,1,90,{cell}", "flat.csv")


def test_barriers_at_expiry_are_sums_of_vanillas_and_digitals(book):
    random = np.random.default_rng(0)
    strike, lower, upper = random.uniform([85, 80, 101], [115, 99, 125], (12, 3)).T
    call, is_in = np.resize([True, False], 12), np.resize([True, True, False, False], 12)
    lower[:4], upper[4:8] = np.nan, np.nan
    terms = {"type": np.where(call, "call", "put"), "barrier_type": np.where(is_in, "in", "out")}
    rows = pd.DataFrame(terms | {"strike": strike, "lower": lower, "upper": upper})
    text = rows.assign(days=365, quantity=1, monitoring="European").to_csv(index=False)
    z = np.linspace(-8, 8, 400_001)[:, None]
    spots, chances = 100 * np.exp(0.02 + 0.2 * z - 0.02), np.gradient(ndtr(z), axis=0)
    is_paid = ((spots <= lower) | (spots >= upper)) == is_in
    payoffs = np.maximum(np.where(call, 1, -1) * (spots - strike), 0) * is_paid
    expected = np.exp(-0.03) * (payoffs * chances).sum(axis=0)
    found = book(text, "flat.csv").values(surface_of("flat.csv"))
    np.testing.assert_allclose(found, expected, atol=0.01)


@pytest.mark.parametrize(
    ("columns", "cells", "expected"),
    [
        ("notional,notional_ccy", "1e6,USD", 1e6),
        ("Notional (JPY)", "1.4e8", 1e6),
        ("notional", '"¥140,000,000"', 1e6),
        ("notional,ccy,Ccy Pair", "1e6,USD,USD/JPY", 1e6),
        ("notional,ccy", "1.4e8,JPY", "speaks of a currency"),
        ("notional,notional_ccy", "1e6,EUR", "is an amount of money"),
        ("notional,pair", "1e6,JPYUSD", "but the quotes are on USDJPY"),
    ],
)
def test_a_notionals_currency(book, columns, cells, expected):
    text = f"type,tenor,strike,{columns}\nput,1Y,140,{cells}"
    if isinstance(expected, str):
        with pytest.raises(elvg.InputError, match=expected):
            book(text, "usdjpy.csv")
    else:
        assert units(book(text, "usdjpy.csv")) == pytest.approx([expected])


def test_a_digital_put_that_pays_dollars(book):
    held = book("type,tenor,strike,notional,notional_ccy\ndigital put,1Y,140,1,USD", "usdjpy.csv")
    forward = 150 * np.exp(-0.04)
    expected = np.exp(-0.005) * forward * ndtr(np.log(140 / forward) / 0.1 - 0.05)
    assert held(surface_of("usdjpy.csv")) == pytest.approx(expected, rel=1e-3)


SIDE_NAMES = [
    *("Side", "B/S", "Action", "Buy/Sell", "Long or Short", "Direction", "Trans Code", "Way"),
    *("Transaction Type", "Dealt", "Flag", "Richtung", "Order", "Exposure", "Type of trade", ""),
]
SIDE_WORDS = [
    *(("Buy", "Sell"), ("BOT", "SLD"), ("B", "S"), ("L", "S"), ("1", "-1"), ("+", "-")),
    *(("BUY_TO_OPEN", "SELL_TO_OPEN"), ("BTO", "STO"), ("Long", "Short"), ("Kauf", "Verkauf")),
    *(("Bought", "Sold Short"), ("Holder", "Writer"), ("Long Call", "Short Put")),
]
# A column that says its side only by its name may hold any two words.
FLAGGED_SIDES = [("Short", "N", "Y"), ("is_long", "TRUE", "FALSE"), ("Side", "1", "2")]
QUANTITY_NAMES = ["Quantity", "Qty", "Pos", "Contracts", "Lots", "Net Qty", "Open Lots", "Size"]
SIZE_NAMES = ["Multiplier", "Mult", "Lot Size", "Contract Size", "Factor", "Units per lot", "Scale"]
HARMLESS = {
    "Account": ["S", "B", "Short", "U1234", "USD", "P"],
    "Book": ["L", "S", "Digital", "C"],
    "Trade No": ["1", "-1", "100", "20250101"],
    "Description": ["short vol overlay", "Long-dated hedge", "for the barrier desk", "sell side"],
    "Trader": ["BOT", "SS", "KO"],
    "Cost Basis": ["-1200.5", "33"],
    "Currency": ["USD"],
    "Open Date": ["2025-01-15"],
    "Short Name": ["SPX weekly"],
    "P&L %": ["-12%", "3%"],
    "Ask Size": ["10", "250"],
}
OTHER_ROWS = ["Cash", "Total", "Grand Total", "Cash & Cash Investments", "USD", "SPX Total"]


def rewritten(random):
    """A book's text, its true units, strikes and sides, and whether nothing in it is doubtful."""
    count = random.integers(2, 7)
    contracts = random.integers(1, 40, count) * np.append(
        [-1, 1], random.choice([1, -1], count - 2)
    )
    strike, call = 25 * random.integers(215, 240, count), random.random(count) < 0.5
    size, sides = random.choice([100, 100, 10]), np.where(call, "C", "P")
    if is_plain := random.random() < 0.6:
        frame = pd.DataFrame(
            {"Symbol": [f"SPXW250430{s}0{k}000" for s, k in zip(sides, strike, strict=True)]}
        )
    else:
        name = random.choice(["Symbol", "Underlying"])
        frame = pd.DataFrame({name: "SPX", "Expiry": "2025-04-30", "Strike": strike, "C/P": sides})
    has_size = size != 100 or "Underlying" in frame or random.random() < 0.4
    if has_size:
        frame[name := random.choice(SIZE_NAMES)] = size
        is_plain &= name in SIZE_NAMES[:4]
    way = random.random()
    frame[name := random.choice(QUANTITY_NAMES)] = contracts if way < 0.3 else abs(contracts)
    is_plain &= name != "Open Lots" and way < 0.3
    if way >= 0.3:
        name, *words = FLAGGED_SIDES[random.integers(3)] if way > 0.85 else (
            random.choice(SIDE_NAMES), *SIDE_WORDS[random.integers(len(SIDE_WORDS))]
        )  # fmt: skip
        frame[name] = np.where(contracts > 0, *words)
    if random.random() < 0.3:
        prices = black(5730, strike, 0.18 * np.sqrt(58 / 365), call)
        frame["Market Value"] = (prices * size * contracts).round(2)
    for name in random.choice(list(HARMLESS), random.integers(4), replace=False):
        frame[name] = random.choice(HARMLESS[name], count)
    for label in random.choice(OTHER_ROWS, random.integers(3)):
        frame = pd.concat([frame.astype(str), pd.DataFrame({frame.columns[0]: [label]})])
    text = frame[random.permutation(frame.columns)].to_csv(index=False)
    return text, [(size * contracts).tolist(), strike.tolist(), call.tolist()], is_plain


@pytest.mark.slow
def test_a_rewritten_book_is_right_or_refused(book):
    random, read = np.random.default_rng(0), 0
    for _ in range(600):
        text, expected, is_plain = rewritten(random)
        try:
            held = book(text)._table.holdings
        except elvg.InputError:
            assert not is_plain, text
            continue
        assert [held.quantity.tolist(), held.strike.tolist(), held.call.tolist()] == expected, text
        read += 1
    print(f"{read} of 600 are read")
    assert read > 240


def test_a_frame_with_cash_reads_like_its_file():
    frame = pd.read_csv(io.StringIO((BOOKS / "cash_and_total.csv").read_text()))
    assert units(elvg.read_positions(frame, quotes_of("spx.csv"))) == [1000, -400]
