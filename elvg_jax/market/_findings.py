"""Notes and warnings from reading an input. Programs test a finding's code, never its text."""

import tomllib
from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

_WORDING = tomllib.loads(
    (resources.files("elvg_jax") / "data" / "findings.toml").read_text("utf-8")
)


class Finding(NamedTuple):
    code: str  # a key of data/findings.toml, or empty where there is nothing to tell the user
    text: str
    mend: Mapping[str, Any]  # the entries that the layout needs, if any

    @property
    def is_warning(self) -> bool:
        return self.code in _WORDING["warnings"]

    def mending(self, **entries: Any) -> "Finding":
        return self._replace(mend=entries)


def finding(code: str, /, **fields: object) -> Finding:
    wording = _WORDING["notes"].get(code) or _WORDING["warnings"][code]
    return Finding(code, wording.format(**fields), {})


def evident(**entries: Any) -> Finding:
    """Return a silent finding, for layout entries that are too obvious to deserve a note."""
    return Finding("", "", entries)
