"""What each column of a book means: by the user's word, by its name, and by what it holds.

A meaning that several columns may have is followed by each one's place, as in "terms 3".
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_COLUMNS
from elvg_jax.readers.cells._deltas import pair_in
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.formats._grid import SAMPLE_ROWS, Verdict
from elvg_jax.readers.formats._sources import only_grid
from elvg_jax.readers.layouts._columns import Choice, Column, columns_of, mostly, positions_named
from elvg_jax.readers.layouts._detect import header_of
from elvg_jax.readers.layouts._table import Table, cells_at, table_of_columns
from elvg_jax.readers.layouts._vocabulary import TERMS, meaning_of, squashed, words_of
from elvg_jax.readers.positions._payoffs import ROLES, role_of
from elvg_jax.readers.positions._symbols import parse_position_symbol
from elvg_jax.readers.positions._words import (
    QUANTITIES,
    direction_of,
    is_identifier,
    meaning_and_currency,
    topic_of_name,
)

_AS_IN_QUOTES = {"strike", "is_call", "is_put", "size", "contract", "root", *TERMS}
_NUMBERS = {*QUANTITIES, "market_value", "payout", "entry", "vega", "variance"}
_SEVERAL = {
    *(*ROLES, "direction", "symbol", "underlying", "start"),
    *("market_value", "delta", "unread", "identifier"),
}
_NAMING = ("symbol", "instrument", "security", "description", "contract", "name")
# The meanings that users can give, under the names that they have here.
_CHOSEN = {
    **{name: name for name in ("quantity", "contracts", "units", "notional", "direction", "size")},
    **{name: name for name in ("notional_currency", "payout_currency", "payout", "entry", "start")},
    **{name: name for name in ("market_value", "delta", "symbol", "underlying", "strike", *TERMS)},
    **dict.fromkeys(("type", "style", "barrier_type", "monitoring"), "terms"),
    **{"side": "direction", "multiplier": "size", "barrier": "level", "status": "state"},
    "ignore": "ignored",
}
BOOK_MEANINGS = tuple(_CHOSEN)
_NEEDS = (
    "columns of quantity, strike, type and expiry or maturity. "
    "An option's symbol serves for the last three"
)


class ColumnChoice(NamedTuple):
    key: str  # one of `BOOK_MEANINGS`
    name: str  # empty to ignore the columns that would have that meaning


def checked_choices(columns: object) -> tuple[ColumnChoice, ...]:
    if not isinstance(columns, Mapping | None):
        raise InputError("columns must map meanings to names, as in {'side': 'Way'}")
    choices = []
    for key, names in (columns or {}).items():
        if key not in _CHOSEN:
            known = ", ".join(BOOK_MEANINGS)
            raise InputError(f"{key!r} is not a meaning that a book's column can have: {known}")
        for name in names if isinstance(names, list | tuple) else [names]:
            choices.append(ColumnChoice(key, "" if name is None else str(name)))
    return tuple(choices)


def _hints(choices: Sequence[ColumnChoice]) -> list[Choice]:
    """The names by which to find the header, besides those that quotes have."""
    usual = (name for names in QUANTITIES.values() for name in names.split())
    return [Choice("quantity", "", False, name) for name in (*usual, *(c.name for c in choices))]


def _judged(choices: Sequence[ColumnChoice], rows: Sequence[list[str]]) -> Verdict:
    header = header_of(rows, _hints(choices), matrices=False)
    names = rows[header.row] if header.score else []
    meanings = {meaning_and_currency(name)[0] for name in names}
    meanings |= {_CHOSEN[key] for key, name in choices if positions_named(names, name)}
    meanings |= {column.meaning for column in header.columns} - {"quantity"}
    has_terms = meanings & {"strike", "symbol", "type", "underlying"} or any(
        role_of(name, "", set()) or squashed(name) in _NAMING for name in names
    )
    return Verdict(bool(meanings & {*QUANTITIES, "vega", "variance"} and has_terms), header.score)


def _meaning_of(name: str, in_quotes: str, cells: list[str]) -> str:
    """`in_quotes` is what it would mean in a file of quotes."""
    meaning, distinct, words = meaning_and_currency(name)[0], set(cells), set(words_of(name))
    if meaning in _NUMBERS and any(cells) and not mostly(is_number, cells):
        # A position may be a count, or the word long or short.
        is_side = meaning == "quantity" and mostly(lambda c: abs(direction_of(c)) == 1, cells)
        meaning = "direction" if is_side else meaning * (meaning in QUANTITIES)
    if meaning == "direction":
        if in_quotes == "type" or role_of("", "", distinct) or _are_ways(distinct):
            return "terms"
    elif words & {"transaction", "trade", "deal", "order", "position"} and "type" in words:
        meaning = "direction" * mostly(lambda cell: abs(direction_of(cell, False)) == 1, cells)
    if meaning:
        return meaning
    is_named = in_quotes == "underlying" or words.intersection(_NAMING)
    # Where shares are many, the options' symbols are not most of their column.
    if (any if is_named else all)(map(parse_position_symbol, distinct - {""} or {""})):
        return "symbol"
    if is_identifier(name) and not meaning_of(name).meaning:
        return "identifier"
    if topic_of_name(name) == "start":
        return "start"
    if "delta" in words and "beta" not in words:
        return "delta"
    if in_quotes == "underlying" or mostly(lambda c: len(c) < 8 and pair_in(c), cells):
        return "underlying"
    if in_quotes in _AS_IN_QUOTES and not role_of(name, "other", distinct):
        return in_quotes
    return role_of(name, in_quotes, distinct) or "unread"


def _are_ways(cells: set[str]) -> bool:
    """A barrier has a direction too."""
    return bool(ways := {cell.lower() for cell in cells} - {""}) and ways <= {"up", "down"}


def _columns(
    names: list[str], body: Sequence[list[str]], choices: Sequence[ColumnChoice]
) -> list[Column]:
    known = columns_of(names[:MAX_COLUMNS], [], list(body[:SAMPLE_ROWS]), [])
    in_quotes = {column.position: column for column in known if not column.side}
    chosen: dict[int, str] = {}
    for key, name in choices:
        if name and not positions_named(names, name):
            raise InputError(f"it has no column {name[:40]!r}")
        chosen |= dict.fromkeys(positions_named(names, name) * bool(name), key)
    settled = {_CHOSEN[key] for key, _ in choices} - {"terms", "level"}
    silenced = {key for key, name in choices if not name}
    columns = []
    for at, name in enumerate(names[:MAX_COLUMNS]):
        own = in_quotes.get(at, Column(at, name, "", 0, ""))
        if at in chosen:
            meaning, rank = _CHOSEN[chosen[at]], -1
            # What a column says of the payoff depends on its name.
            name = chosen[at] if meaning in ROLES else name
        else:
            meaning = _meaning_of(name, own.meaning, cells_at(body, at))
            rank = own.rank * (meaning == own.meaning)
            if meaning in settled or silenced & {squashed(name), "_".join(words_of(name))}:
                meaning = "ignored"
        columns += [Column(at, name, meaning, rank, "")] * (meaning != "ignored")
    return columns


class BookTable(NamedTuple):
    table: Table
    counts: str  # the key of `QUANTITIES` that its column of quantity has


def book_table(content: object, choices: Sequence[ColumnChoice]) -> BookTable:
    """`content` is what `opened` gave."""
    grid = only_grid(content, partial(_judged, choices), "positions", _NEEDS)
    header = header_of(grid.rows, _hints(choices), matrices=False)
    order, body = list(QUANTITIES), grid.rows[header.row + 1 :]
    columns = _columns(grid.rows[header.row], body, choices)

    def preference(column: Column) -> tuple[bool, bool, int]:
        is_numeric = mostly(is_number, cells_at(body, column.position))
        return column.rank >= 0, not is_numeric, order.index(column.meaning)

    best = min((c for c in columns if c.meaning in QUANTITIES), key=preference, default=None)
    if best is None and not any(column.meaning in ("vega", "variance") for column in columns):
        raise InputError("it needs a column of quantity")

    def numbered(column: Column) -> Column:
        meaning = column.meaning
        if meaning in QUANTITIES:
            meaning = "quantity" if column is best else "unread"
        return column._replace(meaning=meaning + f" {column.position}" * (meaning in _SEVERAL))

    table = table_of_columns(grid, header.row, list(map(numbered, columns)))
    for meaning, rival in table.rivals.items():
        raise InputError(
            f"both {table.names[meaning]!r} and {rival!r} could be the {meaning}: leave one out "
            "with --column ignore=NAME or columns="
        )
    return BookTable(table, best.meaning if best else "notional")
