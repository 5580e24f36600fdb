"""Fit one batch of scenarios by the calibration's own pipeline, each from the base fit's answer.

Those with arrays of one shape are searched together. One that misses its quotes then gets, alone,
the further searches that `calibrate` would make.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from elvg_jax._arrays import AnyArray, Floats, Ints
from elvg_jax._errors import CalibrationError
from elvg_jax.calibration._diagnosis import let_go_warnings, obstacles
from elvg_jax.calibration._fitted import EXACT_TOLERANCE, Fitted, capacity_after
from elvg_jax.calibration._knots import Plan
from elvg_jax.calibration._pipeline import best_fit_without_wild_quotes, remedied
from elvg_jax.calibration.search._fit_surface import Outcome, fit_surface
from elvg_jax.model.surface._parameters import Parameters
from elvg_jax.risk.scenarios._result import (
    CLOSEST,
    EXACT,
    FAILED,
    INVALID,
    UNSETTLED,
    Record,
    Surfaces,
)
from elvg_jax.risk.scenarios._shocks import (
    Predictor,
    Shocked,
    ShockedMarket,
    Sticky,
    carried_forward,
    refusals,
    shocked_market,
)
from elvg_jax.runtime._devices import Placement, map_rows
from elvg_jax.runtime._programs import in_turn

_MUCH_WORSE = 1.5  # than the base fit, as a scenario with a wild quote is


class Row(NamedTuple):
    """The arguments of one scenario's search, or with a row for each."""

    plan: Plan
    vols: AnyArray
    start: AnyArray


class RowSearch(NamedTuple):
    """A row's search, on at most `capacity` cells. See `OnRows`."""

    capacity: int

    def __call__(self, row: Row) -> Outcome:
        return row.plan.search(row.vols, row.start, self.capacity)

    def each(self, rows: Row) -> Outcome:
        # All rows share the quotes' places and spreads.
        first = jax.tree.map(itemgetter(0), rows.plan)
        sides = list(map(np.array, zip(*map(first.laid_out, rows.vols), strict=True)))
        return in_turn(fit_surface, rows.plan.problem, sides, rows.start, capacity=self.capacity)


class _Group(NamedTuple):
    """Scenarios whose markets have one carry, and arrays of one shape."""

    rows: Ints
    markets: list[ShockedMarket]
    which: Ints  # of the markets, for each row


class Fits(NamedTuple):
    surfaces: Surfaces
    model_vols: Floats


def _stacked(trees: Sequence[Any], which: Ints) -> Any:
    return jax.tree.map(lambda *fields: np.array(fields)[which], *trees)


def _groups(base: Fitted, shocked: Shocked, rows: Ints, hold: Sticky) -> Iterator[_Group]:
    own = Shocked(*(field[rows] for field in shocked))
    moves = np.stack([own.spot, own.rate, carried_forward(base, own, hold)], axis=1)
    distinct, which = np.unique(moves, axis=0, return_inverse=True)
    markets = [
        shocked_market(base, spot, rate, "forward" if carried else "clock", hold)
        for spot, rate, carried in distinct.tolist()
    ]
    alike = defaultdict(list)
    for index, market in enumerate(markets):
        shapes = (field.shape for field in jax.tree.leaves(market.plan))
        alike[market.settings.carry, *shapes].append(index)
    for indices in alike.values():
        member = np.isin(which.ravel(), indices)
        places = np.searchsorted(indices, which.ravel()[member])
        yield _Group(rows[member], [markets[index] for index in indices], places)


def _searched(rows: Row, capacity: int, placement: Placement) -> Outcome:
    """Rows that run out of cells go on in more room. What each needs depends on it alone."""
    outcome: Outcome = map_rows(RowSearch(capacity), placement, rows)
    cramped = np.flatnonzero(outcome.cells > capacity)
    needs = np.array([capacity_after(n, len(rows.start[0])) for n in outcome.cells[cramped]])
    for larger in np.unique(needs[needs > capacity]).tolist():
        own = cramped[needs == larger]
        rest = jax.tree.map(itemgetter(own), rows._replace(start=outcome.theta))
        _overwrite(outcome, own, _searched(rest, larger, placement))
    return outcome


def _overwrite(outcome: Outcome, rows: Ints, again: Outcome) -> None:
    again.fits.steps[:] += outcome.fits.steps[rows]
    for old, new in zip(*map(jax.tree.leaves, (outcome, again)), strict=True):
        old[rows] = new


def _surfaces(
    rows: Ints,
    markets: Sequence[ShockedMarket | Fitted],
    which: Ints,
    variances: Floats,
    slopes: Floats,
) -> Surfaces:
    """From those of an `Outcome`, with a row a scenario."""
    fields = [(*own.curves[:4], own.layout.strikes, own.layout.units) for own in markets]
    *curves, strikes, units = _stacked(fields, which)
    count, units = units.shape[1], units[:, :, None]
    scaled = variances[:, :count] * units**2, slopes[:, :count] * units
    return Surfaces(rows, Parameters._make([*curves, strikes, *scaled]), markets[0].settings.carry)


