"""The surface before, between and after its maturities, at fixed forward moneyness k.

Each rule keeps prices convex in k and rising in time, by construction, and needs no further
solve. docs/model.md derives them. Points that are not `wanted` get some finite answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erf

from elvg_jax.model._curves import step_at
from elvg_jax.model._point import Point
from elvg_jax.model._root import increasing_root
from elvg_jax.model._slices import Slices, read_slice
from elvg_jax.special import _black as black
from elvg_jax.special._log import log
from elvg_jax.special._mills import mills

_MAX_LOG_RATIO = 60.0
_MAX_LOG_SHIFT = 150.0


class Reading(NamedTuple):
    """Logarithms of the price out of the money and of the density, in units of the forward."""

    log_value: Array
    log_density: Array


class AtTheMoney(NamedTuple):
    """Each maturity at its forward. This sets the clock."""

    point: Point
    total_vol: Array


class ScaledSmile(NamedTuple):
    first_vol: Array  # the first maturity's total vol
    share: Array  # of its total variance
    density_ratio: Array  # over Black's density at the scaled vol


class Blend(NamedTuple):
    points: Point  # [2, point]: the same quantile of each maturity, on the side of k
    weight: Array
    pace: Array  # the weight's derivative in time
    absorbed: Array
    log_density: Array


class Composition(NamedTuple):
    point: Point  # the last maturity at η
    shift: Array  # log(k / η)
    z: Array
    vol: Array  # the lognormal's total vol
    log_density: Array


def _total_vol(point: Point) -> Array:
    return black.implied_total_vol(log(point.k), point.log_value, point.call)


@jax.jit
def at_the_money(slices: Slices) -> AtTheMoney:
    index = jnp.arange(slices.maturities.shape[0])
    point = read_slice(slices, index, jnp.ones_like(slices.maturities))
    return AtTheMoney(point, _total_vol(point))


@jax.jit
def on_maturity(slices: Slices, k: Array, maturity: Array) -> Reading:
    point = read_slice(slices, step_at(slices.maturities, maturity), k)
    return Reading(point.log_value, point.log_density)


def scaled_smile(slices: Slices, k: Array, maturity: Array, wanted: Array) -> ScaledSmile:
    """The first smile, with its total variance scaled down in proportion to time."""
    share = jnp.where(wanted, maturity / slices.maturities[0], 1.0)
    first = read_slice(slices, jnp.zeros(k.shape, int), k)
    log_k, sign, vol = log(k), jnp.where(first.call, 1.0, -1.0), _total_vol(first)

    # The smile's slope in log k, from P(in the money) = Φ(±d2) ∓ φ(d2) vol'.
    d2 = -log_k / vol - vol / 2
    log_phi = black.log_normal_density(d2)
    log_in_the_money = -jnp.logaddexp(0.0, sign * first.log_odds)
    skew = sign * (mills(sign * d2) - jnp.exp(log_in_the_money - log_phi))

    # The density over Black's is concave in the share, and positive at both ends.
    at_first = jnp.exp(first.log_density + log_k - log_phi) * vol
    at_zero = (1 - log_k * skew / vol) ** 2
    ratio = share * at_first + (1 - share) * (at_zero + share * (vol * skew) ** 2 / 4)
    return ScaledSmile(vol, share, ratio)


@jax.jit
def before_first(slices: Slices, k: Array, maturity: Array, wanted: Array) -> Reading:
    first_vol, share, ratio = scaled_smile(slices, k, maturity, wanted)
    log_k, vol = log(k), first_vol * jnp.sqrt(share)
    log_density = black.log_normal_density(log_k / vol + vol / 2) + log(ratio / vol) - log_k
    return Reading(black.log_price(log_k, vol, k > 1), log_density)


def _blend_weight(atm: AtTheMoney, pair: Array, share: Array) -> tuple[Array, Array]:
    """The later maturity's weight that keeps at-the-money total variance linear in time.

    Also its derivative in the share of the step.
    """
    vols = atm.total_vol[pair]
    vol = jnp.sqrt((1 - share) * vols[0] ** 2 + share * vols[1] ** 2)
    early, late, price = erf(jnp.stack([vols[0], vols[1], vol]) / 8**0.5)
    rises = late > early * (1 + 1e-10)
    rise = jnp.where(rises, late - early, 1.0)
    weight = jnp.where(rises & (share < 1), (price - early) / rise, share)
    vega = jnp.exp(black.log_normal_density(vol / 2))
    pace = jnp.where(rises, vega * (vols[1] ** 2 - vols[0] ** 2) / (2 * vol * rise), 1.0)

    # Blended quantiles price a little below blended prices. Make that up, to second order.
    below, density = jax.nn.sigmoid(atm.point.log_odds[pair]), jnp.exp(atm.point.log_density[pair])
    sag = (below[1] - below[0]) ** 2 / (density[0] + density[1])
    lift = sag / (sag + rise)
    pace *= 1 + (1 - 2 * weight) * lift
    weight += weight * (1 - weight) * lift
    return jnp.where(weight > 1e-18, weight, 1e-18), pace


def _log_mix(weight: Array, logs: Array) -> Array:
    """log((1 - weight) exp(logs[0]) + weight exp(logs[1])), smooth up to a weight of one."""
    top = lax.stop_gradient(jnp.max(logs, axis=0))
    return top + log((1 - weight) * jnp.exp(logs[0] - top) + weight * jnp.exp(logs[1] - top))


def blend_of(slices: Slices, atm: AtTheMoney, k: Array, maturity: Array, wanted: Array) -> Blend:
    """The neighbouring maturities' quantiles, blended.

    k splits into (1 - w) k0 + w k1, where k0 and k1 are the same quantile of each, and the
    price is (1 - w) p0(k0) + w p1(k1).
    """
    later = jnp.maximum(step_at(slices.maturities, maturity), 1)
    pair = jnp.stack([later - 1, later])
    start, end = slices.maturities[pair]
    span = jnp.where(wanted, end - start, 1.0)
    weight, pace = _blend_weight(atm, pair, jnp.where(wanted, (maturity - start) / span, 0.5))

    def split(log_ratio: Array) -> Point:
        ratio = jnp.exp(log_ratio)
        k0 = k / (1 - weight + weight * ratio)
        points: Point = read_slice(slices, pair, jnp.stack([k0, k0 * ratio]))
        return points

    def gap(log_ratio: Array) -> tuple[Array, Array]:
        points = split(log_ratio)
        slopes = points.log_odds_slope() * points.k[::-1]
        slope = (weight * slopes[0] + (1 - weight) * slopes[1]) / k
        return points.log_odds[1] - points.log_odds[0], slope

    # As for two lognormals, but no further out than their quantiles are like these.
    early, late = atm.total_vol[pair]
    z = jnp.clip(log(k) / (early + weight * (late - early)), -2.0, 2.0)
    guess = jnp.where(wanted, (late - early) * z, 0.0)
    log_ratio = increasing_root(gap, _MAX_LOG_RATIO, wanted, guess)
    # Below the later maturity's absorbed mass its quantile is zero, and only k0 moves with k.
    absorbed = log_ratio <= -_MAX_LOG_RATIO
    points = split(jnp.where(absorbed, -_MAX_LOG_RATIO, log_ratio))
    early, late = -points.log_density
    spreads = jnp.stack([early, jnp.where(absorbed, early - _MAX_LOG_RATIO, late)])
    points = points.on_side((k > 1)[None])
    return Blend(points, weight, pace / span, absorbed, -_log_mix(weight, spreads))


@jax.jit
def between(slices: Slices, atm: AtTheMoney, k: Array, maturity: Array, wanted: Array) -> Reading:
    blend = blend_of(slices, atm, k, maturity, wanted)
    return Reading(_log_mix(blend.weight, blend.points.log_value), blend.log_density)


def composition_of(
    slices: Slices, atm: AtTheMoney, k: Array, maturity: Array, wanted: Array
) -> Composition:
    """The last maturity composed with a lognormal, so that their total vols add.

    The price is the least, over η, of p(η) + η Black(k / η). At the best η the last
    maturity's chance of ending below η is Φ(z), with z = -d1.
    """
    excess = jnp.where(wanted, maturity / slices.maturities[-1] - 1, 1.0)
    vol = atm.total_vol[-1] * (excess / (1 + jnp.sqrt(1 + excess)) + 1e-18)
    last = jnp.full(k.shape, slices.maturities.shape[0] - 1)

    def split(z: Array) -> tuple[Point, Array]:
        shift = jnp.clip(vol * (z + vol / 2), -_MAX_LOG_SHIFT, _MAX_LOG_SHIFT)
        return read_slice(slices, last, k * jnp.exp(-shift)), shift

    def gap(z: Array) -> tuple[Array, Array]:
        point, _ = split(z)
        below, above = black.log_normal_cdf(jnp.stack([z, -z]))
        slope = jnp.exp(black.log_normal_density(z) - below - above) + vol * point.log_odds_slope()
        return below - above - point.log_odds, slope

    z = increasing_root(gap, 1e30, wanted)
    point, shift = split(z)
    log_spread = black.log_normal_density(z) - log(point.k) - point.log_density
    log_stretch = log(k) + jnp.logaddexp(log(vol), log_spread)
    return Composition(point, shift, z, vol, black.log_normal_density(z + vol) - log_stretch)


@jax.jit
def after_last(
    slices: Slices, atm: AtTheMoney, k: Array, maturity: Array, wanted: Array
) -> Reading:
    point, shift, _, vol, log_density = composition_of(slices, atm, k, maturity, wanted)
    unused = jnp.zeros_like(k)
    added = Point(jnp.exp(shift), shift > 0, black.log_price(shift, vol, shift > 0), unused, unused)
    log_value = jnp.logaddexp(
        point.on_side(k > 1).log_value, log(point.k) + added.on_side(k > 1).log_value
    )
    return Reading(log_value, log_density)
