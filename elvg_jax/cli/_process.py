"""Settings of the whole process, which the command may make and a library may not."""

import gc
import os
from pathlib import Path

import jax

from elvg_jax._native import keep_programs


def _cache_folder() -> Path | None:
    """None if it cannot be written."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "elvg_jax"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def tune_process() -> None:
    # Importing and tracing make millions of objects, which the collector would go over and over.
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)
    if os.environ.get("JAX_COMPILATION_CACHE_DIR") is None and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        keep_programs(folder)
