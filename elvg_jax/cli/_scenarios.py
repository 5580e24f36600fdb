"""What `elvg scenarios` works out, prints and writes."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elvg_jax import Fit, InputError, Surface, shocked_vols
from elvg_jax._arrays import Floats
from elvg_jax._text import figure
from elvg_jax.calibration._fit import calibration_of
from elvg_jax.cli._files import write_csv
from elvg_jax.cli._greeks import print_book
from elvg_jax.cli._inspect import print_notes, reading_document
from elvg_jax.cli._terminal import print_json, print_table, say
from elvg_jax.export._risk_tables import cleared
from elvg_jax.market._market import Market
from elvg_jax.pricing._holdings import Holdings
from elvg_jax.pricing._surface import model_of
from elvg_jax.readers._shocks import Shocks, VolShocks
from elvg_jax.risk._risk import FittedBook
from elvg_jax.risk.scenarios._calibrate import run_scenarios
from elvg_jax.risk.scenarios._shocks import Shocked, Sticky

if TYPE_CHECKING:
    import pandas as pd

_LEVELS = (0.01, 0.025, 0.05, 0.5, 0.95, 0.975, 0.99)
_MOST_LISTED = 5
_UNITS = {"spot": (100, "%"), "rate": (1e4, " bp")}


class Profits(NamedTuple):
    book: FittedBook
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
        return self.book.notes + self.shocks.notes

    def quantiles(self, levels: list[float]) -> dict[float, float]:
        """None of a run that was stopped, whose scenarios are no fair sample."""
        if self.stop or self.valued.empty:
            return {}
        return dict(zip(levels, np.quantile(self.valued["pnl"], levels).tolist(), strict=True))

    def has_too_few(self, level: float) -> bool:
        """Whether less than one scenario lies in its tail."""
        return 0 < len(self.valued) * min(level, 1 - level) < 1 - 1e-9

    def shown(self, pnl: float) -> str:
        return figure(cleared(pnl, self.book.size))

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


def _value(holdings: Holdings, surface: Surface) -> Any:
    """Only this travels to a cluster, and not the fit."""
    return holdings.value(model_of(surface))


def profits_of(book: FittedBook, shocks: Shocks, hold: Sticky, client: Any) -> Profits:
    fit, holdings = book.fit, book.positions.holdings
    base_value, stop = float(holdings.value(book.model)), None
    try:
        found = run_scenarios(
            calibration_of(fit),
            len(shocks.names),
            lambda rows: _shocked(fit, shocks, rows),
            partial(_value, holdings),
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
    return Profits(book, shocks, hold, base_value, table, stop)


def write_profits(profits: Profits, out: Path) -> None:
    write_csv(out, list(profits.table.columns), profits.table.itertuples(index=False))


def print_profits_json(
    profits: Profits, levels: list[float], market: Market, out: Path | None
) -> None:
    quantiles = [
        {"level": level, "pnl": pnl} | ({"too_few": True} if profits.has_too_few(level) else {})
        for level, pnl in profits.quantiles(levels).items()
    ]
    book = {"positions": len(profits.book.positions.rows), "value": profits.base_value}
    found = {"quantiles": quantiles, "scenarios": profits.table.to_dict("records")}
    rest = {"hold": profits.hold, "notes": profits.notes, "out": None if out is None else str(out)}
    print_json({"warnings": profits.book.warnings} | book | found | reading_document(market) | rest)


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
    print_book(profits.book, profits.base_value)
    counts = ", ".join(f"{n} {status}" for status, n in table["status"].value_counts().items())
    say(f"Scenarios: {len(table)}, of which {counts}")
    _print_shocks(profits.shocks, profits.hold)
    say()
    if quantiles := profits.quantiles(levels):
        rows = [
            [f"{100 * level:g}%", profits.shown(pnl)]
            for level, pnl in quantiles.items()
            if not profits.has_too_few(level)
        ]
        print_table(["Quantile", "Profit"], [*rows, ["Mean", profits.shown(valued["pnl"].mean())]])
        if len(rows) < len(quantiles):
            say("A quantile is left out unless a scenario lies beyond it: that at 1% needs 100.")
        say()
    if len(valued):
        worst = valued.nsmallest(_MOST_LISTED, "pnl")[["scenario", "pnl", "status", "rms_error"]]
        cells = ([n[:40], profits.shown(p), s, f"{1e4 * e:.2f}"] for n, p, s, e in worst.to_numpy())
        print_table(["Worst scenarios", "Profit", "Fit", "RMS bp"], cells)
        say()
    _print_reasons("Valued on a fit that did not converge", valued[~valued["converged"]])
    lacking = table.drop(valued.index)
    _print_reasons("With no value, and in no quantile", lacking[lacking["status"] != "skipped"])
    print_notes(profits.notes)
    if profits.stop:
        say(f"Stopped after {profits.finished} of {len(table)} scenarios, so with no quantiles.")
    say(f"Wrote the scenarios to {out}" if out else "--out writes every scenario.")
