"""Every example of the README and the manual, on made-up files of the names that they use."""

import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
from made_up import SPOT, TODAY, plain
from support import ROOT, XLF

_BLOCK = re.compile(r"```(\w*)\n(.*?)```", re.DOTALL)
_PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_HOLDS = {
    "README": lambda names: f"# {names['fit']}" in _PAGES[0].read_text(),
    "first-fit": lambda names: 0.20 < names["fit"].surface.implied_vol(100, 0.75) < 0.21,
    "time": lambda names: names["surface"].clock.events[0].move == pytest.approx(0.07),
    "fx": lambda names: names["fit"].table().strike[1] == pytest.approx(1.362010, abs=1e-6),
    "futures": lambda names: names["fit"].exact,
    "special": lambda names: "slopes" in names,
    "paper": lambda names: "fit" in names,
    "scenarios": lambda names: names["found"].converged.all(),
    "calibration": lambda names: (
        names["loss"](names["refined"].surface) < names["loss"](names["fit"].surface)
    ),
    "greeks": lambda names: (
        names["buckets"].sensitivity.sum() == pytest.approx(names["greeks"].vega, rel=0.02)
    ),
}


def examples_of(page):
    """A cluster's address is the reader's own, and so is the tool that builds an image."""
    for language, text in _BLOCK.findall(page.read_text()):
        assert language in ("python", "sh", "csv", "json", "dockerfile"), (
            f"{page.name} has an example that cannot run"
        )
        if language == "python":
            yield text
        for line in text.splitlines() * (language == "sh"):
            if line.startswith("elvg ") and "--scheduler" not in line:
                yield shlex.split(line, comments=True)[1:]


def samples_of(page):
    blocks = _BLOCK.findall((ROOT / "docs" / page).read_text())
    return [text for language, text in blocks if language in ("csv", "json")]


def chain_on(date, spot=SPOT):
    frame, days = plain(), pd.Timestamp(date) - TODAY
    frame[["strike", "bid", "ask", "spot"]] *= spot / SPOT
    expiry = (pd.to_datetime(frame.expiry) + days).dt.strftime("%Y-%m-%d")
    return frame.assign(quote_date=date, expiry=expiry)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(XLF.parent, "elvg_jax/data")
    Path("chains").mkdir()
    for name in ("chain.csv", "quotedata.csv", "chains/spx.csv"):
        plain().to_csv(name, index=False)
    chain_on("2024-01-17").to_csv("later.csv", index=False)
    chain_on("2025-10-06", 250).to_csv("aapl.csv", index=False)
    history = pd.concat([chain_on("2024-03-06"), chain_on("2024-03-07")])
    history.to_csv("history.csv", index=False)
    history.rename(columns={"strike": "Basis"}).to_excel("chain.xlsx", index=False)
    pages = {
        "positions": "positions",
        "shocks": "scenarios",
        "dividends": "american",
        "events": "time",
        "eurusd": "fx",
        "natgas": "futures",
    }
    for name, page in pages.items():
        Path(f"{name}.csv").write_text(samples_of(f"{page}.md")[0])


@pytest.mark.parametrize("page", [p for p in _PAGES if any(examples_of(p))], ids=lambda p: p.stem)
def test_the_examples_run(page, run):
    names = {}
    for example in examples_of(page):
        if isinstance(example, str):
            exec(example, names)
        else:
            status, out, err = run(*example)
            assert (status, err) == (0, ""), example
            assert out
    assert page.stem not in _HOLDS or _HOLDS[page.stem](names)


def test_the_other_samples_are_read(run):
    Path("shocks.csv").write_text(samples_of("scenarios.md")[1])
    assert run("scenarios", "chain.csv", "shocks.csv", "positions.csv")[0] == 0
    Path("surface.json").write_text(samples_of("format.md")[0])
    assert run("price", "surface.json", "--strike", 100, "--maturity", 0.5)[0] == 0
