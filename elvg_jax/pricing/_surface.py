"""`Surface`, the public wrapper of a `Model`, which checks the arguments of each query."""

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
    """The knots of a surface's local variance σ², as `Surface.knots` returns them.

    Each array has the shape [maturity, knot]. A maturity with fewer knots than the others is padded
    with repeats of its last one.

    Attributes:
        strikes: The strike of each knot, in price units.
        variances: σ² at each knot, in price units squared a year.
        mask: True for a real knot, and false for padding.
    """

    strikes: Array
    variances: Array
    mask: Array


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """An arbitrage-free volatility surface, as an immutable pytree.

    Get one from `calibrate(quotes).surface`, `Surface.from_knots` or `Surface.load`. Strikes are in
    price units, maturities are in years, and vols are decimals.

    Queries broadcast their arguments, return JAX arrays, and work under `jit`, `vmap` and `grad`. A
    bad argument raises `InputError`. If it is traced, no error can be raised, so it gives NaN.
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
        """Build the surface of a given local variance σ², with no calibration.

        σ² is linear in the strike between the knots.

        Args:
            spot: The underlying's price today.
            maturities: The maturities that have knots, increasing and in years.
            forwards: The forward at each maturity, in price units.
            discounts: The discount factor to each maturity.
            strikes: One array of knots for each maturity, in price units.
            variances: One array for each maturity of σ² at its knots, in price units squared a
                year.
            wing_slopes: The slopes beyond the outer knots, as one pair (left, right) or a pair for
                each maturity. They are the paper's slopes of v = Δ σ² / (2 S²) in x = K / S. By
                default σ² is flat there.
            carry: How the drift enters the model, as in `calibrate`. With `"clock"` it runs on the
                model's gamma time, and with `"forward"` the forward carries it.

        Returns:
            The surface.
        """
        require_runtime()
        carry = checked_carry(carry)
        flat = Parameters(spot, maturities, forwards, discounts, strikes, variances, (0.0, 0.0))
        parameters = checked_parameters(flat)
        if wing_slopes is not None:
            units = units_of(parameters.spot, parameters.forwards, carry)
            with eagerly():
                gamma_time = mean_gamma_time(
                    parameters.maturities, drift_of(parameters.forwards / units)
                )
                slopes = (
                    checked_wing_slopes(wing_slopes, len(gamma_time))
                    * (2 * units / gamma_time)[:, None]
                )
            parameters = checked_parameters(flat._replace(wing_slopes=slopes))
        return cls(Model(parameters, carry).with_parameters(parameters).checked())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a surface that this or an earlier release saved.

        Args:
            path: A JSON file from `save`.

        Returns:
            The surface.
        """
        require_runtime()
        content = read_bytes(path)
        try:
            return cls(from_json(content).checked())
        except InputError as error:
            raise InputError(f"cannot load {path}: {error}") from None

    def save(self, path: PathLike) -> None:
        """Write the surface as JSON, atomically. Loading it gives back the same numbers.

        Args:
            path: The file to write.
        """
        write_atomically(path, to_json(exportable_model(self)))

    def to_quantlib(self, date: object = None, *, horizon: float | None = None) -> QuantLibSurface:
        """Copy the surface into QuantLib's term structures, for use with its pricing engines.

        It needs the extra `quantlib`. See docs/export.md.

        Args:
            date: The day of the quotes, as a date, a QuantLib `Date` or "YYYY-MM-DD". The default
                is the surface's date. Set QuantLib's evaluation date to the same day.
            horizon: The years after which the term structures end. The default is twice the last
                maturity.

        Returns:
            The handles `spot`, `discount_curve`, `dividend_curve`, `black_vol` and `local_vol`, and
            the `process` that holds them.
        """
        return to_quantlib(exportable_model(self), date, horizon)

    @property
    def spot(self) -> Array:
        """The underlying's price today."""
        return as_result(self._model.spot)

    @property
    def maturities(self) -> Array:
        """The maturities that have knots, in years."""
        return as_result(self._model.maturities)

    @property
    def knots(self) -> SurfaceKnots:
        """The knots between which σ² is linear: their `strikes`, `variances` and `mask`."""
        parameters = self._model.parameters
        return SurfaceKnots(
            *map(as_result, (parameters.strikes, parameters.variances, knot_mask(parameters)))
        )

    def with_variances(self, variances: Numbers) -> Self:
        """Return the same surface with another local variance σ² at its knots.

        The wings keep their slopes. It works under `jit`, `vmap` and `grad`.

        Args:
            variances: The new σ², in price units squared a year, in the shape of `knots.variances`.
                Entries outside `knots.mask` are not read.

        Returns:
            A new surface.
        """
        model, parameters = self._model, self._model.parameters
        given = as_traceable_floats("variances", variances)
        if given.shape != np.shape(parameters.variances):
            raise InputError(
                f"variances has shape {given.shape}: it must be that of knots.variances, "
                f"{np.shape(parameters.variances)}"
            )
        mask = knot_mask(parameters)
        places = array_module(mask).maximum.accumulate(mask.ravel() * np.arange(mask.size))
        given = pick(given.ravel(), places.reshape(mask.shape))
        if not is_traced(given):
            require_positive("variances", given)
        moved = parameters._replace(variances=given)
        capacity = (
            model.ample_room(model.room.usual or model.room.capacity) if is_traced(moved) else None
        )
        return type(self)(model.with_parameters(moved, room=capacity).checked())

    @property
    def carry(self) -> Carry:
        """How the drift enters: on the model's gamma time (`"clock"`) or in the `"forward"`."""
        return self._model.with_conventions().carry

    @property
    def contracts(self) -> tuple[str, ...]:
        """The name of each maturity's futures contract.

        A maturity that has an unnamed future to itself has "". The tuple is empty unless the
        options are on futures.
        """
        return self._model.contracts

    @property
    def date(self) -> dt.datetime | None:
        """The time of the quotes in the exchange's local time, or None if they had no date.

        Midnight means that the time of day is not known.
        """
        return self._model.dates.start if self._model.dates else None

    @property
    def clock(self) -> ClockReport | None:
        """The trading clock, or None if the surface has none.

        It has the fields `calendar`, `closed_weight`, `night_weight` and `events`.
        """
        clock = exportable_model(self).held_clock if self._model.clock else None
        return clock.report() if clock else None

    def maturity_of(self, expiry: Any) -> Any:
        """Convert expiry dates to maturities. The surface must have a date.

        Args:
            expiry: A date or a datetime, or a list of them. A date with no time stands for that
                day's last quoted expiry, or else for its close.

        Returns:
            The years to the expiry, or a NumPy array of them for a list.
        """
        dates, expiries = self._dates(), np.asarray(expiry)
        years = [dates.maturity_of(checked_moment("expiry", one)) for one in expiries.flat]
        return np.reshape(years, expiries.shape) if expiries.ndim else years[0]

    def expiry_of(self, maturity: Numbers) -> Any:
        """Convert maturities to expiry dates. This is the inverse of `maturity_of`.

        Args:
            maturity: One maturity or an array of them, in years. It cannot be traced.

        Returns:
            A datetime, or a NumPy array of datetimes for an array.
        """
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
        """Price European options.

        Args:
            strike: The strike, in price units.
            maturity: The time to expiry, in years.
            call: True for a call and false for a put.

        Returns:
            The discounted prices. At maturity zero they are the intrinsic values.
        """
        return self._model.query("price", *checked_point(strike, maturity, call))

    def american_price(self, strike: Numbers, maturity: Numbers, call: Numbers = True) -> Array:
        """Price American options, each at a constant vol equal to its European implied vol.

        American quotes are read by the same convention: see docs/american.md. For a price under the
        local vol, use `local_vol_price`.

        Args:
            strike: The strike, positive and in price units.
            maturity: The time to expiry, in years.
            call: True for a call and false for a put.

        Returns:
            The prices today.
        """
        return as_result(american_price(self._model, *checked_for_vols(strike, maturity, call)))

    def implied_vol(self, strike: Numbers, maturity: Numbers) -> Array:
        """Return Black's implied vol.

        Args:
            strike: The strike, positive and in price units.
            maturity: The time to expiry, in years.

        Returns:
            The vols, as decimals. At maturity zero they are the limit from above.
        """
        return self._model.query("implied_vol", *checked_for_vols(strike, maturity))

    def density(self, strike: Numbers, maturity: Numbers) -> Array:
        """Return the underlying's risk-neutral density, without the mass absorbed at zero.

        Args:
            strike: The underlying's price at the maturity.
            maturity: The time from today, in years.

        Returns:
            The probability per unit of strike.
        """
        return self._model.query("density", *checked_point(strike, maturity))

    def cdf(self, strike: Numbers, maturity: Numbers) -> Array:
        """Return the risk-neutral probability that the underlying ends at or below the strike.

        A digital put that pays one is worth `discount(maturity)` times this.

        Args:
            strike: The strike, in price units.
            maturity: The time from today, in years.

        Returns:
            The probabilities, which include the mass absorbed at zero.
        """
        return self._model.query("chance", *checked_point(strike, maturity, False))

    def quantile(self, probability: Numbers, maturity: Numbers) -> Array:
        """Return a quantile of the underlying's price. This is the inverse of `cdf`.

        Args:
            probability: A risk-neutral probability, from 0 to 1.
            maturity: The time from today, in years.

        Returns:
            The underlying's prices. A probability within the mass absorbed at zero gives zero.
        """
        years, probabilities = (
            _checked_coordinate("maturity", maturity),
            as_traceable_floats("probability", probability),
        )
        if not is_traced(probabilities):
            require(
                "probability",
                probabilities,
                (probabilities >= 0) & (probabilities <= 1),
                "it must be from 0 to 1",
            )
        require_broadcast(probability=probabilities, maturity=years)
        return as_result(self._model.quantile(probabilities, years))

    def variance_swap(self, maturity: Numbers) -> Array:
        """Return the fair variance of a variance swap.

        It comes from the strip of options struck above 0.1% of the forward. Outside a trace, a
        `DataWarning` says if over a tenth of it comes from strikes beyond the quotes.

        Args:
            maturity: The swap's life, in years.

        Returns:
            The annualised variance, not its root: 0.04 stands for a vol of 20%.
        """
        years = _checked_coordinate("maturity", maturity)
        if is_traced(self, years):
            return as_result(fair_variance(self._model, years))
        variance, share = with_share_of_wings(self._model, years)
        warn_of(wing_warnings(years, share))
        return as_result(variance)

    def local_variance(self, strike: Numbers, maturity: Numbers) -> Array:
        """Return the model's local variance σ². For Dupire's, see `dupire_vol`.

        Args:
            strike: The strike, in price units.
            maturity: The time from today, in years. σ² is that of the first of `maturities` at or
                after it, or of the last one if there is none.

        Returns:
            σ², in price units squared a year.
        """
        strike, maturity, _ = checked_point(strike, maturity)
        return as_result(self._model.local_variance(strike, maturity))

    def dupire_vol(self, strike: Numbers, maturity: Numbers) -> Array:
        """Return Dupire's local vol: the vol of dS / S under which a diffusion has these prices.

        It jumps at each of `maturities`, where it is the limit from before. It does not exist
        between the expiries of different futures.

        Args:
            strike: The underlying's price, which must be positive.
            maturity: The time from today, in years.

        Returns:
            The local vols, as decimals.
        """
        strike, maturity, _ = checked_for_vols(strike, maturity)
        return as_result(self._model.dupire_vol(strike, maturity))

    def forward(self, maturity: Numbers) -> Array:
        """Return the underlying's forward price.

        It drops on ex-dividend dates, and is otherwise log-linear between `maturities`. After the
        last one it keeps that maturity's rate of carry, or the last future's price.

        Args:
            maturity: The time to delivery, in years.

        Returns:
            The forwards, in price units.
        """
        return as_result(self._model.forward(_checked_coordinate("maturity", maturity)))

    def discount(self, maturity: Numbers) -> Array:
        """Return the discount factor.

        It is log-linear between `maturities`, and keeps the last one's zero rate after them.

        Args:
            maturity: The time to the payment, in years.

        Returns:
            The value today of one unit of cash paid then.
        """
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
            if maturities.ndim > 1:
                parts += [counted(len(maturities), "surface")]
            parts += [counted(model.count, "maturity")]
        else:
            parts += [
                maturities_text(np.unique(maturities).tolist()),
                f"spot {float(model.spot):g}",
            ]
            parts += [counted(model.counts.sum(), "knot")]
        parts += [counted(model.shares.time.shape[-1], "dividend")] if model.shares else []
        if self.contracts:
            parts += [counted(1 + model.rolls.sum(), "future")]
        if self.date:
            parts += [f"quoted {moment_text(self.date)}"]
        if clock := self._model.clock:
            parts += [f"calendar {clock.sessions.name}"] if clock.sessions else []
            parts += [counted(len(clock.events), "event")] if clock.events else []
        return f"Surface({', '.join(parts)}, carry={self._model.carry!r})"

    def tree_flatten(self) -> tuple[tuple[Model], None]:
        return (self._model,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Model]) -> Self:
        return cls(*children)


def model_of(surface: object) -> Model:
    """Return the `Model` inside a user's argument, which must be a `Surface`."""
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
    """Check a query's arguments. A bad entry raises `InputError`, or becomes NaN if traced."""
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
