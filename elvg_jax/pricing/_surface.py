"""`Surface`: the public face of a `Model`. It checks the arguments of each query."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from elvg_jax._arrays import (
    AnyArray,
    Numbers,
    array_module,
    as_flags,
    as_floats,
    as_result,
    as_traceable_floats,
    is_traced,
    require,
    require_broadcast,
    require_positive,
)
from elvg_jax._dates import checked_moment, moment_text
from elvg_jax._errors import InputError, warn_of
from elvg_jax._files import PathLike, read_bytes, write_atomically
from elvg_jax._limits import MAX_QUERY_YEARS
from elvg_jax._text import counted, maturities_text
from elvg_jax.model.equation._coefficients import drift_of, mean_gamma_time
from elvg_jax.model.surface._clock import ClockReport
from elvg_jax.model.surface._curves import (
    Carry,
    checked_carry,
)
from elvg_jax.model.surface._dates import Dates
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._parameters import (
    Parameters,
    checked_parameters,
    checked_wing_slopes,
    knot_mask,
    units_of,
)
from elvg_jax.model.surface._storage import from_json, to_json
from elvg_jax.pricing._american import american_price
from elvg_jax.pricing._variance_swap import fair_variance, wing_warnings, with_share_of_wings
from elvg_jax.pricing.quantlib._structures import QuantLibSurface, to_quantlib
from elvg_jax.runtime._blocks import pick
from elvg_jax.runtime._compiler import eagerly
from elvg_jax.runtime._process import require_runtime
from elvg_jax.runtime._programs import program


class SurfaceKnots(NamedTuple):
    """What `Surface.knots` gives. Each is [maturity, knot], and short rows repeat their last."""

    strikes: Array
    variances: Array  # σ², in price units squared a year
    mask: Array  # true for a knot, and false for such a repeat


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """An arbitrage-free surface, as an immutable pytree.

    Get one from `calibrate`, `from_knots` or `load`. Maturities are in years. Queries broadcast
    and work under `jit`, `vmap` and `grad`. Bad arguments raise `InputError`, or give NaN where
    they are traced and no error can be raised.
    """

    _model: Model

    @classmethod
    def from_knots(
        cls,
        spot: ArrayLike,
        maturities: Numbers,
        forwards: Numbers,
        discounts: Numbers,
        strikes: Numbers,
        variances: Numbers,
        wing_slopes: Numbers | None = None,
        *,
        carry: Carry = "clock",
    ) -> Self:
        """The surface of a given local variance.

        `strikes` and `variances` hold one array a maturity. The variance σ² is in price units
        squared a year, linear between knots, and flat beyond them unless `wing_slopes` is
        given: a pair (left, right), or one a maturity, of the paper's slopes of
        v = Δ σ² / (2 S²) in x = K / S. `carry` is as in `calibrate`.
        """
        require_runtime()
        carry = checked_carry(carry)
        flat = Parameters(spot, maturities, forwards, discounts, strikes, variances, (0.0, 0.0))
        parameters = checked_parameters(flat)
        if wing_slopes is not None:
            units = units_of(parameters.spot, parameters.forwards, carry)
            with eagerly():
                clock = mean_gamma_time(
                    parameters.maturities, drift_of(parameters.forwards / units)
                )
                slopes = checked_wing_slopes(wing_slopes, len(clock)) * (2 * units / clock)[:, None]
            parameters = checked_parameters(flat._replace(wing_slopes=slopes))
        return cls(Model(parameters, carry).with_parameters(parameters).checked())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a surface that this or an earlier release saved."""
        require_runtime()
        content = read_bytes(path)
        try:
            return cls(from_json(content).checked())
        except InputError as error:
            raise InputError(f"cannot load {path}: {error}") from None

    def save(self, path: PathLike) -> None:
        """Write the surface as JSON, atomically. Loading it gives back the same numbers."""
        write_atomically(path, to_json(exportable_model(self)))

    def to_quantlib(self, date: object = None, *, horizon: float | None = None) -> QuantLibSurface:
        """QuantLib's `spot`, `discount_curve`, `dividend_curve`, `black_vol` and `local_vol`
        handles, and a `process` of them for its engines. See docs/export.md.

        `date` is that of the quotes, by default the surface's own: make it QuantLib's evaluation
        date as well. The structures end after `horizon` years, by default twice the last maturity.
        """
        return to_quantlib(exportable_model(self), date, horizon)

    @property
    def spot(self) -> Array:
        return as_result(self._model.spot)

    @property
    def maturities(self) -> Array:
        """The maturities that have knots."""
        return as_result(self._model.maturities)

    @property
    def knots(self) -> SurfaceKnots:
        """The `strikes` and `variances` between which σ² is linear, and the `mask` of real ones."""
        own = self._model.parameters
        return SurfaceKnots(*map(as_result, (own.strikes, own.variances, knot_mask(own))))

    def with_variances(self, variances: Numbers) -> Self:
        """The same surface with another σ² at its knots, in the shape of `knots.variances`.

        It can be traced. Entries outside the `mask` are not read, and the wings keep their slopes.
        """
        model, own = self._model, self._model.parameters
        given = as_traceable_floats("variances", variances)
        if given.shape != np.shape(own.variances):
            raise InputError(
                f"variances has shape {given.shape}: it must be that of knots.variances, "
                f"{np.shape(own.variances)}"
            )
        mask = knot_mask(own)
        places = array_module(mask).maximum.accumulate(mask.ravel() * np.arange(mask.size))
        given = pick(given.ravel(), places.reshape(mask.shape))
        if not is_traced(given):
            require_positive("variances", given)
        moved = own._replace(variances=given)
        room = (
            model.ample_room(model.room.usual or model.room.capacity) if is_traced(moved) else None
        )
        return type(self)(model.with_parameters(moved, room=room).checked())

    @property
    def carry(self) -> Carry:
        """Whether the drift runs on the random `"clock"` or is carried by the `"forward"`."""
        return self._model.with_conventions().carry

    @property
    def contracts(self) -> tuple[str, ...]:
        """The future that each maturity is on, with "" for one of its own that has no name.

        It is empty unless the options are on futures.
        """
        return self._model.contracts

    @property
    def date(self) -> dt.datetime | None:
        """When it was quoted, on the exchange's wall clock. Midnight stands for no time."""
        return self._model.dates.start if self._model.dates else None

    @property
    def clock(self) -> ClockReport | None:
        """The `calendar`, `closed_weight`, `night_weight` and `events` of its trading time."""
        clock = exportable_model(self).held_clock if self._model.clock else None
        return clock.report() if clock else None

    def maturity_of(self, expiry: Any) -> Any:
        """The years to a date, or an array of them for a list of dates.

        A date with no time is that day's last quoted expiry, or else its close.
        """
        dates, expiries = self._dates(), np.asarray(expiry)
        years = [dates.maturity_of(checked_moment("expiry", one)) for one in expiries.flat]
        return np.reshape(years, expiries.shape) if expiries.ndim else years[0]

    def expiry_of(self, maturity: Numbers) -> Any:
        """The inverse of `maturity_of`: a datetime, or an array of NumPy's."""
        if is_traced(maturity):
            raise InputError("a traced maturity has no date: ask outside jit, vmap and grad")
        dates, years = self._dates(), _checked_coordinate("maturity", maturity)
        return dates.expiries_of(years) if years.ndim else dates.expiry_of(float(years))

    def _dates(self) -> Dates:
        if self._model.dates is None:
            raise InputError(
                "this surface has no date: give --date or date= where its quotes are read. One "
                "with no calendar or event also loses its date in jit, vmap and tree.map"
            )
        return self._model.dates

    def price(self, strike: Numbers, maturity: Numbers, call: Numbers = True) -> Array:
        """The discounted price of a European call, or of a put where `call` is false."""
        return self._model.query("price", *checked_point(strike, maturity, call))

    def american_price(self, strike: Numbers, maturity: Numbers, call: Numbers = True) -> Array:
        """The price of an American option, at a constant vol that is this surface's implied one.

        That is the convention by which American quotes are read: see docs/american.md.
        """
        return as_result(american_price(self._model, *checked_for_vols(strike, maturity, call)))

    def implied_vol(self, strike: Numbers, maturity: Numbers) -> Array:
        """Black's vol. At maturity zero it is the limit from above."""
        return self._model.query("implied_vol", *checked_for_vols(strike, maturity))

    def density(self, strike: Numbers, maturity: Numbers) -> Array:
        """The underlying's risk-neutral density, without the mass absorbed at zero."""
        return self._model.query("density", *checked_point(strike, maturity))

    def cdf(self, strike: Numbers, maturity: Numbers) -> Array:
        """The risk-neutral chance of ending at or below the strike, with the mass at zero.

        A digital put is worth `discount(maturity)` times this.
        """
        return self._model.query("chance", *checked_point(strike, maturity, False))

    def quantile(self, probability: Numbers, maturity: Numbers) -> Array:
        """The inverse of `cdf`. It is zero for a probability within the mass at zero."""
        years, chance = (
            _checked_coordinate("maturity", maturity),
            as_traceable_floats("probability", probability),
        )
        if not is_traced(chance):
            require("probability", chance, (chance >= 0) & (chance <= 1), "it must be from 0 to 1")
        require_broadcast(probability=chance, maturity=years)
        return as_result(self._model.quantile(chance, years))

    def variance_swap(self, maturity: Numbers) -> Array:
        """The fair variance a year, not its root, from the strip of options above 0.1% of the
        forward. Outside a trace, it warns if over a tenth comes from strikes beyond the quotes.
        """
        years = _checked_coordinate("maturity", maturity)
        if is_traced(self, years):
            return as_result(fair_variance(self._model, years))
        variance, share = with_share_of_wings(self._model, years)
        warn_of(wing_warnings(years, share))
        return as_result(variance)

    def local_variance(self, strike: Numbers, maturity: Numbers) -> Array:
        """The model's σ², in price units squared a year. It is not Dupire's local variance.

        It is that of the first maturity at or after `maturity`, and the last one's beyond them.
        """
        strike, maturity, _ = checked_point(strike, maturity)
        return as_result(self._model.local_variance(strike, maturity))

    def dupire_vol(self, strike: Numbers, maturity: Numbers) -> Array:
        """The local vol of dS / S under which a diffusion has this surface's prices.

        It jumps at the surface's maturities, and there it is the limit from before. There is none
        between the expiries of different futures.
        """
        strike, maturity, _ = checked_for_vols(strike, maturity)
        return as_result(self._model.dupire_vol(strike, maturity))

    def forward(self, maturity: Numbers) -> Array:
        """It drops on ex-dates. Otherwise it is log-linear between maturities, and keeps the last
        one's rate of carry after them, or the last future's price.
        """
        return as_result(self._model.forward(_checked_coordinate("maturity", maturity)))

    def discount(self, maturity: Numbers) -> Array:
        """Log-linear between maturities, and at the last one's zero rate after them."""
        return as_result(self._model.discount(_checked_coordinate("maturity", maturity)))

    def __repr__(self) -> str:
        model = self._model
        parts: list[str] = []
        # As a pytree it may hold tracers, a batch, or no arrays at all.
        if not getattr(maturities := model.maturities, "ndim", 0):
            return "Surface(...)"
        if (
            is_traced(model.parameters)
            or not isinstance(maturities, np.ndarray | Array)
            or maturities.ndim > 1
        ):
            parts += [counted(len(maturities), "surface")] * (maturities.ndim > 1)
            parts += [counted(model.count, "maturity")]
        else:
            parts += [
                maturities_text(np.unique(maturities).tolist()),
                f"spot {float(model.spot):g}",
            ]
            parts += [counted(model.counts.sum(), "knot")]
        parts += [counted(model.shares.time.shape[-1], "dividend")] if model.shares else []
        parts += [counted(1 + model.rolls.sum(), "future")] * bool(self.contracts)
        parts += [f"quoted {moment_text(self.date)}"] * bool(self.date)
        if clock := self._model.clock:
            parts += [f"calendar {clock.sessions.name}"] if clock.sessions else []
            parts += [counted(len(clock.events), "event")] * bool(clock.events)
        return f"Surface({', '.join(parts)}, carry={self._model.carry!r})"

    def tree_flatten(self) -> tuple[tuple[Model], None]:
        return (self._model,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Model]) -> Self:
        return cls(*children)


