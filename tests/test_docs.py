import re

import pytest
from support import ROOT


def run_example(page):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    names = {}
    exec(example, names)
    return names


def test_the_readmes_example_runs():
    assert 0.20 < run_example("README.md")["fit"].surface.implied_vol(100, 0.75) < 0.21


@pytest.mark.parametrize(("page", "result"), [("special", "slopes"), ("paper", "fit")])
def test_the_manuals_examples_run(page, result):
    assert result in run_example(f"docs/{page}.md")


def test_the_worked_example_gives_buckets_that_add_up_to_the_vega():
    names = run_example("docs/greeks.md")
    assert names["buckets"].sensitivity.sum() == pytest.approx(names["greeks"].vega, rel=0.02)


def test_the_scenarios_example_converges():
    assert run_example("docs/scenarios.md")["found"].converged.all()


def test_every_departure_names_a_test_that_exists():
    named = set(re.findall(r"`(test_\w+)`", (ROOT / "docs" / "departures.md").read_text()))
    source = "".join(path.read_text() for path in (ROOT / "tests").glob("test_*.py"))
    assert named
    assert named <= set(re.findall(r"def (test_\w+)", source))
