"""`Surface`: prices, vols and densities at any strike and time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from elvg_jax._arrays import (
    AnyArray,
    Numbers,
    array_module,
    as_result,
    eagerly,
    is_traced,
    require_positive,
)
from elvg_jax._errors import InputError
from elvg_jax._files import PathLike, read_bytes, write_atomically
from elvg_jax._text import counted, maturities_text
from elvg_jax.model import _storage
from elvg_jax.model._american import Options, american_prices
from elvg_jax.model._arguments import checked_coordinate, checked_point
from elvg_jax.model._curves import Carry, checked_carry, drift_of, mean_clock
from elvg_jax.model._dividends import (
    Dividends,
    Drop,
    MarketCurves,
    discount_at,
    forward_at,
    shares_of,
)
from elvg_jax.model._mesh import SPARE_CELLS, capacity_for
from elvg_jax.model._parameters import (
    Parameters,
    checked_parameters,
    checked_wing_slopes,
    maturity_bucket,
    padded_knots,
    padded_rows,
    units_of,
)
from elvg_jax.model._queries import query
from elvg_jax.model._rules import Quantity, Solved
from elvg_jax.model._slices import (
    Knots,
    Slices,
    local_variance_at,
    solve_in_enough_room,
    solve_slices,
)
from elvg_jax.runtime._process import require_runtime
from elvg_jax.runtime._programs import program

if TYPE_CHECKING:
    from elvg_jax.export.quantlib._structures import QuantLibSurface

# The room for cells when the knots are tracers, so that nobody can count what they need.
_TRACED_CELLS = 4096


@program(points=3)
def _or_step_vol(knots: Knots, vol: Array, strike: Array, maturity: Array) -> Array:
    """As two maturities' prices meet, and rounding hides their gap, Dupire's vol tends to σ / K."""
    return jnp.where(vol == 0, jnp.sqrt(local_variance_at(knots, strike, maturity)) / strike, vol)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Surface:
    """An arbitrage-free surface, as an immutable pytree.

    Get one from `calibrate`, `from_knots` or `load`. Maturities are in years. Queries broadcast
    and work under `jit`, `vmap` and `grad`. Bad arguments raise `InputError`, or give NaN where
    they are traced and no error can be raised.
    """

    _parameters: Parameters
    _counts: tuple[int, ...]
    _carry: Carry
    _drops: tuple[Drop, ...] = ()
    _inherited_capacity: int | None = None
    _presolved: Solved | None = None  # traced knots are otherwise solved at every query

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
        parameters, counts = checked_parameters(flat)
        if wing_slopes is not None:
            units = units_of(parameters.spot, parameters.forwards, carry)
            with eagerly():
                clock = mean_clock(parameters.maturities, drift_of(parameters.forwards / units))
                slopes = (
                    checked_wing_slopes(wing_slopes, len(counts)) * (2 * units / clock)[:, None]
                )
            parameters, _ = checked_parameters(flat._replace(wing_slopes=slopes))
        return cls(parameters, counts, carry)._checked()

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a surface that this or an earlier release saved."""
        require_runtime()
        content = read_bytes(path)
        try:
            parameters, carry, drops = _storage.from_json(content)
            return cls(*checked_parameters(parameters), carry, drops)._checked()
        except InputError as error:
            raise InputError(f"cannot load {path}: {error}") from None

    def save(self, path: PathLike) -> None:
        """Write the surface as JSON, atomically. Loading it gives back the same numbers."""
        write_atomically(path, self._json())

    def to_quantlib(self, date: object, *, horizon: float | None = None) -> "QuantLibSurface":
        """QuantLib's `spot`, `discount_curve`, `dividend_curve`, `black_vol` and `local_vol`
        handles, and a `process` of them for its engines. See docs/export.md.

        `date` is the day of the quotes: make it QuantLib's evaluation date as well. The structures
        end after `horizon` years, by default twice the last maturity.
        """
        from elvg_jax.export.quantlib._structures import to_quantlib

        return to_quantlib(self, date, horizon)

    @property
    def spot(self) -> Array:
        return as_result(self._parameters.spot)

    @property
    def maturities(self) -> Array:
        """The maturities that have knots."""
        return as_result(self._parameters.maturities)

    @property
    def carry(self) -> Carry:
        """Whether the drift runs on the random `"clock"` or is carried by the `"forward"`."""
        return self._carry

    def price(self, strike: Numbers, maturity: Numbers, call: Numbers = True) -> Array:
        """The discounted price of a European call, or of a put where `call` is false."""
        return self._query("price", strike, maturity, call)

    def american_price(self, strike: Numbers, maturity: Numbers, call: Numbers = True) -> Array:
        """The price of an American option, at a constant vol that is this surface's implied one.

        That is the convention by which American quotes are read: see docs/american.md.
        """
        strike, maturity, call = checked_point(strike, maturity, call)
        market = self.forward(maturity), self.discount(maturity)
        vol = self.implied_vol(strike, maturity)
        fields = self.spot, strike, maturity - self._today, *market, call, vol
        module = array_module(fields)
        *arrays, vols = module.broadcast_arrays(*fields)
        options = Options(*(array.ravel() for array in arrays))
        expired = options.maturity == 0
        options = options._replace(maturity=options.maturity + expired)
        prices = american_prices(options, self._dividends(), vols.ravel())
        prices = module.where(expired, module.maximum(options.exercise_value, 0.0), prices)
        return as_result(prices.reshape(vols.shape))

    def implied_vol(self, strike: Numbers, maturity: Numbers) -> Array:
        """Black's vol. At maturity zero it is the limit from above."""
        return self._query("implied_vol", strike, maturity)

    def density(self, strike: Numbers, maturity: Numbers) -> Array:
        """The underlying's risk-neutral density, without the mass absorbed at zero."""
        return self._query("density", strike, maturity)

    def local_variance(self, strike: Numbers, maturity: Numbers) -> Array:
        """The model's σ², in price units squared a year. It is not Dupire's local variance.

        It is that of the first maturity at or after `maturity`, and the last one's beyond them.
        """
        strike, maturity, _ = checked_point(strike, maturity)
        return as_result(local_variance_at(self._knots(), strike, maturity))

    def dupire_vol(self, strike: Numbers, maturity: Numbers) -> Array:
        """The local vol of dS / S under which a diffusion has this surface's prices.

        It jumps at the surface's maturities, and there it is the limit from before.
        """
        vol = self._query("dupire_vol", strike, maturity)
        if not is_traced(vol) and np.asarray(vol).all():
            return vol
        return as_result(_or_step_vol(self._knots(), vol, *checked_point(strike, maturity)[:2]))

    def forward(self, maturity: Numbers) -> Array:
        """It drops on ex-dates. Otherwise it is log-linear between maturities, and keeps the last
        one's rate of carry after them.
        """
        return as_result(forward_at(self._curves(), checked_coordinate("maturity", maturity)))

    def discount(self, maturity: Numbers) -> Array:
        """Log-linear between maturities, and at the last one's zero rate after them."""
        return as_result(discount_at(self._curves(), checked_coordinate("maturity", maturity)))

    def __repr__(self) -> str:
        spot, maturities = self._parameters[:2]
        parts = [counted(len(self._counts), "maturity")]
        # As a pytree it may hold tracers, a batch, or no arrays at all.
        concrete = isinstance(maturities, np.ndarray | Array) and not is_traced(spot, maturities)
        if concrete and maturities.ndim == 1:
            parts = [maturities_text(maturities.tolist()), f"spot {float(spot):g}"]
        parts += [counted(sum(self._counts), "knot")]
        parts += [counted(len(self._drops), "dividend")] * bool(self._drops)
        return f"Surface({', '.join(parts)}, carry={self._carry!r})"

    def tree_flatten(self) -> tuple[Parameters, tuple[Any, ...]]:
        return self._parameters, (self._counts, self._carry, self._drops, self._traced_capacity)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Sequence[AnyArray]) -> Self:
        return cls(Parameters(*leaves), *static)

    @property
    def _today(self) -> AnyArray:
        """Where paths start. It moves for theta."""
        return 0.0

    def _curves(self) -> MarketCurves:
        if self._presolved is not None:
            return self._presolved.curves
        (spot, *curves), rows = self._parameters[:4], maturity_bucket(len(self._counts))
        shares = shares_of(self._drops).padded() if self._drops else None
        maturities, forwards, discounts = (padded_rows(curve, rows) for curve in curves)
        return MarketCurves(spot, maturities, forwards, discounts, shares)

    def _dividends(self) -> Dividends:
        """In cash again, and counted from today."""
        time, share, proportional = shares = shares_of(self._drops)
        if not self._drops:
            return shares
        before = self.forward(time) / (1 - share - proportional)
        return Dividends(time - self._today, share * before, proportional)

    def _json(self) -> str:
        return _storage.to_json(self._parameters, self._counts, self._carry, self._drops)

    def _knots(self) -> Knots:
        return padded_knots(self._parameters, self._counts, self._carry)

    def _capacity(self, cells: float) -> int:
        return capacity_for(cells, maturity_bucket(len(self._counts)))

    @cached_property
    def _slices(self) -> Slices:
        """Only for concrete knots: a cached tracer would outlive its trace."""
        return solve_in_enough_room(self._knots())

    @property
    def _cells(self) -> int:
        return int(self._slices.cells)

    @property
    def _traced_capacity(self) -> int:
        """The room for cells that a traced copy gets, with some to spare for bumps."""
        if self._inherited_capacity is not None:
            return self._inherited_capacity
        return self._capacity(
            _TRACED_CELLS if is_traced(self._parameters) else SPARE_CELLS * self._cells
        )

    def _solve(self) -> Solved:
        return Solved(self._curves(), solve_slices(self._knots(), capacity=self._traced_capacity))

    @cached_property
    def _solved(self) -> Solved:
        if self._cells >= len(self._slices.edges):
            raise InputError(
                f"these variances need more than the limit of {self._capacity(self._cells)} cells: "
                "they are tiny for their steps and range of strikes (σ² is in price units: "
                "vol² × strike²)"
            )
        if not self._slices.accurate:
            raise InputError(
                "these knots cannot be solved to full accuracy: check that the variances "
                "are positive, finite and in price units (vol² × strike²)"
            )
        return Solved(self._curves(), self._slices)

    def _solution(self) -> Solved:
        if self._presolved is not None:
            return self._presolved
        return self._solve() if is_traced(self._parameters) else self._solved

    def _with(self, parameters: Parameters, solved: Solved | None = None) -> "Surface":
        """The same knots with other values. If those are traced, they are solved once, here."""
        if not is_traced(parameters):
            return Surface(parameters, self._counts, self._carry, self._drops)
        surface = Surface(parameters, self._counts, self._carry, self._drops, self._traced_capacity)
        return replace(surface, _presolved=solved or surface._solution())

    def _checked(self) -> Self:
        if not is_traced(self._parameters):
            _ = self._solved
        return self

    def _query(
        self, quantity: Quantity, strike: Numbers, maturity: Numbers, call: Numbers = True
    ) -> Array:
        strike, maturity, call = checked_point(strike, maturity, call)
        if quantity in ("implied_vol", "dupire_vol") and isinstance(strike, np.ndarray):
            require_positive("strike", strike)
        return query(
            quantity, self._solution(), self._parameters.maturities, (strike, maturity, call)
        )
