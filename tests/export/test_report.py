"""The report in a real browser, and the same pictures from Python."""

import re
import shutil
import sys

import jax
import numpy as np
import pytest
from made_up import FORWARDS, YEARS, plain
from support import ROOT, XLF, shared_file

import elvg_jax as elvg

SCRIPT = "<script>window.ran = 1</script><img src=x onerror='window.ran = 1'>"
PICTURES = [
    "smiles",
    "densities",
    "total_variance",
    "term_structure",
    "forwards",
    "quantiles",
    "implied_vol",
    "local_vol",
]


def drawn(page, picture, name, field):
    script = (
        "([id, name, f]) => [...document.getElementById(id)._fullData.find(t => t.name == name)[f]]"
    )
    return page.evaluate(script, [picture, name, field])


def tiles(page):
    labels, figures = (
        page.locator(f"#verdict {part}").all_inner_texts() for part in ("dt", ".figure")
    )
    return dict(zip(labels, figures, strict=True))


def stale_chain():
    """One call is bid at twice its worth, and one row has no number."""
    frame = plain().astype({"strike": object})
    frame.loc[
        (frame.strike == 5200) & (frame.type == "C") & (frame.expiry == "2024-06-21"),
        ["bid", "ask"],
    ] *= 2
    frame.loc[1, "strike"] = "<b>no</b>"
    return frame


def test_it_works_offline_and_follows_the_chosen_expiry(opened, run, tmp_path, xlf_fit):
    status, out, _ = run("demo", "--report", tmp_path / "xlf.html")
    assert status == 0
    assert f"Open {tmp_path / 'xlf.html'}" in out
    page, table = opened(tmp_path / "xlf.html"), xlf_fit.table()
    rms = 1e4 * np.sqrt(np.mean((table.model_vol - table.market_vol) ** 2))
    assert tiles(page) == {
        "Fit error": f"{rms:.2f} bp",
        "Inside the spread": "No spreads",
        "Arbitrage in the quotes": "7 quotes",
        "Rows dropped": "0",
    }
    assert page.locator(".js-plotly-plot").count() == len(PICTURES)

    page.select_option("#expiry", label="2014-06-21 (88 days)")
    own = table[np.isclose(table.maturity, 88 / 365)]
    np.testing.assert_allclose(drawn(page, "smiles", "Quote", "y"), own.market_vol, rtol=1e-6)
    levels, density = (drawn(page, "densities", "2014-06-21 (88 days)", f) for f in "xy")
    assert np.trapezoid(density, levels) == pytest.approx(1, abs=0.01)
    page.locator("#smiles .point").last.hover(force=True)
    page.wait_for_selector("#smiles .hovertext")
    assert "Strike" in page.text_content("#smiles .hovertext")

    page.select_option("#view", "heatmap")
    page.hover("#implied_vol .nsewdrag", position={"x": 60, "y": 60})
    page.wait_for_selector("#implied_vol .hovertext")
    label = " ".join(page.locator("#implied_vol .hovertext .line").all_text_contents())
    strike, years, vol = map(float, re.findall(r"[\d.]+", label))
    assert vol == pytest.approx(100 * float(xlf_fit.surface.implied_vol(strike, years)), abs=0.02)

    page.click("#later")
    assert (
        drawn(page, "smiles", "Quote", "x")
        == table.strike[np.isclose(table.maturity, 116 / 365)].tolist()
    )


def test_users_text_stays_text_and_a_stale_quote_is_shown(opened, run, tmp_path):
    path = tmp_path / "<script>alert(1)<\\script> & $body.csv"
    stale_chain().rename(columns={"strike": SCRIPT}).to_csv(path, index=False)
    flags = "--column", f"strike={SCRIPT}", "--report", tmp_path / "page.html"
    assert run("calibrate", path, *flags)[0] == 0
    no_webgl = "HTMLCanvasElement.prototype.getContext = ((get) => function (kind, ...rest) { return kind == '2d' ? get.call(this, kind, ...rest) : null })(HTMLCanvasElement.prototype.getContext)"  # noqa: E501
    page = opened(tmp_path / "page.html", no_webgl)
    assert page.title() == page.inner_text("h1") == f"Fit of {path.name}"
    assert SCRIPT in page.locator("td").all_inner_texts()
    assert "<b>no</b>" in page.inner_text("main")
    assert page.evaluate("window.ran") is None

    assert tiles(page)["Arbitrage in the quotes"] == "1 quote"
    assert "butterfly arbitrage at strike 5200" in page.inner_text("main")
    page.select_option("#expiry", "1")
    assert drawn(page, "smiles", "Outside the spread", "x") == [5200]
    assert page.locator("#local_vol .heatmaplayer image").count() == 1


