"""The fit of a table of vols, with a knot at every quote: exact where it can be, else the closest.

With n quotes whose errors in vol are e, and Δz the gaps between them in standard deviations, the
closest fit of a maturity minimises

    n/2 log(mean e² + floor²) + Σ (Δθ)² / (2 wander² Δz) + weak terms that bound θ.

Here `wander` is how far θ is expected to move over one standard deviation. The logarithm lets the
quotes set their own noise level: smoothness may cost a few percent of whatever error they force,
and next to nothing where they can be met. There are two further kinds of error. A calendar bound
(`CEILING`) counts only above the price that a later quote allows. A guide is a stand-in quote,
inferred from the other maturities. The loss reads the prices at the unknowns' knots.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration.search._banded import Coupling, Curvature, Tridiagonal, symmetric
from elvg_jax.calibration.search._guess import butterfly_arbitrage, chord_slopes, guess_of
from elvg_jax.calibration.search._jacobian import Linearisation, Unknowns
from elvg_jax.calibration.search._prior import smile_prior
from elvg_jax.calibration.search._problem import Equation, Loss, Problem, Setup, Trial
from elvg_jax.calibration.search._targets import Smile, Targets, targets_of
from elvg_jax.calibration.smiles._evidence import Observations
from elvg_jax.model.equation._coefficients import drift_of
from elvg_jax.model.equation._step import Layer
from elvg_jax.runtime._blocks import pick

# What an unknown's price is held to.
NO_ROLE, GUIDE, QUOTE, CEILING = range(4)
HIGHEST = 2.5  # the θ past which the density would be near zero

_NOMINAL_SPREAD = 0.01  # as a share of the vol. It only scales the noise, which is estimated
_NOISE_FLOOR = 1e-3  # errors in vol below this are no reason to roughen v
_FLOOR_NEAR_ROOT, _LOOSER_NEAR_ROOT = 1e-6, 2.0
# Second derivatives need the minimum to several digits, and under calendar bounds so do the first.
_POLISHED_GAIN, _GAIN_UNDER_CEILINGS = 1e-12, 1e-13
_MAX_MOVE, _BEND = 2.0, 0.5
_CEILING_WEIGHT = 0.03
# A tiny v needs many cells and buys little, so below `_LOW` θ is held more tightly.
_LOW, _WANDER_LOW = -3.0, 4.0
# θ is held tightly above `HIGHEST`, within about `_BULK` standard deviations of the forward.
_WANDER_HIGH, _BULK = 0.3, 2.0
# The cells of a wing may have to resolve this many powers of e. θ is held hard below its floor.
_WING_EFFORT, _LOWEST, _WANDER_FLOOR = 1500.0, -16.0, 0.2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TableProblem(Problem):
    # From a good start, cells a little narrower than it needs mostly spare a second mesh.
    cell_widths: ClassVar = 1.0, 0.93

    quoted: Unknowns
    role: AnyArray  # [unknown]
    aim: AnyArray  # the vol that each unknown aims at, as an index into the flattened vols
    aim_factor: AnyArray  # a factor on that vol
    try_exact: AnyArray
    wander: AnyArray  # how far θ is expected to stray over one standard deviation

    @property
    def guided_x(self) -> AnyArray:
        return pick(self.knots, (np.arange(len(self.knots))[:, None], self.unknowns.knot))

    def observed(self, vols: Sequence[AnyArray]) -> Observations:
        is_real = np.arange(self.x.shape[1])[None] < self.quote_count[:, None]
        return self.observations(is_real, self.x, vols[0], _NOMINAL_SPREAD * vols[0], 0 * is_real)

    def set_up(self, vols: Sequence[Array]) -> Setup:
        (mids, *guides), x, maturity, forward = vols, self.x, self.maturity, self.forward
        earlier = Smile(
            self.of_source(maturity, 0.0),
            self.of_source(forward, 1.0),
            jnp.roll(x, 1, axis=0),
            jnp.roll(mids, 1, axis=0),
        )
        later = Smile(
            jnp.append(maturity[1:] * ((self.knot_count > 0) & ~self.rolls)[1:], 0.0),
            *(jnp.roll(field, -1, axis=0) for field in (forward, x, mids)),
        )
        prior = jax.vmap(smile_prior)(self, self.quoted, mids, earlier, later)

        aimed_vols = pick(mids.ravel(), self.aim) * self.aim_factor
        weight = 1.0 * (self.role == QUOTE)
        if guides:
            is_guide = self.role == GUIDE
            aimed_vols = jnp.where(is_guide, guides[0], aimed_vols)
            weight += is_guide * _NOISE_FLOOR * guides[1]
        priced = [
            (x, mids, maturity, forward),
            (self.guided_x, aimed_vols, maturity, forward),
            jax.vmap(Smile.at)(earlier, x),
        ]
        # In one call, so that Black's formula is compiled once.
        stacked = jax.vmap(jax.vmap(targets_of))(*map(jnp.stack, zip(*priced, strict=True)))
        quotes, aims, previous = (Targets(*(field[n] for field in stacked)) for n in range(3))

        drift, chords = drift_of(forward), jax.vmap(chord_slopes)(quotes, self.quote_count, forward)
        butterfly = jax.vmap(butterfly_arbitrage)(chords, self.quote_count)
        guess = jax.vmap(guess_of)(
            self.quoted, quotes, chords, butterfly, prior.log_v, drift, previous.log_value
        )
        return Setup(
            self,
            drift,
            prior,
            quotes.log_value,
            aims.x,
            targets=(aims.log_value, aims.vol_per_log, weight),
            last_strike=jnp.where((self.role == GUIDE) & (weight == 0), 0.0, aims.x).max(axis=1),
            # At a large total vol, a vol needs many more of its price's digits.
            extra_damping=jnp.log1p(quotes.vol_per_log.max(axis=1)),
            guess=guess,
            butterfly=butterfly,
            may_be_exact=self.try_exact & ~butterfly.any(axis=1),
            floor=jax.vmap(_floor)(self.knots, x, prior.log_v, drift.b1),
        )

    def loss(self, equation: Equation) -> Loss:
        return ClosestLoss(self, equation)

    def trimmed(self, maturities: int, unknowns: int, knots: int) -> "TableProblem":
        """Return the problem with less padding. The arrays have a first axis of scenarios."""
        width, slots = self.x.shape[-1], self.knots.shape[-1]
        sizes = {width: unknowns, slots: knots}

        def cut(field: AnyArray) -> AnyArray:
            field = field[:, :maturities]
            return field[..., : sizes.get(field.shape[-1])] if field.ndim == 3 else field

        cut_down: TableProblem = jax.tree.map(cut, self)
        return replace(cut_down, aim=cut_down.aim // width * unknowns + cut_down.aim % width)

    def stretched(self, factors: Array, forward: Array) -> Problem:
        rows, slots = jnp.indices(self.knots.shape)
        slots = jnp.minimum(slots, jnp.maximum(self.knot_count[:, None], 1) - 1)
        unknown = rows, pick(self.unknowns.lower, (rows, slots))
        has_aim = (pick(self.unknowns.knot, unknown) == slots) & (pick(self.role, unknown) >= QUOTE)
        # A calendar bound keeps the forward moneyness of the quote that it aims at.
        growth = (forward / self.forward)[:, None]
        moves = growth * pick((factors / growth).ravel(), pick(self.aim, unknown))
        knots = self.knots * jnp.where(has_aim, moves, 1.0)
        unknowns, quoted = self.unknowns.on_knots(knots), self.quoted.on_knots(knots)
        moved = replace(self, x=self.x * factors, forward=forward, knots=knots)
        return replace(moved, unknowns=unknowns, quoted=quoted)


def _floor(knots: Array, quoted: Array, prior: Array, b1: Array) -> Array:
    """Return a lower bound on θ at each knot, since near an arbitrage v falls towards zero.

    A whole wing follows its outer quote's θ, and the rates that its cells must resolve grow as 1 /
    √v and as b1 x / v. The bound limits both.
    """
    in_wing = jnp.stack([knots <= quoted[0], knots >= quoted[-1]])
    widths = (in_wing[:, 1:] & in_wing[:, :-1]) * jnp.diff(knots)[None] / _WING_EFFORT
    inverse = jnp.exp(-(prior[1:] + prior[:-1]) / 2)[None]
    by_diffusion = jnp.sum(widths * jnp.sqrt(inverse), axis=1) ** 2
    by_drift = jnp.abs(b1) * jnp.sum(widths * knots[None, 1:] * inverse, axis=1)
    floors = jnp.minimum(jnp.log(by_diffusion + by_drift + math.exp(_LOWEST)), _LOW)
    return jnp.where(in_wing, floors[:, None], _LOWEST).max(axis=0)


class ClosestLoss(Loss):
    """The loss of the closest fit of one maturity.

    Where Newton's method is to follow, it gives up smoothness to come near a root. With more
    unknowns than quotes it keeps its noise floor. A lower one would make the quotes and the
    calendar bounds hard walls, whose push would be lost in rounding, and the Greeks with it.
    """

    first_damping, near_damping, least_damping = 0.1, 0.1, 1e-2
    rough_gain, last_gain = 1e-2, 1e-9

    def __init__(self, problem: TableProblem, equation: Equation) -> None:
        self.problem, self.setup, self.pieces = problem, equation.setup, equation.pieces
        near_root, has_freedom = (
            self.setup.may_be_exact,
            problem.unknowns.size > problem.quote_count,
        )
        self.floor = jnp.where(near_root & ~has_freedom, _FLOOR_NEAR_ROOT, _NOISE_FLOOR)
        polished = jnp.where(near_root, self.last_gain, _POLISHED_GAIN)
        self.polished_gain = jnp.where(has_freedom, _GAIN_UNDER_CEILINGS, polished)
        x, total_vol = self.setup.x, self.setup.prior.total_vol
        wander = problem.wander * jnp.where(near_root, _LOOSER_NEAR_ROOT, 1.0)
        self.roughness = _random_walk(problem.unknowns, jnp.diff(jnp.log(x)) / total_vol, wander)
        # In the wings a high θ means a fat tail, not a near-zero density.
        z = jnp.log(x / problem.forward) / total_vol
        self.highest = jnp.where(near_root, 1e3, HIGHEST) + (z / _BULK) ** 4
        self.lowest = pick(self.setup.floor, problem.unknowns.knot)

    def log_v(self, theta: Array) -> Array:
        return self.setup.prior.log_v + self.problem.unknowns.interpolate(theta)

    def theta(self, log_v: Array) -> Array:
        return self.problem.unknowns.taken_from(log_v - self.setup.prior.log_v)

    def log_prices(self, layer: Layer) -> Array:
        cell = self.problem.unknowns.cell_before(self.pieces)
        return jnp.log(pick(layer.edge_value, cell)) - pick(layer.depth, cell + 1)

    def value(self, theta: Array, log_prices: Array) -> Array:
        noise = self._noise(self._errors(log_prices)[0])
        penalty = jnp.sum(theta * self.roughness.times(theta) + self._astray(theta)[0] ** 2)
        return (self.problem.quote_count * jnp.log(noise) + penalty) / 2

    def blank_derivatives(self) -> Any:
        return (jnp.zeros_like(self.highest),) * 3

    def trial(self, theta: Array, solved: Linearisation) -> Trial:
        log_prices = solved.step.solution.log_prices(solved.stencil.cell)
        errors, weight = self._errors(log_prices)
        noise, (astray, slope) = self._noise(errors), self._astray(theta)
        pull = solved.coupling.pulled_back(errors * weight / noise)
        push = self.roughness.times(theta) + astray * slope
        # Where θ has run far out, prices are linear in exp(±θ), whose curvature equals its
        # slope. Gauss-Newton misses that, and would overshoot for ever. Far from the minimum
        # the term would only shorten the steps, so the penalty's slope caps it.
        in_theta = jnp.minimum(jnp.abs(pull), 2 * jnp.abs(push)) + slope**2
        is_sound, derivatives = (
            jnp.isfinite(pull + push).all(),
            (pull + push, in_theta, weight**2 / noise),
        )
        return Trial(self.value(theta, log_prices), is_sound, log_prices, derivatives)

    def move(
        self, theta: Array, trial: Trial, coupling: Coupling, damping: Array
    ) -> tuple[Array, Array]:
        (gradient, in_theta, in_prices), zero = trial.derivatives, jnp.zeros_like(theta)
        bands = self.roughness.diagonal + in_theta + damping, self.roughness.upper, zero
        curvature = Curvature(bands, Tridiagonal(zero, zero, zero), (in_prices, zero))
        move, _ = coupling.minimum(curvature, gradient, self.problem.unknowns.size)
        return _bent(move), -jnp.sum(move * gradient)

    def _errors(self, log_prices: Array) -> tuple[Array, Array]:
        """Return the errors in vol, to first order in the log prices, and their slopes in those."""
        aimed, vol_per_log, weight = self.setup.targets
        role, excess = self.problem.role, log_prices - aimed
        above_bound = (role == CEILING) & (excess > 0)
        weight = vol_per_log * (weight + _CEILING_WEIGHT * above_bound)
        return weight * excess, weight

    def _noise(self, errors: Array) -> Array:
        return jnp.sum(errors**2) / self.problem.quote_count + self.floor**2

    def _astray(self, theta: Array) -> tuple[Array, Array]:
        """Return how far θ is too low or too high, in the penalty's units, and its slope."""
        slope = (theta < _LOW) / _WANDER_LOW + (theta > self.highest) / _WANDER_HIGH
        wall = (theta < self.lowest) / _WANDER_FLOOR
        astray = slope * (theta - jnp.clip(theta, _LOW, self.highest)) + wall * (
            theta - self.lowest
        )
        return astray, slope + wall


def _random_walk(unknowns: Unknowns, gaps: Array, wander: Array) -> Tridiagonal:
    """Return the penalty's quadratic part: θ as a random walk over the gaps, loosely held at 0."""
    inner = jnp.arange(len(gaps)) < unknowns.size - 1
    links = jnp.where(inner, 1 / (wander**2 * (gaps + 1e-3)), 0.0)
    level = jnp.where(unknowns.used, 1 / (wander**2 * unknowns.size), 1.0)
    diagonal = level + jnp.append(links, 0.0) + jnp.append(0.0, links)
    return symmetric(diagonal, -jnp.append(links, 0.0))


def _bent(move: Array) -> Array:
    """Take the move in exp(-θ/2), in which prices are closer to linear, and bound it."""
    most = jnp.where(move > 0, -jnp.expm1(-_BEND * _MAX_MOVE), jnp.expm1(_BEND * _MAX_MOVE))
    relative = _BEND * move
    return -jnp.log1p(-relative / jnp.maximum(1.0, jnp.max(jnp.abs(relative) / most))) / _BEND
