"""Cut an input into its quote dates, each of which can be read without the others."""

import datetime as dt
from collections import defaultdict
from typing import NamedTuple

from elvg_jax.market._quotes import Quotes
from elvg_jax.readers._contracts import contracts_of
from elvg_jax.readers._ledger import Ledger
from elvg_jax.readers._maturities import quote_clock
from elvg_jax.readers._options import Options
from elvg_jax.readers._read import opened_table
from elvg_jax.readers._reading import quotes_of
from elvg_jax.readers._valuation import several_days, stamps_of
from elvg_jax.readers.layouts._table import Table


class Day(NamedTuple):
    date: dt.date | None  # None where the input has only one
    table: Table
    options: Options
    notes: list[str]

    def read(self, file_name: str) -> Quotes:
        ledger = Ledger(self.table, self.options)
        ledger.notes += self.notes
        return quotes_of(ledger, file_name)


def days_of(content: bytes, options: Options) -> list[Day]:
    table, notes = opened_table(content, options)
    whole = [Day(None, table, options, notes)]
    stamped = max(len(set(table.columns.get(meaning, [])) - {""}) for meaning in ("date", "time"))
    if stamped < 2:
        return whole
    ledger = Ledger(table, options)
    clock = quote_clock(ledger, contracts_of(ledger))
    stamps = stamps_of(Ledger(table, options), clock)
    if not (dates := several_days(stamps)):
        return whole
    rows = defaultdict(list)
    for row, stamp in enumerate(stamps):
        rows[stamp and stamp.date()].append(row)
    if undated := rows[None]:
        notes = [*notes, f"Rows of the file that have no quote date are left out: {len(undated)}."]
    # One day's rows may not tell the order of day and month, where the whole file does.
    options = options._replace(day_first=clock.day_first)
    if options.date is not None:
        dates = [date for date in dates if date == options.date.date()]
    return [Day(date, table.only(rows[date]), options, notes) for date in dates] or whole
