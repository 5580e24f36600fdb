"""Load JSON: records at any depth, one record per line, and the forms that pandas writes.

A record inherits the scalar values of the objects that enclose it, and any of their keys that are
symbols, dates or strikes.
"""

import json
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, TypeAlias

from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_ROWS
from elvg_jax.readers.cells._dates import is_date
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.cells._symbols import parse_symbol
from elvg_jax.readers.load._sheet import Sheet, require_small, text_of

_SIDES = {"call", "calls", "put", "puts", "ce", "pe", "c", "p"}
_NAMING = "id", "name", "symbol", "ticker", "code", "key", "contract", "instrument", "ric"
Record: TypeAlias = dict[str, Any]


def looks_like_json(text: str) -> bool:
    """Return whether the text starts as JSON does. A "[" alone may start an OptionsDX header."""
    start = "".join(text[:1000].split())
    return start.startswith(("{", "[{", "[[", "[]"))


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError as error:
        try:
            return [json.loads(line) for line in text.splitlines() if line.strip()]
        except ValueError:
            raise InputError(f"it is cut short or is not JSON ({error})") from None


def _name_of_keys(mapping: dict[str, Any]) -> str:
    """Return a column name for an object's keys if they are symbols, dates or strikes, else ""."""
    if not mapping or not all(isinstance(value, dict | list) for value in mapping.values()):
        return ""
    first = next(iter(mapping))[:64]
    if parse_symbol(first):
        return "symbol key"
    if is_date(first) and not (is_number(first) and len(first.partition(".")[0]) < 8):
        return "date key"
    return "strike key" if is_number(first) and first != "0" else ""


def _holds_records(value: Any) -> bool:
    if isinstance(value, dict):
        keyed = _name_of_keys(value) and isinstance(next(iter(value.values())), dict)
        return bool(keyed) or any(map(_holds_records, value.values()))
    return isinstance(value, list) and any(isinstance(entry, dict) for entry in value)


def _fields(mapping: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten an object's scalar values. Ambiguous inner names are prefixed with their object's."""
    fields = {prefix + k: v for k, v in mapping.items() if not isinstance(v, dict | list)}
    inner = {
        key: _fields(value, f"{key} " if key.lower() in _SIDES else prefix)
        for key, value in mapping.items()
        if isinstance(value, dict) and not _holds_records(value)
    }
    counts = Counter(chain(fields, *inner.values())) if inner else Counter[str]()
    for key, inner_fields in inner.items():
        is_apart = key.lower().startswith("underl") or key.lower().endswith("trade")
        for name, value in inner_fields.items():
            clashes = counts[name] > 1 or (is_apart and not name.lower().startswith("underl"))
            fields[f"{key} {name}" if clashes else name] = value
    return fields


def _joined(first: list[Record], second: list[Record]) -> list[Record] | None:
    """Join two lists of records that say different things of the same options, or return None."""
    if not (first and second and first[0].keys() - second[0] and second[0].keys() - first[0]):
        return None
    for many, unique in ((first, second), (second, first)):
        for name in filter(unique[0].__contains__, many[0]):
            known = {record.get(name): record for record in unique}
            matched = sum(record.get(name) in known for record in many)
            is_name = any(word in name.lower() for word in _NAMING)
            if is_name and len(known) == len(unique) and 2 * matched > len(many):
                return [known.get(record.get(name), {}) | record for record in many]
    return None


def _records(value: Any, outer: Record) -> Iterator[Record]:
    """Yield the innermost objects, each with the fields that it inherits from `outer`."""
    if isinstance(value, list):
        require_small(len(value))
        for entry in value:
            yield from _records(entry, outer)
    if not isinstance(value, dict):
        return
    if name := _name_of_keys(value):
        for key, child in value.items():
            # Of two levels of dates, the outer is when they were quoted.
            earlier = {"as of": outer[name]} if name == "date key" and name in outer else {}
            yield from _records(child, outer | earlier | {name: key})
        return
    record = outer | _fields(value)
    children = {key: child for key, child in value.items() if _holds_records(child)}
    lists: list[list[Record]] = []
    for key, child in children.items():
        side = {"type": key} if key.lower() in _SIDES else {}
        found = list(islice(_records(child, record | side), MAX_ROWS + 1))
        if lists and not side and (both := _joined(lists[-1], found)):
            lists[-1] = both
        else:
            lists.append(found)
    yield from chain.from_iterable(lists) if children else [record]


def _rows(document: Any) -> list[list[Any]]:
    if isinstance(document, list) and all(isinstance(row, list) for row in document):
        return document
    if isinstance(document, dict) and not _holds_records(document):
        if all(isinstance(document.get(key), list) for key in ("columns", "data")):
            return [document["columns"], *(row for row in document["data"] if type(row) is list)]
        if document and all(isinstance(column, dict) for column in document.values()):
            if not all(map(str.isdigit, document)):
                keys = dict.fromkeys(key for column in document.values() for key in column)
                require_small(len(keys), len(document))
                return [list(document), *([c.get(k) for c in document.values()] for k in keys)]
            document = list(document.values())
        elif columns := {key: value for key, value in document.items() if type(value) is list}:
            size = max(map(len, columns.values()))
            require_small(size, len(document))
            columns = {key: value for key, value in columns.items() if len(value) == size}
            columns |= {key: [value] * size for key, value in _fields(document).items()}
            return [list(columns), *map(list, zip(*columns.values(), strict=True))]
    records = []
    for record in _records(document, {}):
        records.append(record)
        require_small(len(records), len(record))
    names = list(dict.fromkeys(name for record in records for name in record))
    require_small(len(records), len(names))
    return [names, *([record.get(name) for name in names] for record in records)]


def sheet_of_json(text: str) -> Sheet:
    try:
        rows = _rows(_parsed(text))
    except RecursionError:
        raise InputError("its JSON is nested too deeply") from None
    require_small(len(rows) - 1, max(map(len, rows), default=0))
    return Sheet("", "record", enumerate(list(map(text_of, row)) for row in rows))
