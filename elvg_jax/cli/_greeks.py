"""What `elvg greeks` works out, prints and writes."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from elvg_jax import Fit, market_greeks, quote_greeks
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax.cli._files import write_csv
from elvg_jax.cli._inspect import print_notes, print_warnings, reading_document
from elvg_jax.cli._terminal import figure, print_json, print_table, say
from elvg_jax.market._market import Market
from elvg_jax.readers._positions import Positions
from elvg_jax.risk._market_greeks import Hold, MarketGreeks

_MOST_BUCKETS_LISTED = 12
_POINT = 0.01
_HELD = {
    "strike": "implied vols by strike",
    "moneyness": "implied vols by forward moneyness",
    "local_variance": "the local variance by strike",
}


class Risk(NamedTuple):
    fit: Fit
    positions: Positions
    greeks: MarketGreeks
    buckets: list[dict[str, Any]]  # maturity, strike and sensitivity, a quote each

    @property
    def notes(self) -> tuple[str, ...]:
        return self.fit.notes + self.positions.notes_on(self.fit.surface)


def risk_of(fit: Fit, positions: Positions, hold: Hold) -> Risk:
    rows = quote_greeks(fit, positions.value).to_dict("records")
    buckets = [{str(name): entry for name, entry in row.items()} for row in rows]
    return Risk(fit, positions, market_greeks(fit.surface, positions.value, hold), buckets)


def write_risk(risk: Risk, out: Path) -> None:
    greeks = risk.greeks._asdict()
    hold = greeks.pop("hold")
    rows = [
        [name, "", "", n, "" if name in ("value", "vega") else hold] for name, n in greeks.items()
    ]
    rows += [["bucket_vega", *bucket.values(), ""] for bucket in risk.buckets]
    write_csv(out, ["measure", "maturity", "strike", "value", "hold"], rows)


def print_risk_json(risk: Risk, market: Market, out: Path | None) -> None:
    book = {
        "warnings": risk.fit.warnings,
        "positions": len(risk.positions.strike),
        **risk.greeks._asdict(),
    }
    rest = {"notes": risk.notes, "out": None if out is None else str(out)}
    print_json(book | {"buckets": risk.buckets} | reading_document(market) | rest)


def _print_greeks(greeks: MarketGreeks, spot: float) -> None:
    move = _POINT * spot
    rows = [
        ("Delta", greeks.delta, greeks.delta * move, "spot up 1%"),
        ("Gamma", greeks.gamma, greeks.gamma * move**2 / 2, "spot up or down 1%"),
        ("Theta", greeks.theta, greeks.theta / DAYS_A_YEAR, "a day passes"),
        ("Rho", greeks.rho, greeks.rho * 1e-4, "rates up 1 bp"),
        ("Vega", greeks.vega, greeks.vega * _POINT, "vols up a point"),
    ]
    cells = ([name, figure(unit), figure(gain), when] for name, unit, gain, when in rows)
    print_table(["", "Per unit", "Gain", "When"], cells)
    say(f"Delta, gamma, theta and rho hold {_HELD[greeks.hold]} fixed; see --hold.")


def _print_buckets(buckets: list[dict[str, Any]]) -> None:
    maturity, strike, vega = np.array([list(bucket.values()) for bucket in buckets]).T
    vega *= _POINT
    # Four digits of the largest bucket. Those that round to nothing are left out.
    decimals = int(np.clip(3 - np.floor(np.log10(np.abs(vega).max() + 1e-300)), 0, 12))

    def shown(gain: float) -> str:
        return f"{round(gain, decimals) + 0.0:,.{decimals}f}"

    totals = {f"{t:.4f}": vega[maturity == t].sum() for t in np.unique(maturity)}
    rows = [[name, shown(gain)] for name, gain in totals.items() if round(gain, decimals)]
    say("Gain when the quoted vols of a maturity rise a point:")
    print_table(["Maturity", "Gain"], [*rows, ["All", shown(vega.sum())]])
    count = min(_MOST_BUCKETS_LISTED, int(np.count_nonzero(vega.round(decimals))))
    if count:
        say()
        say(f"Gain when one quoted vol rises a point, for the top {count} of {len(vega)}:")
        largest = np.sort(np.argsort(-np.abs(vega))[:count])
        cells = ([f"{maturity[i]:.4f}", f"{strike[i]:.8g}", shown(vega[i])] for i in largest)
        print_table(["Maturity", "Strike", "Gain"], cells)


def print_book(fit: Fit, positions: Positions, value: float) -> None:
    spot = float(fit.surface.spot)
    print_warnings(fit.warnings)
    say(f"Fit:       {repr(fit).removeprefix('Fit(').removesuffix(')')}")
    say(f"Positions: {len(positions.strike)}, valued as European at a spot of {spot:.8g}")
    say(f"Value:     {figure(value)}")


def print_risk(risk: Risk, market: Market, out: Path | None) -> None:
    print_book(risk.fit, risk.positions, risk.greeks.value)
    say()
    _print_greeks(risk.greeks, float(risk.fit.surface.spot))
    say()
    _print_buckets(risk.buckets)
    say()
    print_notes(market, risk.notes)
    say(f"Wrote every bucket, per unit of vol, to {out}" if out else "--out writes every bucket.")
