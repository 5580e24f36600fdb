"""The files of `layouts/`, and others of their kinds: what columns hold, and how they compare."""

import ast
import json
import tomllib
from string import Formatter

import numpy as np
import pandas as pd
import pytest
from made_up import (
    DATE,
    FORWARDS,
    YEARS,
    assert_same,
    chain,
    plain,
    random_chain,
    side_by_side,
    workbook,
)
from support import ROOT, black, vols_at_the_money

import elvg_jax as elvg

FILES = ROOT / "tests" / "fixtures" / "layouts"
TRUTH = pd.read_csv(FILES / "expected.csv")
DAYS = np.repeat(365 * YEARS, 62).round()
NONSENSE = {"strike": "zorb", "type": "quux", "bid": "wibble", "ask": "frob", "last": "blarg"}
pytestmark = pytest.mark.filterwarnings("error::elvg_jax.DataWarning")


@pytest.mark.parametrize("name", sorted(set(TRUTH.file)))
def test_each_file_gives_its_true_terms(name):
    truth = TRUTH[TRUTH.file == name]
    quotes = elvg.read_quotes(FILES / name, **json.loads(truth.keywords.iloc[0]))
    assert truth["style"].isna().all() or quotes.american == (truth["style"] == "American").all()
    np.testing.assert_allclose(quotes.expiries().maturity, truth.maturity, atol=1e-5)
    np.testing.assert_allclose(quotes.expiries().forward, truth.forward, rtol=1e-4)
    np.testing.assert_allclose(vols_at_the_money(quotes), truth.atm_vol, rtol=0.005)


def with_noise(frame):
    """Columns that are no strikes and no prices, under names that say nothing."""
    random, sign = np.random.default_rng(0), np.where(frame.type == "C", 1, -1)
    gap = sign * (4750 - frame.strike)
    return frame.assign(
        n1=random.integers(0, 5000, len(frame)),
        n2=1 / (1 + np.exp(-gap / 200)),
        n3=np.maximum(gap, 0),
        n4=np.arange(len(frame)) + 4600,
        n5=frame.strike / 4750,
        n6=np.where(gap > 0, "u", "v"),
    )


@pytest.mark.parametrize("words", [{"C": "C", "P": "P"}, {"C": "x", "P": "y"}, {"C": 1, "P": 2}])
@pytest.mark.parametrize("names", [["strike"], ["type"], ["bid", "ask"], list(NONSENSE)])
def test_a_chain_is_read_under_names_that_mean_nothing(names, words, read):
    frame = with_noise(plain()).assign(type=plain().type.map(words))
    frame = frame.rename(columns={name: NONSENSE[name] for name in names})
    assert_same(read(frame.sample(frac=1, random_state=0).to_csv(index=False)))


def test_no_name_need_be_known(read):
    text = plain().drop(columns="spot").to_csv(index=False, header=[*"αβγεζη"])
    assert_same(read("Ημερήσιο δελτίο\n" + text, spot=4750))
    sides = side_by_side()[["ask_P", "bid_P", "expiry", "strike", "bid_C", "ask_C"]]
    assert_same(
        read(sides.to_csv(index=False, header=[*"αβ", "expiry", *"εζη"]), spot=4750, **DATE)
    )
    single = chain().drop(columns=["bid", "ask"]).rename(columns={"value": "zz", "strike": "yy"})
    np.testing.assert_allclose(elvg.read_quotes(single, **DATE).expiries().forward, FORWARDS)


def test_a_smile_tells_its_strikes():
    strike = np.tile([80.0, 90, 95, 100, 105, 110, 120], 2)
    frame = pd.DataFrame({"T": np.repeat([0.5, 1], 7), "zz": strike, "iv": 0.5 - strike / 400})
    quotes = elvg.read_quotes(
        frame.assign(yy=np.random.default_rng(0).uniform(80, 120, 14)), spot=100
    )
    np.testing.assert_array_equal(quotes._market.quote_set.strike, strike)
    with pytest.raises(elvg.InputError, match="--column strike=NAME"):
        elvg.read_quotes(frame.assign(yy=strike + 1), spot=100)


