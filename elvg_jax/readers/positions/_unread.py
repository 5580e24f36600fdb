"""Refuse a book if an unread column mentions a term that could change its value."""

import numpy as np
from numpy.typing import NDArray

from elvg_jax._arrays import Bools, Floats
from elvg_jax._errors import InputError
from elvg_jax.pricing._holdings import TOUCHES, WITH_BARRIERS, Holdings
from elvg_jax.readers._reading import Reading
from elvg_jax.readers.apply.tables._header import listed
from elvg_jax.readers.cells._numbers import is_number
from elvg_jax.readers.positions._payoffs import BLANK
from elvg_jax.readers.positions._sizes import Currencies, Sizes
from elvg_jax.readers.positions._words import (
    are_signs,
    direction_of,
    is_free_text,
    topic_of_cell,
    topic_of_name,
)

# Each topic has its wording in messages, and the meaning that --column offers for it.
_TOPICS = {
    "direction": ("long and short", "side"),
    "size": ("the position's size", "multiplier"),
    "currency": ("a currency", "notional_currency"),
    "barrier": ("a barrier", "status"),
    "watching": ("when a barrier is watched", "monitoring"),
    "start": ("a later start", "start"),
}
_MOST_DRIFT = 1.3  # A cash notional may be this factor away from that at the spot or the strike.


def _repeats_the_size(values: Floats, holdings: Holdings, sizes: Sizes) -> Bools:
    """Return the rows where `values` repeat the quantity, the multiplier, the units or their worth.

    The interpretation that fits the most rows is the one used.
    """
    units = holdings.quantity
    amounts = [(amount, 1 + 1e-9) for amount in (sizes.written, sizes.multiplier, units)]
    amounts += [(units * level, _MOST_DRIFT) for level in (holdings.spot, holdings.strike)]
    with np.errstate(all="ignore"):
        # An amount may come without its sign, but a minus must be a short position's.
        ratios = [
            (values / np.where(values < 0, amount, np.abs(amount)), most)
            for amount, most in amounts
        ]
    fits = [(ratio <= most) & (ratio * most >= 1) for ratio, most in ratios]
    return np.asarray(max([*fits, values == 1], key=np.count_nonzero))


def _is_the_usual_currency(
    reading: Reading, meaning: str, currencies: Currencies, kind: NDArray[np.str_]
) -> Bools:
    """Return the rows where a column names the currency that is assumed anyway.

    In FX a notional is in the foreign currency and a payout in the domestic, unless the file says
    otherwise.
    """
    codes = np.array(reading.parsed(meaning, str.upper))
    if not currencies.foreign:
        return np.asarray(codes == (currencies.domestic or max(codes)))
    is_digital = np.char.endswith(kind, "digital") | np.isin(kind, TOUCHES)
    is_stated = np.where(
        is_digital, reading.has("payout_currency"), reading.has("notional_currency")
    )
    usual = np.where(is_digital, currencies.domestic, currencies.foreign)
    return np.asarray((codes == usual) | (is_stated & np.isin(codes, currencies)))


def _agrees(
    reading: Reading, meaning: str, topic: str, held: Holdings, sizes: Sizes, currencies: Currencies
) -> Bools:
    """Return the rows on which the column only repeats what has been read."""
    if topic == "direction":
        return np.asarray(np.array(reading.parsed(meaning, direction_of)) * held.quantity >= 0)
    if topic == "size":
        is_contract = np.array(reading.parsed(meaning, str.lower)) == "contracts"
        is_contract &= sizes.multiplier != 1
        return is_contract | _repeats_the_size(reading.numbers(meaning), held, sizes)
    if topic == "watching":
        return ~np.isin(held.kind, WITH_BARRIERS)
    if topic == "currency":
        return _is_the_usual_currency(reading, meaning, currencies, held.kind)
    return np.array(reading.parsed(meaning, lambda cell: cell.lower() in ("no", "false", "0", "n")))


def _topics(reading: Reading, meaning: str, is_signed: bool) -> list[str]:
    """Return the topic that each cell of a column mentions, or "" if there is none."""
    name = reading.name(meaning)
    cells = set(reading.cells(meaning))
    # Beside a plus, a dash is a minus and no empty cell.
    cells = {cell for cell in cells if cell.lower() not in BLANK or (cell == "-" and "+" in cells)}
    if meaning.startswith("hint"):
        whole, passing = "", {"barrier"}  # a column of kinds has told its barriers already
    elif is_free_text(name):
        whole, passing = topic_of_name(name), {"currency", "direction" if is_signed else ""}
    else:
        whole, passing = topic_of_name(name) or ("direction" if are_signs(cells) else ""), set()
    topics = {cell: whole or ("" if is_number(cell) else topic_of_cell(cell)) for cell in cells}
    return reading.parsed(
        meaning, lambda cell: topic if (topic := topics.get(cell, "")) not in passing else ""
    )


def stated_currency(reading: Reading) -> str:
    """Return the currency that the book's other columns name, or "" unless there is just one."""
    columns = *reading.numbered("unread"), "payout_currency"
    cells = {
        cell.upper()
        for meaning in columns
        if topic_of_name(reading.name(meaning)) == "currency"
        for cell in reading.texts(meaning)
    }
    codes = {cell for cell in cells if topic_of_cell(cell) == "currency"}
    return codes.pop() if len(codes) == 1 else ""


def require_no_unread_term(
    reading: Reading, held: Holdings, sizes: Sizes, currencies: Currencies
) -> None:
    """Raise an error if an unread column mentions a term and disagrees with what was read.

    Accounts and trade numbers pass whatever they hold. Unread columns that pass get a note.
    """
    table = reading.table
    for line in (" ".join(row) for row in table.title):
        if direction_of(line, initials=False) < 0 and not sizes.is_signed:
            raise InputError(f"its title says {line.strip()[:40]!r}: give short quantities a minus")
    for meaning in reading.numbered("unread", "hint"):
        topics, cells = np.array(_topics(reading, meaning, sizes.is_signed)), reading.texts(meaning)
        name = reading.name(meaning)[:40] or f"#{int(meaning.split()[1]) + 1}"
        for topic in sorted(set(topics.tolist()) - {""}):
            differs = (topics == topic) & ~_agrees(reading, meaning, topic, held, sizes, currencies)
            if differs.any():
                (what, key), row = _TOPICS[topic], int(differs.argmax())
                raise InputError(
                    f"the column {name!r} speaks of {what}, as with {cells[row][:40]!r} on "
                    f"{reading.place(row)}, and is not read. Say what it is, as in --column "
                    f"'{key}={name}', or give --column 'ignore={name}' (columns= in Python)"
                )
    passed = sorted(
        filter(reading.has, reading.numbered("unread", "identifier")),
        key=lambda meaning: int(meaning.split()[1]),
    )
    names = filter(None, map(reading.name, passed))
    if unread := [name for name in names if topic_of_name(name) != "currency"]:
        reading.note("book_unread", names=listed(unread))
