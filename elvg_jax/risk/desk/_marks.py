"""Two surfaces of one underlying, and how the spot and the curves moved from one to the other."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax.model.surface._dates import years_to
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing.moves._holds import Hold
from elvg_jax.pricing.moves._moved_curves import CurveShifts, Move, live_spot
from elvg_jax.pricing.moves._moved_model import MovedModel, moved_model
from elvg_jax.readers.positions._rows import underlying_named

_LEAST_LEFT = 0.5 / DAYS_A_YEAR  # an expiry with less left has no vol worth comparing


def require_one_underlying(models: Iterable[Model]) -> None:
    names = {
        underlying_named(model.underlying.name, bool(model.contracts))
        for model in models
        if model.underlying and model.underlying.name
    }
    if len(names) > 1:
        raise InputError(f"the surfaces are of {' and '.join(sorted(names)[:6])}: give one's alone")


@dataclass(frozen=True)
class TwoMarks:
    """An earlier and a later surface. Both have dates, or neither has and no time passes."""

    before: Model
    after: Model

    @property
    def years(self) -> float:
        return float(self.after.moments[0] - self.before.moments[0]) / DAYS_A_YEAR

    def maturities_before(self) -> Floats:
        """Return the maturities that the later surface's expiries had on the earlier one."""
        later, expiries = np.asarray(self.after.maturities), self.after.moments[1:]
        if not (self.years and expiries.all()):
            return later + self.years
        return np.asarray(years_to(expiries, self.before.moments, self.before.maturities))

    def shared_maturities(self) -> tuple[Floats, Floats]:
        """Return the later surface's expiries within the earlier's range, as maturities on each."""
        before, after = self.maturities_before(), np.asarray(self.after.maturities)
        is_inside = (after > _LEAST_LEFT) & (before <= self.before.maturities[-1] + 1e-9)
        is_inside &= np.diff(before, prepend=0.0) > 0
        if self.before.rolls.any():
            is_inside &= ~self.before.is_interpolated(before)
        # At a constant maturity, a lone expiry is always a day beyond the one before.
        is_inside[-1] |= not is_inside.any()
        return before[is_inside], after[is_inside]

    def moved(
        self, spot: float, hold: Hold = "strike", shifts: CurveShifts | None = None
    ) -> MovedModel:
        """Return the earlier surface at the later one's time, with its spot moved by that share."""
        move = Move(*np.array([spot, 0.0, 0.0, self.years]))
        return moved_model(self.before, move, hold, curve_shifts=shifts, carry_from=self._live_spot)

    @cached_property
    def _live_spot(self) -> np.float64:
        return live_spot(self.before.curves())

    @cached_property
    def spot_return(self) -> float:
        """The spot's return, with the dividends put back.

        On futures it is the return of the first contract that both surfaces have.
        """
        if self.before.contracts:
            before, after = (years[:1] for years in self.shared_maturities())
            return float(self.after.forward(after)[0] / self.before.forward(before)[0]) - 1
        # Cash dividends stay fixed, so the spot after them is linear in the move.
        level, doubled = (float(self.moved(move).spot) for move in (0.0, 1.0))
        return (float(self.after.spot) - level) / (doubled - level)

    def curve_moves(self, before: Floats, after: Floats) -> tuple[Floats, Floats]:
        """Return what the log forwards and log discounts gained, beyond time and the spot."""
        moved = self.moved(self.spot_return)
        return (
            np.log(np.asarray(self.after.forward(after)) / np.asarray(moved.forward(before))),
            np.log(np.asarray(self.after.discount(after)) / np.asarray(moved.discount(before))),
        )

    def vols_after(self, strike: Floats, before: Floats, after: Floats) -> Floats:
        """Return the later surface's vols, restated over the time that the earlier has left.

        The two differ where one surface counts hours and the other whole days.
        """
        vols = np.asarray(self.after.query("implied_vol", strike, after))
        return vols * np.sqrt(after / (before - self.years))
