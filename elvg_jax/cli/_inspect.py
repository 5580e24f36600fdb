"""What `elvg inspect` prints: how a file was understood."""

from typing import Any

import numpy as np

from elvg_jax import Quotes
from elvg_jax.cli._terminal import print_json, print_table, say
from elvg_jax.market._origin import moment_text

_MOST_REASONS = 8


def _maturities(quotes: Quotes) -> list[dict[str, Any]]:
    book, curves = quotes._book, quotes._curves
    by_expiry = quotes._by_expiry()

    def describe(term: int) -> dict[str, Any]:
        strikes, forward = book.strike[book.term == term], curves.forwards[term]
        return {
            "expiry": moment_text(quotes._origin.expiries[term]),
            "maturity": float(curves.maturities[term]),
            "forward": float(forward),
            "forward_source": quotes._origin.forward_sources[term],
            "discount": float(curves.discounts[term]),
            **{name: float(by_expiry[name][term]) for name in ("borrow", "premium", "premium_vol")},
            "quotes": len(strikes),
            "lowest_strike": float(strikes[0]),
            "highest_strike": float(strikes[-1]),
            "nearest_vol": float(book.vol[book.term == term][np.abs(strikes - forward).argmin()]),
        }

    return [describe(term) for term in range(len(curves.maturities))]


def reading_document(quotes: Quotes) -> dict[str, Any]:
    """What both `inspect` and `calibrate` say of the input in JSON."""
    return {
        "quotes": len(quotes),
        "quote_time": moment_text(quotes._origin.start),
        "spot": quotes._curves.spot,
        "american": quotes.american,
        "discount_source": quotes._origin.discount_source,
        "dropped": [row._asdict() for row in quotes._dropped],
    }


def print_reading_json(quotes: Quotes) -> None:
    origin = quotes._origin
    understood = {"layout": origin.layout, "kind": quotes._kind, "columns": dict(origin.columns)}
    rest = {"maturities": _maturities(quotes), "notes": quotes._notes}
    print_json({"warnings": quotes.warnings} | understood | reading_document(quotes) | rest)


def print_dropped(quotes: Quotes) -> None:
    reasons = quotes._reasons()
    if unused := quotes._unused:
        say(f"Not needed: {unused} in the money, where the other option is the better guide.")
    if reasons:
        say(f"Left out: {len(quotes._faulty)}")
    for reason, count, first in reasons[:_MOST_REASONS]:
        others = f" and {count - 1} more" if count > 1 else ""
        say(f"  {quotes._origin.label_word} {first}{others}: {reason}")
    if len(reasons) > _MOST_REASONS:
        say("  --json lists them all")


def print_warnings(warnings: tuple[str, ...]) -> None:
    """They come before all else."""
    for warning in warnings:
        say(f"Warning: {warning}")
    if warnings:
        say()


def print_notes(quotes: Quotes, notes: tuple[str, ...]) -> None:
    for note in notes:
        if note not in quotes.warnings:
            say(note)


def print_reading(quotes: Quotes) -> None:
    origin, rows = quotes._origin, _maturities(quotes)
    print_warnings(quotes.warnings)
    say(f"Layout:  {origin.layout}")
    say(f"Quotes:  {len(quotes)} usable, as {quotes._kind}, on {len(rows)} maturities")
    if origin.start:
        say(f"Quoted:  {moment_text(origin.start)}")
    say(f"Spot:    {quotes._curves.spot:.8g}")
    say(f"Style:   {'American' if quotes.american else 'European'}")
    say("Columns:")
    for meaning, name in origin.columns:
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
    first = 0 if origin.start else 1
    print_table(headers[first:], (row[first:] for row in cells))
    say()
    say(origin.curves_source)
    print_dropped(quotes)
    print_notes(quotes, quotes._notes)
