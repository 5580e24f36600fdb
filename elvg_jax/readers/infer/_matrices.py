"""Recognise matrices of vols, and vols by delta with their labels across, down or in a column."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from elvg_jax.market.contracts._currencies import CURRENCIES
from elvg_jax.readers._reading import Choice
from elvg_jax.readers._vocabulary import (
    LEVELS,
    RATES,
    STRIKES,
    TERMS,
    VALUES,
    WORDS,
    meaning_of,
    says_percent,
    words_of,
)
from elvg_jax.readers.apply.tables._header import (
    Column,
    is_on_axis,
    is_term,
    names_in,
    positions_named,
)
from elvg_jax.readers.cells._dates import parse_tenor
from elvg_jax.readers.cells._deltas import SIDES_OF_MARKET, conventions_in, parse_label
from elvg_jax.readers.cells._numbers import is_number, mostly, parse_numbers
from elvg_jax.readers.infer._columns import columns_of
from elvg_jax.readers.infer._header import Proposal, samples_below
from elvg_jax.readers.load._sheet import MOST_TITLE_ROWS, cells_at

_AS_VOLS = {"price": "vol", "bid": "bid_vol", "ask": "ask_vol"}
_SAYS_DELTA = re.compile(r"delta(?! air| neutral)|δ", re.IGNORECASE)
_IN_ROWS = (*LEVELS, *RATES, *TERMS, "date", "underlying")
UNKNOWN_AXIS = "unknown"


@lru_cache(maxsize=4096)
def _meaning_beside_deltas(name: str) -> str:
    """Return the meaning of a column or row in a table by delta, or an empty string.

    "USD rate" means "rate USD", until the pair shows whether it is the domestic or foreign rate.
    """
    words = words_of(name.partition("(")[0])
    currency = next((word for word in words if word.upper() in CURRENCIES), "?")
    for meaning, pattern in WORDS["beside_deltas"].items():
        if re.fullmatch(pattern.format(currency=re.escape(currency)), " ".join(words)):
            return str(meaning.format(currency=currency.upper()))
    return ""


def _states_conventions(name: str, cells: list[str]) -> bool:
    return any(conventions_in(f"{name} {cell}") for cell in cells if cell[:1].isalpha())


def _kind_of_terms(cells: list[str], corner: str = "") -> str:
    if mostly(is_term, cells):
        return "tenor" if mostly(parse_tenor, cells) else "expiry"
    return "days" if {"day", "days", "dte"} & {*words_of(corner)} else "maturity"


def _labelled_rows(rows: list[list[str]], found: Proposal, key: int) -> Proposal:
    """Add the rows that give each maturity's forward or rate, where maturities run across."""
    named = defaultdict[str, tuple[str, ...]](tuple)
    for at, name in enumerate(cells_at(rows, key)):
        cells = [rows[at][position] for position in found.axis if position < len(rows[at])]
        if at == found.row or not (name and cells and cells[0]):
            continue
        meaning = _meaning_beside_deltas(name) or meaning_of(name).meaning
        is_sound = meaning == "underlying" or mostly(is_on_axis, cells)
        if (
            meaning.partition(" ")[0] in _IN_ROWS
            and is_sound
            and meaning not in (*named, found.across)
        ):
            named[meaning] += (name,)
        elif parse_label(name) or is_on_axis(name):
            continue
        elif _states_conventions(name, cells):
            named["remarks"] += (name,)
        elif all(cells) and len(cells) == len(found.axis) > 1:
            named["unused"] += (name,)
    return found._replace(rows={**named})


