"""Good chains, spoilt in ways that no reader is told of, and files of nonsense."""

import json
import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from made_up import FORWARDS, plain, reference
from support import ROOT, black, vols_at_the_money

import elvg_jax as elvg
from elvg_jax.model.surface._curves import NO_DIVIDENDS
from elvg_jax.pricing._american import Vanillas, american_prices
from elvg_jax.readers._shocks import read_shocks
from elvg_jax.readers.positions._read import position_table

NOW = pd.Timestamp("2024-03-05 11:00")


def good_chain(random, american=False):
    """Also its vol at the money."""
    vol, rate, spot = random.uniform([0.12, 0.02, 50], [0.5, 0.06, 500])
    days = np.repeat([random.integers(1, 4), 17, 45, 199, 381], 26)
    years, call = (days + 5 / 24) / 365, np.arange(130) % 2 == 0
    forward, z = spot * np.exp(rate * years), np.tile(np.repeat(np.linspace(-2, 2, 13), 2), 5)
    strike = (spot * np.exp(z * vol * np.sqrt(years))).round(2)
    moneyness = np.log(strike / forward) / (vol * np.sqrt(years))
    vols, discount = vol * (1 - 0.08 * moneyness + 0.015 * moneyness**2), np.exp(-rate * years)
    price = discount * black(forward, strike, vols * np.sqrt(years), call)
    if american:
        options = Vanillas(np.full(130, spot), strike, years, forward, discount, call)
        price = american_prices(options, NO_DIVIDENDS, vols)
    half = 0.003 * price + 1e-4 * spot * np.sqrt(years)
    price = price + 0.3 * half * random.uniform(-1, 1, 130)
    columns = {
        "timestamp": NOW,
        "expiry": (NOW + pd.to_timedelta(days, "D")).date,
        "strike": strike,
        "type": np.where(call, "C", "P"),
        "bid": price - half,
        "ask": price + half,
        "spot": spot,
    }
    return pd.DataFrame(columns), vol, rate


def scaled(frame, factor, *names):
    return frame.assign(**{name: factor * frame[name] for name in names})


def stale(frame, random):
    old = (frame.type == "C") & (random.random(len(frame)) < random.uniform(0.2, 0.7))
    return scaled(frame, np.where(old, random.uniform(0.75, 0.9), 1.0), "bid", "ask")


def shifted(frame, hours):
    return frame.assign(timestamp=NOW + pd.Timedelta(hours=hours))


# Each takes a chain, its rate and a generator, and gives the spoilt chain and the keywords.
SPOILS = {
    "rate in percent": lambda f, r, _: (f.assign(rate=100 * r), {}),
    "dividend in percent": lambda f, r, _: (f.assign(rate=r + 0.005, dividend=0.5), {}),
    "wrong rate": lambda f, r, _: (f, {"rate": 0.15}),
    "wrong forward": lambda f, r, _: (f.assign(forward=f.spot), {}),
    "date": lambda f, r, g: (shifted(f, g.choice([-24, 24])), {}),
    "clock": lambda f, r, g: (shifted(f, g.choice([-5, 5])), {}),
    "called American": lambda f, r, _: (f, {"american": True}),
    "swapped": lambda f, r, _: (f.assign(type=f.type.map({"C": "P", "P": "C"})), {}),
    "strikes": lambda f, r, g: (scaled(f, g.choice([0.01, 0.5, 2, 10, 100, 1000]), "strike"), {}),
    "prices": lambda f, r, g: (scaled(f, g.choice([0.01, 0.5, 2, 100]), "bid", "ask"), {}),
    "stale": lambda f, r, g: (stale(f, g), {}),
    "stale last prices": lambda f, r, g: (stale(f, g).rename(columns={"ask": "last"}), {}),
    "American": lambda f, r, _: (f, {}),
    "American called European": lambda f, r, _: (f, {"american": False}),
}


def is_right(quotes, vol, rate, spot, american):
    curves = quotes.expiries()
    forwards = spot * np.exp(rate * curves.maturity)
    return (
        quotes.american == american
        and np.allclose(curves.forward, forwards, rtol=0.003)
        and np.allclose(vols_at_the_money(quotes), vol, rtol=0.03)
    )


