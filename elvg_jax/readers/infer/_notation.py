"""Infer how a file writes its numbers, its dates and its times to expiry."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from elvg_jax._arrays import Bools
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax.market._findings import Finding, evident, finding
from elvg_jax.readers._reading import Reading
from elvg_jax.readers.cells._dates import YEAR_LAST, parse_date
from elvg_jax.readers.cells._numbers import is_either_way, marks_in
from elvg_jax.readers.cells._symbols import Symbol

_MOST_YEARS, _FEWEST_DAYS = 50, 30  # in a column whose name gives no unit


def decimal_marks(
    reading: Reading, meanings: Iterable[str], witnesses: Iterable[str] = (), counts: str = ""
) -> Iterator[Finding]:
    """Infer the decimal mark of most cells, and the columns that use the other mark.

    A workbook may mix the two. The columns of `witnesses` vote, but get no mark of their own. In
    the column of `counts`, 1,000 is a thousand but 1.000 is ambiguous.
    """
    layout, columns = reading.layout, reading.table.columns
    samples = {
        m: reading.sample(m) for m in meanings if m in columns and columns[m].dtype == object
    }
    if layout.trusts("decimal") or not samples:
        return
    marks = {meaning: marks_in(cells) for meaning, cells in samples.items()}
    others = (marks_in(reading.sample(m)) for m in witnesses if columns[m].dtype == object)
    votes = sum((*marks.values(), *others), Counter[str]())
    for meaning, cells in samples.items() if not (votes or layout.decimal) else ():
        mark = "." if meaning == counts else ","
        both = "point or a point of thousands" if mark == "." else "comma or a thousands comma"
        for cell in (text for text in cells if mark in text and is_either_way(text)):
            raise InputError(
                f"{reading.name(meaning)} {cell!r} could have a decimal {both}: give --decimal . "
                "or --decimal , (decimal= in Python)"
            )
    for meaning, tally in marks.items():
        if 10 * min(tally["."], tally[","]) > len(set(samples[meaning])) > 10:
            raise InputError(
                f"{reading.name(meaning)!r} has both decimal points and decimal commas: write it "
                "with one, or read a sheet at a time with --sheet"
            )
    most = "," if votes[","] > votes["."] else "."
    decimal = layout.decimal if layout.decimal and (votes[layout.decimal] or not votes) else most
    other = {m for m, tally in marks.items() if tally.total() > 2 * tally[decimal]}
    other |= {m for m in layout.other_decimal if not marks.get(m)}
    yield evident(decimal=decimal, other_decimal=tuple(sorted(other)))


def order_of_days(
    reading: Reading,
    cells: Iterable[str],
    named: Iterable[tuple[str, Symbol | None]] = (),
    remedy: str = "write the dates as YYYY-MM-DD",
) -> Iterator[Finding]:
    """Infer whether dates are day first, from any day above 12 or from the symbols beside them.

    The order is never guessed. An unclear one is refused with `remedy` as the advice, unless
    `remedy` is empty.
    """
    if reading.layout.trusts("day_first"):
        return
    dates = [match for cell in sorted(set(cells)) if (match := YEAR_LAST.match(cell))]
    day_first = [found.string for found in dates if int(found[1]) > 12 >= int(found[2])]
    month_first = [found.string for found in dates if int(found[2]) > 12 >= int(found[1])]
    votes = [min(len(month_first), 1), min(len(day_first), 1)]
    if dates and votes[0] == votes[1]:
        pairs = [(cell, symbol) for cell, symbol in set(named) if symbol]
        for order in (False, True):
            days = ((parse_date(cell, order), symbol) for cell, symbol in pairs)
            votes[order] = sum(symbol.expires_on(day) for day, symbol in days if day)
    unclear = [found.string for found in dates if int(found[1]) != int(found[2])]
    if votes[0] != votes[1]:
        yield evident(day_first=votes[1] > votes[0])
    elif remedy and day_first and month_first:
        raise InputError(f"{day_first[0]!r} and {month_first[0]!r} are in two orders: {remedy}")
    elif remedy and unclear and reading.layout.day_first is None:
        raise InputError(f"{unclear[0]!r} could be day first or month first: {remedy}")


def unit_of_time(reading: Reading, meaning: str, rows: Bools) -> Iterator[Finding]:
    """Infer from their size whether times are in days or years, if the name does not say."""
    name, counts = reading.name(meaning), reading.figures(meaning)[rows]
    is_said = "year" in name.lower() or (meaning == "maturity" and reading.layout.trusts(meaning))
    if meaning in ("days", "tenor") or is_said or not len(counts := counts[np.isfinite(counts)]):
        return
    longest, whole = np.quantile(counts, 0.9), bool(np.all(counts == np.round(counts)))
    if longest > (_FEWEST_DAYS if whole and meaning == "expiry" else _MOST_YEARS):
        yield finding("times_in_days", name=name).mending(time_divisor=float(DAYS_A_YEAR))
    elif reading.layout.is_pinned:
        return
    elif whole and meaning == "expiry":
        raise InputError(
            f"the numbers in {name!r} could be days or years: say which, with "
            f"--column 'days={name}' or --column 'maturity={name}'"
        )
    elif meaning == "expiry" or (whole and longest > 5):
        yield finding("times_in_years", name=name)