def model_of(surface: object) -> Model:
    """The record behind a user's argument."""
    require_runtime()
    if not isinstance(surface, Surface):
        raise InputError(
            f"surface is a {type(surface).__name__}: pass a Surface, as in fit.surface"
        )
    return surface._model  # noqa: SLF001


def exportable_model(surface: Surface) -> Model:
    if is_traced((model := model_of(surface)).parameters):
        raise InputError("a traced surface cannot be exported: do it outside jit, vmap and grad")
    return model.with_conventions()


@program("none", points=1)
def _within_the_limit(maturity: Array) -> Array:
    return maturity + jnp.where(maturity > MAX_QUERY_YEARS, jnp.nan, 0.0)


def _checked_coordinate(name: str, value: Numbers) -> AnyArray:
    require_runtime()
    if is_traced(value):
        traced = jnp.asarray(value, float)
        return _within_the_limit(traced) if name == "maturity" else traced
    array = as_floats(name, value)
    require(name, array, np.isfinite(array) & (array >= 0), "it must be finite and not negative")
    if name == "maturity":
        require(name, array, array <= MAX_QUERY_YEARS, "give years from today, not days or a date")
    return array


def checked_point(
    strike: Numbers, maturity: Numbers, call: Numbers = True
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """A bad entry raises `InputError`, or becomes NaN where it is traced."""
    strikes = _checked_coordinate("strike", strike)
    maturities = _checked_coordinate("maturity", maturity)
    calls = jnp.asarray(call) if is_traced(call) else as_flags("call", call)
    require_broadcast(strike=strikes, maturity=maturities, call=calls)
    if calls.dtype != bool:
        # Else a -1 that was meant for a put would count as true.
        strikes = strikes + jnp.where((calls == 0) | (calls == 1), 0.0, jnp.nan)
        calls = calls == 1
    return strikes, maturities, calls


def checked_for_vols(
    strike: Numbers, maturity: Numbers, call: Numbers = True
) -> tuple[AnyArray, AnyArray, AnyArray]:
    point = checked_point(strike, maturity, call)
    if isinstance(point[0], np.ndarray):
        require_positive("strike", point[0])
    return point