@pytest.mark.filterwarnings("ignore::elvg_jax.DataWarning")
@pytest.mark.parametrize("name", SPOILS)
def test_a_spoilt_chain_is_never_wrong_in_silence(name):
    american = name.startswith("American")
    for seed in range(1 if "American" in name else 8):
        random = np.random.default_rng(seed)
        frame, vol, rate = good_chain(random, american)
        spoilt, keywords = SPOILS[name](frame, rate, random)
        with suppress(elvg.InputError):
            quotes = elvg.read_quotes(spoilt, **keywords)
            if not quotes.warnings and not is_right(quotes, vol, rate, frame.spot[0], american):
                assert elvg.calibrate(quotes).warnings, seed


@pytest.mark.filterwarnings("error::elvg_jax.DataWarning")
@pytest.mark.parametrize("american", [False, True])
def test_a_good_chain_is_right_with_no_warning(american):
    for seed in range(1 if american else 20):
        frame, vol, rate = good_chain(np.random.default_rng(seed), american)
        assert is_right(elvg.read_quotes(frame), vol, rate, frame.spot[0], american)


@pytest.mark.parametrize(
    ("spoil", "keywords", "message"),
    [
        (lambda f: f, {"rate": 0.15}, r"rate is 15.00%, but put-call parity gives \d.*--rate"),
        (lambda f: f, {"american": True}, "those of European options.*--european"),
        (lambda f: f.assign(forward=f.spot), {}, "parity gives.*--column forward="),
        (lambda f: scaled(f, 100, "bid", "ask"), {}, "prices are divided by 100"),
        (lambda f: scaled(f, 0.7, "spot"), {}, "a borrow rate of.*--spot"),
        (lambda f: shifted(f, -24), {}, "24 hours newer than 2024-03-04 11:00"),
        (lambda f: f.assign(iv=0.9), {}, "times those in 'iv'"),
        (lambda f: f.assign(strike=f.strike.where(f.index % 3 > 0, "?")), {}, "44 rows are left"),
        (
            lambda f: f.assign(mark=(f.bid + f.ask) / 2).rename(columns={"bid": "kb", "ask": "kz"}),
            {},
            "'kb' and 'kz' look like bids and asks",
        ),
    ],
)
def test_a_warning_names_the_cause_and_the_flag(spoil, keywords, message):
    frame, _, _ = good_chain(np.random.default_rng(0))
    with pytest.warns(elvg.DataWarning, match=message):
        assert len(elvg.read_quotes(spoil(frame), **keywords).warnings) == 1


def test_parity_overrules_a_vendors_own_forwards():
    frame = plain().assign(forward_price=4750.0)
    terms = frame.expiry.str[2:].str.replace("-", "") + frame.type
    frame["symbol"] = "SPXW" + terms + frame.strike.map("{:05.0f}000".format)
    np.testing.assert_allclose(elvg.read_quotes(frame).expiries().forward, FORWARDS, rtol=1e-4)
    with pytest.warns(elvg.DataWarning, match="parity gives"):
        quotes = elvg.read_quotes(frame, columns={"forward": "forward_price"})
    assert (quotes.expiries().forward == 4750).all()


def test_an_error_names_the_first_cause():
    frame = plain().drop(columns="spot").astype({"strike": object})
    frame.loc[(frame.type == "P") | (frame.index < 20), "strike"] = "n/a"
    with pytest.raises(
        elvg.InputError, match=r"103 rows are left out.*'n/a' is not a number. Of the rest"
    ):
        elvg.read_quotes(frame)


NONSENSE = [
    *("", "-", "0", "-1", "1e308", "1e-308", "nan", "inf", "9" * 30, "5%", "1,5", "C", "put", "1Y"),
    *('"', "\n", ",,", ";", "\0", "é", "２", "2024-02-30", "1900-01-01", "2299-12-31", "00:00"),
    *("1705449600", "45000", "SPX240216C04750000", "[", "{}", "null", "strike", "bid", "date"),
]
SIDE_FILES = {
    "positions": "strike,type,expiry,quantity,knock_out,desk,trader,id\n"
    "4700,C,2024-06-21,3,5200,x,y,1\n4500,P,2024-12-20,-2,,x,y,2\n,stock,,5,,x,y,3\n"
    "20,variance swap,2024-12-20,1,,x,y,4\n",
    "shocks": "scenario,spot,parallel,rate\nup,0.05,-0.01,0\ndown,-5%,0.02,0.001\n",
    "curve": "expiry,forward,rate\n2024-02-16,4764,0.05\n2024-12-20,4907,0.05\n",
    "dividends": "ex_date,cash,proportional\n2024-03-01,10,\n2024-06-01,,0.1%\n",
}