@pytest.mark.slow
def test_a_full_spx_chain_is_under_ten_megabytes(opened, tmp_path):
    quotes = elvg.read_quotes(shared_file("chains", "cboe_spx_2022-06-10_quotedata.csv"))
    elvg.report(elvg.calibrate(quotes), tmp_path / "spx.html")
    assert (tmp_path / "spx.html").stat().st_size < 10_000_000
    page = opened(tmp_path / "spx.html")
    page.select_option("#expiry", "47")
    assert (
        len(drawn(page, "smiles", "Bid", "y"))
        == (quotes._market.quote_set.maturity_index == 47).sum()
    )
    assert tiles(page)["Rows dropped"] == str((~quotes.dropped.reason.str.contains("guide")).sum())


def test_a_figure_shows_the_expiry_nearest_to_the_maturity():
    fit = elvg.calibrate(elvg.read_quotes(plain()))
    figure = elvg.plot(fit, maturity=0.4)
    shown = {trace.name: trace for trace in figure.data if trace.visible}
    np.testing.assert_allclose(
        shown["Model"].y, fit.surface.implied_vol(shown["Model"].x, YEARS[1])
    )
    assert (np.abs(shown["Model less mid"].y) <= 1).all()
    assert (shown["Bid"].y < shown["Ask"].y).all()
    assert [len(menu.buttons) for menu in figure.layout.updatemenus] == [3]
    np.testing.assert_allclose(elvg.plot(fit, "forwards").data[1].y, FORWARDS, rtol=1e-4)


@pytest.mark.parametrize("picture", PICTURES)
def test_a_saved_surface_has_every_picture(picture):
    figure = elvg.plot(elvg.Surface.load(ROOT / "tests/fixtures/surface_v1.json"), picture)
    assert figure.data
    for trace in figure.data:
        assert np.isfinite(trace.z if trace.type == "surface" else trace.y).all()


def test_a_scale_that_leaves_out_a_peak_says_so(xlf_fit):
    figure = elvg.plot(xlf_fit, "local_vol")
    assert figure.data[0].z.max() > figure.data[0].cmax
    assert f"the peak is {figure.data[0].z.max():,.0%}" in figure.layout.title.text


def test_bad_arguments_are_named(xlf_fit, tmp_path):
    with pytest.raises(elvg.InputError, match="one of smiles, densities"):
        elvg.plot(xlf_fit, "smile")
    with pytest.raises(elvg.InputError, match="maturity is nan"):
        elvg.plot(xlf_fit, maturity=np.nan)
    with pytest.raises(elvg.InputError, match="got a Quotes"):
        elvg.plot(elvg.read_quotes(XLF))
    with pytest.raises(elvg.InputError, match="pass the Fit"):
        elvg.report(xlf_fit.surface, tmp_path / "page.html")


def test_the_command_overwrites_neither_the_quotes_nor_the_surface(run, tmp_path):
    quotes, both = shutil.copy(XLF, tmp_path), tmp_path / "both"
    assert "would overwrite the quotes" in run("calibrate", quotes, "--report", quotes)[2]
    assert "would overwrite the surface" in run("demo", "--out", both, "--report", both)[2]
    assert not both.exists()


def test_a_missing_extra_is_named_before_any_work(run, tmp_path, monkeypatch, xlf_fit):
    monkeypatch.setitem(sys.modules, "plotly.graph_objects", None)
    status, _, err = run("calibrate", "absent.csv", "--report", tmp_path / "page.html")
    assert status == 1
    assert "pip install '.[plot]'" in err
    with pytest.raises(ImportError, match=r"elvg_jax\[plot\]"):
        elvg.plot(xlf_fit)


def test_summaries_are_one_line_each(xlf_fit):
    span = "8 maturities from 0.0274 to 0.816 years"
    assert (
        repr(elvg.read_quotes(XLF))
        == f"Quotes(89 quotes as vols, {span}, spot 22.64, 0 rows dropped)"
    )
    assert repr(xlf_fit) == f"Fit(89 quotes, {span}, 27.6 bp RMS)"
    assert repr(xlf_fit.surface).startswith(f"Surface({span}, spot 22.64, ")
    assert repr(jax.eval_shape(lambda s: s, xlf_fit.surface)).startswith("Surface(8 maturities, ")
