"""`calibrate`: check the arguments, choose the kind of fit, and run the pipeline."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from elvg_jax._arrays import Floats, Numbers, as_floats, require, require_positive
from elvg_jax._errors import InputError, warn_of
from elvg_jax._limits import MAX_STRIKES
from elvg_jax.calibration._fit import Calibration, Fit, calibration_of
from elvg_jax.calibration._fitted import Fitted
from elvg_jax.calibration._outliers import wild_quotes
from elvg_jax.calibration._pipeline import best_fit, no_exact_fit
from elvg_jax.calibration._settings import (
    Settings,
    drift_is_too_strong,
    guided_maturities,
    widths_of,
)
from elvg_jax.calibration._trading_time import Timekeeping, clock_of
from elvg_jax.calibration.smiles._prior_smiles import prior_note, prior_smiles
from elvg_jax.market._arbitrage import plain_butterflies
from elvg_jax.market._chain import Kind
from elvg_jax.market._market import Market
from elvg_jax.market._quote_set import (
    NO_LONE_QUOTES,
    Curves,
    QuoteSet,
    only_quotes,
    require_few_strikes,
)
from elvg_jax.market._quotes import Quotes, market_of
from elvg_jax.market._stale_expiries import stale_expiries
from elvg_jax.model.surface._curves import Carry, Dividends, checked_carry
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._parameters import checked_wing_slopes, maturity_bucket
from elvg_jax.model.surface._time_rules import at_the_money
from elvg_jax.pricing._surface import Surface, exportable_model, model_of
from elvg_jax.runtime._compiler import ahead
from elvg_jax.runtime._process import require_runtime
from elvg_jax.special._fixed_point import fixed_point

# A chain is noisy once this share of its quotes has butterfly arbitrage. The first share applies up
# to `_MANY_QUOTES` quotes, and the second beyond.
_MANY_QUOTES, _ROUGH_SHARE = 500, (0.1, 0.01)
_STRANGLE_TOLERANCE = 2e-10  # in vol

_CARRIED = "The forward is carried deterministically"
_TOO_MUCH_DRIFT = (
    f"{_CARRIED}: on the model's random clock, this much drift would add more variance than the "
    "quotes allow."
)
_NOISY = "The quotes are noisy and have no spreads, so they are smoothed to within their own noise."


def calibrate(
    quotes: Quotes,
    method: Literal["auto", "exact", "smooth"] = "auto",
    *,
    wing_slopes: Sequence[float] | None = None,
    carry: Literal["auto", "clock", "forward"] = "auto",
    smoothness: float = 1.0,
    start: Fit | None = None,
    prior: Fit | Surface | None = None,
    tolerance: Numbers | None = None,
    calendar: str | Literal[False] | None = None,
    events: Any = None,
    closed_weight: float | None = None,
    night_weight: float | None = None,
) -> Fit:
    """Fit an arbitrage-free surface to the quotes.

    A quote that is inconsistent with the rest is left out as an outlier. An outlier, a fit far from
    its quotes and a search that did not converge each give a `DataWarning`, which is also stored in
    `Fit.warnings`.

    Args:
        quotes: The quotes of one underlying, as from `read_quotes` or `Quotes.from_vols`.
        method: `"exact"` reproduces every quote or raises `CalibrationError`. `"smooth"` is the
            regularised closest fit. `"auto"` is exact on each maturity that allows it, and
            closest on the others. Where there are bids and asks, `"auto"` and `"smooth"` both
            put a smooth surface inside them.
        wing_slopes: The paper's (left, right) slopes of v = Δ σ² / (2 S²) in x = K / S beyond
            the outer quotes: one pair, or one pair for each maturity. By default the wings follow
            the data.
        carry: How the drift enters the model. `"clock"` runs it in the model's random gamma time.
            `"forward"` carries the forward deterministically, with x = K / F(T). `"auto"` takes
            `"clock"` unless that puts quotes out of reach or the quotes are a chain, and then says
            so in `Fit.notes`. For futures and for quotes by delta it takes `"forward"`.
        smoothness: A factor, from 1e-4 to 1e4, on the penalty for a rough local variance. An exact
            fit has no such penalty.
        start: An earlier fit of similar quotes, from which the search takes fewer steps. Its
            strikes, maturities and spot may differ. None of its settings is carried over.
        prior: An earlier fit or surface of the same underlying. Its smiles, moved to today's
            forwards and vols at the money, fill in what today's quotes lack. It counts for less as
            it ages, and today's quotes always win.
        tolerance: Asks for the smoothest surface within this distance of each quoted vol, as a
            decimal: one number, or one for each row of `Fit.table()`. For vols that are rounded to
            0.1%, use 0.0005.
        calendar: An exchange's code, such as `"XNYS"`. Between maturities, variance then accrues
            in that exchange's trading time. The default is the quotes' exchange, where that is
            known, and `"24/5"` for dated FX quotes. `False` makes variance accrue evenly.
        events: Scheduled events, such as earnings. Give a list of moments such as
            `["2025-10-30 16:30"]`, whose moves are then implied from the quotes; a mapping from
            moments to moves as decimals (0.07 for 7%); or a table of them.
        closed_weight: The variance of a closed day divided by that of an open day, from 0 to 10.
            It needs a calendar. By default it is estimated from the quotes.
        night_weight: The share of an open day's variance that accrues before its open, from 0
            to 1. It needs a calendar. By default it is estimated from the quotes.

    Returns:
        The `Fit`, which holds the surface and reports how well it meets the quotes.

    Raises:
        InputError: If an argument is invalid.
        CalibrationError: If `method` is `"exact"` and no exact fit exists, or if the quotes need
            more cells than the solver's limit.
    """
    earlier = None if start is None else calibration_of(start, "start").fitted
    timekeeping = Timekeeping.of(calendar, events, closed_weight, night_weight)
    arguments = method, wing_slopes, carry, smoothness, tolerance, timekeeping, earlier
    calibration = calibrate_market(market_of(quotes), *arguments, _checked_prior(prior))
    warn_of(calibration.warnings)
    return Fit(calibration)


def calibrate_market(
    market: Market,
    method: str,
    wing_slopes: Sequence[float] | None,
    carry: str,
    smoothness: float,
    tolerance: Numbers | None,
    timekeeping: Timekeeping,
    earlier: Fitted | None = None,
    prior: Model | None = None,
) -> Calibration:
    """Do the work of `calibrate`, and leave it to the caller to show the warnings."""
    require_runtime()
    quote_set, curves, deltas = market.quote_set, market.curves, market.deltas
    if not isinstance(method, str) or method not in ("auto", "exact", "smooth"):
        raise InputError(f"method is {method!r}: it must be 'auto', 'exact' or 'smooth'")
    clock, clock_notes = clock_of(market, timekeeping)
    settings = Settings(
        *_carry_of(market, carry),
        convention=market.convention,
        wing_slopes=None if wing_slopes is None else checked_slopes(wing_slopes, curves),
        smoothness=checked_smoothness(smoothness),
        try_exact=np.full(len(curves.maturities), method != "smooth"),
        must_be_exact=method == "exact",
        smooth=method == "smooth",
        tolerance=None
        if tolerance is None
        else checked_tolerance(tolerance, method, quote_set.vol),
        dates=clock.dates if clock else market.dates,
        clock=clock,
        deltas=deltas and deltas.conventions,
        underlying=market.underlying,
        bounds=market.bounds if tolerance is None else NO_LONE_QUOTES,
        prior=prior_smiles(prior, curves.maturities, market.dates) if prior else None,
    )
    prepare_surface(market, has_estimates=bool(clock and clock.has_estimates))
    found = (_calibrated_by_delta if deltas else _calibrated)(market, settings, earlier)
    prior_notes = (prior_note(prior, market.dates),) if prior else ()
    return replace(found, notes=found.notes + prior_notes + clock_notes)


def _checked_prior(prior: object) -> Model | None:
    surface = prior.surface if isinstance(prior, Fit) else prior
    if surface is not None and not isinstance(surface, Surface):
        raise InputError(
            f"prior is a {type(prior).__name__}: pass a Fit, or a Surface as from Surface.load"
        )
    return None if surface is None else exportable_model(surface)


def _carry_of(market: Market, carry: str) -> tuple[Carry, bool]:
    """Return the carry to try first, and whether the pipeline may switch to the other."""
    if carry == "auto":
        # Futures have no drift. For quotes by delta, a drift in gamma time would put a jump in the
        # first density.
        return ("forward", False) if market.curves.contracts or market.deltas else ("clock", True)
    if checked_carry(carry) == "clock" and market.curves.rolls.any():
        raise InputError(
            "the expiries are on different futures, so there is no drift to run on the clock: "
            "leave out the carry, or read them with --no-futures or futures=False"
        )
    return "forward" if market.curves.contracts else checked_carry(carry), False


def _calibrated(
    market: Market, settings: Settings, earlier: Fitted | None, to_mids: bool = False
) -> Calibration:
    quote_set, curves, notes = market.quote_set, market.curves, market.notes
    is_exact, free_carry, tolerance = (
        settings.must_be_exact,
        settings.free_carry,
        settings.tolerance,
    )
    stale = () if is_exact else tuple(stale_expiries(market))
    kept = ~np.isin(quote_set.maturity_index, [expiry.maturity_index for expiry in stale])
    settings, (quote_set, curves) = (
        settings.only(quote_set, kept),
        only_quotes(quote_set, curves, kept),
    )
    is_chain = not to_mids and (
        quote_set.has_spreads or _is_noisy_chain(quote_set, curves, market.kind)
    )
    # A fit inside spreads discounts outliers by itself, given enough other quotes.
    if not (is_exact or quote_set.has_spreads or (is_chain and len(kept) > _MANY_QUOTES)):
        kept = ~wild_quotes(quote_set, curves)
        settings, (quote_set, curves) = (
            settings.only(quote_set, kept),
            only_quotes(quote_set, curves, kept),
        )
        is_chain = is_chain and _is_noisy_chain(quote_set, curves, market.kind)

    if (is_chain or tolerance is not None) and not is_exact:
        if not quote_set.has_spreads and tolerance is None:
            notes += (_NOISY,)
        if free_carry:
            notes += (_CARRIED + ".",)
        settings = settings._replace(
            # A chain's forwards are a little noisy, and in gamma time that noise would be variance.
            carry="forward" if free_carry else settings.carry,
            free_carry=False,
            try_exact=np.zeros_like(settings.try_exact),
            widths=widths_of(quote_set, settings.tolerance),
        )
    else:
        require_few_strikes(quote_set, curves, MAX_STRIKES, ", or use the 'auto' method")
        if is_chain:
            _refuse_butterflies(quote_set, curves)
        if free_carry and drift_is_too_strong(quote_set, curves):
            settings = settings._replace(carry="forward")
        settings = settings._replace(guided=guided_maturities(quote_set, curves, settings))

    best = best_fit(quote_set, curves, settings, earlier)
    if settings.free_carry and best.settings.carry == "forward":
        notes += (_TOO_MUCH_DRIFT,)
    return Calibration(market, best, kept, notes, stale)


def _calibrated_by_delta(market: Market, settings: Settings, earlier: Fitted | None) -> Calibration:
    """Fit quotes by delta: at their mids if that is exact, and otherwise inside their spreads.

    The mids come first because only they keep each risk reversal and butterfly inside its spread.
    """
    if market.quote_set.has_spreads and not (settings.smooth or settings.tolerance is not None):
        found = _repricing_strangles(
            market, partial(_calibrated, settings=settings, to_mids=True), earlier
        )
        if not found.fitted.missed.any():
            return found
    return _repricing_strangles(market, partial(_calibrated, settings=settings), earlier)


def _repricing_strangles(
    market: Market, calibrated: Callable[..., Calibration], earlier: Fitted | None
) -> Calibration:
    """Find the smile butterflies for which the fit reprices the market strangles.

    Each butterfly moves its strangle about one for one, so a fixed-point iteration serves.
    """
    deltas, curves = market.deltas, market.curves
    assert deltas is not None
    if not deltas.is_strangle.any():
        return calibrated(market, earlier=earlier)
    tried: list[Calibration] = []

    def step(butterflies: Floats) -> tuple[Floats, Calibration]:
        try:
            trial_deltas = deltas.with_smile_butterflies(butterflies)
            moved = replace(market, quote_set=trial_deltas.quote_set(curves), deltas=trial_deltas)
            tried.append(calibrated(moved, earlier=tried[-1].fitted if tried else earlier))
        except InputError:
            if not tried:
                raise
            return np.nan * butterflies, tried[-1]
        return butterflies - tried[-1].strangle_errors, tried[-1]

    return fixed_point(step, deltas.smile[deltas.is_strangle], _STRANGLE_TOLERANCE)[0]


def prepare_surface(market: Market, everywhere: bool = False, has_estimates: bool = False) -> None:
    """Have a spare core compile the surface's queries while the quotes are fitted.

    It prepares a first price, and with `everywhere` also vols and prices past the last maturity.
    """
    count, dividends = len(market.curves.maturities), len(market.convention.dividends.time)

    def rehearse() -> None:
        years, ones = np.arange(1, count + 1) / count, np.ones(count)
        flat = Surface.from_knots(1.0, years, ones, ones, ones[:, None], ones[:, None] / 25)
        shares = Dividends(*np.outer([2.0, 0, 0], np.ones(dividends))) if dividends else None
        flat = Surface(replace(model_of(flat), shares=shares))
        flat.price(1.0, 1.0)
        if has_estimates:  # A trading clock estimates its weights from the vols at the money.
            at_the_money(model_of(flat).solution().slices)
        if everywhere:
            flat.implied_vol(1.0, 1.0)
            flat.price(1.0, 1.5)

    ahead(("surface", maturity_bucket(count), dividends, everywhere, has_estimates), rehearse)


def _is_noisy_chain(quote_set: QuoteSet, curves: Curves, kind: Kind) -> bool:
    """Return whether quotes without spreads are too many or too rough to have a knot each."""
    many = len(quote_set.vol) > _MANY_QUOTES
    if np.bincount(quote_set.maturity_index).max() > MAX_STRIKES:
        return True
    if not many and kind != "prices":
        return False
    return bool(plain_butterflies(quote_set, curves).mean() > _ROUGH_SHARE[many])


def _refuse_butterflies(quote_set: QuoteSet, curves: Curves) -> None:
    """Raise `CalibrationError` if the quotes have butterfly arbitrage.

    This fails early because the closest fit, which would name every obstacle, is slow on a rough
    chain.
    """
    if (found := plain_butterflies(quote_set, curves)).any():
        first = found.argmax()
        raise no_exact_fit(
            f"there is butterfly arbitrage at {found.sum()} strikes, the first being "
            f"{quote_set.strike[first]:.8g} at maturity "
            f"{curves.maturities[quote_set.maturity_index[first]]:.6g}"
        )


def checked_slopes(wing_slopes: Sequence[float], curves: Curves) -> Floats:
    slopes: Floats = checked_wing_slopes(wing_slopes, len(curves.maturities))
    left = slopes[:, 0].max()
    require("wing_slopes[0]", left, left <= 0, "a left wing may not slope up")
    return slopes


def checked_smoothness(smoothness: object) -> float:
    number = as_floats("smoothness", smoothness)
    if number.ndim or not 1e-4 <= number <= 1e4:
        raise InputError(f"smoothness is {smoothness!r}: it must be one number from 1e-4 to 1e4")
    return float(number)


def checked_tolerance(tolerance: object, method: str, vols: Floats | None = None) -> Floats:
    """Check the tolerance, and broadcast it to one for each of the `vols` if they are given."""
    if method not in ("auto", "smooth"):
        raise InputError(f"the {method!r} method takes no tolerance: leave out one of the two")
    distances = as_floats("tolerance", tolerance)
    require_positive("tolerance", distances)
    if vols is None:
        return distances
    if distances.shape not in [(), vols.shape]:
        raise InputError(
            f"tolerance has shape {distances.shape}: give one number, or one for each of the "
            f"{len(vols)} quotes, by maturity and strike"
        )
    small = distances < (vols if distances.ndim else vols.min())
    require("tolerance", distances, small, "it must be a decimal below the vol, 0.0005 for 5 bp")
    return np.broadcast_to(distances, vols.shape)
