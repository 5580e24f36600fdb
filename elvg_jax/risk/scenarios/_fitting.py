"""Fit one batch of scenarios, each from the base fit's answer."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from elvg_jax._arrays import AnyArray, Floats, Ints
from elvg_jax._errors import CalibrationError
from elvg_jax.calibration._attempt import Attempt
from elvg_jax.calibration._capacity import capacity_after
from elvg_jax.calibration._doubts import let_go_warnings
from elvg_jax.calibration._fitted import EXACT_TOLERANCE, Fitted, Layout, Recipe, search
from elvg_jax.calibration._remedies import remedied, without_wild_quotes
from elvg_jax.calibration._report import obstacles
from elvg_jax.calibration._rounds import Outcome
from elvg_jax.market._book import Curves
from elvg_jax.model._parameters import Parameters
from elvg_jax.risk.scenarios._devices import Placement, map_rows
from elvg_jax.risk.scenarios._markets import (
    Market,
    Shocked,
    Sticky,
    carried_forward,
    market_of,
    refusals,
)
from elvg_jax.risk.scenarios._result import (
    CLOSEST,
    EXACT,
    FAILED,
    INVALID,
    UNSETTLED,
    Record,
    Surfaces,
)
from elvg_jax.risk.scenarios._shocks import Predictor
from elvg_jax.runtime._programs import in_turn

_MUCH_WORSE = 1.5  # than the base fit, as a scenario with a wild quote is


class Row(NamedTuple):
    recipe: Recipe
    vols: AnyArray
    start: AnyArray


class Search(NamedTuple):
    """A row's calibration, on at most `capacity` cells."""

    capacity: int

    def __call__(self, row: Row) -> tuple[Outcome, Any]:
        return search(*row, self.capacity)

    def each(self, rows: Row) -> tuple[Outcome, Any]:
        recipes, vols, starts = rows
        # All rows share the quotes' places and spreads.
        own = jax.tree.map(itemgetter(0), recipes)
        laid_out = map(np.array, zip(*map(own.laid_out, vols), strict=True))
        found: tuple[Outcome, Any] = in_turn(
            own.method.fit, recipes.problem, *laid_out, starts, capacity=self.capacity
        )
        return found


class _Group(NamedTuple):
    """Scenarios whose markets have one carry, and arrays of one shape."""

    rows: Ints
    markets: list[Market]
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
        market_of(base, spot, rate, "forward" if carried else "clock", hold)
        for spot, rate, carried in distinct.tolist()
    ]
    alike = defaultdict(list)
    for index, market in enumerate(markets):
        shapes = (field.shape for field in jax.tree.leaves(market.recipe))
        alike[market.layout.carry, *shapes].append(index)
    for indices in alike.values():
        member = np.isin(which.ravel(), indices)
        places = np.searchsorted(indices, which.ravel()[member])
        yield _Group(rows[member], [markets[index] for index in indices], places)


def _searched(rows: Row, capacity: int, placement: Placement) -> tuple[Outcome, Any]:
    """Rows that run out of cells go on in more room. What each needs depends on it alone."""
    outcome, diagnosis = found = map_rows(Search(capacity), placement, rows)
    cramped = np.flatnonzero(outcome.cells > capacity)
    needs = np.array([capacity_after(n, len(rows.start[0])) for n in outcome.cells[cramped]])
    for larger in np.unique(needs[needs > capacity]).tolist():
        own = cramped[needs == larger]
        rest = jax.tree.map(itemgetter(own), rows._replace(start=outcome.theta))
        _overwrite(found, own, _searched(rest, larger, placement))
    return outcome, diagnosis


def _overwrite(found: tuple[Outcome, Any], rows: Ints, again: tuple[Outcome, Any]) -> None:
    again[0].steps[:] += found[0].steps[rows]
    for old, new in zip(*map(jax.tree.leaves, (found, again)), strict=True):
        old[rows] = new


def _settled(outcome: Outcome, maturities: int) -> AnyArray:
    return outcome.accurate & outcome.converged[..., :maturities].all(axis=-1)


