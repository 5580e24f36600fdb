"""Every example of the README and the manual, on the files of `elvg demo --files`."""

import re
import shlex
from pathlib import Path

import pytest
from support import ROOT

_BLOCK = re.compile(r"```(\w*)\n(.*?)```", re.DOTALL)
_PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_HOLDS = {
    "README": lambda names: f"# {names['fit']}" in _PAGES[0].read_text(),
    "guide/first-fit": lambda names: 0.14 < names["fit"].surface.implied_vol(4750, 0.75) < 0.17,
    "time": lambda names: names["surface"].clock.events[0].move == pytest.approx(0.07),
    "fx": lambda names: names["fit"].table().strike[1] == pytest.approx(1.362010, abs=1e-6),
    "positions": lambda names: len(names["book"]) == 5,
    "desk": lambda names: (
        names["profit"].total.sum()
        == pytest.approx(float(names["book"](names["after"]) - names["book"](names["before"])))
    ),
    "futures": lambda names: names["fit"].exact,
    "framework": lambda names: (
        names["error"] < 1e-12 and names["value"] < 2e-3**2 and abs(names["profit"][2, 1]) < 1e-4
    ),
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


def name_of(page):
    return f"guide/{page.stem}" if page.parent.name == "guide" else page.stem


def examples_of(page):
    """Yield a page's Python blocks and its `elvg` commands, but none that needs a cluster."""
    for language, text in _BLOCK.findall(page.read_text()):
        assert language in ("python", "sh", "csv", "json", "dockerfile", "text"), (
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


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    assert run("demo", "--files", ".")[0] == 0


def test_the_manual_prints_the_demos_files():
    pages = {"positions": "positions", "shocks": "scenarios", "dividends": "american"}
    for name, page in (pages | {"events": "time", "eurusd": "fx", "natgas": "futures"}).items():
        assert Path(f"{name}.csv").read_text().startswith(samples_of(f"{page}.md")[0])
    assert Path("desk.csv").read_text() == samples_of("desk.md")[0]
    assert Path("structured.csv").read_text() == samples_of("exotics.md")[0]
    assert Path("exotics.csv").read_text() == samples_of("positions.md")[1]


@pytest.mark.parametrize("name", ["ladder", "newton", "network"])
def test_the_manual_shows_the_frameworks_scripts_whole(name):
    script = (ROOT / "experiments" / f"{name}.py").read_text()
    assert script in examples_of(ROOT / "docs" / "framework.md")
    assert len(script.splitlines()) < 80


def test_each_check_of_a_result_belongs_to_a_page_with_examples():
    assert set(_HOLDS) <= {name_of(page) for page in _PAGES if any(examples_of(page))}


def test_the_demo_replaces_no_file(run):
    assert run("demo", "--files", ".")[0] == 0
    Path("chain.csv").write_text("mine")
    assert "would overwrite chain.csv" in run("demo", "--files", ".")[2]
    assert Path("chain.csv").read_text() == "mine"


@pytest.mark.parametrize("page", [p for p in _PAGES if any(examples_of(p))], ids=name_of)
def test_the_examples_run(page, run):
    names = {"__name__": "__main__"}
    for example in examples_of(page):
        if isinstance(example, str):
            exec(example, names)
        else:
            status, out, err = run(*example)
            assert (status, err) == (0, ""), example
            assert out
    assert name_of(page) not in _HOLDS or _HOLDS[name_of(page)](names)


def test_the_layout_in_the_manual_reads_its_file(run):
    Path("vendor.json").write_text(samples_of("layouts.md")[0])
    rows = "".join(f"01.03.2025;{row};0\n" for row in ("90;13,6;3,6", "100;8;8", "110;4,3;14,3"))
    Path("eurex.csv").write_text("Verfall;Basis;Kurs;Kurs;Umsatz\n" + rows)
    printed = run("inspect", "eurex.csv", "--layout", "vendor.json", "--date", "2024-03-01")[1]
    assert re.search(r"2025-03-01.* 100 .*20\.\d\d%", printed)


def test_the_other_samples_are_read(run):
    Path("shocks.csv").write_text(samples_of("scenarios.md")[1])
    assert run("scenarios", "chain.csv", "shocks.csv", "positions.csv")[0] == 0
    Path("surface.json").write_text(samples_of("format.md")[0])
    assert run("price", "surface.json", "--strike", 100, "--maturity", 0.5)[0] == 0
