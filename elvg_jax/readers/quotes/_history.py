"""Split an input by quote date, so that each day can be read without the others."""

import datetime as dt
from collections import defaultdict
from typing import NamedTuple

from elvg_jax.readers._reading import Options, Reading
from elvg_jax.readers._vocabulary import STAMPS
from elvg_jax.readers.apply._contracts import contracts_of
from elvg_jax.readers.apply._expiries import exchange_hours_of
from elvg_jax.readers.apply._stamps import several_days, stamps_of
from elvg_jax.readers.infer._clock import kind_of_stamps
from elvg_jax.readers.quotes._read import opened_table


class Day(NamedTuple):
    date: dt.date | None  # None where the input has only one
    reading: Reading


def days_of(content: bytes, options: Options) -> list[Day]:
    whole = opened_table(content, options)
    if max(len(set(whole.texts(meaning)) - {""}) for meaning in STAMPS) < 2:
        return [Day(None, whole)]
    # One day's rows may not tell the order of day and month, where the whole file does.
    contracts, dated = contracts_of(whole.of_rows(slice(None))), whole.of_rows(slice(None))
    dated.settle(kind_of_stamps(dated, contracts, strictly=True))
    stamps, rows = stamps_of(dated, exchange_hours_of(dated, contracts)), defaultdict(list)
    for row, stamp in enumerate(stamps):
        rows[stamp and stamp.date()].append(row)
    if rows[None]:
        dated.note("undated_rows", count=len(rows[None]))
    dates = [] if dated.layout.last_trades else several_days(stamps)
    wanted = (date for date in dates if not options.date or date == options.date.date())
    return [Day(date, dated.of_rows(rows[date])) for date in wanted] or [Day(None, whole)]