def _surfaces(
    rows: Ints, markets: Sequence[tuple[Curves, Layout]], which: Ints, outcome: Outcome
) -> Surfaces:
    fields = [(*curves, layout.strikes, layout.units) for curves, layout in markets]
    *curves, strikes, units = _stacked(fields, which)
    count, units = units.shape[1], units[:, :, None]
    scaled = outcome.variances[:, :count] * units**2, outcome.wing_slopes[:, :count] * units
    return Surfaces(rows, Parameters._make([*curves, strikes, *scaled]), markets[0][1].carry)


def _note(record: Record, rows: Ints, errors: Floats, settled: AnyArray, steps: Ints) -> None:
    record.max_error[rows] = np.abs(errors).max(axis=1)
    record.rms_error[rows] = np.sqrt(np.mean(errors**2, axis=1))
    record.steps[rows] += steps.sum(axis=1)
    exact = record.max_error[rows] <= EXACT_TOLERANCE
    record.status[rows] = np.select([exact, settled], [EXACT, CLOSEST], UNSETTLED)


def _alone(best: Attempt, row: int, record: Record, vols: Floats, errors: Floats) -> Fits:
    rows, outcome = np.array([row]), jax.tree.map(itemgetter(None), best.outcome)
    _note(record, rows, errors[None], best.settled.all() or not best.missed.any(), outcome.steps)
    return Fits(
        _surfaces(rows, [(best.curves, best.layout)], np.zeros(1, int), outcome), vols[None]
    )


def _fitted_again(missed: Attempt, base: Attempt, row: int, record: Record) -> Fits | None:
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
        found = without_wild_quotes(book, curves, missed.settings)
    except CalibrationError:
        return None
    # All scenarios' surfaces have the same maturities.
    if not found or len(found[0].curves.maturities) < len(curves.maturities):
        return None
    named = let_go_warnings(book, curves, ~found[1])
    known = [] if record.status[row] == FAILED else [record.reasons.get(row)]
    record.reasons[row] = ". ".join(filter(None, known + named))
    vols = np.asarray(found[0].surface.implied_vol(book.strike, curves.maturities[book.term]))
    return _alone(found[0], row, record, vols, vols - book.vol)


def _fit_group(
    base: Fitted,
    predictor: Predictor | None,
    group: _Group,
    vols: Floats,
    placement: Placement,
    record: Record,
) -> Iterator[Fits]:
    recipes, starts = _stacked([(m.recipe, m.start) for m in group.markets], group.which)
    unmoved = np.array([market.layout is base.layout for market in group.markets])[group.which]
    if predictor and unmoved.any():  # other markets have other knots
        starts[unmoved] += predictor.move(vols[unmoved] - base.book.vol)
    inputs, capacity = Row(recipes, vols, starts), base.spare_capacity
    outcome, _ = found = _searched(inputs, capacity, placement)
    count = len(base.curves.maturities)
    if len(lost := np.flatnonzero(~_settled(outcome, count))):
        afresh = jax.tree.map(itemgetter(lost), inputs._replace(start=np.nan * starts))
        _overwrite(found, lost, _searched(afresh, capacity, placement))

    model_vols = outcome.vols[:, base.book.term, base.layout.column]
    _note(record, group.rows, model_vols - vols, _settled(outcome, count), outcome.steps)
    usable = outcome.accurate & np.isfinite(model_vols).all(axis=1)
    for place in np.flatnonzero(~usable | (record.status[group.rows] != EXACT)).tolist():
        row, market = int(group.rows[place]), group.markets[group.which[place]]
        if not usable[place]:
            record.refuse(row, FAILED, "no surface could be solved accurately for these vols")
        elif record.status[row] == UNSETTLED:
            record.reasons[row] = "the search stopped at its limit of steps"
        if isinstance(base, Attempt):
            own_outcome, diagnosis = jax.tree.map(itemgetter(place), found)
            book, curves, recipe, layout, _ = market
            fields = book._replace(vol=vols[place]), curves, layout, own_outcome, recipe, diagnosis
            missed = Attempt(*fields, base.room, base.settings._replace(carry=layout.carry))
            if fits := _fitted_again(missed, base, row, record):
                usable[place] = False
                yield fits
    if usable.any():
        markets = [(market.curves, market.layout) for market in group.markets]
        kept = jax.tree.map(itemgetter(usable), outcome)
        yield Fits(
            _surfaces(group.rows[usable], markets, group.which[usable], kept), model_vols[usable]
        )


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
