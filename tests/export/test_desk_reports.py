"""The pages of a desk's day, in a real browser."""

import numpy as np
import pytest
from desks import month, options, surface_of

SCRIPT = "<img src=x onerror='window.ran = 1'>"
DAYS = month()[:4]


@pytest.fixture
def files(tmp_path):
    (tmp_path / "days").mkdir()
    for day in DAYS:
        surface_of(day).save(tmp_path / "days" / f"{day.date}.json")
    options(desk=SCRIPT).to_csv(tmp_path / "book.csv", index=False)
    return sorted((tmp_path / "days").iterdir()), tmp_path / "book.csv", tmp_path / "page.html"


def drawn(page, picture):
    return page.evaluate("id => [...document.getElementById(id)._fullData[0].y]", picture)


def test_the_waterfall_adds_up_to_the_profit(run, opened, files):
    days, book, path = files
    assert run("explain", *days[:2], book, "--by", "desk", "--report", path)[0] == 0
    page = opened(path, drawn="#waterfall-0 .waterfalllayer .point")
    *parts, total = drawn(page, "waterfall-0")
    profit = (DAYS[1].values(options()) - DAYS[0].values(options())).sum()
    assert [sum(parts), total] == pytest.approx([profit, profit], abs=5e-3)
    assert SCRIPT[:20] in page.inner_text("main")
    assert page.evaluate("window.ran") is None


def test_the_history_is_drawn(run, opened, files):
    days, book, path = files
    assert run("var", days[0].parent, book, "--report", path)[0] == 0
    page = opened(path, drawn="#profits-0 .barlayer .point")
    np.testing.assert_allclose(drawn(page, "level"), [day.level for day in DAYS], atol=5e-4)
    np.testing.assert_allclose(drawn(page, "skew"), 0.1 * np.log(1.05 / 0.95), atol=5e-4)
    assert len(drawn(page, "term_structure")) == len(drawn(page, "profits-0")) + 1 == 4


def test_the_ladder_is_a_heat_map(run, opened, files):
    days, book, path = files
    assert run("ladder", days[0], book, "--report", path)[0] == 0
    cells = opened(path, drawn=".heatmap").locator(".heatmap td[style]")
    assert cells.count() == 9 * 7
    for cell in cells.all():
        is_loss = float(cell.inner_text().replace(",", "")) < 0
        assert ("213 94 0" in cell.get_attribute("style")) == is_loss or not float(
            cell.inner_text()
        )
