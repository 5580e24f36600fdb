"""Fit one batch of scenarios, each from the base fit's answer.

Those of one carry go together: in lockstep if they can, and what that leaves by the calibration's
own search. One that still misses its quotes gets, alone, the further attempts of `calibrate`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, get_args

import jax
import numpy as np

from elvg_jax._arrays import AnyArray, Floats, Ints
from elvg_jax._errors import CalibrationError, InputError
from elvg_jax.calibration._diagnosis import let_go_warnings, obstacles
from elvg_jax.calibration._fitted import Fitted, searched
from elvg_jax.calibration._pipeline import remedied
from elvg_jax.calibration._recalibrate import kept_quotes, refitted
from elvg_jax.calibration.lockstep._surfaces import LockstepFits
from elvg_jax.calibration.search._fit_surface import EXACT_TOLERANCE, Outcome
from elvg_jax.model.equation._mesh import capacity_for
from elvg_jax.model.surface._curves import Carry
from elvg_jax.model.surface._parameters import Parameters, in_price_units
from elvg_jax.model.surface._slices import Slices
from elvg_jax.risk.scenarios._result import (
    CLOSEST,
    EXACT,
    FAILED,
    INVALID,
    SKIPPED,
    UNSETTLED,
    Record,
    Surfaces,
)
from elvg_jax.risk.scenarios._search import Row, RowSearch, host_lock
from elvg_jax.risk.scenarios._shocks import (
    Shocked,
    ShockedMarket,
    Sticky,
    carried_forward,
    refusals,
    shocked_market,
)
from elvg_jax.risk.scenarios._shortcuts import Shortcuts
from elvg_jax.runtime._devices import Placement, map_rows


class Fits(NamedTuple):
    surfaces: Surfaces
    model_vols: Floats
    slices: Slices | None = None  # with a row for each, if the fits have solved them


def _stacked(trees: Sequence[Any], which: Ints) -> Any:
    return jax.tree.map(lambda *fields: np.array(fields)[which], *trees)


def _surfaces(rows: Ints, markets: Sequence[ShockedMarket], which: Ints, *in_x: Floats) -> Surfaces:
    """Build the surfaces. `in_x` has the variances and wing slopes, with a row a scenario."""
    used, which = np.unique(which, return_inverse=True)
    fields = [
        (*fitted.curves[:4], fitted.layout.strikes, fitted.layout.units, shares)
        for fitted, shares, _ in (markets[index] for index in used)
    ]
    *curves, strikes, units, shares = _stacked(fields, which)
    variances, slopes = (field[:, : units.shape[1]] for field in in_x)
    parameters = Parameters._make([*curves, strikes, *in_price_units(variances, slopes, units)])
    return Surfaces(rows, parameters, shares, markets[0].fitted.settings.carry)


def _note(record: Record, rows: Ints, errors: Floats, settled: AnyArray) -> None:
    record.max_error[rows] = np.abs(errors).max(axis=1)
    record.rms_error[rows] = np.sqrt(np.mean(errors**2, axis=1))
    exact = record.max_error[rows] <= EXACT_TOLERANCE
    record.status[rows] = np.select([exact, settled], [EXACT, CLOSEST], UNSETTLED)


def _note_search(record: Record, rows: Ints, errors: Floats, outcome: Outcome) -> None:
    record.steps[rows] += outcome.fits.steps.sum(axis=1)
    _note(record, rows, errors, outcome.settled(None).all(axis=1))


def _best(base: Fitted, fitted: Fitted, start: Floats) -> tuple[Fitted, Floats, list[str]]:
    """Retry a search that was not exact.

    Return the best fit, its vols at the quotes, and sentences on why it misses any.
    """
    quote_set, curves, reasons = fitted.quote_set, fitted.curves, []
    if not fitted.outcome.accurate:
        with suppress(CalibrationError):
            outcome = searched(fitted.checked_plan(), quote_set.vol, start, fitted.outcome.cells)
            fitted = replace(fitted, outcome=outcome)
    if fitted.outcome.accurate and not base.missed.any() and fitted.missed.any():
        if not (fitted.butterfly.any() or fitted.calendar.any()):
            best = remedied(fitted)
            fitted = fitted if best.missed.any() else best
        reasons = [f"there is no exact fit: {obstacles(fitted)}"] if fitted.missed.any() else []
    if (fitted.outcome.accurate and not fitted.missed.any()) or (kept := kept_quotes(fitted)).all():
        return fitted, fitted.outcome.vols[quote_set.maturity_index, fitted.layout.column], reasons
    fitted = refitted(base, fitted, kept, base.layout.strikes.shape[1])
    vols = np.asarray(
        fitted.model.query(
            "implied_vol", quote_set.strike, curves.maturities[quote_set.maturity_index]
        )
    )
    return fitted, vols, reasons + let_go_warnings(quote_set, curves, ~kept)


class _Group(NamedTuple):
    """Scenarios of one carry. Arrays have a row for each."""

    rows: Ints  # in the record
    markets: Sequence[ShockedMarket]
    which: Ints  # of those
    given: Row

    def taken(self, places: AnyArray) -> "_Group":
        given = jax.tree.map(itemgetter(places), self.given)
        return _Group(self.rows[places], self.markets, self.which[places], given)


class BatchFitter(NamedTuple):
    """A fitter that writes each row's outcome in `record`, and passes the surfaces to `keep`."""

    base: Fitted
    shortcuts: Shortcuts
    hold: Sticky
    placement: Placement
    record: Record
    keep: Callable[[Fits], None]

    def fit(self, shocked: Shocked) -> None:
        base, shortcuts, hold, placement, record, _ = self
        moves, move = np.unique(np.column_stack(shocked[1:]), axis=0, return_inverse=True)
        unshocked, move = base.surface_curves, move.ravel()
        with np.errstate(all="ignore"):
            curves = [unshocked.shocked(*sizes) if sizes.any() else unshocked for sizes in moves]
            forwards = np.array([each.forwards for each in curves])[move]
            is_forward = carried_forward(base, shocked, forwards, hold)
        for row, reason in refusals(base, shocked, forwards, hold).items():
            record.refuse(row, INVALID, reason)
        for carry in get_args(Carry):
            rows = np.flatnonzero((record.status != INVALID) & (is_forward == (carry == "forward")))
            if not len(rows):
                continue
            distinct, which = np.unique(move[rows], return_inverse=True)
            with host_lock:
                markets = [shocked_market(base, curves[index], carry, hold) for index in distinct]
            plans, starts = _stacked(
                [(market.fitted.plan, market.start) for market in markets], which
            )
            given = shortcuts.started(base, Row(plans, shocked.vols[rows], starts))
            group = _Group(rows, markets, which, given)
            if shortcuts.lockstep:
                take = partial(self._take_settled, group)
                record.steps[rows] = shortcuts.lockstep.fit(placement, *given, take)
                group = group.taken(record.status[rows] == SKIPPED)
            if len(group.rows):
                self._search(group)

    def _take_settled(self, group: _Group, places: Ints, found: LockstepFits) -> None:
        rows, layout = group.rows[places], self.base.layout
        errors = found.errors[:, self.base.quote_set.maturity_index, layout.column]
        _note(self.record, rows, errors, np.True_)
        variances = found.variances.take(np.arange(layout.strikes.shape[1]), 2, mode="clip")
        surfaces = _surfaces(rows, group.markets, group.which[places], variances, found.wing_slopes)
        self.keep(Fits(surfaces, group.given.vols[places] + errors, found.slices))

    def _search(self, group: _Group) -> None:
        (rows, markets, which, (_, vols, starts)), base = group, self.base
        capacity = capacity_for(max(base.room, base.outcome.cells), len(base.outcome.theta))
        outcome = map_rows(RowSearch(capacity), self.placement, group.given)
        model_vols = outcome.vols[:, base.quote_set.maturity_index, base.layout.column]
        _note_search(self.record, rows, model_vols - vols, outcome)
        # A fit inside spreads is never exact, and has no other attempt to make.
        is_done = self.record.status[rows] == (EXACT if base.settings.widths is None else CLOSEST)
        if (is_done := is_done & outcome.accurate).any():
            in_x = outcome.variances[is_done], outcome.wing_slopes[is_done]
            surfaces = _surfaces(rows[is_done], markets, which[is_done], *in_x)
            self.keep(Fits(surfaces, model_vols[is_done]))
        for place in np.flatnonzero(~is_done).tolist():
            fitted, shares, _ = markets[which[place]]
            quote_set = fitted.quote_set._replace(vol=vols[place])
            fitted = replace(
                fitted, quote_set=quote_set, outcome=jax.tree.map(itemgetter(place), outcome)
            )
            self._fit_alone(ShockedMarket(fitted, shares, starts[place]), int(rows[place]))

    def _fit_alone(self, market: ShockedMarket, row: int) -> None:
        base, record = self.base, self.record
        try:
            best, vols, reasons = _best(base, market.fitted, market.start)
        except (CalibrationError, InputError):
            best, vols, reasons = market.fitted, np.array([np.nan]), []
        if not (best.outcome.accurate and np.isfinite(vols).all()):
            record.refuse(row, FAILED, "no surface could be solved accurately for these vols")
            return
        rows, outcome = np.array([row]), jax.tree.map(itemgetter(None), best.outcome)
        if best.outcome is not market.fitted.outcome:
            _note_search(record, rows, (vols - best.quote_set.vol)[None], outcome)
        if record.status[row] == UNSETTLED:
            reasons = reasons or ["the search stopped at its limit of steps"]
        if reasons:
            record.reasons[row] = ". ".join(reasons)
        in_x = outcome.variances, outcome.wing_slopes
        surfaces = _surfaces(rows, [market._replace(fitted=best)], np.zeros(1, int), *in_x)
        self.keep(Fits(surfaces, vols[None]))
