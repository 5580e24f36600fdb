"""The choices that make one kind of fit, and the bids and asks that its vols stand for."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from elvg_jax._arrays import AnyArray, Bools, Floats, Ints, array_module
from elvg_jax.calibration.smiles._posterior import PriorSmiles
from elvg_jax.market._convention import Convention
from elvg_jax.market._quote_set import NO_LONE_QUOTES, Curves, LoneQuotes, QuoteSet
from elvg_jax.model._underlying import Underlying
from elvg_jax.model.surface._clock import TradingClock
from elvg_jax.model.surface._curves import Carry
from elvg_jax.model.surface._dates import Dates
from elvg_jax.model.surface._deltas import DeltaConventions
from elvg_jax.runtime._programs import on_host

# Quotes without spreads get stand-in ones. Half such a spread is `_WOBBLES` times the median
# distance of a vol from its neighbours' line, over `_NEIGHBOURS` quotes on each side.
_WOBBLES, _NEIGHBOURS, _LEAST_HALF_SPREAD = 4.0, 7, 1e-3
# A table's maturity is thin if it has under this share of the quotes of one nearby, or of its reach
# on one side, or under the second share on both sides. Guides make a table twice as slow.
_THIN, _NARROW, _NEARBY = 0.3, 0.6, np.array([-2, -1, 1, 2])
# A half-spread is this many times the tolerance, since the loss holds a quote within about 0.8 of
# its half-spread.
_WIDER = 1.25
# The drift of one step gives the price a tail of its own. It may use this share of the quoted
# tail's length, and this much log growth, before the forward is carried instead.
_MAX_DRIFT_SHARE, _MAX_STEP_GROWTH = 0.8, 0.15


class Spreads(NamedTuple):
    """The bid and ask vols around each quote, which move with its vol."""

    vol: Floats
    bid_vol: Floats
    ask_vol: Floats

    def around(self, vols: AnyArray) -> tuple[AnyArray, AnyArray]:
        return _moved_with(self.bid_vol, self.vol, vols), _moved_with(self.ask_vol, self.vol, vols)


@on_host(points=3)
def _moved_with(side: AnyArray, vol: AnyArray, moved: AnyArray) -> AnyArray:
    return side + (moved - vol)


class Noise(NamedTuple):
    """Stand-in spreads for quotes that have none, from their scatter about their neighbours' line.

    Each array has a row for each quote.
    """

    left: Ints  # the quote's neighbours, or itself at the end of a maturity
    right: Ints
    share: Floats  # how far its strike lies from the left neighbour to the right one
    window: Ints  # the quotes over which the median scatter is taken

    @on_host()
    def around(self, vols: AnyArray) -> tuple[AnyArray, AnyArray]:
        module = array_module(vols)
        line = (1 - self.share) * vols[self.left] + self.share * vols[self.right]
        wobble = module.sort(module.abs(vols - line)[self.window], axis=1)[:, _NEIGHBOURS]
        half = module.minimum(module.hypot(_WOBBLES * wobble, _LEAST_HALF_SPREAD), vols / 2)
        return vols - half, vols + half


class Settings(NamedTuple):
    """The choices that make one kind of fit.

    With `widths`, the knots are on a ladder of log strikes and the fit lies inside those widths.
    Without, the knots are at the quotes and the fit is exact or the closest. Quotes by delta are
    too few for a smooth density, so they get both kinds of knot.
    """

    carry: Carry
    free_carry: bool  # whether the pipeline may change the carry
    convention: Convention  # used for the surface and its prices, but not by the search
    wing_slopes: Floats | None  # [maturity, 2]
    smoothness: float | Floats  # one number, or one a maturity
    try_exact: Bools  # [maturity]
    must_be_exact: bool = False
    smooth: bool = False  # whether the "smooth" method was asked for
    ceilings: Bools | None = None  # the quotes that set calendar bounds on earlier maturities
    widths: Spreads | Noise | None = None
    tolerance: Floats | None = None  # [quote], in vol
    dates: Dates | None = None  # like the convention, these two are only for the surface
    clock: TradingClock | None = None
    deltas: DeltaConventions | None = None
    underlying: Underlying | None = None
    ladder: Floats | None = None  # log x of the rungs between quotes by delta, [maturity, rung]
    bounds: LoneQuotes = NO_LONE_QUOTES  # one-sided quotes, for a fit inside spreads
    prior: PriorSmiles | None = None
    guided: Bools | None = None  # the maturities of a table that others guide, if there are any

    @property
    def has_guides(self) -> bool:
        return self.widths is not None or self.guided is not None

    @property
    def has_free_knots(self) -> bool:
        """Whether a table has more unknowns than quotes, at any maturity."""
        return any(extra is not None for extra in (self.ceilings, self.ladder, self.guided))

    def only(self, quote_set: QuoteSet, kept: Bools) -> "Settings":
        """Return the settings for the `kept` quotes of a table and the maturities that remain."""
        if kept.all():
            return self
        remaining = np.unique(quote_set.maturity_index[kept])
        return self._replace(
            wing_slopes=None if self.wing_slopes is None else self.wing_slopes[remaining],
            try_exact=self.try_exact[remaining],
            ceilings=None,
            prior=self.prior and PriorSmiles._make(field[remaining] for field in self.prior),
            tolerance=None if self.tolerance is None else self.tolerance[kept],
        )


def drift_is_too_strong(quote_set: QuoteSet, curves: Curves) -> AnyArray:
    """Return whether the drift is too strong to run in gamma time.

    The vols, strikes and curves may have a leading axis of scenarios.
    """
    growth = curves.log_growth[..., quote_set.maturity_index]
    total_vol = quote_set.vol * np.sqrt(curves.maturities[quote_set.maturity_index])
    log_k = np.log(quote_set.strike / curves.forwards[..., quote_set.maturity_index])
    share = np.abs(growth) * np.maximum(np.sign(growth) * log_k / total_vol, 1.0) / total_vol
    return (share.max(axis=-1) > _MAX_DRIFT_SHARE) | (np.abs(growth).max(-1) > _MAX_STEP_GROWTH)


def guided_maturities(quote_set: QuoteSet, curves: Curves, settings: Settings) -> Bools | None:
    """Flag the maturities of a table that take guides, or return None if none does.

    A guide is a stand-in quote, inferred from other smiles. With a prior every maturity takes them,
    and otherwise those with far fewer quotes or a much narrower range than a neighbour. This reads
    no vol, so that the fit stays smooth in the vols.
    """
    if settings.prior is not None:
        return np.ones(len(curves.maturities), bool)
    reach = np.log(quote_set.outer_strikes / curves.forwards[:, None]) * [-1, 1]
    indices, root_time = np.arange(len(reach)), np.sqrt(curves.maturities)
    others = (indices[:, None] + _NEARBY).clip(0, indices[-1])
    shrink = np.minimum(root_time[:, None] / root_time[others], 1)
    usual = (reach[others] * shrink[:, :, None]).max(axis=1)
    counts = np.bincount(quote_set.maturity_index)
    is_thin = ((reach < _THIN * usual) & (usual > 0)).any(axis=1)
    is_thin |= (reach < _NARROW * usual).all(axis=1) | (counts < _THIN * counts[others].max(axis=1))
    return is_thin if is_thin.any() else None


def _noise(strikes: Floats, rows: Ints) -> Noise:
    """Return the `Noise` of one maturity, whose quotes have the indices `rows`."""
    left, right, share = rows.copy(), rows.copy(), np.zeros(len(rows))
    if len(rows) < 3:
        return Noise(left, right, share, np.repeat(rows[:, None], 2 * _NEIGHBOURS + 1, axis=1))
    left[1:-1], right[1:-1] = rows[:-2], rows[2:]
    share[1:-1] = np.diff(strikes[rows])[:-1] / (strikes[rows[2:]] - strikes[rows[:-2]])
    inner = np.pad(rows[1:-1], _NEIGHBOURS + 1, "symmetric")
    return Noise(left, right, share, sliding_window_view(inner, 2 * _NEIGHBOURS + 1))


def widths_of(quote_set: QuoteSet, tolerance: Floats | None) -> Spreads | Noise:
    """Return the bands to fit inside: from the tolerance, else the spreads, else the noise."""
    if tolerance is not None:
        half = np.minimum(_WIDER * tolerance, (tolerance + quote_set.vol) / 2)
        return Spreads(quote_set.vol, quote_set.vol - half, quote_set.vol + half)
    if quote_set.has_spreads:
        return Spreads(quote_set.vol, quote_set.bid_vol, quote_set.ask_vol)
    parts = (
        _noise(quote_set.strike, np.arange(smile.start, smile.stop)) for smile in quote_set.smiles
    )
    return Noise(*map(np.concatenate, zip(*parts, strict=True)))
