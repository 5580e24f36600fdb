"""Look for signs of a misreading in the rows that failed and the columns that were not used."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from elvg_jax.market._findings import Finding, finding
from elvg_jax.market._market import Market
from elvg_jax.market._quote_set import Fault
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import VALUES, ideas_in
from elvg_jax.readers.cells._numbers import parse_numbers

_LARGE_SHARE = 0.2  # of the rows
# These faults are rare in a sound chain, which may well lose many rows to the others.
_UNUSUAL = (
    Fault.CROSSED,
    Fault.BELOW_INTRINSIC,
    Fault.TOO_DEAR,
    Fault.NOT_TIGHTEST,
    Fault.TOO_VOLATILE,
)


def unusual_losses(reading: Reading, market: Market) -> Iterator[Finding]:
    if fault := reading.main_fault(_LARGE_SHARE):
        yield finding("rows_unread", fault=fault)
    faults = Counter(row.reason for row in market.dropped)
    worst = max(_UNUSUAL, key=faults.__getitem__)
    if faults[worst] > max(_LARGE_SHARE * reading.alive.sum(), 2):
        flags = "--underlying and --date" if worst is Fault.NOT_TIGHTEST else "--spot and --column"
        yield finding("rows_unusable", count=faults[worst], reason=worst, flags=flags)


def unread_spreads(reading: Reading) -> Iterator[Finding]:
    """Yield a finding if single prices are fitted although bids and asks seem to be there.

    The sign is an unread column whose name has both a bid and an ask, or two that lie close on
    either side of the price.
    """
    if reading.has("bid", "bid_vol") or reading.layout.trusts(*VALUES) or not reading.has("price"):
        return
    prices, below, above = reading.figures("price"), [], []
    for name, cells in [*reading.table.unread.items()][:100]:
        if "other" in (ideas := ideas_in(name)):
            continue
        if {"bid", "ask"} <= ideas and any(map(str.isdigit, "".join(cells))):
            yield finding("joined_spreads", name=name)
            return
        ratios = (
            parse_numbers(cells[: len(prices)], reading.layout.decimal or ".")
            / prices[: len(cells)]
        )
        if np.mean((ratios > 0.5) & (ratios < 1)) > 0.6:
            below.append(name)
        if np.mean((ratios > 1) & (ratios < 2)) > 0.6:
            above.append(name)
    if below and above:
        yield finding("unread_spreads", bid=below[0], ask=above[0])