@pytest.mark.filterwarnings("ignore::elvg_jax.DataWarning")
def test_any_chain_under_such_names_is_right_or_refused_with_the_flags_that_serve():
    refusals = []
    for seed in range(25):
        frame = random_chain(np.random.default_rng(seed)).drop(columns="value")
        renamed, expected = frame.rename(columns=NONSENSE), elvg.read_quotes(frame, american=False)
        try:
            quotes = elvg.read_quotes(renamed, american=False)
        except elvg.InputError as error:
            refusals.append(str(error))
            columns = {name: NONSENSE[name] for name in ("strike", "bid", "ask")}
            quotes = elvg.read_quotes(renamed, columns=columns, american=False)
        np.testing.assert_array_equal(quotes._market.quote_set, expected._market.quote_set)
    assert len(refusals) < 5
    assert all("--column strike=NAME" in own and "bid=NAME" in own for own in refusals)


def test_two_columns_that_agree_are_no_rivals():
    assert_same(
        elvg.read_quotes(
            plain().assign(trade_date="16 Jan 2024", K=plain().strike.map("{:.2f}".format))
        )
    )
    with pytest.raises(elvg.InputError, match="could both be the date"):
        elvg.read_quotes(plain().assign(trade_date="2024-01-12"))


@pytest.mark.parametrize(
    "columns",
    [
        {"days": DAYS},
        {"days": DAYS - 1, "T": DAYS / 365},
        {"dte": (DAYS * 252 / 365).round()},
        {"maturity": (DAYS * 252 / 365).round()},
        {"tenor": np.repeat(["1M", "6M", "1Y"], 62)},
    ],
    ids=lambda own: " ".join(own),
)
def test_counts_that_agree_with_the_dates_pass(columns):
    assert_same(elvg.read_quotes(plain().assign(**columns)))


def test_the_dates_tell_the_unit_of_a_count():
    assert_same(elvg.read_quotes(plain().assign(maturity=12 * DAYS / 365)))
    first = plain()[:62].assign(maturity=31)
    assert elvg.read_quotes(first).expiries().maturity[0] == YEARS[0]


def test_a_disagreement_is_refused_unless_something_settles_it():
    frame = plain().assign(days=DAYS + 30)
    with pytest.raises(
        elvg.InputError, match=r"31 days from.*'days' is 61.*or --column 'expiry=expiry'"
    ):
        elvg.read_quotes(frame)
    assert_same(elvg.read_quotes(frame, columns={"expiry": "expiry"}))
    counted = elvg.read_quotes(frame, columns={"days": "days"}).expiries().maturity
    np.testing.assert_allclose(counted, YEARS + 30 / 365)
    with pytest.warns(elvg.DataWarning, match="another column bears it out"):
        assert_same(elvg.read_quotes(frame.assign(T=DAYS / 365)))
    stale = plain().assign(days=DAYS, quote_date="2023-10-16", iv=0.17)
    with pytest.warns(elvg.DataWarning, match="the prices bear it out, 'days' is followed"):
        assert_same(quotes := elvg.read_quotes(stale))
    assert_same(elvg.read_quotes(stale, layout=quotes.layout))


def test_a_tenor_or_another_unit_hides_no_disagreement():
    with pytest.warns(elvg.DataWarning, match="the quote date is followed"):
        assert_same(
            elvg.read_quotes(
                plain().assign(days=1.2 * DAYS, tenor=np.repeat(["1M", "6M", "1Y"], 62))
            )
        )
    with pytest.raises(elvg.InputError, match="disagree"):
        elvg.read_quotes(plain()[:62].assign(expiry="2024-01-18", maturity=YEARS[0]))


def test_a_currency_is_no_style():
    assert "style" not in elvg.read_quotes(plain().assign(ccy="Euro")).layout.headers[0].columns


