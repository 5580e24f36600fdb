"""Recognise a table's columns from the user's choices, their content and their names."""

import re
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from datetime import date
from functools import partial
from typing import NamedTuple

from elvg_jax.market.contracts._tickers import is_future
from elvg_jax.readers._reading import Choice
from elvg_jax.readers._vocabulary import (
    BY_WORDS,
    SIDES,
    STAMPS,
    STRIKES,
    TERMS,
    VALUES,
    Name,
    by_words,
    meaning_of,
    squashed,
    words_of,
)
from elvg_jax.readers.apply.tables._header import Column, positions_named
from elvg_jax.readers.cells._dates import (
    is_date,
    is_unix_time,
    parse_date,
    parse_month,
    parse_tenor,
    parse_time,
)
from elvg_jax.readers.cells._numbers import is_number, mostly
from elvg_jax.readers.cells._symbols import parse_symbol

_USERS_RANK, LAST_RANK, GUESSED = -1, 9, 1000
_INITIALS = [{"b": "bid", "a": "ask", "l": "price"}, {"bp": "bid", "ap": "ask"}]
# These words mark a date that is neither the quote date nor the expiry.
_OTHER_DATES = re.compile(
    r"last|trade|list|issu|creat|first|start|open|^ex$|div|earn|sett|deliv|pay"
)


class Sample(NamedTuple):
    name: str
    cells: list[str]


def _is_moment(meaning: str, cell: str) -> bool:
    if meaning == "expiry":
        return bool(is_date(cell) or parse_month(cell) or is_number(cell))
    return bool(is_date(cell) or (meaning != "date" and parse_time(cell)))


def _is_a_trades_stamp(cell: str) -> bool:
    """Whether a cell looks like the Unix time of a trade, or the zero that means no trade.

    The timestamp of a whole day is a midnight in some zone, and so a multiple of half an hour.
    """
    return cell == "0" or (is_unix_time(cell) and int(cell[:10]) % 1800 > 0)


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
        return Name("type", LAST_RANK)
    if name.meaning != "days" and mostly(parse_tenor, sample):
        return Name("tenor")
    if name.meaning in ("", "forward") and mostly(is_future, sample):
        return Name("contract", LAST_RANK)
    if name.meaning == "contract" and mostly(lambda cell: "." in cell and is_number(cell), sample):
        return Name("forward", LAST_RANK)
    if name == Name("underlying") and mostly(is_number, sample):
        return Name("underlying_price", LAST_RANK)
    if name.meaning == "time" and mostly(is_unix_time, sample):
        return name._replace(meaning="unix_time")
    if name.meaning in ("price", "underlying_price") and mostly(is_unix_time, sample):
        return Name("")
    if name.rank < BY_WORDS or name.meaning == "underlying":
        return name
    is_dated = name.meaning in (*STAMPS, "expiry", "last_trade")
    fits = partial(_is_moment, name.meaning) if is_dated else is_number
    return Name("") if mostly(lambda cell: not fits(cell), sample) else name


def _with_other_side(columns: list[Column]) -> list[Column]:
    """Where only the puts' columns name their side, their twins are the calls', or the reverse."""
    marked = [column for column in columns if column.side and column.meaning in VALUES]
    plain = {column.meaning for column in columns if not column.side}
    sides = {column.side for column in marked}
    if len(sides) != 1 or "type" in plain or not {c.meaning for c in marked} <= plain:
        return columns
    other, twins = "put" if "call" in sides else "call", {c.meaning for c in columns if c.side}
    twins = (twins - {"strike"}) | VALUES
    return [c._replace(side=c.side or (other if c.meaning in twins else "")) for c in columns]


def _guessed_quotes(unknown: dict[int, Sample], meanings: set[str]) -> list[Column]:
    """Guess quote columns from names that are partly known, or from the initials of bid and ask."""
    if "bid" in meanings and meanings & {*STRIKES, "symbol"}:
        return []
    numeric = {at: name for at, (name, cells) in unknown.items() if mostly(is_number, cells)}
    named = [(at, name, by_words(name, loosely=True)) for at, name in numeric.items()]
    loose = [Column(at, name, guess.meaning, GUESSED, guess.side) for at, name, guess in named]
    rivals = [[column for column in loose if column.meaning in ("bid", "ask")]]
    letters = [(at, name, [*words_of(name)[::-1], "", ""]) for at, name in numeric.items()]
    rivals += [
        [
            Column(at, name, initials[word], GUESSED, SIDES.get(side, ""))
            for at, name, (word, side, *_) in letters
            if word in initials and (not side or side in SIDES)
        ]
        for initials in _INITIALS
    ]
    spreads = (rival for rival in rivals if {"bid", "ask"} <= {column.meaning for column in rival})
    found = [] if "bid" in meanings else next(spreads, [])
    lacking = {"price"} if not (found or meanings & VALUES) else set()
    lacking |= {"strike"} if not meanings & {*STRIKES, "symbol"} else set()
    return found + [column for column in loose if column.meaning in lacking]


