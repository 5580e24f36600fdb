import gc
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from support import XLF

import elvg_jax as elvg
from elvg_jax.cli._main import main
from elvg_jax.runtime import _compiler

_QUICK_COMPILING = (
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
    "--xla_cpu_parallel_codegen_split_count=1"
)


def _compile_quickly():
    """Four times as fast, for slower code. An XLA that lacks a flag aborts, so ask it first."""
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    flags = {**os.environ, "XLA_FLAGS": _QUICK_COMPILING}
    if subprocess.run(probe, env=flags, capture_output=True, check=False).returncode == 0:
        os.environ["XLA_FLAGS"] = _QUICK_COMPILING


if "XLA_FLAGS" not in os.environ:
    _compile_quickly()

# Compiling takes most of the time, so workers, commands and later runs share what is compiled.
_CACHE = str(Path(__file__).parents[1] / ".pytest_cache" / "jax")
os.environ["ELVG_CACHE_DIR"] = _CACHE.removesuffix("jax") + "programs"
os.environ["JAX_COMPILATION_CACHE_DIR"] = _CACHE
jax.config.update("jax_compilation_cache_dir", _CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tracing makes millions of objects, which the collector would go over again and again.
gc.set_threshold(200_000, 30, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_sessionfinish():
    """Or pytest and Python each collect gigabytes of traces as they leave."""
    gc.freeze()


@pytest.fixture(scope="session")
def xlf_fit():
    return elvg.calibrate(elvg.read_quotes(XLF))


@pytest.fixture
def compiling():
    """Gives a name for all that a block compiles, or loads from disk, on any thread."""

    @contextmanager
    def watch():
        names, first_run = [], _compiler._first_run

        def on_event(event, _, fun_name=None, **__):
            if event.endswith("backend_compile_duration"):
                names.append(fun_name)

        def on_first_run(job, arrays, *others):
            names.append(f"{job.name} {[array.shape for array in arrays]}")
            return first_run(job, arrays, *others)

        # Earlier calls may still be compiling ahead.
        if _compiler._spare_cores.cache_info().currsize:
            _compiler._spare_cores().shutdown()
            _compiler._spare_cores.cache_clear()
        jax.monitoring.register_event_duration_secs_listener(on_event)
        try:
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(_compiler, "_first_run", on_first_run)
                yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(on_event)

    return watch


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
