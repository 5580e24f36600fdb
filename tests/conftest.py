import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from support import XLF

import elvg_jax as elvg
from elvg_jax.cli._main import main

# Compiling takes most of the time, so workers, commands and later runs share what is compiled.
_CACHE = str(Path(__file__).parents[1] / ".pytest_cache" / "jax")
os.environ["JAX_COMPILATION_CACHE_DIR"] = _CACHE
jax.config.update("jax_compilation_cache_dir", _CACHE)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def xlf_fit():
    return elvg.calibrate(elvg.read_quotes(XLF))


@pytest.fixture
def read(tmp_path):
    """`read_quotes` on a file of the given text or bytes."""

    def read(content, name="quotes.csv", **keywords):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return elvg.read_quotes(path, **keywords)

    return read


@pytest.fixture
def run(capsys):
    """The command's status, output and errors."""

    def run(*arguments):
        return main([str(argument) for argument in arguments]), *capsys.readouterr()

    return run
