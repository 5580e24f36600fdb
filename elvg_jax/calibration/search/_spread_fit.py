"""The smooth fit inside bids and asks, with knots on a ladder.

With e a quote's error in half-spreads of log price, and u a measure of log strike, each maturity
minimises

    Σ ρ(e) + smoothness ∫ (a θ''² + b θ'²) du + weak terms that bound θ.

The loss's points are the quotes, the lone bids and asks, the guides (stand-in quotes inferred from
other smiles), the calendar bounds that later asks set (`ceiling` in the code), and then padding. A
quote has a pull to its mid and a steep wall on each side. A guide only pulls, and a lone quote or a
calendar bound has only one wall. Every knot is an unknown.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, after, array_module, before
from elvg_jax.calibration.search._banded import Coupling, Curvature, Tridiagonal, symmetric
from elvg_jax.calibration.search._bands import Bands, in_one_row
from elvg_jax.calibration.search._jacobian import Linearisation, prices_and_slopes
from elvg_jax.calibration.search._prior import level_prior
from elvg_jax.calibration.search._problem import Equation, Loss, Problem, Setup, Trial
from elvg_jax.calibration.search._targets import targets_of
from elvg_jax.calibration.smiles._evidence import Observations
from elvg_jax.calibration.smiles._guides import far_wing
from elvg_jax.model.equation._coefficients import drift_of
from elvg_jax.model.equation._mesh import cell_at
from elvg_jax.model.equation._series import series_at
from elvg_jax.model.equation._step import Layer
from elvg_jax.runtime._blocks import BLOCK, map_blocks, pick, row, row_of, scan_blocks, with_row
from elvg_jax.special._log import log, softplus

# Outside a maturity's quotes, its calendar bound is a later total variance times (T / T_later) to
# this power.
_ROOM = 0.15
# A calendar bound sits this far up the later spread, and counts misses in units of this much log
# price.
_CEILING_HEIGHT, _CEILING_WIDTH = 0.9, 0.1
_NARROWEST = 1e-4  # half a spread, in log price
_HIGHEST_MID = 0.6  # half-widths: a very wide spread must not pull the fit to its ask
_WIDEST_BOUND = 0.3  # in log price. A lone bid or ask is otherwise as firm as the nearest quote
_NO_CEILING, _FAR_OVER = 1e3, 1e9  # total variances

# Weak weights of θ'² and θ² let a wing go on as its quotes were going.
_SLOPE, _LEVEL = 6e-4, 0.01
# The weight of θ² past all quotes, where noise would otherwise move a variance swap.
_FAR_LEVEL = 2.0
# The weights of θ''² left and right of the money, where a falling vol makes the smile turn sooner.
_BEND = 0.003, 0.0012
# A further weight of θ''² where the density is high enough to show bends, and how far that reaches
# in u.
_BULK, _BULK_REACH = 0.18, (1.1, 0.35)
_CORE = 1.5  # standard deviations, within which roughness is measured in log strike
# A tiny v needs many cells and buys little, so below `_LOW` θ is held tightly.
_LOW, _HOLD = -3.0, 10.0

_MAX_MOVE, _NEWTON_STEPS = 1.5, 3
_LENGTHS = np.array([1.5, 1.0, 0.6, 0.3, 0.1, 0.02])
_SMALL_GAIN = 1e-3  # too little to take an error round a corner
_USELESS_TRUNCATION = 1e-2


class Bounds(NamedTuple):
    """Lone bids and asks, [maturity, bound]. Each moves with the nearest two-sided quote."""

    column: AnyArray  # the column of that quote
    stretch: AnyArray  # its strike over that quote's
    ratio: AnyArray  # its vol over the middle of that quote's
    side: AnyArray  # 1 for an ask, -1 for a bid, and 0 for padding
    count: AnyArray  # [maturity]

    def nearest(self, of_quotes: AnyArray) -> AnyArray:
        return pick(of_quotes, (np.arange(len(self.column))[:, None], self.column))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SpreadProblem(Problem):
    # v moves far from the prior, so the cells start narrower than it needs.
    cell_widths: ClassVar = 0.7, 0.7

    scale: AnyArray  # in log x: between a half and the whole of the total vol at the money
    ladder: AnyArray  # the log moneyness of all maturities' calendar bounds, the same in every row
    ceiling: AnyArray  # the rungs where prices are held under later quotes, padded with the last
    ceiling_count: AnyArray
    smoothness: AnyArray
    bounds: Bounds

    @property
    def guided_x(self) -> AnyArray:
        return self.knots[:, ::2]

    def observed(self, vols: Sequence[AnyArray]) -> Observations:
        (bid, ask), xp = vols[:2], array_module(self, vols)
        is_real = np.arange(bid.shape[1])[None] < self.quote_count[:, None]
        quotes = is_real, self.x, (bid + ask) / 2, (ask - bid) / 2, xp.zeros(bid.shape, int)
        x, mid, half_spread = map(self.bounds.nearest, quotes[1:4])
        (_, stretch, ratio, side, _), joined = self.bounds, partial(xp.concatenate, axis=1)
        # A bound that binds is seen as a quote a little inside it.
        lone = side != 0, x * stretch, mid * ratio - side * half_spread / 2, half_spread, side
        return self.observations(*map(joined, zip(quotes, lone, strict=True)))

    def set_up(self, vols: Sequence[Array]) -> Setup:
        (bid_vols, ask_vols, guide_vols, guide_tightness), bounds = vols, self.bounds
        bound_x = bounds.nearest(self.x) * bounds.stretch
        bound_vols = bounds.nearest((bid_vols + ask_vols) / 2) * bounds.ratio
        calendar_x, calendar_vols, has_calendar = self._ceilings(bid_vols, ask_vols)
        xs = self.x, self.x, bound_x, self.guided_x, calendar_x
        all_vols = bid_vols, ask_vols, bound_vols, guide_vols, calendar_vols
        x, vol = (jnp.concatenate(field, axis=1) for field in (xs, all_vols))
        priced = jax.vmap(targets_of)(x, vol, self.maturity, self.forward)
        cuts = np.cumsum([part.shape[1] for part in xs[:-1]])
        bid, ask, bound, guide, calendar = jnp.split(priced.log_value, cuts, axis=1)

        tightness = 1 / jnp.sqrt(((ask - bid) / 2) ** 2 + _NARROWEST**2)
        mid = tightness * (softplus(ask - bid) - math.log(2) - (ask - bid) / 2)
        bound_width = 1 / (bounds.nearest(tightness) + 1 / _WIDEST_BOUND)
        guide_tightness *= jnp.split(priced.vol_per_log, cuts, axis=1)[3]
        is_ask, is_bid = bounds.side > 0, bounds.side < 0
        kinds = [
            Bands((bid + ask) / 2, tightness, jnp.minimum(mid, _HIGHEST_MID), 1.0, 1.0, 1.0),
            Bands(bound - bounds.side * bound_width, 1 / bound_width, 0.0, 0.0, is_ask, is_bid),
            Bands(guide, guide_tightness, 0.0, 1.0, 0.0, 0.0),
            Bands(calendar - _CEILING_WIDTH, has_calendar / _CEILING_WIDTH, 0.0, 0.0, 1.0, 0.0),
        ]
        x, bands = in_one_row(xs[1:], kinds, self._point_counts)
        return Setup(
            self,
            drift_of(self.forward),
            level_prior(self, self.scale, self.reach, bid_vols, ask_vols),
            (bid + ask) / 2,
            x,
            targets=bands,
            last_strike=jnp.where(bands.tightness > 0, x, 0.0).max(axis=1),
            extra_damping=jnp.zeros_like(self.maturity),
        )

    @property
    def _point_counts(self) -> list[AnyArray]:
        """The numbers of quotes, lone quotes, guides and calendar bounds of each maturity."""
        return [self.quote_count, self.bounds.count, (self.knot_count + 1) // 2, self.ceiling_count]

    @property
    def point_count(self) -> AnyArray:
        return sum(self._point_counts)

    def loss(self, equation: Equation) -> Loss:
        return SpreadLoss(self, equation)

    def stretched(self, factors: AnyArray, forward: AnyArray) -> Problem:
        # The rungs that lie on a maturity's outer quotes go with them.
        xp, outer = array_module(self, factors, forward), np.array([0, -1])
        ends = xp.log(self.x[:, outer] / self.forward[:, None]).ravel()
        moves = xp.log(factors[:, outer] * (self.forward / forward)[:, None]).ravel()
        gaps = xp.abs(self.ladder[0][:, None] - ends[None])
        moves = xp.where(gaps.min(axis=1) < 1e-12, pick(moves, gaps.argmin(axis=1)), 0.0)
        return replace(self, x=self.x * factors, forward=forward, ladder=self.ladder + moves[None])

    def _ceilings(self, bid_vols: Array, ask_vols: Array) -> tuple[Array, Array, Array]:
        """Return the calendar bounds' x, their vols, and flags for those that exist.

        Each vol is the highest that the later quotes at that moneyness allow.
        """
        log_k, at = log(self.x / self.forward[:, None]), self.ladder
        maturity, live = self.maturity[:, None], self.knot_count[:, None] > 0
        vols = bid_vols + _CEILING_HEIGHT * (ask_vols - bid_vols)
        variances = jax.vmap(jnp.interp)(at, log_k, vols**2 * maturity)
        binds = (at > log_k[:, :1] - 1e-9) & (at < log_k[:, -1:] + 1e-9) & live

        def lower(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            current, rolls = given
            return jnp.where(rolls, _FAR_OVER, jnp.where(current < later, current, later)), later

        bounds = jnp.stack([variances, variances * maturity**-_ROOM], axis=1)
        bounds = jnp.where(binds[:, None], bounds, _FAR_OVER)
        none = jnp.full_like(bounds[0], _FAR_OVER)
        _, least = lax.scan(lower, none, (bounds, self.rolls), reverse=True)
        beyond_quotes = (at < log_k[:, :1]) | (at > log_k[:, -1:])
        allowed = jnp.where(beyond_quotes, least[:, 1] * maturity**_ROOM, least[:, 0])

        at, allowed = (jnp.take_along_axis(field, self.ceiling, axis=1) for field in (at, allowed))
        is_real = jnp.arange(at.shape[1])[None] < self.ceiling_count[:, None]
        exists = is_real & (allowed < _NO_CEILING)
        vols = jnp.sqrt(jnp.where(exists, allowed, 1.0) / maturity)
        return jnp.exp(at) * self.forward[:, None], vols, exists


class _Penalty(NamedTuple):
    """The roughness θ' R θ / 2, plus a penalty on a tiny v.

    The fields are R's diagonal and the two diagonals above it.
    """

    diagonal: Array
    upper: Array
    outer: Array

    def _times(self, theta: Array) -> Array:
        outer = self.outer * after(after(theta)) + before(before(self.outer * theta))
        return symmetric(self.diagonal, self.upper).times(theta) + outer

    def value(self, theta: Array) -> Array:
        too_low = jnp.minimum(theta - _LOW, 0.0)
        return jnp.sum(theta * self._times(theta) + _HOLD * too_low**2) / 2

    def gradient(self, theta: Array) -> Array:
        return self._times(theta) + _HOLD * jnp.minimum(theta - _LOW, 0.0)

    def curvature(self, theta: Array) -> tuple[Array, Array, Array]:
        # Prices are nearer linear in exp(±θ), which adds a curvature as large as the quotes' pull.
        # Gauss-Newton misses that, and would overshoot. At the minimum the pull equals this push.
        bend = jnp.abs(self.gradient(theta)) / 2
        return self.diagonal + _HOLD * (theta < _LOW) + bend, self.upper, self.outer


def _penalty_of(problem: SpreadProblem, total_vol: Array) -> _Penalty:
    """Build one maturity's roughness penalty.

    It is measured over u, which is linear in log strike near the money and logarithmic in it
    further out.
    """
    knots, count, smoothness = problem.knots, problem.knot_count, problem.smoothness
    level = _LEVEL + _FAR_LEVEL * far_wing(jnp.log(knots), problem.reach, total_vol[None])
    u, index = jnp.arcsinh(jnp.log(knots) / (_CORE * total_vol)), jnp.arange(knots.shape[0])
    gaps = jnp.where(index + 1 < count, after(u) - u, 1.0)
    slopes = jnp.where(index + 1 < count, _SLOPE / gaps, 0.0)

    # The bend at a knot is left θ[-1] - (left + right) θ[0] + right θ[1].
    inner = (index > 0) & (index + 1 < count)
    left, right = before(1 / gaps), 1 / gaps
    bend, reach = (jnp.where(u > 0, pair[1], pair[0]) for pair in (_BEND, _BULK_REACH))
    bends = inner * (bend + _BULK * jnp.exp(-((u / reach) ** 2))) * 2 / (before(gaps) + gaps)
    both = left + right
    diagonal = bends * both**2 + after(bends * left**2) + before(bends * right**2)
    upper = -bends * both * right - after(bends * both * left)
    return _Penalty(
        smoothness * (diagonal + slopes + before(slopes)) + jnp.where(index < count, level, 1.0),
        smoothness * (upper - slopes),
        smoothness * after(bends * left * right),
    )


class _PartMove(NamedTuple):
    steps: Array
    move: Array
    errors: Array  # linearised, after that move
    gain: Array
    was_large: Array


class SpreadLoss(Loss):
    """The loss of one maturity's fit inside spreads.

    A trial's derivatives are those of each point's log price, as from `prices_and_slopes`.
    """

    first_damping, near_damping, least_damping = 0.02, 2e-3, 0.1
    # The last is small enough for a bump of 0.1 bp to agree with the Greeks.
    rough_gain, last_gain = 1.0, 1e-10

    def __init__(self, problem: SpreadProblem, equation: Equation) -> None:
        setup, edges, pieces, _ = equation
        self.polished_gain, self.prior = self.last_gain, setup.prior.log_v
        self.knots, self.points = problem.knot_count, problem.point_count
        self.bands: Bands = setup.targets
        total_vol = setup.prior.total_vol
        self.penalty = _penalty_of(problem, total_vol)
        # Each point's cell, its t there, and the piece of v that holds it.
        x = jnp.minimum(setup.x, edges[-1])
        self.cell = cell = cell_at(edges, x)
        self.t = 2 * (x - edges[cell]) / (edges[cell + 1] - edges[cell]) - 1
        self.piece = pieces[cell]

    def log_v(self, theta: Array) -> Array:
        return self.prior + theta

    def theta(self, log_v: Array) -> Array:
        return log_v - self.prior

    def log_prices(self, layer: Layer) -> Array:
        (value,) = series_at(pick(layer.coefficients.T, self.cell), self.t, 1)
        return jnp.log(value) - pick(layer.depth, self.cell)

    def value(self, theta: Array, log_prices: Array) -> Array:
        return self.bands.misfits(self.bands.errors(log_prices)).sum() + self.penalty.value(theta)

    def blank_derivatives(self) -> Array:
        return jnp.zeros((len(self.t), 4))

    def trial(self, theta: Array, solved: Linearisation) -> Trial:
        log_prices, slopes = prices_and_slopes(solved, self.cell, self.t, self.points)
        errors = self.bands.errors(log_prices)
        (value,) = self._along_line(theta[None], errors, errors, jnp.zeros(1))
        is_sound = (solved.tangents.truncation < _USELESS_TRUNCATION) & jnp.isfinite(slopes.sum())
        return Trial(value, is_sound, log_prices, slopes)

    def move(
        self, theta: Array, trial: Trial, coupling: Coupling, damping: Array
    ) -> tuple[Array, Array]:
        """Return a move of θ and its gain. ρ has corners that a quadratic cannot see, so this takes
        a few Newton steps on the loss of the linearised errors, each with a line search. That needs
        no further solve.
        """

        def extend(last: _PartMove) -> _PartMove:
            step, change, gain = self._newton_step(
                theta, last, trial.derivatives, coupling, damping
            )

            def best_length() -> Array:
                lengths = jnp.asarray(_LENGTHS)
                moves = last.move[None] + lengths[:, None] * step[None]
                values = self._along_line(theta[None] + moves, last.errors, change, lengths)
                return lengths[jnp.argmin(values + damping * jnp.sum(moves**2, axis=1) / 2)]

            is_large = gain > _SMALL_GAIN
            length = lax.cond(is_large, best_length, lambda: jnp.ones(()))
            move, errors = last.move + length * step, last.errors + length * change
            return _PartMove(last.steps + 1, move, errors, last.gain + gain, is_large)

        errors, zero = self.bands.errors(trial.log_prices), jnp.zeros(())
        start = _PartMove(jnp.zeros((), int), jnp.zeros_like(theta), errors, zero, jnp.array(True))
        found = lax.while_loop(
            lambda last: last.was_large & (last.steps < _NEWTON_STEPS), extend, start
        )
        return found.move / jnp.maximum(1.0, jnp.max(jnp.abs(found.move)) / _MAX_MOVE), found.gain

    def _along_line(self, thetas: Array, errors: Array, change: Array, lengths: Array) -> Array:
        """Return `value` for each θ, with the errors moved by each of `lengths` times `change`."""

        def add(totals: Array, block: tuple[Bands, Array, Array]) -> tuple[Array, None]:
            bands, errors, change = block
            moved = errors[None] + lengths[:, None] * change[None]
            return totals + jax.vmap(bands.misfits)(moved), None

        start = jnp.zeros((len(lengths), BLOCK))
        totals, _ = scan_blocks(add, start, (self.bands, errors, change), self.points)
        return totals.sum(axis=1) + jax.vmap(self.penalty.value)(thetas)

    def _sums_by_piece(self, errors: Array, slopes: Array) -> Array:
        """Sum the misfit's Hessian and gradient over the points of each piece of v.

        They are taken in the piece's four numbers, θ and the log price at each end. The shape is
        [piece, 5, 4], with the gradient in the last row.
        """

        def weigh(block: tuple[Bands, Array]) -> tuple[Array, Array]:
            bands, errors = block
            slope, curvature = bands.misfit_slopes(errors)
            return slope * bands.tightness, curvature * bands.tightness**2

        slope, curvature = map_blocks(weigh, (self.bands, errors), self.points)
        factors = jnp.concatenate([curvature[:, None] * slopes, slope[:, None]], axis=1)

        def add(point: Array, sums: Array) -> Array:
            piece, factor, point_slopes = row_of((self.piece, factors, slopes), point)
            return with_row(sums, piece, row(sums, piece) + factor[:, None] * point_slopes[None])

        return lax.fori_loop(0, self.points, add, jnp.zeros((len(self.prior) + 1, 5, 4)))

    def _newton_step(
        self, theta: Array, last: _PartMove, slopes: Array, coupling: Coupling, damping: Array
    ) -> tuple[Array, Array, Array]:
        """Return the next step after the last move, its change of the errors, and its gain."""
        sums, theta = self._sums_by_piece(last.errors, slopes), theta + last.move
        # Each knot is the left one of the piece after it, and the right one of the piece before.
        ahead, behind = jnp.moveaxis(sums[1:], 0, -1), jnp.moveaxis(sums[:-1], 0, -1)
        penalty = self.penalty.curvature(theta)
        curvature = Curvature(
            (
                penalty[0] + damping + ahead[0, 0] + behind[1, 1],
                penalty[1] + ahead[0, 1],
                penalty[2],
            ),
            Tridiagonal(behind[1, 2], ahead[0, 2] + behind[1, 3], ahead[0, 3]),
            (ahead[2, 2] + behind[3, 3], ahead[2, 3]),
        )
        gradient = ahead[4, 0] + behind[4, 1] + coupling.pulled_back(ahead[4, 2] + behind[4, 3])
        gradient += self.penalty.gradient(theta) + damping * last.move
        step, prices = coupling.minimum(curvature, gradient, self.knots)

        sides = [jnp.pad(field, side) for field in (step, prices) for side in [(1, 0), (0, 1)]]
        change = jnp.sum(slopes * jnp.stack(sides, axis=1)[self.piece], axis=1)
        return step, change * self.bands.tightness, -jnp.sum(step * gradient)
