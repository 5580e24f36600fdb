"""Recognise a table's columns: by the user's word, by what they hold, and by their names."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from elvg_jax._errors import InputError
from elvg_jax.readers.cells._dates import parse_tenor
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.cells._symbols import parse_symbol
from elvg_jax.readers.layouts._vocabulary import (
    MEANINGS,
    SIDES,
    VALUES,
    Name,
    meaning_of,
    squashed,
)

_USERS_RANK, _LAST_RANK = -1, 9


class Column(NamedTuple):
    position: int
    name: str
    meaning: str
    rank: int
    side: str


class Choice(NamedTuple):
    """One entry of the user's mapping."""

    meaning: str
    side: str
    in_percent: bool
    name: str  # empty to ignore all columns of that meaning


def choices_of(columns: Mapping[str, str | None]) -> tuple[Choice, ...]:
    choices = []
    for key, name in columns.items():
        side, meaning, percent = re.split(r"^(?:(call|put)_)?(.*?)(_percent)?$", str(key))[1:4]
        meaning = "vol" if meaning == "implied_vol" else meaning
        if meaning not in MEANINGS:
            raise InputError(
                f"{key!r} is not a meaning that a column can have: {', '.join(MEANINGS)}"
            )
        choices.append(
            Choice(meaning, side or "", bool(percent), "" if name is None else str(name))
        )
    return tuple(choices)


def mostly(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    """Of the cells that hold more than a dash."""
    counts = Counter(cells).items()
    return sum(count if test(cell) else -count for cell, count in counts if cell.strip("-")) > 0


def _by_content(name: Name, sample: Sequence[str]) -> Name:
    if mostly(parse_symbol, sample):
        return Name("symbol", side=name.side)
    if name.side and not name.meaning:
        if mostly(lambda cell: cell.lower() in ("true", "false", "0", "1"), sample):
            return Name(f"is_{name.side}")
        return Name("price", side=name.side) if mostly(is_number, sample) else name
    if mostly(lambda cell: cell.lower() in SIDES, sample):
        return Name("type", 0 if name.meaning == "type" else 1)
    if mostly(lambda cell: cell.lower() in ("am", "pm"), sample):
        return Name("morning")
    if name.meaning == "type":
        return Name("type", _LAST_RANK)
    if name.meaning != "days" and mostly(parse_tenor, sample):
        return Name("tenor")
    if name == Name("underlying") and mostly(is_number, sample):
        return Name("underlying_price", _LAST_RANK)
    return name


def positions_named(header: Sequence[str], name: str) -> list[int]:
    """`name` may also be a position, as in #3."""
    if name not in header and re.fullmatch(r"#\d{1,5}", name):
        return [int(name[1:]) - 1] * (0 < int(name[1:]) <= len(header))
    exact = [i for i, cell in enumerate(header) if cell == name]
    return exact or [
        i for i, cell in enumerate(header) if cell and squashed(cell) == squashed(name)
    ]


def _paired(columns: list[Column], puts_first: bool) -> list[Column]:
    """Give a side to names that stand twice, once for the calls and once for the puts."""
    alike = defaultdict(list)
    for column in columns:
        alike[column.meaning, column.side, squashed(column.name.removesuffix(".1"))].append(column)
    pairs = [pair for pair in alike.values() if len(pair) == 2 and not pair[0].side]
    if not any(pair[0].meaning in VALUES for pair in pairs):
        return columns
    order = ("put", "call") if puts_first else ("call", "put")
    sides = {c.position: side for pair in pairs for c, side in zip(pair, order, strict=True)}
    return [column._replace(side=sides.get(column.position, column.side)) for column in columns]


def columns_of(
    header: list[str], above: list[str], below: list[list[str]], choices: Sequence[Choice]
) -> list[Column]:
    """The columns of known meaning. `above` is the row before the header, and `below` a sample."""
    chosen = [
        Column(i, header[i] + " (%)" * choice.in_percent, choice.meaning, _USERS_RANK, choice.side)
        for choice in choices
        if choice.name
        for i in positions_named(header, choice.name)
    ]
    taken, settled = {column.position for column in chosen}, {choice[:2] for choice in choices}
    found = []
    for position, name in enumerate(header):
        sample = [row[position] for row in below if position < len(row)]
        meaning, rank, side = _by_content(meaning_of(name), sample)
        if meaning and position not in taken and not {(meaning, ""), (meaning, side)} & settled:
            found.append(Column(position, name, meaning, rank, side))
    marks = [SIDES[word] for word in map(squashed, above + header) if word in SIDES]
    return _paired(chosen + found, puts_first=marks[:1] == ["put"])
