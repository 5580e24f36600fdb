"""A saved layout reads its own kind of file with no guess, and refuses any other."""

import json
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from made_up import DATE, assert_same, by_side, plain, side_by_side, table_frame, workbook
from support import ROOT

import elvg_jax as elvg

FIXTURES = ROOT / "tests" / "fixtures"
OF_THE_DAY = "date", "spot", "rate", "dividend", "expiry"
pytestmark = pytest.mark.filterwarnings("ignore::elvg_jax.DataWarning")


def fixtures():
    for folder in ("field", "conventions", "layouts"):
        truth = pd.read_csv(FIXTURES / folder / "expected.csv").drop_duplicates("file")
        for name, keywords in zip(truth.file, truth.keywords, strict=True):
            keywords = json.loads(keywords) | ({"vols_of": "rate"} if "rate_future" in name else {})
            marks = [pytest.mark.lattices] * name.startswith("dividends")
            yield pytest.param(FIXTURES / folder / name, keywords, id=name, marks=marks)


@pytest.fixture
def saved(tmp_path):
    def saved(read):
        read.layout.save(tmp_path / "layout.json")
        return tmp_path / "layout.json"

    return saved


def assert_identical(one, other):
    for found, wanted in zip(
        *((*own._market.quote_set, *own._market.curves[:4]) for own in (one, other)), strict=True
    ):
        np.testing.assert_array_equal(found, wanted)
    assert (one.american, one.futures) == (other.american, other.futures)
    assert one.dropped.equals(other.dropped)


@pytest.mark.parametrize(("file", "keywords"), list(fixtures()))
def test_a_saved_layout_gives_the_same_reading(file, keywords, saved, read):
    quotes = elvg.read_quotes(file, **keywords)
    daily = {name: own for name, own in keywords.items() if name in OF_THE_DAY}
    again = elvg.read_quotes(file, layout=(layout := saved(quotes)), **daily)
    assert_identical(again, quotes)
    assert again.layout == quotes.layout
    assert len(layout.read_text("utf-8").splitlines()) < 50
    if file.suffix in (".csv", ".json") and file.name != "keys_as_terms.json":
        columns = quotes.layout.headers[0].columns.values()
        name = max((names[0].partition("#")[0] for names in columns), key=len)
        renamed = file.read_text("utf-8").replace(name, f"{name}_2")
        with pytest.raises(elvg.InputError, match="no longer matches its layout: its header lacks"):
            read(renamed, file.name, layout=layout, **daily)


def test_a_saved_layout_gives_the_same_book(saved, tmp_path):
    books = pd.read_csv(FIXTURES / "books" / "expected.csv").query("refusal == 'no'")
    for market, rows in books.groupby("market"):
        keywords = json.loads(rows.keywords.iloc[0])
        quotes = elvg.read_quotes(FIXTURES / "books" / "markets" / market, **keywords)
        for file in (FIXTURES / "books" / name for name in rows.file):
            book = elvg.read_positions(file, quotes)
            again = elvg.read_positions(file, quotes, layout=saved(book))
            np.testing.assert_equal(again._table.holdings, book._table.holdings)
            name = max((own[0] for own in book.layout.headers[0].columns.values()), key=len)
            (tmp_path / "book.csv").write_text(file.read_text("utf-8").replace(name, "zz"), "utf-8")
            with pytest.raises(elvg.InputError, match="no longer matches"):
                elvg.read_positions(tmp_path / "book.csv", quotes, layout=saved(book))


def test_a_book_with_a_new_column_or_other_units_is_refused():
    quotes = elvg.read_quotes(plain())
    frame = pd.DataFrame({"qty": [2], "strike": 4700, "type": "C", "days": 31, "Way": "S"})
    layout = elvg.read_positions(frame, quotes, columns={"side": "Way"}).layout
    assert elvg.read_positions(frame, quotes, layout=layout)._table.holdings.quantity == -2
    with pytest.raises(elvg.InputError, match="now has 'lots'"):
        elvg.read_positions(frame.assign(lots=3), quotes, layout=layout)
    with pytest.raises(elvg.InputError, match="typical strike over spot"):
        elvg.read_positions(frame.assign(strike=470_000), quotes, layout=layout)
    with pytest.raises(elvg.InputError, match="no layout of quotes"):
        elvg.read_quotes(plain(), layout=layout)


