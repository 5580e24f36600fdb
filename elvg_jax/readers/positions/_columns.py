"""Decide what each column of a book means, from the user's choices, its name and its cells.

A meaning that several columns may have is followed by each one's place, as in "terms 3".
"""

from collections.abc import Mapping
from functools import partial

from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_POSITIONS
from elvg_jax.readers._reading import Choice
from elvg_jax.readers._tables import TableKind
from elvg_jax.readers._vocabulary import TERMS, WORDS, meaning_of, squashed, words_of
from elvg_jax.readers.apply.tables._header import Column, Located, positions_named
from elvg_jax.readers.cells._deltas import pair_in
from elvg_jax.readers.cells._numbers import is_number, mostly
from elvg_jax.readers.infer._columns import columns_of
from elvg_jax.readers.load._sheet import SAMPLE_ROWS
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
# This maps each meaning that a user can give to the name that it has here.
_CHOSEN = {
    **{name: name for name in ("quantity", "contracts", "units", "notional", "direction", "size")},
    **{name: name for name in ("notional_currency", "payout_currency", "payout", "entry", "start")},
    **{name: name for name in ("market_value", "delta", "symbol", "underlying", "strike", *TERMS)},
    **{name: name for name in WORDS["book"]["exotic_columns"]},
    **dict.fromkeys(("type", "style", "barrier_type", "monitoring"), "terms"),
    **{"side": "direction", "multiplier": "size", "barrier": "level", "status": "state"},
    "ignore": "ignored",
}
BOOK_MEANINGS = tuple(_CHOSEN)
_NEEDS = (
    "columns of quantity, strike, type and expiry or maturity. "
    "An option's symbol serves for the last three"
)


def checked_choices(columns: object) -> tuple[Choice, ...]:
    if not isinstance(columns, Mapping | None):
        raise InputError("columns must map meanings to names, as in {'side': 'Way'}")
    choices = []
    for key, names in (columns or {}).items():
        if key not in _CHOSEN:
            known = ", ".join(BOOK_MEANINGS)
            raise InputError(f"{key!r} is not a meaning that a book's column can have: {known}")
        for name in names if isinstance(names, list | tuple) else [names]:
            choices.append(Choice(key, "" if name is None else str(name), key))
    return tuple(choices)


def _is_whole(columns: list[Column]) -> bool:
    meanings = {_CHOSEN.get(column.meaning, column.meaning) for column in columns}
    has_terms = meanings & {"strike", "symbol", "underlying", *ROLES}
    has_terms = has_terms or {squashed(column.name) for column in columns} & {*_NAMING}
    return bool(meanings & {*QUANTITIES, "vega", "variance"} and has_terms)


def _meaning_of(name: str, in_quotes: str, cells: list[str]) -> str:
    """Return a column's meaning. `in_quotes` is what it would mean in a file of quotes."""
    meaning, distinct, words = meaning_and_currency(name)[0], set(cells), set(words_of(name))
    if meaning in _NUMBERS and any(cells) and not mostly(is_number, cells):
        # A position may be a count, or the word long or short.
        is_side = meaning == "quantity" and mostly(lambda c: abs(direction_of(c)) == 1, cells)
        meaning = "direction" if is_side else meaning if meaning in QUANTITIES else ""
    if meaning == "direction":
        if in_quotes == "type" or role_of("", "", distinct) or _are_ways(distinct):
            return "terms"
    elif words & {"transaction", "trade", "deal", "order", "position"} and "type" in words:
        is_side = mostly(lambda cell: abs(direction_of(cell, False)) == 1, cells)
        meaning = "direction" if is_side else ""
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
    """Return whether the cells say only up or down, which is a barrier's direction."""
    return bool(ways := {cell.lower() for cell in cells} - {""}) and ways <= {"up", "down"}


def _columns(choices: tuple[Choice, ...], names: list[str], cells: list[list[str]]) -> list[Column]:
    """Give the columns their meanings, with only one column for the quantity.

    A column that the user names keeps the user's key as its meaning.
    """
    known = columns_of(names, [texts[:SAMPLE_ROWS] for texts in cells])
    in_quotes = {column.position: column for column in known if not column.side}
    chosen = {at: c.key for c in choices if c.name for at in positions_named(names, c.name)}
    settled = {_CHOSEN[choice.key] for choice in choices} - {"terms", "level"}
    silenced, columns = {choice.key for choice in choices if not choice.name}, []
    for at, name in enumerate(names):
        as_quoted = in_quotes.get(at, Column(at, name, ""))
        meaning = chosen.get(at) or _meaning_of(name, as_quoted.meaning, cells[at])
        is_silenced = meaning in settled or silenced & {squashed(name), "_".join(words_of(name))}
        if meaning != "ignore" and (at in chosen or not is_silenced):
            rank = -1 if at in chosen else as_quoted.rank * (meaning == as_quoted.meaning)
            columns.append(Column(at, name, meaning, rank))

    def preference(candidate: Column) -> tuple[bool, bool, int]:
        is_numeric = mostly(is_number, cells[candidate.position])
        return candidate.rank >= 0, not is_numeric, QUANTITIES.index(candidate.meaning)

    quantities = (column for column in columns if column.meaning in QUANTITIES)
    others = sorted(quantities, key=preference)[1:]
    return [column._replace(meaning="unread") if column in others else column for column in columns]


def _as_read(place: Located) -> list[Column]:
    """Return the columns under the meanings that the reader uses, without the ignored ones.

    What a column says of the payoff depends on its name, so a user's key replaces that name.
    """
    columns = []
    for column in sorted(place.columns):
        meaning = (
            "quantity"
            if column.meaning in QUANTITIES
            else _CHOSEN.get(column.meaning, column.meaning)
        )
        name = column.meaning if meaning in ROLES and column.meaning in _CHOSEN else column.name
        if meaning != "ignored":
            columns.append(column._replace(meaning=meaning, name=name))
    return columns


def kind_of_book(choices: tuple[Choice, ...]) -> TableKind:
    def is_known(name: str) -> object:
        return any(meaning_of(name)) or meaning_and_currency(name)[0] in QUANTITIES

    several = _SEVERAL | {key for key, meaning in _CHOSEN.items() if meaning in _SEVERAL}
    columns_in = partial(_columns, choices)
    return TableKind(
        "positions", _NEEDS, is_known, columns_in, _is_whole, MAX_POSITIONS, several, _as_read
    )
