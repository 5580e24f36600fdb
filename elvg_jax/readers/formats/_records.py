"""JSON: records however deeply they lie, one record a line, and the forms that pandas writes."""

import json
from collections.abc import Iterator
from typing import Any

from elvg_jax._errors import InputError
from elvg_jax.readers.formats._grid import Grid, require_small, text_of

_SIDES = {"call", "calls", "put", "puts", "ce", "pe"}


def looks_like_json(text: str) -> bool:
    """OptionsDX's header also starts with a bracket."""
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


def _holds_records(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_holds_records, value.values()))
    return isinstance(value, list) and any(isinstance(entry, dict) for entry in value)


def _fields(mapping: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The single values. Those of an inner object keep their names, unless it is a side."""
    inner: dict[str, Any] = {}
    for key, value in mapping.items():
        if isinstance(value, dict) and not _holds_records(value):
            inner |= _fields(value, f"{key} " if key.lower() in _SIDES else prefix)
    return inner | {prefix + k: v for k, v in mapping.items() if not isinstance(v, dict | list)}


def _records(value: Any, outer: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The innermost objects of lists, each with the single values of all that encloses it."""
    if isinstance(value, list):
        for entry in value:
            yield from _records(entry, outer)
    elif isinstance(value, dict):
        own = outer | _fields(value)
        children = {key: child for key, child in value.items() if _holds_records(child)}
        for key, child in children.items():
            yield from _records(child, own | ({"type": key} if key.lower() in _SIDES else {}))
        if not children:
            yield own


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


def grid_of_json(text: str) -> Grid:
    try:
        rows = _rows(_parsed(text))
    except RecursionError:
        raise InputError("its JSON is nested too deeply") from None
    require_small(len(rows) - 1)
    numbered = [(n, cells) for n, row in enumerate(rows) if any(cells := list(map(text_of, row)))]
    return Grid([cells for _, cells in numbered], [n for n, _ in numbered], "record")
