"""Choose where to look at a surface."""

import numpy as np

from elvg_jax._arrays import Floats, is_traced
from elvg_jax._errors import InputError
from elvg_jax.calibration._fit import Fit
from elvg_jax.model._surface import Surface


def checked_surface(source: object) -> Surface:
    surface = source.surface if isinstance(source, Fit) else source
    if not isinstance(surface, Surface):
        raise InputError(
            f"got a {type(source).__name__}: pass the Fit that calibrate returns, or a Surface"
        )
    if is_traced(surface._parameters):
        raise InputError("a traced surface cannot be exported: do it outside jit, vmap and grad")
    return surface


def deviations_at(surface: Surface, maturity: Floats) -> Floats:
    """One standard deviation of the log price: vol × √maturity at the forward."""
    vol = surface.implied_vol(np.asarray(surface.forward(maturity)), maturity)
    return np.asarray(vol) * np.sqrt(maturity)


def strikes_at(surface: Surface, maturities: Floats, deviations: Floats) -> Floats:
    """[maturity, point], so many standard deviations from each forward."""
    scale = deviations_at(surface, maturities)[:, None]
    return np.asarray(surface.forward(maturities))[:, None] * np.exp(scale * deviations)


def knots_of(surface: Surface) -> list[Floats]:
    """The strikes of each maturity's knots."""
    rows = zip(np.asarray(surface._parameters.strikes), surface._counts, strict=True)
    return [row[:count] for row, count in rows]


def ex_dates_of(surface: Surface) -> Floats:
    return np.array([drop.time for drop in surface._drops])