def _days(cells: list[str]) -> set[date]:
    return {day.date() for c in set(cells) if (day := parse_date(c) or parse_date(c, True))}


def _guessed_dates(
    unknown: dict[int, Sample], known: list[Column], samples: Mapping[str, list[str]]
) -> list[Column]:
    """Guess the meaning of date columns with unknown names.

    The column with the latest dates is the expiry. If just one other remains, it is the quote date.
    """

    def holds_dates(name: str, cells: list[str]) -> bool:
        is_plain = name == "date key" or not mostly(is_number, cells)
        return is_plain and mostly(is_date, cells)

    meanings, found, ends = {column.meaning for column in known}, [], _days(samples["expiry"])
    dated = sorted(
        (max(_days(cells)), at, name)
        for at, (name, cells) in unknown.items()
        if holds_dates(name, cells) and not any(map(_OTHER_DATES.match, words_of(name)))
    )
    if not meanings & {*TERMS, "symbol"}:
        starts, trades = _days(samples["date"]), _days(samples["last_trade"])
        if starts and trades and max(trades) > max(starts):  # the last day of trading
            return [c._replace(meaning="expiry") for c in known if c.meaning == "last_trade"]
        if dated and (len(dated) > 1 or meanings & {*STAMPS} or dated[0][2] == "date key"):
            _, at, name = dated.pop()
            found, ends = [Column(at, name, "expiry", GUESSED, "")], _days(unknown[at].cells)
    if len(dated) == 1 and not meanings & {*STAMPS} and ends:
        _, at, name = dated[0]
        if min(_days(unknown[at].cells)) < min(ends):
            found.append(Column(at, name, "date", GUESSED, ""))
    return found


def _paired(columns: list[Column], puts_first: bool) -> list[Column]:
    """Give a side to names that stand twice, once for the calls and once for the puts."""
    alike = defaultdict(list)
    for column in columns:
        alike[column.meaning, column.side, squashed(column.name.removesuffix(".1"))].append(column)
    pairs = [pair for pair in alike.values() if len(pair) == 2 and not pair[0].side]
    if not any(pair[0].meaning in VALUES for pair in pairs):
        return _with_other_side(columns)
    order = ("put", "call") if puts_first else ("call", "put")
    sides = {c.position: side for pair in pairs for c, side in zip(pair, order, strict=True)}
    return [column._replace(side=sides.get(column.position, column.side)) for column in columns]


def columns_of(
    header: list[str],
    cells: Sequence[list[str]],
    choices: Sequence[Choice] = (),
    above: Sequence[str] = (),
    skipped: Container[int] = (),
    dates: bool = False,
) -> list[Column]:
    """Return the columns whose meaning can be recognised.

    `cells` holds the first cells of each column, and `above` the row above the header. Dates under
    unknown names are tried only if there are quote columns, or if `dates` is true.
    """
    chosen = [
        Column(
            i,
            f"{header[i]} (%)" if choice.in_percent else header[i],
            choice.meaning,
            _USERS_RANK,
            choice.side,
        )
        for choice in choices
        if choice.name
        for i in positions_named(header, choice.name)
    ]
    taken, settled = {column.position for column in chosen}, {choice[2:4] for choice in choices}
    settled |= {("unix_time", "")} if ("time", "") in settled else set()
    found: list[Column] = []
    unknown, samples = {}, defaultdict[str, list[str]](list)
    for position, name in enumerate(header):
        if position in skipped:
            continue
        sample = cells[position]
        meaning, rank, side = _by_content(meaning_of(name), sample)
        if meaning == "date" and "trade" in words_of(name) and mostly(_is_a_trades_stamp, sample):
            meaning = "last_trade"
        samples[meaning] += sample
        if meaning == "symbol":
            samples["expiry"] += [
                str(symbol.expiry) for symbol in map(parse_symbol, sample) if symbol
            ]
        # Any one such column will do, so distinct ranks stop them from counting as rivals.
        if meaning in (*STAMPS, "last_trade", "volume") and rank >= BY_WORDS and not side:
            earlier = sum(c.meaning == meaning and c.name != name for c in found)
            rank = 20 * rank + min(earlier, 9) + 10 * ("quote" not in words_of(name))
        if meaning:
            found.append(Column(position, name, meaning, rank, side))
        else:
            unknown[position] = Sample(name, sample)
    found += _guessed_quotes(unknown, {column.meaning for column in chosen + found})
    if dates or any(column.meaning in VALUES for column in chosen + found):
        found += _guessed_dates(unknown, chosen + found, samples)
    found = [
        column
        for column in found
        if column.position not in taken
        and not {(column.meaning, ""), (column.meaning, column.side)} & settled
    ]
    marks = [SIDES[word] for word in map(squashed, [*above, *header]) if word in SIDES]
    return _paired(chosen + found, puts_first=marks[:1] == ["put"])
