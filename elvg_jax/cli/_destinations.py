"""Check where a command will write, so that it fails before the work and not after it."""

from collections.abc import Mapping
from pathlib import Path

from elvg_jax import InputError


def _is_same(first: Path, second: Path) -> bool:
    first, second = first.expanduser(), second.expanduser()
    if first.exists() and second.exists():
        return first.samefile(second)
    return first.resolve() == second.resolve()


def check_destination(flag: str, out: Path | None, kept: Mapping[str, Path | None]) -> None:
    """`kept` names the files that it must not overwrite."""
    if out is None:
        return
    out = out.expanduser()
    if not out.parent.is_dir():
        raise InputError(f"cannot write {out}: there is no folder {out.parent}")
    if out.is_dir():
        raise InputError(f"cannot write {out}: it is not a regular file")
    for name, file in kept.items():
        if file and _is_same(out, file):
            raise InputError(f"{flag} {out} would overwrite the {name}: choose another name")
