"""The checks of the arguments that every calibration takes."""

from collections.abc import Sequence

import numpy as np

from elvg_jax._arrays import Floats, as_floats, require, require_positive
from elvg_jax._errors import InputError
from elvg_jax.market._book import Book, Curves
from elvg_jax.market._quotes import Quotes
from elvg_jax.model._parameters import checked_wing_slopes


def checked_quotes(quotes: object) -> tuple[Book, Curves]:
    if not isinstance(quotes, Quotes):
        raise InputError(
            f"quotes is a {type(quotes).__name__}: pass it through read_quotes or "
            "Quotes.from_vols first"
        )
    return quotes._book, quotes._curves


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
    """One for each of the `vols`, if they are given."""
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
