"""What reading an input finds. Code goes by a finding's code, and only people read its text."""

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
    """Entries of a layout that are too plain from the input to be worth a note."""
    return Finding("", "", entries)
