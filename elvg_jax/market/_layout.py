"""`Layout`: all that had to be guessed to read a file, so that the next one needs no guess."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from elvg_jax._errors import InputError
from elvg_jax._files import PathLike, read_bytes, write_atomically
from elvg_jax.market._findings import Finding

_VERSION_KEY, _VERSION = "elvg_layout", 1
_RULES = {bool: "True or False", str: "text", int: "a whole number", float: "a positive number"}


@dataclass(frozen=True)
class Header:
    """Names by meaning. `Bid#2` is the second column of that name, and `#3` the third of all."""

    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    row: int = 0  # among those that are not empty; the nearest that has the names is taken
    two_rows: bool = False  # whether the names span that row and the one above
    across: Literal["strike", "expiry", "tenor", "maturity", "days", "delta"] | None = (
        None  # in a matrix
    )
    rows: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # labelled ones, likewise
    unused: tuple[str, ...] = ()


@dataclass(frozen=True)
class Layout:
    """How to read one kind of file. docs/layouts.md describes each entry."""

    holds: Literal["quotes", "positions"] = "quotes"
    encoding: str | None = None
    separator: str | None = None
    sheets: tuple[str, ...] = ()
    headers: tuple[Header, ...] = ()
    decimal: Literal[".", ","] | None = None
    other_decimal: tuple[str, ...] = ()
    day_first: bool | None = None

    time_from: Literal["dates", "maturity", "days", "expiry", "tenor"] | None = None
    time_divisor: float = 1.0
    last_trades: bool = False
    utc: bool = False
    exchange: str | None = None
    after_hours: Literal["live", "close"] | None = None
    expiry_time: str | None = None
    expiry_day: str | None = None

    quotes: Literal["bid and ask", "bid_vol and ask_vol", "vol", "price"] | None = None
    quoted_as: Literal["prices", "vols", "coin"] | None = None
    types: Literal["swapped", "calls", "puts", "options out of the money"] | None = None
    type_words: tuple[str, ...] = ()
    moneyness: bool = False
    strike_divisor: float = 1.0
    price_divisor: float = 1.0
    vol_divisor: float = 1.0
    wing_divisor: float = 1.0
    rate_divisor: float = 1.0
    dividend_divisor: float = 1.0
    forwards_by_parity: bool = False

    underlying: str | None = None
    american: bool | None = None
    futures: bool | None = None
    vols_of: Literal["price", "rate", "normal"] | None = None
    conventions: Mapping[str, Any] = field(default_factory=dict)
    pip: float | None = None

    typical: Mapping[str, float] = field(default_factory=dict)
    trusted: tuple[str, ...] = ()
    is_pinned: bool = field(default=False, compare=False)  # whether it was given, and so must hold

    def save(self, path: PathLike) -> None:
        """Write it as JSON, for `layout=` and `--layout`."""
        write_atomically(path, _json_text(self.document()) + "\n")

    def document(self) -> dict[str, Any]:
        """The entries that are not at their defaults."""
        return {_VERSION_KEY: _VERSION} | _entries(replace(self, is_pinned=False))

    def trusts(self, *names: str) -> bool:
        """Whether the user has settled any of these entries, or named any of these columns."""
        return any(name in self.trusted for name in names)

    def trusting(self, *names: str, **entries: Any) -> "Layout":
        trusted = tuple(sorted({*self.trusted, *names, *entries}))
        return replace(self, **entries, trusted=trusted)

    def mended(self, found: Finding) -> "Layout":
        """A layout that is pinned refuses to change."""
        changes = {key: own for key, own in found.mend.items() if getattr(self, key) != own}
        for key, own in changes.items() if self.is_pinned else ():
            old, new = (json.dumps(value) for value in (getattr(self, key), own))
            raise mismatch(f"the layout's {key} is {old}, but the file needs {new}")
        return replace(self, **changes) if changes else self


def mismatch(change: str) -> InputError:
    return InputError(
        f"it no longer matches its layout: {change}. If the file is right, edit the layout or save "
        "a new one"
    )


def _entries(record: Any) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, Header):
            return _entries(value)
        if isinstance(value, Mapping):
            alone = {k: v[0] for k, v in value.items() if isinstance(v, tuple) and len(v) == 1}
            return {key: plain(alone.get(key, own)) for key, own in value.items()}
        if isinstance(value, tuple):
            return list(map(plain, value))
        return int(value) if isinstance(value, float) and value.is_integer() else value

    usual, own = vars(type(record)()), vars(record)
    return {f.name: plain(own[f.name]) for f in fields(record) if own[f.name] != usual[f.name]}


def _json_text(value: Any, indent: str = "") -> str:
    """An entry a line, with each list of names on one."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[" + ", ".join(_json_text(own, indent) for own in value) + "]"
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    inner = indent + "  "
    lines = (f"{inner}{_json_text(key)}: {_json_text(own, inner)}" for key, own in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def _checked(name: str, kind: Any, value: Any) -> Any:
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        (kind,) = set(parts) - {NoneType}
        return None if value is None else _checked(name, kind, value)
    if origin is tuple:
        listed = value if isinstance(value, list | tuple) else [value]
        return tuple(_checked(name, parts[0], own) for own in listed)
    if origin is Mapping and isinstance(value, Mapping):
        return {key: _checked(key, parts[1], own) for key, own in value.items()}
    if kind is Header and isinstance(value, Mapping):
        return Header(**checked_entries(value, Header))
    if kind is Any or (origin is Literal and value in parts):
        return value
    if kind is float and type(value) in (int, float) and 0 < value < math.inf:
        return float(value)
    if (kind is bool and value in (True, False)) or (kind in (str, int) and type(value) is kind):
        return kind(value)
    rule = " or ".join(map(repr, parts)) if origin is Literal else _RULES.get(kind, "an object")
    raise InputError(f"{name} is {repr(value)[:40]}: it must be {rule}")


def checked_entries(entries: Mapping[str, Any], record: type = Layout) -> dict[str, Any]:
    """Each as its field's annotation has it."""
    kinds = _KINDS[record]
    for name in entries.keys() - (kinds.keys() - {"is_pinned"}):
        raise InputError(f"{name[:40]!r} is no entry of a {record.__name__.lower()}")
    return {name: _checked(name, kinds[name], own) for name, own in entries.items()}


_KINDS: dict[type, dict[str, Any]] = {own: get_type_hints(own) for own in (Header, Layout)}


def pinned_layout(source: "PathLike | Layout", holds: str) -> Layout:
    if isinstance(source, Layout):
        layout, source = source, "the layout"
    else:
        content = read_bytes(source)
        try:
            entries = json.loads(content)
            if not isinstance(entries, dict) or entries.pop(_VERSION_KEY, None) != _VERSION:
                raise InputError(f'it lacks "{_VERSION_KEY}": {_VERSION}')
            layout = Layout(**checked_entries(entries))
        except (ValueError, RecursionError, OverflowError) as error:
            raise InputError(f"cannot use the layout in {source}: {error}") from None
    if layout.holds != holds or not layout.headers:
        raise InputError(f"{source} is no layout of {holds}: save one from a file of those")
    return replace(layout, is_pinned=True)
