"""A fit as a differentiable function of its market: the quoted vols, the spot and the curves.

Every step takes concrete arrays or tracers, so that the answer is the same under `jit`, `vmap` and
`grad`. Only a failure differs: it is an error where there are values to look at, and else NaN.
"""

from dataclasses import replace
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from elvg_jax._arrays import (
    AnyArray,
    Bools,
    Floats,
    Numbers,
    array_module,
    as_traceable_floats,
    is_traced,
    require,
    without_derivatives,
)
from elvg_jax._errors import CalibrationError, InputError, warn_of
from elvg_jax.calibration._diagnosis import let_go_warnings
from elvg_jax.calibration._fitted import Fitted, searched
from elvg_jax.calibration._implicit import Places, factors_of, model_with, outputs_of, settled_fit
from elvg_jax.calibration._outliers import wild_quotes
from elvg_jax.calibration.knots._placed import PlanSizes
from elvg_jax.calibration.knots._plan import table_plan
from elvg_jax.calibration.search._fit_surface import EXACT_TOLERANCE
from elvg_jax.market._quote_set import Curves, QuoteSet
from elvg_jax.model.equation._mesh import ample_capacity
from elvg_jax.model.surface._curves import SurfaceCurves
from elvg_jax.model.surface._model import Model, Room
from elvg_jax.model.surface._parameters import traced_rows, units_of
from elvg_jax.model.surface._slices import solve_slices
from elvg_jax.runtime._blocks import chosen, padded_rows, pick
from elvg_jax.runtime._gather import taken
from elvg_jax.runtime._process import require_runtime

_POSITIVE = "it must be positive and finite"
# Knots that share an edge of the cells could not move apart under differentiation. So a table's
# strikes stand this far off the spot, and this much further for each maturity's forward.
_OFF_THE_SPOT, _OFF_THE_OTHERS = 1e-9, 1e-12
_GROWTH_ROUNDS = 16  # Each round shrinks the error by about the share of the spot that is paid out


def checked_vols(vols: Numbers | None, fitted: Fitted, kept: Bools, quoted: Floats) -> AnyArray:
    """Check that there is one vol for each quote, and return those of the `kept` quotes."""
    if vols is None:
        return fitted.quote_set.vol
    vols = _shaped(
        "vols", vols, kept.shape, f"one entry for each of the {len(kept)} rows of fit.table()"
    )
    vols = _unless_shuffled(vols, quoted)
    return vols if kept.all() else taken(vols, np.flatnonzero(kept))


def _unless_shuffled(vols: AnyArray, quoted: Floats) -> AnyArray:
    """Refuse the quoted vols in another order, as are the arrays that the quotes were made from."""
    xp = array_module(values := without_derivatives(vols))
    is_shuffled = xp.all(xp.abs(xp.sort(values) - np.sort(quoted)) < 1e-12)
    is_shuffled &= xp.any(xp.abs(values - quoted) > 1e-9)
    if is_traced(is_shuffled):
        return vols * xp.where(is_shuffled, np.nan, 1.0)
    if is_shuffled:
        raise InputError(
            "vols are the quoted ones in another order: they must follow the rows of fit.table(), "
            "which are sorted by maturity and strike"
        )
    return vols


def _shaped(name: str, value: Numbers, shape: tuple[int, ...], rule: str) -> AnyArray:
    if np.shape(array := as_traceable_floats(name, value)) != shape:
        raise InputError(f"{name} has shape {np.shape(array)}: it must have {rule}")
    return array


def _moved_curves(curves: SurfaceCurves, spot: Any, forwards: Any, discounts: Any) -> SurfaceCurves:
    if discounts is not None:
        curves = curves._replace(discounts=discounts)
    if spot is None and forwards is None:
        return curves
    if spot is None:  # the first future stands as the spot
        spot = forwards[0] if curves.are_futures else curves.spot
    growth = spot / curves.spot * np.ones(len(curves.maturities))
    if forwards is None:
        return curves.moved(spot, growth, curves.discounts)
    for _ in range(_GROWTH_ROUNDS if curves.shares else 0):
        growth = growth * forwards / curves.moved(spot, growth, curves.discounts).forwards
    return curves.moved(spot, growth, curves.discounts)._replace(forwards=forwards)


def kept_quotes(fitted: Fitted) -> AnyArray:
    """Flag the quotes that are not outliers.

    A fit inside spreads discounts outliers through its loss, and so keeps every quote here.
    """
    if fitted.settings.widths is not None:
        return np.ones(len(fitted.quote_set.vol), bool)
    return ~wild_quotes(fitted.quote_set, fitted.curves)


