"""`Layout`: every guess made in reading a file, saved so that the next file needs none."""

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
    """The header of one form of table in a file.

    A name such as `Bid#2` means the second column called Bid, and `#3` the third column of all.

    Attributes:
        columns: The names of the columns that are used, keyed by their meaning.
        row: The header's row, counted from 0 without empty rows. The nearest row that has the names
            is taken.
        two_rows: Whether the names span that row and the one above.
        across: For a matrix, what its header holds.
        rows: For a matrix, the labels of rows such as `Forward`, keyed by their meaning.
        unused: The names of the other columns.
    """

    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    row: int = 0
    two_rows: bool = False
    across: Literal["strike", "expiry", "tenor", "maturity", "days", "delta"] | None = None
    rows: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    unused: tuple[str, ...] = ()


@dataclass(frozen=True)
class Layout:
    """A record of how to read one kind of file, so that later files need no guesses.

    Get one from `quotes.layout` or `book.layout`, write it with `save`, and pass it or its path as
    `layout=` to `read_quotes` or `read_positions`. A file that no longer matches its layout is
    refused. docs/layouts.md has examples.

    Attributes:
        holds: Whether the file holds quotes or positions.
        encoding: The encoding of the text.
        separator: The character between columns.
        sheets: The names of the workbook's sheets to read.
        headers: One header for each form of table among the sheets.
        decimal: The decimal mark.
        other_decimal: The meanings whose columns use the other decimal mark.
        day_first: Whether dates give the day before the month.
        time_from: What gives the maturities: `"dates"`, or the column that counts the time.
        time_divisor: What that count is divided by: 1, or 365 for days under another name.
        last_trades: Whether the time stamps are those of each option's last trade.
        utc: Whether the time stamps are in UTC.
        exchange: The exchange's calendar, where the contract is not known.
        after_hours: Whether quotes stamped outside trading hours are live or those of the close.
        expiry_time: The time of day at which the options expire.
        expiry_day: The rule that gives the day on which a contract month expires.
        quotes: Which columns hold the quotes.
        quoted_as: What those columns really hold, where their names mislead.
        types: `"swapped"` if calls and puts are swapped. With no column of types, which options the
            file holds.
        type_words: The file's words for a call and for a put.
        moneyness: Whether a matrix's strikes are fractions of the spot.
        strike_divisor: What strikes are divided by to give price units.
        price_divisor: What option prices are divided by to give price units.
        vol_divisor: What vols are divided by to give decimals, such as 100 for percent.
        wing_divisor: What risk reversals, butterflies and spreads are divided by to give decimals.
        rate_divisor: What interest rates are divided by to give decimals.
        dividend_divisor: What dividend yields are divided by to give decimals.
        forwards_by_parity: Whether put-call parity replaces the file's column of forwards.
        underlying: The underlying whose options are read.
        american: Whether the options are American.
        futures: Whether the options are on futures.
        vols_of: For options on short-rate futures, whether the vols are those of the price, the
            lognormal vols of the rate, or normal vols.
        conventions: The conventions of quotes by delta.
        pip: The size of one forward point, in price units.
        typical: Typical sizes in the first file, which later files are checked against.
        trusted: The entries, meanings and warnings that are not checked against the file.
        is_pinned: Whether the user gave this layout, so that the file must match it.
    """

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
    is_pinned: bool = field(default=False, compare=False)

    def save(self, path: PathLike) -> None:
        """Write the layout as JSON, to be passed later as `layout=` or `--layout`.

        Args:
            path: The file to write. An existing file is replaced atomically.
        """
        write_atomically(path, _json_text(self.document()) + "\n")

    def document(self) -> dict[str, Any]:
        """Return the layout as the dictionary that `save` writes.

        Returns:
            The format's version, and every entry that is not at its default.
        """
        return {_VERSION_KEY: _VERSION} | _entries(replace(self, is_pinned=False))

    def trusts(self, *names: str) -> bool:
        """Check whether the user has settled any of these entries or named any of these columns.

        Args:
            *names: Names of entries, meanings of columns or codes of warnings.

        Returns:
            True if any of them is in `trusted`.
        """
        return any(name in self.trusted for name in names)

    def trusting(self, *names: str, **entries: Any) -> "Layout":
        """Return a copy in which more entries are exempt from checks against the file.

        Args:
            *names: Names to add to `trusted`.
            **entries: Entries to set. Their names are added to `trusted` too.

        Returns:
            The new layout.
        """
        trusted = tuple(sorted({*self.trusted, *names, *entries}))
        return replace(self, **entries, trusted=trusted)

    def mended(self, found: Finding) -> "Layout":
        """Apply the changes that reading a file has shown to be needed.

        Args:
            found: A finding, whose `mend` holds the entries that the file needs.

        Returns:
            A layout with those entries.

        Raises:
            InputError: If the layout is pinned and an entry would change.
        """
        changes = {
            key: needed for key, needed in found.mend.items() if getattr(self, key) != needed
        }
        for key, needed in changes.items() if self.is_pinned else ():
            old, new = (json.dumps(value) for value in (getattr(self, key), needed))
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
            return {key: plain(alone.get(key, entry)) for key, entry in value.items()}
        if isinstance(value, tuple):
            return list(map(plain, value))
        return int(value) if isinstance(value, float) and value.is_integer() else value

    usual, actual = vars(type(record)()), vars(record)
    return {
        f.name: plain(actual[f.name]) for f in fields(record) if actual[f.name] != usual[f.name]
    }


def _json_text(value: Any, indent: str = "") -> str:
    """Format JSON with one entry on each line, and each list of names on a single line."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[" + ", ".join(_json_text(entry, indent) for entry in value) + "]"
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    inner = indent + "  "
    lines = (
        f"{inner}{_json_text(key)}: {_json_text(entry, inner)}" for key, entry in value.items()
    )
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def _checked(name: str, kind: Any, value: Any) -> Any:
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        (kind,) = set(parts) - {NoneType}
        return None if value is None else _checked(name, kind, value)
    if origin is tuple:
        listed = value if isinstance(value, list | tuple) else [value]
        return tuple(_checked(name, parts[0], entry) for entry in listed)
    if origin is Mapping and isinstance(value, Mapping):
        return {key: _checked(key, parts[1], entry) for key, entry in value.items()}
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
    """Check each entry against the annotation of its field in `record`, and convert it."""
    kinds = _KINDS[record]
    for name in entries.keys() - (kinds.keys() - {"is_pinned"}):
        raise InputError(f"{name[:40]!r} is no entry of a {record.__name__.lower()}")
    return {name: _checked(name, kinds[name], value) for name, value in entries.items()}


_KINDS: dict[type, dict[str, Any]] = {record: get_type_hints(record) for record in (Header, Layout)}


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
