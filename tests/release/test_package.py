"""Install the package as a user would, in a clean environment outside the checkout."""

import json
import os
import subprocess
import sys
import zipfile

import pytest
from support import ROOT

_OURS = ("XLA_", "JAX_", "ELVG_", "PYTHONPATH")
# Older pips refuse a URL with no host after the name of an extra.
_GIT_URL = "git+" + ROOT.as_uri().replace("file://", "file://localhost", 1)


@pytest.fixture
def shell(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_OURS)}
    # The same code with the same settings, which `make optimised` may have compiled.
    environment["ELVG_CACHE_DIR"] = os.environ["ELVG_CACHE_DIR"]

    def shell(*command, status=0):
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
        )
        assert done.returncode == status, done.stderr
        return done

    return shell


def wheel_of(shell, folder):
    """It is built from the source archive, which thus has to be whole too."""
    shell(sys.executable, "-m", "build", "--outdir", folder, ROOT)
    (wheel,) = folder.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert {"elvg_jax/py.typed", "elvg_jax/data/xlf_2014-03-25.csv"} <= set(names)
    assert all(name.startswith("elvg_jax") for name in names)
    return wheel


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_install_calibrates_and_then_reports_with_its_extra(source, shell, tmp_path):
    url = wheel_of(shell, tmp_path / "dist").as_uri() if source == "wheel" else _GIT_URL
    pip, elvg = (tmp_path / "venv" / "bin" / name for name in ("pip", "elvg"))
    shell(sys.executable, "-m", "venv", "venv")
    shell(pip, "install", url)

    assert json.loads(shell(elvg, "demo", "--json").stdout)["quotes"] == 89
    shell(elvg, "demo", "--files", ".")
    assert (
        "100% inside the spread" in shell(elvg, "calibrate", "chain.csv", "--out", "s.json").stdout
    )
    assert json.loads((tmp_path / "s.json").read_text())["format"] == "elvg_jax.surface"

    assert "elvg_jax[plot]" in shell(elvg, "demo", "--report", "page.html", status=1).stderr
    shell(pip, "install", f"elvg_jax[plot] @ {url}")
    shell(elvg, "demo", "--report", "page.html")
    assert "Smile and residuals" in (tmp_path / "page.html").read_text()
