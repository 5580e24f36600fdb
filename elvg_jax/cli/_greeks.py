"""What `elvg greeks` works out, prints and writes."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from elvg_jax import Fit, Surface, quote_greeks
from elvg_jax._arrays import Floats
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
from elvg_jax.risk._market_greeks import Hold, MarketGreeks, decay_of, greeks_of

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
    buckets: list[
        dict[str, Any]
    ]  # a quote each: maturity, strike, sensitivity, any name and expiry
    decay: float | None  # to the next close, on a trading clock
    futures: list[dict[str, Any]]  # a future each: its first maturity, contract, delta and gamma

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


def _by_future(
    model: Model, maturity: Floats, delta: Floats, gamma: Floats
) -> list[dict[str, Any]]:
    """Per unit of each future's own price. A position between two counts to both."""
    if not model.rolls.any():
        return []
    years, prices = np.asarray(model.maturities), np.asarray(model.parameters.forwards)
    underlying, rows = np.cumsum(model.rolls), []
    for term in np.flatnonzero(np.diff(underlying, prepend=-1)):
        share = np.interp(maturity, years, 1.0 * (underlying == underlying[term]))
        share *= (scale := float(model.spot) / prices[term])
        own = {"maturity": float(years[term]), "contract": model.contracts[term]}
        own |= {"price": float(prices[term]), "delta": float(share @ delta)}
        rows += [own | {"gamma": float(scale * share @ gamma)}] * bool(share.any())
    return with_expiries(model.dates, rows)


def risk_of(fit: Fit, positions: Positions, hold: Hold) -> Risk:
    model, value = model_of(fit.surface), positions.value
    buckets = with_expiries(model.dates, quote_greeks(fit, value).to_dict("records"))
    each = positions.quantity * greeks_of(model, lambda own: positions.prices(Surface(own)), hold)
    worth, delta, gamma, theta, rho, vega = each.sum(axis=1).tolist()
    greeks = MarketGreeks(worth, delta, gamma, theta, rho, vega, hold)
    decay = decay_of(model, value, greeks) if model.clock else None
    return Risk(
        fit, positions, greeks, buckets, decay, _by_future(model, positions.maturity, *each[1:3])
    )


def write_risk(risk: Risk, out: Path) -> None:
    greeks = risk.greeks._asdict()
    hold = greeks.pop("hold")
    rows: list[dict[str, Any]] = [
        {"measure": name, "value": number, "hold": "" if name in ("value", "vega") else hold}
        for name, number in greeks.items()
    ]
    if risk.decay is not None:
        rows += [{"measure": "decay", "value": risk.decay, "hold": hold, "expiry": risk.next_close}]
    for name in ("delta", "gamma"):
        rows += [
            f | {"measure": f"future_{name}", "value": f[name], "hold": hold} for f in risk.futures
        ]
    rows += [own | {"measure": "bucket_vega", "value": own["sensitivity"]} for own in risk.buckets]
    header = ["measure", "maturity", "strike", "value", "hold"]
    header += [name for name in ("expiry", "quote", "contract") if any(name in row for row in rows)]
    write_csv(out, header, ([row.get(name, "") for name in header] for row in rows))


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
    print_json(
        book
        | {"by_future": risk.futures, "buckets": risk.buckets}
        | reading_document(market)
        | rest
    )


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
    if risk.futures:
        say()
        say("Above, all the futures move by one share. Per unit of each one's price:")
        figures = ("price", "delta", "gamma")
        lines = (
            (f["maturity"], [f["contract"], *(figure(f[n]) for n in figures)]) for f in risk.futures
        )
        print_by_maturity(risk.model.dates, ["Future", "Price", "Delta", "Gamma"], lines)


def _print_buckets(buckets: list[dict[str, Any]], dates: Dates | None) -> None:
    maturity, vega = np.array([(own["maturity"], own["sensitivity"]) for own in buckets]).T
    vega *= _POINT
    # Four digits of the largest bucket. Those that round to nothing are left out.
    decimals = int(np.clip(3 - np.floor(np.log10(np.abs(vega).max() + 1e-300)), 0, 12))

    def shown(gain: float) -> str:
        return f"{round(gain, decimals) + 0.0:,.{decimals}f}"

    if "quote" in buckets[0]:
        gains = {
            (own["maturity"], own["quote"]): gain for own, gain in zip(buckets, vega, strict=True)
        }
        names = list(dict.fromkeys(name for _, name in gains))
        lines = [
            (t, [shown(gains[t, n]) if (t, n) in gains else "" for n in names])
            for t in np.unique(maturity)
        ]
        sums = [shown(sum(gain for (_, own), gain in gains.items() if own == n)) for n in names]
        say("Gain when a quote rises a point, and its strikes move with it:")
        print_by_maturity(dates, names, lines, total=sums)
        return
    totals = {years: vega[maturity == years].sum() for years in np.unique(maturity)}
    rows = [(years, [shown(gain)]) for years, gain in totals.items() if round(gain, decimals)]
    say("Gain when the quoted vols of a maturity rise a point:")
    print_by_maturity(dates, ["Gain"], rows, total=[shown(vega.sum())])
    count = min(_MOST_BUCKETS_LISTED, int(np.count_nonzero(vega.round(decimals))))
    if count:
        say()
        say(f"Gain when one quoted vol rises a point, for the top {count} of {len(vega)}:")
        largest = np.sort(np.argsort(-np.abs(vega))[:count])
        cells = ((maturity[i], [f"{buckets[i]['strike']:.8g}", shown(vega[i])]) for i in largest)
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