def _with_stand_ins(base: QuoteSet, vols: AnyArray, kept: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the vols to fit, and flags for the quotes to use.

    A surface cannot lose a maturity under a trace. So a maturity with no quote left keeps its smile
    from `base`, moved as the nearest quotes have moved.
    """
    if not is_traced(kept) and np.bincount(base.maturity_index, kept).all():
        return vols, kept
    xp, ends = array_module(vols, kept), np.append(base.firsts, len(base.maturity_index))
    counts, moves = (
        xp.diff(pick(xp.append(0.0, xp.where(kept, field, 0.0).cumsum()), ends))
        for field in (1.0, xp.log(vols / base.vol))
    )
    maturity_indices = np.arange(len(counts))
    nearness = (0.1 + np.abs(maturity_indices[:, None] - maturity_indices)) ** -4
    stand_ins = base.vol * pick(xp.exp(nearness @ moves / (nearness @ counts)), base.maturity_index)
    is_emptied = pick(counts == 0, base.maturity_index)
    return xp.where(is_emptied, stand_ins, vols), kept | is_emptied


def replanned(base: Fitted, moved: Fitted, kept: AnyArray, most_knots: int) -> Fitted:
    """Give `moved` a plan with the same array sizes as that of `base`.

    `moved` has other strikes, curves or carry. A table's knots are placed as `calibrate` would
    place them, and knots on a ladder keep their x.
    """
    (plan, layout), (quote_set, curves) = (
        (base.checked_plan(), base.layout),
        (moved.quote_set, moved.curves),
    )
    if base.settings.widths is None:
        sizes = PlanSizes(plan.quote.shape[1], layout.strikes.shape[1], most_knots)
        plan, layout = table_plan(quote_set, curves, moved.settings, kept, sizes)
        return replace(moved, plan=plan, layout=layout)
    places, count = _places(base, quote_set.strike, curves), len(layout.units)
    units = places.units[:count]
    layout = layout._replace(strikes=plan.problem.knots[:count] * units[:, None], units=units)
    plan = plan._replace(problem=plan.problem.stretched(*places[:2]))
    return replace(moved, plan=plan, layout=layout)


def _places(fitted: Fitted, strikes: AnyArray, curves: Curves | SurfaceCurves) -> Places:
    problem, quote, _ = fitted.checked_plan()
    units = units_of(curves.spot, curves.forwards, fitted.settings.carry)
    units, forwards = (padded_rows(field, len(quote)) for field in (units, curves.forwards))
    return Places(pick(strikes, quote) / units[:, None] / problem.x, forwards / units, units)


def refitted(base: Fitted, moved: Fitted, kept: AnyArray, most_knots: int) -> Fitted:
    """Fit the `kept` quotes of `moved` by a fresh search, or return `base` if nothing moved."""
    vols, fitted = _with_stand_ins(base.quote_set, moved.quote_set.vol, kept)
    if moved.curves is not base.curves or is_traced(fitted) or not fitted.all():
        moved = replanned(base, moved, fitted, most_knots)
    elif not is_traced(vols) and np.array_equal(vols, base.quote_set.vol):
        return base
    plan, cells = moved.checked_plan(), base.room
    if is_traced(vols, plan):
        rows = itemgetter(slice(traced_rows(len(base.curves.maturities))))
        plan = plan._replace(problem=jax.tree.map(rows, plan.problem), quote=rows(plan.quote))
        cells = int(base.outcome.cells)
    return replace(moved, plan=plan, outcome=searched(plan, vols, None, cells))


def _faults(base: Fitted, vols: AnyArray, curves: SurfaceCurves) -> list[tuple[str, Any, Any, str]]:
    """List the checks of a market, each as (name, values, flags of the faulty ones, rule)."""
    given = {
        "vols": vols,
        "spot": curves.spot,
        "forwards": curves.forwards,
        "discounts": curves.discounts,
    }
    rules = [
        (name, values, ~((values > 0) & (values < np.inf)), _POSITIVE)
        for name, values in given.items()
    ]
    with np.errstate(all="ignore"):
        growth = array_module(curves).log(curves.forwards / base.curves.forwards)
    faults = base.faults(vols, pick(growth, base.quote_set.maturity_index))
    return rules + [("vols", vols, faulty, rule) for rule, faulty in faults.items()]


def _unmet(fitted: Fitted) -> AnyArray:
    """Flag the maturities that have no exact fit, though the method asks for one."""
    outcome, count = fitted.outcome, len(fitted.curves.maturities)
    is_exact = outcome.fits.is_root | (outcome.errors <= EXACT_TOLERANCE)
    return ~is_exact[:count] & fitted.settings.must_be_exact


def _require_fit(fitted: Fitted, kept: Bools) -> None:
    warn_of(let_go_warnings(fitted.quote_set, fitted.curves, ~kept), depth=3)
    fitted.require_settled()
    if (unmet := _unmet(fitted)).any():
        raise CalibrationError(
            f"these vols have no exact fit at maturity {fitted.curves.maturities[unmet][0]:.6g}. "
            "A fit by the 'auto' method recalibrates to the closest one"
        )


def recalibrated(
    base: Fitted, vols: AnyArray, spot: Any = None, forwards: Any = None, discounts: Any = None
) -> Model:
    """Return the model that fits another market. `vols` has an entry for each quote of `base`."""
    require_runtime()
    base.checked_plan()
    count, base_curves = len(base.curves.maturities), base.surface_curves
    each = f"one entry for each of the surface's {count} maturities"
    places_move = spot is not None or forwards is not None
    curves = _moved_curves(
        base_curves,
        None if spot is None else _shaped("spot", spot, (), "one number"),
        None if forwards is None else _shaped("forwards", forwards, (count,), each),
        None if discounts is None else _shaped("discounts", discounts, (count,), each),
    )
    still_vols, still = without_derivatives((vols, curves))
    faults, strikes = _faults(base, still_vols, still), base.quote_set.strike
    if is_hidden := is_traced(still_vols, still):
        is_sound = (
            ~array_module(still_vols, still).stack([fault[2].any() for fault in faults]).any()
        )
        # Invalid inputs would keep every loop going to its last step, so the base's replace them.
        still_vols = chosen(is_sound, still_vols, base.quote_set.vol)
        still = chosen(is_sound, still, base_curves) if places_move else still
    else:
        for name, values, faulty, rule in faults:
            require(name, np.asarray(values), ~faulty, rule)

    moved, knots = replace(base, quote_set=base.quote_set._replace(vol=still_vols)), base.most_knots
    if places_move:
        if base.settings.widths is None:
            apart = (
                _OFF_THE_OTHERS * base.quote_set.maturity_index * (base.settings.carry == "forward")
            )
            strikes = strikes * (1 + _OFF_THE_SPOT + apart)
        market = base.curves._replace(spot=still.spot, forwards=still.forwards)
        moved = replace(moved, quote_set=moved.quote_set._replace(strike=strikes), curves=market)
        knots = base.layout.strikes.shape[1]
    kept = np.ones(len(strikes), bool) if base.settings.must_be_exact else kept_quotes(moved)
    fitted = refitted(base, moved, kept, knots)
    parameters = fitted.parameters(knots)._replace(discounts=still.discounts)
    model = replace(base.model, parameters=parameters, shares=still.shares)

    if is_hidden:
        room = Room(ample_capacity(base.model.cells, len(base.outcome.theta)))
        slices = solve_slices(model.knots(len(fitted.outcome.theta)), **room._asdict())
        is_sound &= fitted.outcome.settled(count).all() & ~_unmet(fitted).any() & slices.accurate
        # As a factor on all that comes in and goes out, the NaN reaches every derivative.
        factor = array_module(is_sound).where(is_sound, 1.0, np.nan)
        vols, slices = vols * factor, slices._replace(accurate=is_sound)
        curves = jax.tree.map(lambda leaf: leaf * factor if is_traced(leaf) else leaf, curves)
    else:
        _require_fit(fitted, kept)
        if not is_traced(vols, curves):
            return base.model if fitted is base and curves is base_curves else model
        slices, room = model.solution().slices, model.room
    places = _places(fitted, strikes, curves) if is_traced(curves.spot, curves.forwards) else None
    found = settled_fit(fitted, slices, places is not None)
    found = found if is_hidden else found._replace(factors=factors_of(found.roots))
    laid_out = fitted.checked_plan().laid_out(_with_stand_ins(base.quote_set, vols, kept)[0])
    outputs = outputs_of(found, laid_out, places).unpadded(model)
    if is_hidden:
        outputs = outputs._replace(variances=outputs.variances * factor)
    parameters = parameters._replace(
        spot=curves.spot, forwards=curves.forwards, discounts=curves.discounts
    )
    return model_with(
        replace(model, parameters=parameters, shares=curves.shares), slices, outputs, room
    )