def test_coded_months_alone_are_no_days():
    frame = plain().drop(columns="expiry").assign(maturity=np.repeat([2402, 2406, 2412], 62))
    with pytest.raises(elvg.InputError, match=r"contract months.*--expiry-day"):
        elvg.read_quotes(frame)
    assert_same(elvg.read_quotes(frame, expiry_day="3rd Fri"))


def test_rows_that_count_from_their_own_stamps_share_an_expiry():
    seconds = np.arange(186) % 62
    stamps = pd.Timestamp("2024-01-16 12:00") - pd.to_timedelta(seconds, "s")
    frame = plain().drop(columns=["expiry", "quote_date"])
    assert_same(elvg.read_quotes(frame.assign(time=stamps, T=(DAYS + seconds / 86400) / 365)))


def test_a_stamp_in_utc_with_no_exchange_is_refused_only_close_to_expiry():
    frame = plain().assign(quote_date="2024-01-16T16:00Z")
    assert_same(elvg.read_quotes(frame))
    strike, call = np.tile(np.arange(96.0, 105), 2), np.arange(18) < 9
    short = {"time": "2024-01-16T18:00Z", "expiry": "2024-01-18", "strike": strike, "is_call": call}
    frame = pd.DataFrame(short).assign(mid=black(100, strike, 0.02, call))
    with pytest.raises(elvg.InputError, match="--expiry-time"):
        elvg.read_quotes(frame)
    quotes = elvg.read_quotes(frame, expiry_time="21:00")
    assert quotes.expiries().maturity[0] == pytest.approx(51 / 24 / 365)


@pytest.mark.parametrize("form", ["{:.2f} €", "£{:.2f}", "{:.2f}\xa0€"])
def test_a_western_file_whose_only_accent_is_a_sign(read, form):
    frame = plain()
    frame[["bid", "ask"]] = frame[["bid", "ask"]].map(form.format)
    assert_same(read(frame.to_csv(index=False).encode("cp1252")))


@pytest.mark.parametrize("least", [0.0, 0.05])
def test_an_expiry_at_intrinsic_value_is_left_out(least):
    frame = chain().drop(columns=["bid", "ask"]).rename(columns={"value": "settle"})
    gap = np.where(frame.type == "C", 1, -1) * (FORWARDS[1] - frame.strike)
    intrinsic = np.maximum(np.exp(-0.05 * YEARS[1]) * gap, least).round(2)
    frame["settle"] = frame.settle.mask(frame.expiry == "2024-06-21", intrinsic)
    np.testing.assert_allclose(elvg.read_quotes(frame, **DATE).expiries().maturity, YEARS[::2])


def test_one_wild_price_leaves_no_other_expiry_out():
    frame = plain()[:124]
    assert (
        len(elvg.read_quotes(frame.assign(ask=frame.ask.mask(frame.index == 0, 1e9))).expiries())
        == 2
    )


def test_a_vendors_vols_a_whole_day_off_are_still_doubted():
    strike, call = np.tile(np.arange(96.0, 105), 2), np.arange(18) < 9
    frame = pd.DataFrame({"days": 1, "strike": strike, "is_call": call, "rate": 0})
    frame["mid"] = black(100, strike, 0.3 / 365**0.5, call)
    assert not elvg.read_quotes(frame.assign(iv=0.3 / 1.6**0.5)).warnings
    with pytest.warns(elvg.DataWarning, match="times those in 'iv'"):
        elvg.read_quotes(frame.assign(iv=0.3 / 2**0.5))


def test_sheets_named_by_tenors_make_one_surface():
    file = FILES / "history_tenor_in_sheet_name.xlsx"
    quotes = elvg.read_quotes(file, date="2024-03-05", spot=80)
    np.testing.assert_allclose(quotes.expiries().maturity, [1 / 12, 1 / 4])
    np.testing.assert_allclose(vols_at_the_money(quotes), [0.301, 0.291])