def _by_strike(rows: list[list[str]], row: int, choices: tuple[Choice, ...]) -> Proposal | None:
    """Propose `row` as the header of a matrix by strike, or return None.

    The header must hold a label and one axis, and the rows below it must start with the other axis.
    """
    names, cells = rows[row], samples_below(rows, row)
    axis = tuple(at for at, name in enumerate(names) if is_on_axis(name))
    if not 2 <= len(axis) < len(names) or not mostly(
        is_number, [c for at in axis[:20] for c in cells[at]]
    ):
        return None
    # Numbers in no order under a row of words are a table's first row.
    steps = np.diff(parse_numbers([names[at] for at in axis], "."))
    is_under_words = any(
        sum(not is_on_axis(c) for c in above if c) > len(axis) for above in rows[:row]
    )
    if is_under_words and (steps > 0).any() and (steps < 0).any():
        return None
    others = columns_of(names, cells, choices, skipped={*axis})
    others = [c for c in others if c.position not in axis and not (c.side or c.meaning in VALUES)]
    if (key := next((c for c in others if c.meaning in STRIKES + TERMS), None)) is None:
        first = next((at for at in range(axis[0]) if any(cells[at])), 0)
        # A corner such as "Strike \ Expiry" names the rows first.
        corner = meaning_of(names[first].replace("\\", "/").split("/")[0]).meaning
        if not axis[0] or corner in (*LEVELS, *RATES):  # The latter is a row above the header.
            return None
        key = Column(first, names[first], corner if corner in (*STRIKES, *TERMS, "date") else "")
    across = [names[at] for at in axis]
    down = [cell for cell in cells[key.position] if meaning_of(cell).meaning not in _IN_ROWS]
    if not mostly(is_on_axis, down):
        return None
    is_across = mostly(says_percent, across) or mostly(is_term, down)
    others = [column for column in others if column.position != key.position]
    if key.meaning in (*TERMS, "date") or (not key.meaning and is_across):
        key = key._replace(meaning=key.meaning or _kind_of_terms(down))
        return Proposal(row, names, [key, *others], False, "strike", axis)
    if key.meaning or mostly(says_percent, down) or mostly(is_term, across):
        key = key._replace(meaning=key.meaning or "strike")
        found = Proposal(row, names, [key, *others], False, _kind_of_terms(across), axis)
        return _labelled_rows(rows, found, key.position)
    return Proposal(row, names, [key], False, UNKNOWN_AXIS, axis)


def matrix_by_strike(rows: list[list[str]], choices: tuple[Choice, ...]) -> Proposal | None:
    """Return the widest matrix by strike that the first rows could start, if there is one."""
    found = (_by_strike(rows, row, choices) for row in range(min(len(rows) - 1, MOST_TITLE_ROWS)))
    return max(filter(None, found), key=lambda proposal: len(proposal.axis), default=None)


def _beside_deltas(
    names: list[str], cells: list[list[str]], quoted: list[int], choices: tuple[Choice, ...]
) -> list[Column]:
    chosen = {choice.meaning for choice in choices}
    taken = {at for choice in choices for at in positions_named(names, choice.name)}
    found = [
        Column(at, name, meaning)
        for at, name in enumerate(names)
        if (meaning := _meaning_beside_deltas(name)) and meaning not in chosen and at not in taken
    ]
    skipped, mapped = (
        {*quoted, *(c.position for c in found)},
        {c.meaning for c in choices if c.name},
    )
    found += [
        column
        for column in columns_of(names, cells, choices, skipped=skipped)
        if column.position not in quoted and not column.side
        if column.meaning in mapped or column.meaning not in STRIKES
    ]
    if not any(column.meaning in TERMS for column in found):
        is_counted = _SAYS_DELTA.search(names[0]) and mostly(is_number, cells[0])
        expiry_columns = (
            at for at in range(min(quoted)) if mostly(is_term, cells[at]) and at not in taken
        )
        for at in [0] if is_counted and min(quoted) else [*expiry_columns][:1]:
            found = [column for column in found if column.position != at]
            found.append(Column(at, names[at], _kind_of_terms(cells[at], names[at])))
    taken = {*quoted, *(column.position for column in found)}
    return found + [
        Column(at, name, "remarks")
        for at, name in enumerate(names)
        if at not in taken and _states_conventions(name, cells[at])
    ]


def _are_deltas(names: list[str], is_said: bool) -> bool:
    """Whether the names are labels of deltas. On its own, 25D may be a tenor and 25 a strike."""
    labels = [label for label in map(parse_label, names) if label]
    if len({label[:2] for label in labels if not label.is_bare}) > 1:
        return True
    plain = [name for name in names if is_number(name) or parse_tenor(name)]
    if not any(label.is_bare for label in labels):
        return bool(labels) and not plain
    sizes = {round(100 * label.delta, 6) for label in labels}
    is_wide = min(sizes) <= 30 and (max(sizes) >= 70 or min(sizes) < 0)
    is_said |= any(_SAYS_DELTA.search(name) for name in names)
    is_said |= sizes >= {25, 50, 75} and not any(map(is_number, names))
    return is_said and is_wide and all(map(parse_label, plain))