def test_a_books_column_needs_no_name(tmp_path):
    (tmp_path / "book.csv").write_text("qty,strike,type,days,\n2,4700,C,31,\n")
    assert len(elvg.read_positions(tmp_path / "book.csv", elvg.read_quotes(plain()))) == 1


def scaled(frame, factor, *names):
    return frame.assign(**{name: factor * frame[name] for name in names})


CHAIN = plain().assign(rate=0.05)
VOLS = pd.DataFrame({"maturity": np.repeat([0.25, 1], 3), "strike": [90, 100, 110] * 2})
VOLS = VOLS.assign(iv=0.2, spot=100, rate=0.03)
CHANGES = [
    *((CHAIN, names) for names in (["strike"], ["bid", "ask"], ["spot"], ["rate"])),
    (CHAIN[CHAIN.type == "C"].assign(dividend=0.015), ["bid", "ask"]),
    *((VOLS, [name]) for name in ("maturity", "strike", "iv", "spot", "rate")),
]


@pytest.mark.parametrize("factor", [100, 0.01])
@pytest.mark.parametrize(
    ("frame", "names"), CHANGES, ids=lambda own: str(own)[:20] * (len(own) < 3)
)
def test_a_change_of_units_is_refused(frame, names, factor):
    with pytest.raises(elvg.InputError):
        elvg.read_quotes(scaled(frame, factor, *names), layout=elvg.read_quotes(frame).layout)


@pytest.mark.parametrize(
    ("frame", "other", "change"),
    [
        (VOLS, scaled(VOLS, 100, "iv"), "vol_divisor is 1.0, but the file needs 100"),
        (scaled(VOLS, 100, "iv"), VOLS, "typical vol is 0.2, but in the file it is 0.002"),
        (scaled(CHAIN, 1000, "strike"), CHAIN, "strike_divisor is 1000"),
        (CHAIN, CHAIN.assign(type=CHAIN.type.map({"C": "P", "P": "C"})), 'needs "swapped"'),
        (CHAIN, CHAIN.assign(quote_date="16/01/2024"), "day_first is null"),
        (CHAIN.assign(note=""), CHAIN.assign(memo=""), "lacks 'note', and now has 'memo'"),
    ],
)
def test_the_refusal_says_what_changed(frame, other, change):
    with pytest.raises(elvg.InputError, match=change):
        elvg.read_quotes(other, layout=elvg.read_quotes(frame).layout)


def test_it_settles_what_another_day_leaves_open(read):
    text = "date;expiry;strike;iv;spot\n{};05/03/2024;{};20;1,300\n"
    layout = read(text.format("16/01/2024", "1,25")).layout
    quotes = read(text.format("01/02/2024", "1,250"), layout=layout)
    assert (365 * quotes.expiries().maturity[0], quotes._market.quote_set.strike[0]) == (33, 1.25)
    assert not any("percent" in note for note in quotes._market.notes)


def test_titles_and_columns_may_move(read):
    layout = read(plain().to_csv(index=False)).layout
    moved = plain().iloc[:, ::-1].assign(note="x").to_csv(index=False)
    assert_same(read("A vendor's daily file\n\n" + moved, layout=layout))


def test_the_users_word_is_kept_and_can_be_overruled(read, saved):
    frame = side_by_side().set_axis(["expiry", "K", "a", "b", "c", "d", "e", "j", "g", "h"], axis=1)
    columns = {"call_bid": "c", "call_ask": "d", "put_bid": "g", "put_ask": "h"}
    text, day = frame.to_csv(index=False), DATE | {"spot": 4750}
    layout = saved(read(text, columns=columns, **day))
    assert_same(read(text, layout=layout, **day))
    assert_same(read(text, layout=layout, columns=columns, **day))
    renamed = text.replace(",K,", ",Basis,")
    assert_same(read(renamed, layout=layout, columns={"strike": "Basis"}, **day))
    layout.write_text(layout.read_text().replace('"K"', '"Basis"'))
    assert_same(read(renamed, layout=layout, **day))


