"""The folder of compiled programs. Any fault in it costs time, and nothing else.

An entry is machine code, so it is read only if none but its reader or root could have written it.
"""

import hashlib
import os
import platform
import re
import stat
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import jaxlib.version
import numpy as np
import platformdirs

from elvg_jax._errors import InputError
from elvg_jax._files import write_atomically
from elvg_jax._limits import MAX_CACHE_BYTES

_ENTRY = re.compile(r"[0-9a-f]{64}\.program")
_SEAL_BYTES = 32
# A compiler can use these x86 flags. The others vary with the kernel and the hypervisor.
_INSTRUCTIONS = re.compile(r"s?sse|avx|amx|fma|f16c|bmi|abm|adx|popcnt|movbe|gfni|vaes|vpclmul|apx")


def _read_source() -> bytes | None:
    """Hash the package's code and tables. Return None if they are not plain files, as in a zip."""
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    files = sorted([*package.rglob("*.py"), *package.glob("data/*.*")])
    with suppress(OSError):
        for file in files:
            digest.update(file.read_bytes())
        return digest.digest() if files else None
    return None


# It is read on import, since an upgrade may replace the files under a running process.
_SOURCE = _read_source()


def release() -> str:
    """Return a short hash that tells apart two states of the code with the same version number."""
    return _SOURCE.hex()[:12] if _SOURCE else "unknown"


def processor_features() -> list[str]:
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            name, _, words = line.partition(":")
            if name.strip() == "flags":
                return sorted(filter(_INSTRUCTIONS.match, words.split()))
            if name.strip() == "Features":
                return sorted(words.split())
    return [platform.processor(), repr(np.show_config(mode="dicts").get("SIMD Extensions"))]


@cache
def _origin() -> str:
    """Describe all that a compiled program depends on, besides what it computes."""
    versions = jax.__version__, jaxlib.version.__version__, platform.python_version_tuple()[:2]
    machine = platform.system(), platform.machine(), processor_features()
    return repr((_SOURCE, versions, machine, os.environ.get("XLA_FLAGS", "")))


def _can_check_owners() -> bool:
    """Say whether `stat` tells who owns a file and who may write to it. On Windows it does not."""
    return hasattr(os, "geteuid")


def remedy() -> str:
    """Return the advice for a user who has no `writable_folder`."""
    if _can_check_owners():
        return "set ELVG_CACHE_DIR to a folder that you, and nobody else, can write to"
    return "a folder's owner cannot be checked on Windows, so use WSL or JAX_COMPILATION_CACHE_DIR"


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def cache_folder() -> Path | None:
    """Return the folder, or None if it is turned off, cannot be made, or may not be private."""
    chosen = os.environ.get("ELVG_CACHE_DIR")
    if chosen == "" or _SOURCE is None or not _can_check_owners():
        return None
    try:
        folder = Path(chosen or platformdirs.user_cache_dir("elvg_jax", False)).expanduser()
        folder.mkdir(0o755, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
    except (OSError, RuntimeError):
        return None
    warnings.warn(
        f"elvg_jax keeps no compiled code in {folder}, since other users can write there: make it "
        "yours alone with chmod go-w, or set ELVG_CACHE_DIR",
        stacklevel=1,
    )
    return None


def writable_folder() -> Path | None:
    folder = cache_folder()
    return folder if folder and os.access(folder, os.W_OK) else None


def _name_of(key: str) -> str:
    return hashlib.sha256((_origin() + key).encode()).hexdigest() + ".program"


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def load(key: str) -> bytes | None:
    """Return the entry for `key`, or None unless it is there, whole and private."""
    if (folder := cache_folder()) is None:
        return None
    path = folder / _name_of(key)
    with suppress(OSError), path.open("rb") as file:
        # The open file is checked, so that nobody can swap a folder above it afterwards.
        if _is_private(os.fstat(file.fileno())):
            seal, content = file.read(_SEAL_BYTES), file.read()
            if seal == _seal(path.name, content):
                with suppress(OSError):
                    path.touch()
                return content
    return None


def store(key: str, content: bytes) -> None:
    if (folder := writable_folder()) is None or _read_source() != _SOURCE:
        return
    name = _name_of(key)
    with suppress(InputError, OSError):
        _make_room(folder, MAX_CACHE_BYTES - len(content) - _SEAL_BYTES)
        write_atomically(folder / name, _seal(name, content) + content, mode=0o644)


def entries(folder: Path) -> dict[Path, os.stat_result]:
    """Return the package's own files in the folder, each with its status."""
    found = {}
    for path in folder.iterdir():
        if _ENTRY.fullmatch(path.name):
            with suppress(FileNotFoundError):  # another process is evicting entries too
                found[path] = path.stat()
    return found


def _make_room(folder: Path, capacity: int) -> None:
    """Delete the entries unused for longest, until the rest fit in `capacity` bytes."""
    for path, status in sorted(entries(folder).items(), key=lambda entry: -entry[1].st_mtime):
        if (capacity := capacity - status.st_size) < 0:
            path.unlink(missing_ok=True)