def _across(
    rows: list[list[str]], row: int, choices: tuple[Choice, ...], is_said: bool
) -> Proposal | None:
    if not _are_deltas(rows[row], is_said):
        return None
    has_sides = any(cell.lower() in SIDES_OF_MARKET for cell in rows[row + 1])
    names, cells = names_in(rows, row + has_sides, has_sides), samples_below(rows, row + has_sides)
    quoted = [at for at, name in enumerate(names) if parse_label(name)]
    if not quoted or not any(map(str.isdigit, "".join(cells[quoted[0]]))):
        return None
    others = _beside_deltas(names, cells, quoted, choices)
    others = [column for column in others if column.meaning not in (*VALUES, "type", "strike")]
    found = Proposal(row + has_sides, names, others, has_sides, "delta", (*quoted,))
    return found if any(column.meaning in TERMS for column in others) else None


def _down(
    rows: list[list[str]], row: int, choices: tuple[Choice, ...], is_said: bool
) -> Proposal | None:
    """Propose `row` as the header of a matrix whose deltas run down the first column.

    The header is the last row of dates or tenors above the deltas, or else a row of numbers.
    """
    names, labels = rows[row], cells_at(rows[row:], 0)
    is_said |= any(choice.meaning == "delta" and choice.name for choice in choices)
    if not mostly(is_on_axis, names[1:]) or not _are_deltas(labels, is_said):
        return None
    between = rows[
        row + 1 : row + next(at for at, label in enumerate(labels) if parse_label(label))
    ]
    kind, meaning = _kind_of_terms(names[1:], names[0]), meaning_of(names[0]).meaning
    if any(mostly(is_term, cells[1:]) for cells in between) or parse_label(names[0]):
        return None
    if not mostly(is_term, names[1:]) and meaning not in TERMS and not _SAYS_DELTA.search(names[0]):
        return None
    axis = tuple(at for at, name in enumerate(names) if at and is_on_axis(name))
    return _labelled_rows(
        rows, Proposal(row, names, [Column(0, names[0], "delta")], False, kind, axis), 0
    )


def _by_row(
    rows: list[list[str]], row: int, choices: tuple[Choice, ...], _: bool
) -> Proposal | None:
    names, cells = rows[row], samples_below(rows, row)

    def is_named(cell: str) -> bool:
        return (label := parse_label(cell)) is not None and not label.is_bare

    def is_round(cell: str) -> bool:
        """Whether a delta is a multiple of 0.005, which the Greeks in a chain seldom are."""
        label = parse_label(cell)
        return label is not None and not abs(200 * label.delta - round(200 * label.delta)) > 1e-6

    def sizes() -> Iterator[int]:
        for at, name in enumerate(names):
            if _SAYS_DELTA.search(name) and len(words_of(name)) < 3 and mostly(is_round, cells[at]):
                yield from {at} - {*named}

    chosen = [at for c in choices if c.meaning == "delta" for at in positions_named(names, c.name)]
    named = [at for at in range(len(names)) if mostly(is_named, cells[at])][:1]
    if not (quoted := list(dict.fromkeys((chosen or [*sizes()][:1]) + named))):
        return None
    others = _beside_deltas(names, cells, quoted, choices)
    quoted += [column.position for column in others if column.meaning == "type" and not named][:1]
    taken, meanings = {*quoted, *(c.position for c in others)}, {c.meaning for c in others}
    if named and not meanings & {*VALUES} - {*_AS_VOLS}:
        others = [c._replace(meaning=_AS_VOLS.get(c.meaning, c.meaning)) for c in others]
    if named and not meanings & VALUES:
        plain = [at for at, name in enumerate(names) if name.lower() in ("value", "quote", "level")]
        others += [Column(at, names[at], "vol") for at in plain if at not in taken]
    others = [c for c in others if c.meaning not in ("type", *_AS_VOLS)]
    meanings = {column.meaning for column in others}
    is_whole = meanings & {*TERMS} and ("vol" in meanings or {"bid_vol", "ask_vol"} <= meanings)
    parts = [Column(at, names[at], "delta") for at in quoted]
    return Proposal(row, names, parts + others) if is_whole else None


def vols_by_delta(
    rows: list[list[str]], choices: tuple[Choice, ...], is_said: bool, has_strikes: bool
) -> Proposal | None:
    """Return the header of a table of vols by delta, if the first rows have one.

    `is_said` lets bare numbers be deltas. `has_strikes` says that a column may hold strikes.
    """
    for row in range(min(len(rows) - 1, MOST_TITLE_ROWS)):
        for shape in (_across, _down, _by_row)[: 2 if has_strikes else 3]:
            if len(rows[row]) > 1 and (found := shape(rows, row, choices, is_said)):
                return found
        is_said |= bool(_SAYS_DELTA.search(" ".join(rows[row])))
    return None
