"""Compiled programs on disk, found again by their arguments' shapes.

JAX's own cache finds a program by its traced form, and tracing takes seconds at every start.
"""

import hashlib
import math
import os
import pickle
import platform
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np

from elvg_jax._errors import InputError
from elvg_jax._files import write_atomically

_WORTH_CACHING = "jax_persistent_cache_min_compile_time_secs"


@cache
def _origin() -> bytes:
    """All that a program depends on besides its arguments: the source, JAX and the processor."""
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(file.read_bytes())
    features = np.show_config(mode="dicts").get("SIMD Extensions")
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    machine = platform.node(), platform.machine(), platform.python_version(), features
    return (
        digest.digest()
        + repr((jax.__version__, jaxlib.version.__version__, machine, flags)).encode()
    )


class Programs:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._loaded: dict[str, Any] = {}
        self._lock = threading.Lock()

    def run(self, jitted: Any, arrays: tuple[Any, ...], static: dict[str, Any]) -> Any:
        leaves, tree = jax.tree.flatten(arrays)
        names = {key: getattr(value, "__name__", value) for key, value in static.items()}
        key = repr((jitted.__name__, names, tree, list(map(jax.typeof, leaves))))
        with self._lock:
            if key not in self._loaded:
                name = hashlib.sha256(_origin() + key.encode()).hexdigest()
                file = self.folder / f"{name}.program"
                self._loaded[key] = _load(file, arrays) or _compile(
                    file, jitted.lower(*arrays, **static)
                )
        return self._loaded[key](*arrays)


def _load(file: Path, arrays: tuple[Any, ...]) -> Any:
    """None if it is missing, is damaged or does not run."""
    from jax.experimental.serialize_executable import deserialize_and_load

    with suppress(Exception):
        content = file.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            program = deserialize_and_load(*pickle.loads(content[32:]))
            jax.block_until_ready(program(*arrays))
            return program
    return None


def _compile(file: Path, lowered: Any) -> Any:
    from jax.experimental.serialize_executable import serialize

    # Keep it out of JAX's cache: a program that comes from there loses its kernels when saved.
    usual = jax.config.values[_WORTH_CACHING]
    jax.config.update(_WORTH_CACHING, math.inf)
    try:
        compiled = lowered.compile()
    finally:
        jax.config.update(_WORTH_CACHING, usual)
    with suppress(InputError):  # a full disk costs time at the next start, and nothing else
        content = pickle.dumps(serialize(compiled))
        write_atomically(file, hashlib.sha256(content).digest() + content)
    return compiled