def _note(record: Record, rows: Ints, errors: Floats, settled: AnyArray, steps: Ints) -> None:
    record.max_error[rows] = np.abs(errors).max(axis=1)
    record.rms_error[rows] = np.sqrt(np.mean(errors**2, axis=1))
    record.steps[rows] += steps.sum(axis=1)
    exact = record.max_error[rows] <= EXACT_TOLERANCE
    record.status[rows] = np.select([exact, settled], [EXACT, CLOSEST], UNSETTLED)


def _alone(best: Fitted, row: int, record: Record, vols: Floats, errors: Floats) -> Fits:
    rows, outcome = np.array([row]), best.outcome
    settled = best.settled.all() or not best.missed.any()
    _note(record, rows, errors[None], settled, outcome.fits.steps[None])
    found = outcome.variances[None], outcome.wing_slopes[None]
    return Fits(_surfaces(rows, [best], np.zeros(1, int), *found), vols[None])


def _fitted_again(missed: Fitted, base: Fitted, row: int, record: Record) -> Fits | None:
    """The further attempts that `calibrate` would make, where they give another surface."""
    book, curves = missed.book, missed.curves
    if not base.missed.any() and record.status[row] != FAILED:
        if not (missed.butterfly.any() or missed.calendar.any()):
            best = remedied(missed)
            if not best.missed.any():
                record.reasons.pop(row, None)
                return _alone(best, row, record, best.model_vols, best.errors)
        record.reasons[row] = f"there is no exact fit: {obstacles(missed)}"
    if record.max_error[row] < _MUCH_WORSE * np.abs(base.errors).max():
        return None
    try:
        found = best_fit_without_wild_quotes(missed, book.vol)
    except CalibrationError:
        return None
    # All scenarios' surfaces have the same maturities.
    if not found or len(found[0].curves.maturities) < len(curves.maturities):
        return None
    named = let_go_warnings(book, curves, ~found[1])
    known = [] if record.status[row] == FAILED else [record.reasons.get(row)]
    record.reasons[row] = ". ".join(filter(None, known + named))
    vols = np.asarray(
        found[0].model.query("implied_vol", book.strike, curves.maturities[book.term])
    )
    return _alone(found[0], row, record, vols, vols - book.vol)


def _fit_group(
    base: Fitted,
    predictor: Predictor | None,
    group: _Group,
    vols: Floats,
    placement: Placement,
    record: Record,
) -> Iterator[Fits]:
    plans, starts = _stacked([(own.plan, own.start) for own in group.markets], group.which)
    unmoved = np.array([market.layout is base.layout for market in group.markets])[group.which]
    if predictor and unmoved.any():  # other markets have other knots
        starts[unmoved] += predictor.move(vols[unmoved] - base.book.vol)
    inputs, capacity, count = Row(plans, vols, starts), base.spare_capacity, len(base.layout.units)
    outcome = _searched(inputs, capacity, placement)
    if len(lost := np.flatnonzero(~outcome.settled(count).all(axis=1))):
        afresh = jax.tree.map(itemgetter(lost), inputs._replace(start=np.nan * starts))
        _overwrite(outcome, lost, _searched(afresh, capacity, placement))

    model_vols = outcome.vols[:, base.book.term, base.layout.column]
    settled = outcome.settled(count).all(axis=1)
    _note(record, group.rows, model_vols - vols, settled, outcome.fits.steps)
    usable = outcome.accurate & np.isfinite(model_vols).all(axis=1)
    for place in np.flatnonzero(~usable | (record.status[group.rows] != EXACT)).tolist():
        row, market = int(group.rows[place]), group.markets[group.which[place]]
        if not usable[place]:
            record.refuse(row, FAILED, "no surface could be solved accurately for these vols")
        elif record.status[row] == UNSETTLED:
            record.reasons[row] = "the search stopped at its limit of steps"
        missed = market.fitted(vols[place], jax.tree.map(itemgetter(place), outcome), base.room)
        if fits := _fitted_again(missed, base, row, record):
            usable[place] = False
            yield fits
    if usable.any():
        found = group.which[usable], outcome.variances[usable], outcome.wing_slopes[usable]
        yield Fits(_surfaces(group.rows[usable], group.markets, *found), model_vols[usable])


def fit_batch(
    base: Fitted,
    predictor: Predictor | None,
    shocked: Shocked,
    hold: Sticky,
    placement: Placement,
    record: Record,
) -> Iterator[Fits]:
    """Gives the surfaces that were found, and writes what became of each row in `record`."""
    for row, reason in refusals(base, shocked, hold).items():
        record.refuse(row, INVALID, reason)
    rows = np.flatnonzero(record.status != INVALID)
    for group in _groups(base, shocked, rows, hold):
        yield from _fit_group(base, predictor, group, shocked.vols[group.rows], placement, record)
