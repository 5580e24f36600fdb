"""Tabulate a surface by strike, moneyness or delta."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from elvg_jax._arrays import Floats, Numbers, as_floats, require, require_positive
from elvg_jax._dates import as_moment
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_GRID_POINTS
from elvg_jax.calibration._fit import Fit, calibration_of
from elvg_jax.market._delta_quotes import ATM, OPTION
from elvg_jax.model.surface._deltas import AT_THE_MONEY, DeltaConventions, DeltaRule
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._surface import Surface, exportable_model, model_of
from elvg_jax.pricing._variance_swap import with_share_of_wings
from elvg_jax.readers.cells._deltas import parse_label

if TYPE_CHECKING:
    import pandas as pd

_FIFTY = 0.5
_USUAL_DELTAS = (-0.1, -0.25, _FIFTY, 0.25, 0.1)
_MOST_LOG_MONEYNESS = 200.0


def grid(
    surface: Surface | Fit,
    maturities: Any = None,
    *,
    strikes: Numbers | None = None,
    moneyness: Numbers | None = None,
    forward_moneyness: Numbers | None = None,
    deltas: Any = None,
) -> "pd.DataFrame":
    """Tabulate a surface by maturity and by strike, moneyness or delta.

    Give at most one of `strikes`, `moneyness`, `forward_moneyness` and `deltas`. With none of them,
    the grid is at the deltas -0.1, -0.25, 0.5, 0.25 and 0.1.

    Args:
        surface: A `Surface`, or a `Fit` for its surface and its error bars.
        maturities: The maturities, in years or as dates. By default they are the surface's own.
        strikes: The strikes, in price units.
        moneyness: The strikes over the spot, as 0.9 for 90%.
        forward_moneyness: The strikes over each maturity's forward, as 0.9 for 90%.
        deltas: Black's deltas at the smile's own vol: 0.25 or "25C" for a call, and -0.25 or "25P"
            for a put. They are forward deltas, unless the surface was fitted to quotes by delta.
            Then they follow those quotes' conventions, and 0.5 or "ATM" is their quote at the
            money.

    Returns:
        A DataFrame with a row for each maturity and each point of the axis, in the order given.

        Each row is placed by `maturity`, `strike`, `moneyness`, `forward_moneyness` and `delta`,
        which is the delta asked for or else the call's. Maturities given as dates add `expiry`.

        The values are `forward`, `discount`, `implied_vol`, `dupire_vol`, `density`, the European
        `call_price` and `put_price`, the `probability` of ending at or below the strike, the
        `variance_swap_vol`, and the `wing_share` of that variance which comes from beyond the
        quotes. Vols are decimals, and `dupire_vol` is NaN between the expiries of different futures
        contracts. A `Fit` that has error bars adds `vol_error`.
    """
    import pandas as pd

    fit, surface = with_errors(surface), surface_of(surface)
    name, points = _axis(
        strikes=strikes, moneyness=moneyness, forward_moneyness=forward_moneyness, deltas=deltas
    )
    maturities, has_dates = in_years(surface, maturities)
    times = _checked_list("maturities", surface.maturities if maturities is None else maturities)
    if len(times) * len(points) > MAX_GRID_POINTS:
        raise InputError(
            f"{len(times)} maturities × {len(points)} {name} are over the limit of "
            f"{MAX_GRID_POINTS:,} points: ask for a part at a time"
        )
    maturity, point = (mesh.ravel() for mesh in np.meshgrid(times, points, indexing="ij"))
    forward, spot = np.asarray(surface.forward(maturity)), float(surface.spot)
    model = model_of(surface)
    rule = delta_rule(model, maturity)
    if name == "deltas":
        has_atm = model.deltas and model.deltas.has_atm
        wanted = np.where((point == _FIFTY) & bool(has_atm), AT_THE_MONEY, point)
        strike = _strikes_at_deltas(surface, maturity, forward, wanted, rule)
    else:
        units: dict[str, Floats | float] = {"moneyness": spot, "forward_moneyness": forward}
        strike = point * units.get(name, 1.0)
    vol = np.asarray(surface.implied_vol(strike, maturity))
    call_delta = rule.delta(np.log(strike / forward), vol * np.sqrt(maturity))
    across = np.asarray(model.is_across_contracts(maturity))
    dupire_vol = surface.dupire_vol(strike, np.where(across, model.maturities[0], maturity))
    columns = {
        "maturity": maturity,
        "strike": strike,
        "moneyness": point if name == "moneyness" else strike / spot,
        "forward_moneyness": point if name == "forward_moneyness" else strike / forward,
        "delta": point if name == "deltas" else call_delta,
        "forward": forward,
        "discount": surface.discount(maturity),
        "implied_vol": vol,
        "dupire_vol": np.where(across, np.nan, dupire_vol),
        "density": surface.density(strike, maturity),
        "call_price": surface.price(strike, maturity, True),
        "put_price": surface.price(strike, maturity, False),
    }
    if has_dates:
        columns["expiry"] = surface.expiry_of(maturity)
    variance, share = with_share_of_wings(model, maturity)
    columns |= {
        "probability": surface.cdf(strike, maturity),
        "variance_swap_vol": np.sqrt(variance),
        "wing_share": share,
    }
    if fit is not None:
        columns["vol_error"] = fit.vol_error(strike, maturity)
    return pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})


def in_years(surface: Surface, maturities: Any) -> tuple[Any, bool]:
    """Return the maturities with any dates turned into years, and whether there were dates."""
    array = np.asarray(maturities, None if hasattr(maturities, "dtype") else object)
    if array.dtype.kind not in "OUM" or array.ndim > 1:
        return maturities, False
    entries = list(array.flat)
    dated = [not isinstance(one, Real) and as_moment(one) is not None for one in entries]
    if not any(dated):
        return maturities, False
    pairs = zip(entries, dated, strict=True)
    return [surface.maturity_of(one) if is_date else one for one, is_date in pairs], True


def _checked_list(name: str, values: object) -> Floats:
    array = np.atleast_1d(as_floats(name, values))
    if array.ndim > 1 or not array.size:
        raise InputError(f"{name} has shape {array.shape}: give one number or a list of them")
    if name == "deltas":
        valid = (np.abs(array) > 0) & (np.abs(array) < 1)
        require(name, array, valid, "write a 25 delta call as 0.25, and the put as -0.25")
    else:
        require_positive(name, array)
    return array


def _axis(**axes: object) -> tuple[str, Floats]:
    given = {name: values for name, values in axes.items() if values is not None}
    if len(given) > 1:
        raise InputError(f"a grid has one axis besides maturity, but got {' and '.join(given)}")
    name, values = given.popitem() if given else ("deltas", _USUAL_DELTAS)
    if name == "deltas" and isinstance(values, str | list | tuple):
        each = [values] if isinstance(values, str) else values
        values = [(delta_named(one) or one) if isinstance(one, str) else one for one in each]
    points = _checked_list(name, values)
    if "moneyness" in name and points.min() > 10:
        raise InputError(f"{name} starts at {points.min():g}: write 90% as 0.9, or give strikes")
    return name, points


def delta_named(text: str) -> float | None:
    """Return the delta that a label such as 25P or ATM names, or None if it names none."""
    label = parse_label(text)
    if label is None or label.is_bare or label.kind not in (ATM, OPTION):
        return None
    return _FIFTY if label.kind == ATM else label.delta


def delta_rule(model: Model, maturity: Floats) -> DeltaRule:
    growth = 1.0 if model.contracts else model.forward(maturity) / model.spot
    foreign_discount = np.asarray(growth * model.discount(maturity))
    return (model.deltas or DeltaConventions()).rule(maturity, foreign_discount)


def _strikes_at_deltas(
    surface: Surface, maturity: Floats, forward: Floats, delta: Floats, rule: DeltaRule
) -> Floats:
    """Find the strike that has each delta at the smile's own vol.

    On a smile without arbitrage d1 and d2 fall as the strike rises, so each delta has one root.
    """
    from scipy.optimize import elementwise

    def total_vol(log_k: Floats, maturity: Floats, forward: Floats) -> Floats:
        vol = np.asarray(surface.implied_vol(forward * np.exp(log_k), maturity))
        return vol * np.sqrt(maturity)

    def gap(
        log_k: Floats, maturity: Floats, forward: Floats, delta: Floats, *fields: Any
    ) -> Floats:
        log_k = np.clip(np.nan_to_num(log_k), -_MOST_LOG_MONEYNESS, _MOST_LOG_MONEYNESS)
        smile_vol, rule = (
            total_vol(log_k, maturity, forward),
            DeltaRule(fields[0], fields[1] > 0, fields[2] > 0),
        )
        return np.asarray((rule.log_moneyness(delta, smile_vol) - log_k) / smile_vol)

    deviation, fixed = model_of(surface).deviations_at(maturity), (maturity, forward, delta, *rule)
    with np.errstate(invalid="ignore"):
        flat = np.nan_to_num(rule.log_moneyness(delta, deviation), posinf=0, neginf=0)
        ends = flat - deviation / 2, flat + deviation / 2
        bracket = elementwise.bracket_root(gap, *ends, args=fixed, maxiter=20).bracket
        root = elementwise.find_root(gap, bracket, args=fixed, tolerances={"xatol": 1e-14})
    found, log_k = np.abs(root.f_x) < 1e-6, np.nan_to_num(root.x)
    if model_of(surface).deltas:
        reach = rule.reach(delta, total_vol(log_k, maturity, forward))
        if (beyond := np.abs(delta) >= reach).any():
            first = beyond.argmax()
            raise InputError(
                f"no strike has a delta of {delta[first]:g} at maturity {maturity[first]:g}: in "
                f"the quotes' conventions its size stays below {reach[first]:.3f}"
            )
    if not found.all():
        first = np.argmin(found)
        raise InputError(
            f"no strike was found with a delta of {delta[first]:g} at maturity "
            f"{maturity[first]:g}: ask for one nearer the money"
        )
    return np.asarray(forward * np.exp(log_k))


def with_errors(source: object) -> Fit | None:
    """Return the source if it is a `Fit` with error bars, and otherwise None.

    A surface alone has no error bars, and nor has a refined fit.
    """
    has_errors = isinstance(source, Fit) and calibration_of(source).fitted.plan is not None
    return source if isinstance(source, Fit) and has_errors else None


def surface_of(source: object) -> Surface:
    """Return the `Surface` that a user passed, or that of their `Fit`."""
    surface = source.surface if isinstance(source, Fit) else source
    if not isinstance(surface, Surface):
        raise InputError(
            f"got a {type(source).__name__}: pass the Fit that calibrate returns, or a Surface"
        )
    exportable_model(surface)
    return surface
