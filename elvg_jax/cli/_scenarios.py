"""What `elvg scenarios` works out, prints and writes."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elvg_jax import Fit, InputError, shocked_vols
from elvg_jax._arrays import Floats
from elvg_jax.calibration._fit import calibration_of
from elvg_jax.cli._files import write_csv
from elvg_jax.cli._greeks import print_book
from elvg_jax.cli._inspect import print_notes, reading_document
from elvg_jax.cli._terminal import figure, print_json, print_table, say
from elvg_jax.market._market import Market
from elvg_jax.readers._positions import Positions
from elvg_jax.readers._shocks import Shocks, VolShocks
from elvg_jax.risk.scenarios._calibrate import run_scenarios
from elvg_jax.risk.scenarios._shocks import Shocked, Sticky

if TYPE_CHECKING:
    import pandas as pd

_LEVELS = (0.01, 0.025, 0.05, 0.5, 0.95, 0.975, 0.99)
_MOST_LISTED = 5
_UNITS = {"spot": (100, "%"), "rate": (1e4, " bp")}


class Profits(NamedTuple):
    fit: Fit
    positions: Positions
    shocks: Shocks
    hold: Sticky
    base_value: float
    table: "pd.DataFrame"  # a row a scenario
    stop: BaseException | None

    @property
    def finished(self) -> int:
        return int((self.table["status"] != "skipped").sum())

    @property
    def valued(self) -> "pd.DataFrame":
        return self.table[np.isfinite(self.table["pnl"])]

    @property
    def notes(self) -> tuple[str, ...]:
        return self.fit.notes + self.positions.notes_on(self.fit.surface) + self.shocks.notes

    def quantiles(self, levels: list[float]) -> dict[float, float]:
        """None of a run that was stopped, whose scenarios are no fair sample."""
        if self.stop or self.valued.empty:
            return {}
        return dict(zip(levels, np.quantile(self.valued["pnl"], levels).tolist(), strict=True))

    def require_whole(self) -> None:
        if self.stop:
            raise self.stop
        if lacking := len(self.table) - len(self.valued):
            raise InputError(f"{lacking} of {len(self.table)} scenarios have no value")


def checked_levels(given: list[float] | None) -> list[float]:
    for level in given or []:
        if not 0 <= level <= 1:
            raise InputError(f"--quantile is {level:g}: it must be from 0 to 1, 0.01 for 1%")
    return sorted(set(given or _LEVELS))


def _between_points(points: VolShocks, maturity: Floats, place: Floats) -> Floats:
    order = np.lexsort((points.place, points.maturity))
    times, firsts = np.unique(points.maturity[order], return_index=True)
    return sum(
        (
            np.interp(maturity, times, 1.0 * (times == time))
            * np.interp(place, points.place[own], points.size[own])
            for time, own in zip(times, np.split(order, firsts[1:]), strict=True)
        ),
        np.zeros(len(place)),
    )


def _shocked(fit: Fit, shocks: Shocks, rows: slice) -> Shocked:
    indices = range(len(shocks.names))[rows]
    parallel, skew, term, spot, rate = (
        shocks.sizes[name][rows] if name in shocks.sizes else np.zeros(len(indices))
        for name in ("parallel", "skew", "term", "spot", "rate")
    )
    vols = shocked_vols(fit, parallel=parallel, skew=skew, term=term)
    market = calibration_of(fit).market
    book, curves = market.book, market.curves
    place = book.strike / (curves.spot if shocks.by_moneyness else 1.0)
    for own, index in zip(vols, indices, strict=True):
        if index in shocks.faults:
            own[:] = np.nan
        elif shocks.points:
            own += _between_points(shocks.points[index], curves.maturities[book.term], place)
    return Shocked(vols, spot, rate)


def profits_of(
    fit: Fit, positions: Positions, shocks: Shocks, hold: Sticky, client: Any
) -> Profits:
    base_value, stop = float(positions.value(fit.surface)), None
    try:
        count, value = len(shocks.names), positions.value
        found = run_scenarios(
            calibration_of(fit),
            count,
            lambda rows: _shocked(fit, shocks, rows),
            value,
            hold,
            client=client,
        )
    except BaseException as error:
        if not hasattr(error, "scenarios"):
            raise
        found, stop = error.scenarios, error
    table = found.table().drop(columns="steps")
    table.loc[list(shocks.faults), "reason"] = list(shocks.faults.values())
    table.insert(0, "pnl", table["value"] - base_value)
    table.insert(0, "scenario", shocks.names)
    return Profits(fit, positions, shocks, hold, base_value, table, stop)


def write_profits(profits: Profits, out: Path) -> None:
    write_csv(out, list(profits.table.columns), profits.table.itertuples(index=False))


def print_profits_json(
    profits: Profits, levels: list[float], market: Market, out: Path | None
) -> None:
    quantiles = [{"level": level, "pnl": pnl} for level, pnl in profits.quantiles(levels).items()]
    book = {"positions": len(profits.positions.strike), "value": profits.base_value}
    found = {"quantiles": quantiles, "scenarios": profits.table.to_dict("records")}
    rest = {"hold": profits.hold, "notes": profits.notes, "out": None if out is None else str(out)}
    print_json({"warnings": profits.fit.warnings} | book | found | reading_document(market) | rest)


def _print_shocks(shocks: Shocks, hold: Sticky) -> None:
    """So that a wrong unit shows."""
    sizes = dict(shocks.sizes)
    if shocks.points:
        sizes["vol"] = np.concatenate([points.size for points in shocks.points])
    for name, size in sizes.items():
        scale, unit = _UNITS.get(name, (100, " vol points"))
        if len(known := scale * size[np.isfinite(size)]):
            held = f", with vols held by {hold}" * (name in _UNITS)
            say(f"  {name}: {known.min():+.4g} to {known.max():+.4g}{unit}{held}")


def _print_reasons(title: str, rows: "pd.DataFrame") -> None:
    if len(rows):
        say(f"{title}: {len(rows)}" + f", the first {_MOST_LISTED}" * (len(rows) > _MOST_LISTED))
        for name, reason in rows[["scenario", "reason"]].head(_MOST_LISTED).to_numpy():
            say(f"  {name[:40]}: {reason if len(reason) <= 160 else reason[:156] + ' ...'}")
        say()


def print_profits(profits: Profits, levels: list[float], market: Market, out: Path | None) -> None:
    table, valued = profits.table, profits.valued
    print_book(profits.fit, profits.positions, profits.base_value)
    counts = ", ".join(f"{n} {status}" for status, n in table["status"].value_counts().items())
    say(f"Scenarios: {len(table)}, of which {counts}")
    _print_shocks(profits.shocks, profits.hold)
    say()
    if quantiles := profits.quantiles(levels):
        rows = [[f"{100 * level:g}%", figure(pnl)] for level, pnl in quantiles.items()]
        print_table(["Quantile", "Profit"], [*rows, ["Mean", figure(valued["pnl"].mean())]])
        say()
    if len(valued):
        worst = valued.nsmallest(_MOST_LISTED, "pnl")[["scenario", "pnl", "status", "rms_error"]]
        cells = ([n[:40], figure(p), s, f"{1e4 * e:.2f}"] for n, p, s, e in worst.to_numpy())
        print_table(["Worst scenarios", "Profit", "Fit", "RMS bp"], cells)
        say()
    _print_reasons("Valued on a fit that did not converge", valued[~valued["converged"]])
    lacking = table.drop(valued.index)
    _print_reasons("With no value, and in no quantile", lacking[lacking["status"] != "skipped"])
    print_notes(market, profits.notes)
    if profits.stop:
        say(f"Stopped after {profits.finished} of {len(table)} scenarios, so with no quantiles.")
    say(f"Wrote the scenarios to {out}" if out else "--out writes every scenario.")
