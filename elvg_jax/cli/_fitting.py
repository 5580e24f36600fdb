"""The options that choose how a command fits its quotes."""

from typing import Literal, NamedTuple

from elvg_jax import Fit, Quotes, calibrate


class Fitting(NamedTuple):
    """The arguments of `calibrate`."""

    method: Literal["auto", "exact", "smooth"]
    wing_slopes: tuple[float, float] | None
    carry: Literal["auto", "clock", "forward"]
    smoothness: float

    def fit(self, quotes: Quotes) -> Fit:
        return calibrate(quotes, **self._asdict())
