import io

import numpy as np
import pandas as pd
import pytest
from by_delta import (
    DELTAS,
    DOMESTIC,
    FOREIGN,
    NAMES,
    QUOTED,
    SPOT,
    TENORS,
    YEARS,
    fx_quotes,
    pillars,
    quantlib_strike,
)

import elvg_jax as elvg

RATES = {"spot": SPOT, "rate": DOMESTIC, "dividend": FOREIGN}
FORWARDS = SPOT * np.exp((DOMESTIC - FOREIGN) * YEARS)
SIDED = ["10P", "25P", "ATM", "25C", "10C"]


def wide(names=NAMES, values=QUOTED, **columns):
    frame = pd.DataFrame(values.round(10), columns=names)
    return pd.concat([pd.DataFrame({"Tenor": TENORS} | columns), frame], axis=1)


def text(frame, **keywords):
    return frame.to_csv(index=False, **keywords)


def assert_alike(quotes, expected=None):
    found, wanted = (own._market for own in (quotes, expected or fx_quotes()))
    np.testing.assert_allclose(found.curves.forwards, wanted.curves.forwards, rtol=1e-8)
    np.testing.assert_allclose(found.quote_set.strike, wanted.quote_set.strike, rtol=1e-8)
    np.testing.assert_allclose(found.quote_set.vol, wanted.quote_set.vol, rtol=1e-9)


def two_rows():
    lines = [",".join(["Exp", *(cell for name in NAMES for cell in (name, ""))]), ",Bid,Ask" * 5]
    for tenor, row in zip(TENORS, QUOTED, strict=True):
        lines.append(",".join([tenor, *(f"{v - 0.1:.3f},{v + 0.1:.3f}" for v in row)]))
    return "\n".join(lines)


def long(names=NAMES, values=QUOTED, label="quote", value="vol"):
    return wide(names, values).melt("Tenor", var_name=label, value_name=value)


