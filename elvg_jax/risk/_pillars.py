"""Vega to pillars of expiry and delta, which needs no quotes and does not follow their noise.

Each pillar adds a bump to the implied vols, and the bumps sum to one everywhere. So the pillars'
vegas add up to the parallel vega. A bump is linear in maturity, and twice differentiable in the
strike, since a corner there would be a mass in the density.
"""

from collections.abc import Callable
from dataclasses import replace
from statistics import NormalDist
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray, Floats, array_module
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing.moves._derivatives import gradient_of
from elvg_jax.pricing.moves._moved_curves import Move, TermStructure
from elvg_jax.pricing.moves._moved_model import MovedModel, moved_model
from elvg_jax.runtime._blocks import pick
from elvg_jax.runtime._programs import on_host

Axis: TypeAlias = Literal["delta", "moneyness"]

# Each is a call's forward delta, or the strike over the spot.
PILLARS = {
    "delta": {"5P": 0.95, "10P": 0.9, "25P": 0.75, "ATM": 0.5, "25C": 0.25, "10C": 0.1, "5C": 0.05},
    "moneyness": {f"{n}%": n / 100 for n in (70, 80, 90, 95, 100, 105, 110, 120, 130)},
}


class _PillarBumps(NamedTuple):
    sizes: AnyArray  # [maturity, pillar], with a spare row and column
    rows: TermStructure  # the index of each maturity
    places: AnyArray  # of the pillars, as -d1 or as strikes
    by_delta: AnyArray

    def shifted(
        self, model: MovedModel, vol: AnyArray, strike: AnyArray, maturity: AnyArray
    ) -> AnyArray:
        return _bumped(self, vol, strike, model.base.forward(maturity), maturity)


@on_host(points=4)
def _bumped(
    bumps: _PillarBumps, vol: AnyArray, strike: AnyArray, forward: AnyArray, maturity: AnyArray
) -> AnyArray:
    xp = array_module(bumps, vol, strike, forward, maturity)
    deviation = vol * xp.sqrt(xp.where(maturity > 0, maturity, 1.0))
    place = xp.where(bumps.by_delta, xp.log(strike / forward) / deviation - deviation / 2, strike)
    across = xp.interp(place, bumps.places, np.arange(len(bumps.places), dtype=float))
    down = bumps.rows.at(maturity)
    row, column = (xp.floor(position).astype(int) for position in (down, across))
    x = across - column
    right = x**3 * (10 - 15 * x + 6 * x**2)
    early, late = (
        (1 - right) * pick(bumps.sizes, (each_row, column))
        + right * pick(bumps.sizes, (each_row, column + 1))
        for each_row in (row, row + 1)
    )
    return vol + early + (down - row) * (late - early)


def pillar_vegas(model: Model, value: Callable[[Model], Array], axis: Axis) -> Floats:
    """Return the vega to each pillar, [maturity, pillar], per unit of vol, by one reverse pass."""
    levels = np.array(list(PILLARS[axis].values()))
    if axis == "delta":
        places = -np.array(list(map(NormalDist().inv_cdf, levels)))
    else:
        places = levels * float(model.spot)
    rows = TermStructure.of(np.asarray(model.maturities), np.arange(model.count, dtype=float))
    still = moved_model(model, Move(*np.zeros(4)), "strike")

    def valued(sizes: Array) -> Array:
        bumps = _PillarBumps(sizes, rows, places, np.bool_(axis == "delta"))
        return value(replace(still, vol_shift=bumps))

    sizes = np.zeros((len(rows.values) + 1, len(places) + 1))
    return np.asarray(gradient_of(valued, sizes, lambda _: None)[: model.count, :-1])