def test_every_sheet_must_still_match(read):
    layout = read(workbook(Calls=by_side("C"), Puts=by_side("P"), Copy=plain())).layout
    assert_same(read(workbook(Puts=by_side("P"), Calls=by_side("C")), layout=layout))
    renamed = by_side("P").rename(columns={"bid": "b"})
    with pytest.raises(elvg.InputError, match="lacks 'bid', and now has 'b'"):
        read(workbook(Calls=by_side("C"), Puts=renamed), layout=layout)

    sheets = {day: rows.drop(columns="expiry") for day, rows in plain().groupby("expiry")}
    layout = read(workbook(**dict(list(sheets.items())[:2]))).layout
    assert_same(read(workbook(**sheets), layout=layout))
    sheets["2024-06-21"] = sheets["2024-06-21"].add_suffix("2")
    with pytest.raises(elvg.InputError, match="no longer matches"):
        read(workbook(**sheets), layout=layout)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"vol_diviser": 100}, "'vol_diviser' is no entry"),
        ({"vol_divisor": 0}, "must be a positive number"),
        ({"decimal": ";"}, "must be '.' or ','"),
        ({"headers": [{"columns": {"strik": "strike"}}]}, "'strik' is not a meaning"),
        ({"headers": [{"columns": ["strike"]}]}, "must be an object"),
        ({"headers": []}, "no layout of quotes"),
        ({"encoding": "klingon"}, "encoding is 'klingon'"),
        ({"elvg_layout": 2}, "it lacks"),
    ],
)
def test_a_bad_edit_is_named(edit, message, saved):
    layout = saved(elvg.read_quotes(plain()))
    layout.write_text(json.dumps(json.loads(layout.read_text()) | edit))
    with pytest.raises(elvg.InputError, match=message):
        elvg.read_quotes(plain(), layout=layout)


def test_nonsense_in_a_layout_gives_a_result_or_an_input_error(saved):
    file, random = FIXTURES / "layouts" / "fx_terms_in_rows.xlsx", np.random.default_rng(0)
    values = [
        None,
        True,
        -1,
        3,
        1e300,
        "",
        "days",
        "tenor",
        "price",
        "delta",
        "coin",
        [],
        ["x"],
        {},
    ]
    for source in (plain(), pd.read_excel(file, header=None)):
        clean = elvg.read_quotes(source)
        layout, path, counts = clean.layout, saved(clean), []
        for _ in range(150):
            document = layout.document()
            record = layout.headers[0] if random.random() < 0.3 else layout
            entries = document if record is layout else document["headers"][0]
            entries[random.choice(list(vars(record)))] = values[random.integers(len(values))]
            path.write_text(json.dumps(document))
            with suppress(elvg.InputError):
                counts.append(len(elvg.read_quotes(source, layout=path)))
        # Most edits are refused, and none of the others may cost a quote.
        assert len(counts) < 75
        assert set(counts) == {len(clean)}


def test_the_commands_save_and_take_a_layout(run, tmp_path):
    folder, layout = tmp_path / "quotes", tmp_path / "vendor.json"
    folder.mkdir()
    frame = table_frame()
    frame.to_csv(folder / "a.csv", index=False)
    frame.rename(columns={"strike": "K"}).to_csv(folder / "b.csv", index=False)
    status, printed, _ = run("inspect", folder / "a.csv", "--save-layout", layout)
    assert (status, "time_from" in printed, str(layout) in printed) == (0, True, True)
    assert (
        "would overwrite" in run("inspect", folder / "a.csv", "--save-layout", folder / "a.csv")[2]
    )
    shown = json.loads(run("inspect", folder / "a.csv", "--layout", layout, "--json")[1])
    assert shown["entries"] == json.loads(layout.read_text())

    def batch():
        arguments = "batch", folder, "--out", tmp_path / "out", "--layout", layout, "--json"
        return json.loads(run(*arguments)[1])

    assert "lacks 'strike', and now has 'K'" in (first := batch())["surfaces"][1]["reason"]
    assert (first["fitted"], batch()["unchanged"]) == (1, 1)
    layout.write_text(layout.read_text().replace(': "strike"', ': "K"'))
    assert [row["status"] for row in batch()["surfaces"]] == ["failed", "exact"]