def test_members_named_by_months_and_one_date():
    quotes = elvg.read_quotes(FILES / "archive_named_by_quote_date.zip", underlying="HSI")
    assert quotes.expiries().expiry.dt.strftime("%F").tolist() == ["2024-04-29", "2024-05-30"]


def test_labelled_rows_give_a_matrix_its_forwards(read):
    rows = "Forward,101,103\nDF,0.99,0.96\n"
    for text in (
        f"{rows}Strike,6M,1Y\n90,22,21\n100,20,20\n",
        f"Strike,6M,1Y\n90,22,21\n100,20,20\n{rows}",
    ):
        curves = read(text).expiries()
        np.testing.assert_allclose([curves.forward, curves.discount], [[101, 103], [0.99, 0.96]])
    named = read(workbook(M=pd.DataFrame({"Strike": [90, 100], "6M": 22, "1Y": 21})), spot=100)
    assert len(named) == 4


def test_a_matrix_of_prices_gives_their_vols(read):
    strike = np.arange(70.0, 150, 10)
    prices = {
        t: black(100, strike, 0.2 * years**0.5, True) for t, years in (("6M", 0.5), ("1Y", 1))
    }
    text = pd.DataFrame({"Strike": strike} | prices).to_csv(index=False)
    np.testing.assert_allclose(read(text, spot=100, rate=0, dividend=0)._market.quote_set.vol, 0.2)


def test_swapped_calls_and_puts_get_a_warning():
    with pytest.warns(elvg.DataWarning, match="swapped"):
        assert_same(elvg.read_quotes(plain().assign(type=plain().type.map({"C": "P", "P": "C"}))))


@pytest.mark.parametrize(
    "words",
    [
        ("16. Februar 2024", "21. Juni 2024", "20. Dez 2024"),
        ("16 févr. 2024", "21 juin 2024", "20 décembre 2024"),
        ("16 de febrero de 2024", "21-giu-24", "20 декабря 2024"),
        ("2024年2月16日", "2024년 6월 21일", "20 dec 2024"),
    ],
)
def test_dates_in_other_languages(words):
    assert_same(elvg.read_quotes(plain().assign(expiry=np.repeat(words, 62))))


def test_text_is_utf_8_wherever_it_can_be_and_flags_settle_the_rest(read):
    text = "Tenor,ATM,25ΔRR,25ΔBF\n1M,10,-1,0.2\n"
    assert len(read(text, spot=1, rate=0, dividend=0)) == 3
    names = ["만기일", "행사가", "type", "매수호가", "매도호가", "일자", "기초자산"]
    korean = plain().to_csv(index=False, header=names, sep="~").encode("cp949")
    assert_same(read(korean, encoding="cp949", separator="~"))
    with pytest.raises(elvg.InputError, match="--separator"):
        read(korean, encoding="cp949")
    with pytest.raises(elvg.InputError, match="not text in utf8"):
        read(korean, encoding="utf8")
    with pytest.raises(elvg.InputError, match=r"no row is usable.*--encoding"):
        read("Échéance;Strike;IV;Spot\n0,5;néant;20;100\n".encode("cp1252"))


def test_every_finding_has_its_wording_and_every_wording_is_used():
    wording = tomllib.loads((ROOT / "elvg_jax" / "data" / "findings.toml").read_text("utf-8"))
    texts, named = wording["notes"] | wording["warnings"], set()
    for path in (ROOT / "elvg_jax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            named |= {node.value} if isinstance(node, ast.Constant) else set()
            function = getattr(node, "func", None)
            name = getattr(function, "id", getattr(function, "attr", ""))
            if name in ("finding", "note", "note_count") and isinstance(node.args[0], ast.Constant):
                given = {own.arg for own in node.keywords} | (
                    {"count"} if "count" in name else set()
                )
                assert given == {own[1] for own in Formatter().parse(texts[node.args[0].value])} - {
                    None
                }
    assert set(texts) <= named