def mutated(text, random):
    if text.startswith("{"):
        values = list(re.finditer(r'(?<=: )("[^"]*"|[\d.]+)', text))
        start, end = values[random.integers(4 + random.integers(2) * 100)].span()
        word = random.choice([json.dumps(random.choice(NONSENSE)), "null", "[]", "{}", "1e999"])
        return text[:start] + word + text[end:]
    cells = [line.split(",") for line in text.split("\n")]
    for _ in range(random.integers(1, 6)):
        row, word = (
            random.integers(min(len(cells), 2 + 200 * random.integers(2))),
            random.choice(NONSENSE),
        )
        column, kind = random.integers(len(cells[row])), random.random()
        for own in cells[1:] if kind < 0.15 else [cells[row]]:
            own[column : column + 1] = [] if kind > 0.9 else [str(word)]
        cells = [own or [""] for own in cells]
    text = "\n".join(map(",".join, cells))
    return text[: random.integers(len(text))] if random.random() < 0.1 else text


def fuzz(name, text, tmp_path, count, seed=0):
    readers = {
        "positions": lambda path: position_table(path, reference()._market, {}),
        "shocks": lambda path: read_shocks(path, None),
        "curve": lambda path: elvg.read_quotes(plain(), curve=path),
        "dividends": lambda path: elvg.read_quotes(plain(), dividends=path),
    }
    random, path = np.random.default_rng(seed), tmp_path / "file.csv"
    results, refusals = [], []
    for content in [text, *(mutated(text, random) for _ in range(count))]:
        path.write_text(content, "utf-8")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", elvg.DataWarning)
            try:
                results.append(readers.get(name, elvg.read_quotes)(path))
            except elvg.InputError as error:
                assert content != text
                refusals.append(str(error))
    assert min(len(results), len(refusals)) > count / 20
    return results, refusals


def assert_sound(readings):
    """The first is of the clean file. A few spoilt cells must leave the other quotes alone."""
    markets = [quotes._market for quotes in readings]
    for market in markets:
        numbers = [*market.curves[:4], market.quote_set.strike, market.quote_set.vol]
        assert all(np.all((values > 0) & np.isfinite(values)) for values in numbers)
    vols = np.array([np.median(market.quote_set.vol) for market in markets])
    assert np.mean(np.abs(vols / vols[0] - 1) < 0.05) > 0.8


@pytest.mark.parametrize("name", SIDE_FILES)
def test_nonsense_in_a_side_file_gives_a_result_or_an_input_error(name, tmp_path):
    results, _ = fuzz(name, SIDE_FILES[name], tmp_path, 150)
    if name in ("curve", "dividends"):
        assert_sound(results)


@pytest.mark.parametrize(
    "name",
    [
        "es_weeklies.csv",
        "optionsdx_deribit.csv",
        "refinitiv.csv",
        "bhavcopy_untraded.csv",
        "cboe_utc.json",
    ],
)
def test_nonsense_in_quotes_gives_a_result_or_an_input_error(name, tmp_path):
    text = (ROOT / "tests" / "fixtures" / "field" / name).read_text("utf-8")
    results, refusals = fuzz(name, text, tmp_path, 80)
    assert_sound(results)
    assert all("file.csv" in message for message in refusals)


def test_nonsense_in_contract_months_gives_a_result_or_an_input_error(tmp_path):
    text = (ROOT / "tests" / "fixtures" / "conventions" / "taifex_monthlies.csv").read_text("utf-8")
    results, refusals = fuzz("taifex", text, tmp_path, 250)
    assert_sound(results)
    assert all("file.csv" in message for message in refusals)
