"""What `elvg inspect` prints: how a file was understood."""

import datetime as dt
from collections import Counter
from typing import Any

import numpy as np

from elvg_jax.cli._terminal import print_json, print_table, say
from elvg_jax.readers._reading import Reading

_MOST_REASONS = 8
_SOURCES = {
    "given": "as given",
    "parity": "from put-call parity",
    "future": "from each expiry's underlying price",
    "interpolated": "between those of other expiries",
    "assumed": "assumed",
}


def _moment(moment: dt.datetime | None) -> str | None:
    return None if moment is None else moment.isoformat(" ", "minutes").removesuffix(" 00:00")


def _maturities(reading: Reading) -> list[dict[str, Any]]:
    book, curves = reading.quotes._book, reading.quotes._curves
    by_expiry = reading.quotes._by_expiry()

    def describe(term: int) -> dict[str, Any]:
        strikes, forward = book.strike[book.term == term], curves.forwards[term]
        return {
            "expiry": _moment(reading.expiries[term]),
            "maturity": float(curves.maturities[term]),
            "forward": float(forward),
            "forward_source": reading.forward_sources[term],
            "discount": float(curves.discounts[term]),
            **{name: float(by_expiry[name][term]) for name in ("borrow", "premium", "premium_vol")},
            "quotes": len(strikes),
            "lowest_strike": float(strikes[0]),
            "highest_strike": float(strikes[-1]),
            "nearest_vol": float(book.vol[book.term == term][np.abs(strikes - forward).argmin()]),
        }

    return [describe(term) for term in range(len(curves.maturities))]


def reading_document(reading: Reading) -> dict[str, Any]:
    """What both `inspect` and `calibrate` say of the input in JSON."""
    quotes = reading.quotes
    return {
        "quotes": len(quotes),
        "quote_time": _moment(reading.start),
        "spot": quotes._curves.spot,
        "american": quotes.american,
        "discount_source": reading.discount_source,
        "dropped": [row._asdict() for row in quotes._dropped],
    }


def print_reading_json(reading: Reading) -> None:
    quotes = reading.quotes
    understood = {"layout": reading.layout, "kind": quotes._kind, "columns": reading.columns}
    rest = {"maturities": _maturities(reading), "notes": quotes._notes}
    print_json(understood | reading_document(reading) | rest)


def print_dropped(reading: Reading) -> None:
    dropped = reading.quotes._dropped
    if dropped:
        say(f"Left out: {len(dropped)}")
    first_rows = {row.reason: row.row for row in reversed(dropped)}
    counts = Counter(row.reason for row in dropped)
    for reason, count in counts.most_common(_MOST_REASONS):
        others = f" and {count - 1} more" if count > 1 else ""
        say(f"  {reading.label_word} {first_rows[reason]}{others}: {reason}")
    if len(counts) > _MOST_REASONS:
        say("  --json lists them all")


def print_curves_source(reading: Reading) -> None:
    counts = Counter(reading.forward_sources)
    forwards = ", ".join(f"{n} " * (len(counts) > 1) + _SOURCES[s] for s, n in counts.most_common())
    say(f"Forwards: {forwards}. Discounts: {_SOURCES[reading.discount_source]}.")


def print_notes(reading: Reading, notes: tuple[str, ...]) -> None:
    for note in notes:
        say(f"Warning: {note}" if note == reading.warning else note)


def print_reading(reading: Reading) -> None:
    quotes, rows = reading.quotes, _maturities(reading)
    say(f"Layout:  {reading.layout}")
    say(f"Quotes:  {len(quotes)} usable, as {quotes._kind}, on {len(rows)} maturities")
    if reading.start:
        say(f"Quoted:  {_moment(reading.start)}")
    say(f"Spot:    {quotes._curves.spot:.8g}")
    say(f"Style:   {reading.style.name}")
    say("Columns:")
    for meaning, name in reading.columns.items():
        say(f"  {meaning:<17}{name}")
    say()
    headers = ["Expiry", "Years", "Forward", "Discount", "Quotes", "Strikes", "Vol at the money"]
    cells = [
        [
            row["expiry"],
            f"{row['maturity']:.5f}",
            f"{row['forward']:.6g}",
            f"{row['discount']:.5f}",
            str(row["quotes"]),
            f"{row['lowest_strike']:.6g} to {row['highest_strike']:.6g}",
            f"{row['nearest_vol']:.2%}",
        ]
        for row in rows
    ]
    if quotes.american or len(quotes._convention.dividends.time):
        headers += ["Borrow", "Premium bp"]
        for own, row in zip(cells, rows, strict=True):
            own += [f"{row['borrow']:.2%}", f"{1e4 * row['premium_vol']:.0f}"]
    first = 0 if reading.start else 1
    print_table(headers[first:], (row[first:] for row in cells))
    say()
    print_curves_source(reading)
    print_dropped(reading)
    print_notes(reading, quotes._notes)
