import re

from support import ROOT


def test_the_readmes_example_runs():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    names = {}
    exec(example, names)
    assert 0.20 < names["fit"].surface.implied_vol(100, 0.75) < 0.21
