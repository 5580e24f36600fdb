"""What `elvg greeks` works out, prints and writes."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from elvg_jax import Fit, market_greeks, quote_greeks
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax.cli._calibrate import clock_document
from elvg_jax.cli._files import write_csv
from elvg_jax.cli._inspect import print_notes, print_warnings, reading_document
from elvg_jax.cli._terminal import (
    figure,
    print_by_maturity,
    print_json,
    print_table,
    say,
    with_expiries,
)
from elvg_jax.market._market import Market
from elvg_jax.model.surface._dates import Dates
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._surface import model_of
from elvg_jax.readers._positions import Positions
from elvg_jax.risk._market_greeks import Hold, MarketGreeks, decay_of

_MOST_BUCKETS_LISTED = 12
_POINT = 0.01
_HELD = {
    "strike": "implied vols by strike",
    "moneyness": "implied vols by forward moneyness",
    "local_variance": "the local variance by strike",
}
_MOVING_WEIGHTS = (
    "Estimated weights move with the quotes, so a position between expiries has some vega to every "
    "short one. --closed-weight and --night-weight hold them."
)


class Risk(NamedTuple):
    fit: Fit
    positions: Positions
    greeks: MarketGreeks
    buckets: list[dict[str, Any]]  # a quote each: maturity, strike, sensitivity and any expiry
    decay: float | None  # to the next close, on a trading clock

    @property
    def model(self) -> Model:
        return model_of(self.fit.surface)

    @property
    def next_close(self) -> str | None:
        clock = self.model.clock
        return clock.dates.label(clock.next_close) if clock else None

    @property
    def notes(self) -> tuple[str, ...]:
        clock, notes = self.model.clock, self.fit.notes + self.positions.notes_on(self.fit.surface)
        moving = clock and any(weight.source == "estimated" for weight in clock.weights)
        is_between = not np.isin(self.positions.maturity, self.model.maturities).all()
        return notes + (_MOVING_WEIGHTS,) * bool(moving and is_between)


def risk_of(fit: Fit, positions: Positions, hold: Hold) -> Risk:
    model, value = model_of(fit.surface), positions.value
    buckets = with_expiries(model.dates, quote_greeks(fit, value).to_dict("records"))
    greeks = market_greeks(fit.surface, value, hold)
    decay = decay_of(model, value, greeks) if model.clock else None
    return Risk(fit, positions, greeks, buckets, decay)


def write_risk(risk: Risk, out: Path) -> None:
    greeks = risk.greeks._asdict()
    hold = greeks.pop("hold")
    rows = [
        [name, "", "", n, "" if name in ("value", "vega") else hold] for name, n in greeks.items()
    ]
    if risk.decay is not None:
        rows.append(["decay", "", "", risk.decay, hold, risk.next_close])
    for maturity, strike, vega, *expiry in map(dict.values, risk.buckets):
        rows.append(["bucket_vega", maturity, strike, vega, "", *expiry])
    header = ["measure", "maturity", "strike", "value", "hold"] + ["expiry"] * bool(
        risk.model.dates
    )
    write_csv(out, header, (row + [""] * (len(header) - len(row)) for row in rows))


def print_risk_json(risk: Risk, market: Market, out: Path | None) -> None:
    book = {
        "warnings": risk.fit.warnings,
        "positions": len(risk.positions.strike),
        **risk.greeks._asdict(),
        "decay": risk.decay,
        "next_close": risk.next_close,
        "clock": clock_document(risk.model),
    }
    rest = {"notes": risk.notes, "out": None if out is None else str(out)}
    print_json(book | {"buckets": risk.buckets} | reading_document(market) | rest)


def _print_greeks(risk: Risk) -> None:
    greeks, move = risk.greeks, _POINT * float(risk.fit.surface.spot)
    decay, period = greeks.theta / DAYS_A_YEAR, "a day passes"
    if risk.decay is not None:
        has_closes = risk.model.clock and risk.model.clock.sessions
        decay, period = risk.decay, f"to {'the next close, ' * bool(has_closes)}{risk.next_close}"
    rows = [
        ("Delta", greeks.delta, greeks.delta * move, "spot up 1%"),
        ("Gamma", greeks.gamma, greeks.gamma * move**2 / 2, "spot up or down 1%"),
        ("Theta", greeks.theta, decay, period),
        ("Rho", greeks.rho, greeks.rho * 1e-4, "rates up 1 bp"),
        ("Vega", greeks.vega, greeks.vega * _POINT, "vols up a point"),
    ]
    cells = ([name, figure(unit), figure(gain), when] for name, unit, gain, when in rows)
    print_table(["", "Per unit", "Gain", "When"], cells)
    say(f"Delta, gamma, theta and rho hold {_HELD[greeks.hold]} fixed; see --hold.")


def _print_buckets(buckets: list[dict[str, Any]], dates: Dates | None) -> None:
    maturity, strike, vega = np.array([list(bucket.values())[:3] for bucket in buckets]).T
    vega *= _POINT
    # Four digits of the largest bucket. Those that round to nothing are left out.
    decimals = int(np.clip(3 - np.floor(np.log10(np.abs(vega).max() + 1e-300)), 0, 12))

    def shown(gain: float) -> str:
        return f"{round(gain, decimals) + 0.0:,.{decimals}f}"

    totals = {years: vega[maturity == years].sum() for years in np.unique(maturity)}
    rows = [(years, [shown(gain)]) for years, gain in totals.items() if round(gain, decimals)]
    say("Gain when the quoted vols of a maturity rise a point:")
    print_by_maturity(dates, ["Gain"], rows, total=[shown(vega.sum())])
    count = min(_MOST_BUCKETS_LISTED, int(np.count_nonzero(vega.round(decimals))))
    if count:
        say()
        say(f"Gain when one quoted vol rises a point, for the top {count} of {len(vega)}:")
        largest = np.sort(np.argsort(-np.abs(vega))[:count])
        cells = ((maturity[i], [f"{strike[i]:.8g}", shown(vega[i])]) for i in largest)
        print_by_maturity(dates, ["Strike", "Gain"], cells)


def print_book(fit: Fit, positions: Positions, value: float) -> None:
    spot = float(fit.surface.spot)
    print_warnings(fit.warnings)
    say(f"Fit:       {repr(fit).removeprefix('Fit(').removesuffix(')')}")
    say(f"Positions: {len(positions.strike)}, valued as European at a spot of {spot:.8g}")
    say(f"Value:     {figure(value)}")


def print_risk(risk: Risk, market: Market, out: Path | None) -> None:
    print_book(risk.fit, risk.positions, risk.greeks.value)
    say()
    _print_greeks(risk)
    say()
    _print_buckets(risk.buckets, risk.model.dates)
    say()
    print_notes(market, risk.notes)
    say(f"Wrote every bucket, per unit of vol, to {out}" if out else "--out writes every bucket.")
