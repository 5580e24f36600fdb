"""What `elvg inspect` prints: how a file was understood."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from elvg_jax._dates import moment_text
from elvg_jax.cli._terminal import print_json, print_table, say
from elvg_jax.market._market import Market

_MOST_REASONS = 8


def _maturities(market: Market) -> list[dict[str, Any]]:
    quote_set, curves = market.quote_set, market.curves
    by_expiry = market.by_expiry()

    def describe(maturity_index: int) -> dict[str, Any]:
        strikes, forward = (
            quote_set.strike[quote_set.maturity_index == maturity_index],
            curves.forwards[maturity_index],
        )
        return {
            "expiry": moment_text(market.origin.expiries[maturity_index])
            or (market.dates and market.dates.label(curves.maturities[maturity_index])),
            "maturity": float(curves.maturities[maturity_index]),
            "forward": float(forward),
            "contract": curves.contracts[maturity_index] if curves.contracts else None,
            "forward_source": market.origin.forward_sources[maturity_index],
            "discount": float(curves.discounts[maturity_index]),
            **{
                name: float(by_expiry[name][maturity_index])
                for name in ("borrow", "premium", "premium_vol")
            },
            "quotes": len(strikes),
            "lowest_strike": float(strikes[0]),
            "highest_strike": float(strikes[-1]),
            "nearest_vol": float(
                quote_set.vol[quote_set.maturity_index == maturity_index][
                    np.abs(strikes - forward).argmin()
                ]
            ),
        }

    return [describe(maturity_index) for maturity_index in range(len(curves.maturities))]


def reading_document(market: Market) -> dict[str, Any]:
    """Return what both `inspect` and `calibrate` say of the input in JSON."""
    return {
        "quotes": len(market.quote_set.vol),
        "quote_time": moment_text(market.origin.start),
        "spot": market.curves.spot,
        "american": market.convention.american,
        "futures": bool(market.curves.contracts),
        "discount_source": market.origin.discount_source,
        "dividends": [dividend._asdict() for dividend in market.dividends()],
        "implied_dividends": market.origin.has_implied_dividends,
        "dropped": [row._asdict() for row in market.dropped],
    }


def print_reading_json(market: Market) -> None:
    origin = market.origin
    understood = {"layout": origin.shape, "kind": market.kind, "columns": dict(origin.columns)}
    findings = [{"code": f.code, "warning": f.is_warning, "text": f.text} for f in market.findings]
    rest: dict[str, Any] = {"maturities": _maturities(market), "notes": market.notes}
    rest |= {"findings": findings, "entries": origin.layout and origin.layout.document()}
    print_json({"warnings": market.warnings} | understood | reading_document(market) | rest)


def print_dropped(market: Market) -> None:
    reasons = market.reasons()
    if unused := market.unused:
        say(f"Not needed: {unused} in the money, where the other option is the better guide.")
    if reasons:
        say(f"Left out: {len(market.faulty)}")
    for reason, count, first in reasons[:_MOST_REASONS]:
        others = f" and {count - 1} more" if count > 1 else ""
        say(f"  {market.origin.label_word} {first}{others}: {reason}")
    if len(reasons) > _MOST_REASONS:
        say("  --json lists them all")


def print_warnings(warnings: tuple[str, ...]) -> None:
    """Print the warnings, which come before all other output."""
    for warning in warnings:
        say(f"Warning: {warning}")
    if warnings:
        say()


def print_notes(notes: tuple[str, ...]) -> None:
    for note in notes:
        say(note)


def print_reading(market: Market) -> None:
    origin, rows = market.origin, _maturities(market)
    print_warnings(market.warnings)
    say(f"Layout:  {origin.shape}")
    say(f"Quotes:  {len(market.quote_set.vol)} usable, as {market.kind}, on {len(rows)} maturities")
    if origin.start:
        say(f"Quoted:  {moment_text(origin.start)}")
    say(f"Spot:    {market.curves.spot:.8g}")
    say(f"Style:   {'American' if market.convention.american else 'European'}")
    say("Columns:")
    for meaning, name in origin.columns:
        say(f"  {meaning:<19}{name}")
    say("Read with:")
    for name, value in (origin.layout.document() if origin.layout else {}).items():
        if name not in ("elvg_layout", "headers", "typical"):
            say(f"  {name:<19}{json.dumps(value, ensure_ascii=False)}")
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
    has_premia = market.convention.american or len(market.convention.dividends.time)
    extras: list[tuple[str, object, Callable[[dict[str, Any]], str]]] = [
        ("Future", any(market.curves.contracts), "{contract}".format_map),
        ("Borrow", has_premia and not market.curves.contracts, "{borrow:.2%}".format_map),
        ("Premium bp", has_premia, lambda row: f"{1e4 * row['premium_vol']:.0f}"),
    ]
    for header, is_shown, cell in extras:
        if is_shown:
            headers.append(header)
            cells = [[*line, cell(row)] for line, row in zip(cells, rows, strict=True)]
    first = 0 if origin.start else 1
    print_table(headers[first:], (row[first:] for row in cells))
    say()
    if origin.has_implied_dividends:
        paid = (
            [dividend.ex_date or "", f"{dividend.years:.5f}", f"{dividend.cash:.4g}"]
            for dividend in market.dividends()
        )
        print_table(["Ex-date", "Years", "Implied dividend"][first:], (row[first:] for row in paid))
        say()
    say(origin.curves_source)
    print_dropped(market)
    print_notes(market.notes)