LAYOUTS = {
    "percent": text(wide()),
    "decimals": text(wide(values=QUOTED / 100)),
    "signs": text(wide(values=QUOTED).map(lambda v: v if isinstance(v, str) else f"{v}%")),
    "a sign on the ATM alone": text(wide(["ATM (%)", *NAMES[1:]])),
    "names": text(wide(["atm_vol", "rr_25d", "Fly 25", "10Δ Risk Reversal", "bf10"])),
    "decimal commas": text(wide(), sep=";", decimal=","),
    "no name for the tenors": text(wide().rename(columns={"Tenor": ""})),
    "years": text(wide().assign(Tenor=YEARS).rename(columns={"Tenor": "T"})),
    "title": "Volatility surface\n\n" + text(wide()),
    "pillars": text(wide(SIDED, pillars())),
    "pillars in words": text(
        wide(["10D Put EUR", "25DP", "50D", "25 delta call", "C10"], pillars())
    ),
    "both forms": text(wide().join(wide(SIDED, pillars()).drop(columns=["Tenor", "ATM"]))),
    "tenors across": wide().set_index("Tenor").T.to_csv(),
    "a row a quote": text(long()),
    "values": text(long(label="Instrument", value="Value")),
    "kind and delta": text(
        long().assign(
            quote=np.repeat(["ATM", "RR", "BF", "RR", "BF"], 3),
            delta=np.repeat([0, 25, 25, 10, 10], 3),
        )
    ),
}
SPREADS = {
    "two rows": two_rows(),
    "one cell": text(
        wide().map(lambda v: v if isinstance(v, str) else f"{v - 0.1:.2f}/{v + 0.1:.2f}")
    ),
    "named": text(
        wide(
            [f"{n} {s}" for s in ("Bid", "Ask") for n in NAMES],
            np.hstack([QUOTED - 0.1, QUOTED + 0.1]),
        )
    ),
    "mid and spread": text(
        wide(
            [f"{n} {s}" for s in ("Mid", "Spread") for n in NAMES],
            np.hstack([QUOTED, 0 * QUOTED + 0.2]),
        )
    ),
    "rows": text(long().eval("bid = vol - 0.1").eval("ask = vol + 0.1").drop(columns="vol")),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_quotes(name, read):
    assert_alike(read(LAYOUTS[name], **RATES))


@pytest.mark.parametrize("name", SPREADS)
def test_bids_and_asks(name, read):
    quotes = read(SPREADS[name], **RATES)
    assert_alike(quotes)
    book = quotes._market.quote_set
    np.testing.assert_allclose(book.ask_vol - book.bid_vol, np.tile([5, 5, 2, 5, 5], 3) / 1000)


def test_frames():
    assert_alike(elvg.read_quotes(wide().set_index("Tenor"), **RATES))
    assert_alike(elvg.read_quotes(pd.read_csv(io.StringIO(two_rows())), **RATES))


@pytest.mark.parametrize(
    ("columns", "keywords"),
    [
        ({"spot": SPOT, "rd": DOMESTIC, "rf": FOREIGN}, {}),
        ({"Spot": SPOT, "USD rate": 100 * DOMESTIC, "EUR rate": 100 * FOREIGN}, {}),
        ({"domestic_rate": "4%", "foreign_rate": "2.5%"}, {"spot": SPOT}),
        ({"Forward": FORWARDS}, {"spot": SPOT, "rate": DOMESTIC}),
        ({"Outright": FORWARDS, "Foreign rate": FOREIGN}, {"spot": SPOT}),
        ({"Fwd Pts": 1e4 * (FORWARDS - SPOT)}, {"spot": SPOT, "rate": DOMESTIC}),
        ({"Swap points": 100 * (FORWARDS - SPOT)}, {"spot": SPOT, "rate": DOMESTIC, "pip": 0.01}),
    ],
    ids=str,
)
def test_forwards_and_rates(columns, keywords, read):
    assert_alike(read(text(wide(**columns)), **keywords))


def test_the_yens_points_are_hundredths(read):
    points = np.array([-60.0, -180, -650])
    quotes = read(
        text(wide(points=points)), "usdjpy.csv", spot=150, premium_adjusted=True, delta="forward"
    )
    np.testing.assert_allclose(quotes.expiries().forward, 150 + points / 100)


@pytest.mark.parametrize(
    ("content", "keywords"),
    [
        (
            text(wide()),
            {"delta": "spot,1Y:forward", "premium_adjusted": True, "atm_type": "forward"},
        ),
        (
            "Delta incl. premium\n" + text(wide(["ATMF", *NAMES[1:]])),
            {"delta": ["spot", "spot", "forward"]},
        ),
        (
            text(
                wide(delta_type=["Spot", "Spot", "Fwd"], premium_adjusted="yes", atm_type="forward")
            ),
            {},
        ),
    ],
)
def test_conventions_come_from_flags_or_the_file(content, keywords, read):
    quotes = read(content, **RATES | keywords)
    kinds = ["spot", "spot", "forward"]
    assert_alike(quotes, fx_quotes(delta=kinds, premium_adjusted=True, atm_type="forward"))
    notes = " ".join(quotes._market.notes)
    assert "premium-adjusted forward deltas, and at the money is the forward" in notes
    assert "It assumes smile butterflies;" in notes


def test_market_strangles_are_told_by_their_name(read):
    quotes = read(text(wide(["ATM", "25RR", "25MS", "10RR", "10D market strangle"])), **RATES)
    assert quotes._market.deltas.is_strangle.sum() == 6


@pytest.mark.parametrize(
    ("content", "keywords", "doubt"),
    [
        (
            text(wide().assign(Tenor=["1Y", "5Y", "10Y"])),
            RATES,
            "forward deltas would move a strike by",
        ),
        (text(wide(values=2 * QUOTED)), RATES, "premium-adjusted deltas would move a strike by"),
        (
            text(wide(values=QUOTED * [1, 6, 1, 6, 1])),
            RATES,
            "market strangles would move a wing's vol",
        ),
        (text(wide(pair="EURUSD", values=QUOTED / 10)), RATES, "If they are percent"),
        (text(wide().assign(Tenor=["1Y", "5Y", "10Y"])), {"spot": SPOT}, "give --rate or --curve"),
        (text(wide(**{"SOFR rate": 4.0})), {"spot": SPOT}, "'SOFR rate' is not used"),
        (text(wide(rd=0.5, rf=0.1)), {"spot": SPOT}, "are read as percent"),
        (text(wide(rd=0.15, rf=0.1)), {"spot": SPOT}, "are read as decimals"),
        (text(wide(points=FORWARDS - SPOT)), {"spot": SPOT}, "--pip says otherwise"),
        (text(wide()).replace("0.15", ""), RATES, "is a 25RR that lacks its ATM, its RR or its BF"),
        (text(wide()).replace("3M", "TN"), RATES, "5 rows are left out.*'TN' is not a tenor"),
    ],
)
def test_what_matters_and_is_not_known_is_warned_of(content, keywords, doubt, read):
    with pytest.warns(elvg.DataWarning) as caught:
        read(content, **keywords)
    assert pd.Series([str(own.message) for own in caught]).str.contains(doubt).any()


@pytest.mark.parametrize(
    ("content", "keywords", "cause"),
    [
        (text(wide()), {}, "give --spot"),
        (text(wide(points=10.0)), {}, "forward points but no spot"),
        (text(wide()[["Tenor", "ATM", "25RR"]]), RATES, "risk reversals but no butterflies"),
        (text(wide().assign(Tenor="1M")), RATES, "give different vols for the ATM"),
        (text(wide(pair=["EURUSD"] * 3)) + text(wide(pair=["GBPUSD"] * 3)), RATES, "--underlying"),
        (text(wide()), RATES | {"delta": "spot,forward"}, "as in spot,2Y:forward"),
        (text(wide()), RATES | {"butterfly": "broker"}, "'smile' or 'market'"),
    ],
)
def test_refusals(content, keywords, cause, read):
    with pytest.raises(elvg.InputError, match=cause):
        read(content, **keywords)


def test_a_history_of_several_pairs(read):
    days = [
        wide(date=day, pair=pair, values=QUOTED * size)
        for day, pair, size in [
            ("2024-03-06", "EURUSD", 1.1),
            ("2024-03-07", "EURUSD", 1),
            ("2024-03-07", "GBPUSD", 1.2),
        ]
    ]
    picked = read(text(pd.concat(days)), date="2024-03-07", underlying="EURUSD", **RATES)
    np.testing.assert_allclose(picked._market.deltas.quoted, QUOTED.ravel() / 100)
    # Spot is 11 March, so delivery is on the 11th, and expiry two business days before it.
    assert (365 * picked.expiries().maturity).round().tolist() == [33, 92, 365]


EQUITY = np.array([[30, 25, 21, 19, 18.5], [29, 24.5, 21.5, 19.5, 19], [28, 25, 22, 20, 19]])


@pytest.mark.parametrize(
    ("corner", "names", "keywords"),
    [
        ("Tenor", ["90D", "75D", "50D", "25D", "10D"], {}),
        ("Tenor \\ Delta", [90, 75, 50, 25, 10], {}),
        ("Tenor", [0.9, 0.75, 0.5, 0.25, 0.1], {"delta": "forward"}),
        ("Tenor", ["10DP", "25DP", "50D", "25DC", "10DC"], {}),
        ("Tenor/Delta", [-10, -25, 50, 25, 10], {}),
    ],
)
def test_matrices_of_equity_vols(corner, names, keywords, read):
    frame = wide(names, EQUITY).rename(columns={"Tenor": corner})
    quotes = read(text(frame), spot=100, rate=0.03, dividend=0, **keywords)
    expected = [
        quantlib_strike(size, vol / 100, years, 100.0, 0.03, 0.0)
        for years, vols in zip(YEARS, EQUITY, strict=True)
        for size, vol in zip(DELTAS, vols, strict=True)
    ]
    np.testing.assert_allclose(quotes._market.quote_set.strike, expected, rtol=1e-8)


def test_strikes_are_not_taken_for_deltas(read):
    content = "Delta Air Lines\n" + text(wide([25, 40, 50, 60, 75], EQUITY))
    assert read(content, spot=50)._market.quote_set.strike[:5].tolist() == [25, 40, 50, 60, 75]
    content = "Strike,25D,50D,75D\n90,22,22,22\n100,20,20,20\n"
    np.testing.assert_allclose(read(content, spot=100).expiries().maturity * 365, [25, 50, 75])


def optionmetrics():
    rows = [
        (days, size) for days in (30, 91, 365) for size in range(-80, 81, 10) if abs(size) >= 20
    ]
    frame = pd.DataFrame(rows, columns=["days", "delta"]).assign(secid=108105, date="2024-03-07")
    frame["impl_volatility"] = 0.2 + 0.05 * (frame.delta / 100 % 1 - 0.5)
    frame["impl_strike"] = [
        quantlib_strike(size / 100 + 1e-12, vol, days / 365, 5000.0, 0.05, 0.015)
        for days, size, vol in frame[["days", "delta", "impl_volatility"]].to_numpy()
    ]
    return frame.assign(
        impl_premium=1.0, dispersion=0.01, cp_flag=np.where(frame.delta > 0, "C", "P")
    )


def test_optionmetrics_surfaces(read):
    frame = optionmetrics()
    theirs = read(text(frame))
    ours = read(
        text(frame.drop(columns="impl_strike")), spot=5000, rate=0.05, dividend=0.015, delta="spot"
    )
    np.testing.assert_allclose(theirs.expiries().forward, ours.expiries().forward, rtol=2e-4)
    np.testing.assert_allclose(
        theirs._market.quote_set.strike, ours._market.quote_set.strike, rtol=1e-4
    )
    np.testing.assert_allclose(ours._market.quote_set.vol[:7], 0.2 + np.arange(3, -4, -1) * 0.005)
