"""The surface before, between and after its maturities, at fixed forward moneyness k.

With p the price over the forward, and p0 and p1 the maturities either side:

    before the first    Black's price at the first smile's vol
    between             k times the min of (1 - w) p0(k0) / k0 + w p1(k1) / k1
                        over  (1 - w) / k0 + w / k1 = 1 / k,
                        and on a wide step the mean of that and its mirror image in 1 / k
    after the last      min of p0(η) + η Black(k / η)     over  η

The paper solves a part of a step instead. These rules need no further solve, and keep prices convex
in k and rising in time by construction: docs/model.md derives them. Between two futures prices need
not rise, and the rule is an interpolation and no more. A rule names the one or two points of the
slices that it reads, [side, point], which may depend on a root y, and then makes its `Answer`.

Dupire's variance is 2 ∂p/∂T / (k² ∂²p/∂k²). In logarithms the ratio survives where both its parts
underflow.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erf

from elvg_jax._arrays import AnyArray, array_module
from elvg_jax.model.surface._curves import step_at
from elvg_jax.model.surface._slices import PricePoint, Slices, read_slice
from elvg_jax.runtime._blocks import chosen, pick
from elvg_jax.runtime._programs import program
from elvg_jax.special import _black as black
from elvg_jax.special._log import log, softplus
from elvg_jax.special._mills import mills

_MAX_LOG_RATIO = 60.0
_MAX_LOG_SHIFT = 150.0
# A gain from one maturity to the next that is a smaller share of the price is mostly rounding.
_LEAST_GAIN = 1e-8
# The widths of a step between which the mirror image comes in. See `mirror_shares`.
_NARROW_STEP, _WIDE_STEP = 0.011, 0.018
_NEAR_ROOT = 2e-5  # in scales; a value that is corrected from there is off by about its cube


class Answer(NamedTuple):
    """What a rule gives, in logarithms and in units of the forward."""

    log_value: Array  # of the option out of the money
    log_odds: Array  # of ending at or below the strike
    log_density: Array
    log_variance: Array  # Dupire's


class AtTheMoney(NamedTuple):
    """Each maturity at its forward. It sets the pace between them."""

    total_vol: Array
    below: Array  # the probability of ending below the forward
    density: Array
    rolls: Array  # whether the maturity changes futures contract


def _total_vol(point: PricePoint) -> Array:
    return black.implied_total_vol(log(point.k), point.log_value, point.call)


@program()
def at_the_money(slices: Slices) -> AtTheMoney:
    index = step_at(slices.maturities, slices.maturities)  # padding reads the last
    point = read_slice(slices, index, jnp.ones_like(slices.maturities), tails=False)
    below, density = jax.nn.sigmoid(point.log_odds), jnp.exp(point.log_density)
    return AtTheMoney(_total_vol(point), below, density, slices.rolls)


def _first(points: PricePoint) -> PricePoint:
    return PricePoint(*(field[0] for field in points))


class OnMaturity(NamedTuple):
    """The rule at a solved maturity. It has no derivative in time, and no Dupire's variance."""

    k: Array
    rows: Array  # of the slices

    @classmethod
    def of(cls, maturities: Array, _: AtTheMoney, k: Array, maturity: Array, wanted: Array) -> Self:
        return cls(k, step_at(maturities, jnp.minimum(maturity, maturities[-1])))

    def strikes(self, _: Array) -> Array:
        return self.k[None]

    def answer(self, points: PricePoint, _: Array) -> Answer:
        return Answer(*_first(points)[2:], jnp.full_like(self.k, jnp.nan))


class BeforeFirst(NamedTuple):
    """The rule before the first maturity: its smile, with total variance in proportion to time."""

    k: Array
    rows: Array
    first_maturity: Array
    share: Array  # the maturity, as a share of the first one

    @classmethod
    def of(cls, maturities: Array, _: AtTheMoney, k: Array, maturity: Array, wanted: Array) -> Self:
        share = jnp.where(wanted, maturity / maturities[0], 1.0)
        return cls(k, jnp.zeros(k.shape, int), maturities[0], share)

    def strikes(self, _: Array) -> Array:
        return self.k[None]

    def answer(self, points: PricePoint, _: Array) -> Answer:
        first, share = _first(points), self.share
        log_k, sign, vol = log(self.k), jnp.where(first.call, 1.0, -1.0), _total_vol(first)

        # The smile's slope in log k, from P(in the money) = Φ(±d2) ∓ φ(d2) vol'.
        d2 = -log_k / vol - vol / 2
        log_phi = black.log_normal_density(d2)
        log_in_the_money = -jnp.logaddexp(0.0, sign * first.log_odds)
        skew = sign * (mills(sign * d2) - jnp.exp(log_in_the_money - log_phi))

        # The density over Black's is concave in the share, and positive at both ends.
        at_first = jnp.exp(first.log_density + log_k - log_phi) * vol
        at_zero = (1 - log_k * skew / vol) ** 2
        ratio = share * at_first + (1 - share) * (at_zero + share * (vol * skew) ** 2 / 4)

        scaled = vol * jnp.sqrt(share)
        d2 = -log_k / scaled - scaled / 2
        log_normal = black.log_normal_density(d2)
        log_in_the_money = log_normal + log(mills(sign * d2) - sign * skew * jnp.sqrt(share))
        return Answer(
            black.log_price(log_k, scaled, self.k > 1),
            sign * (log(-jnp.expm1(log_in_the_money)) - log_in_the_money),
            log_normal + jnp.log(ratio / scaled) - log_k,
            jnp.log(vol**2 / (self.first_maturity * ratio)),
        )


def _blend_weight(pair: AtTheMoney, share: Array, inverts: Array) -> tuple[Array, Array]:
    """Return the later maturity's weight that keeps at-the-money total variance linear in time.

    The second result is its derivative in the share of the step.
    """
    vols, below, density, (_, rolls) = pair
    vol = jnp.sqrt((1 - share) * vols[0] ** 2 + share * vols[1] ** 2)
    early, late, price = erf(jnp.stack([vols[0], vols[1], vol]) / 8**0.5)
    rises = late > early * (1 + 1e-10)
    rise = jnp.where(rises, late - early, 1.0)
    weight = jnp.where(rises & (share < 1), (price - early) / rise, share)
    vega = jnp.exp(black.log_normal_density(vol / 2))
    pace = jnp.where(rises, vega * (vols[1] ** 2 - vols[0] ** 2) / (2 * vol * rise), 1.0)

    # Blended quantiles price a little below blended prices. Make that up, to second order.
    sag = (below[1] - below[0] - inverts * (late - early)) ** 2 / (density[0] + density[1])
    lift = sag / (sag + rise)
    pace *= 1 + (1 - 2 * weight) * lift
    weight += weight * (1 - weight) * lift
    # Between futures the variance may rise or fall. Blending total vols is smooth through both.
    weight = jnp.where(rolls, share * (vols[0] + vols[1]) / (vols[0] + vol), weight)
    return jnp.where(weight > 1e-18, weight, 1e-18), pace


def _log_mix(weight: Array, logs: Array) -> Array:
    """Return log((1 - weight) exp(logs[0]) + weight exp(logs[1])), smooth up to a weight of one."""
    top = lax.stop_gradient(jnp.maximum(logs[0], logs[1]))
    return top + log((1 - weight) * jnp.exp(logs[0] - top) + weight * jnp.exp(logs[1] - top))


def mirror_shares(maturities: AnyArray, atm: AtTheMoney, maturity: AnyArray) -> AnyArray:
    """Return the share of the price at each maturity that comes from `Between`'s mirror image.

    Between two flat smiles of total vols s0 and s1, blended quantiles have a skew. At one deviation
    it is an eighth of the step's width, (s1 - s0)² / s, as a share of the vol. The mirror image has
    the opposite skew, so their mean has none. It costs a second search, which a narrow step spares.
    """
    xp, early, late = array_module(atm, maturity), atm.total_vol[:-1], atm.total_vol[1:]
    width = 2 * (late - early) ** 2 / (late + early)
    x = xp.clip((width - _NARROW_STEP) / (_WIDE_STEP - _NARROW_STEP), 0.0, 1.0)
    shares = xp.where(atm.rolls[1:], 0.0, x**3 * (10 - 15 * x + 6 * x**2) / 2)
    return pick(xp.append(0.0, shares), step_at(maturities, maturity))


def mixed(share: Array, first: dict[str, Array], second: dict[str, Array]) -> dict[str, Array]:
    """Mix the fields of two `Answer`s, so that `share` of each price comes from the second."""

    def mix(of_first: Array, of_second: Array) -> Array:
        return _log_mix(share, jnp.stack([of_first, of_second]))

    both, found = (first, second), dict(first)
    for field in found.keys() & {"log_value", "log_density"}:
        found[field] = mix(first[field], second[field])
    if "log_odds" in found:
        below, above = (
            mix(*(-softplus(sign * answer["log_odds"]) for answer in both)) for sign in (-1, 1)
        )
        found["log_odds"] = below - above
    if "log_variance" in found:
        # Dupire's variance is a gain in time over the density, and each of those mixes.
        gains = jnp.stack([answer["log_variance"] + answer["log_density"] for answer in both])
        is_lost = (gains == -jnp.inf).all(axis=0)
        log_gain = _log_mix(share, jnp.where(is_lost[None], 0.0, gains))
        found["log_variance"] = jnp.where(is_lost, -jnp.inf, log_gain - found["log_density"])
    return found


class Between(NamedTuple):
    """The rule between maturities: their quantiles of 1 / X, blended, with X as the numeraire.

    In those terms k splits into (1 - w) k0 + w k1, where k0 and k1 are the same quantile of each,
    and the price is (1 - w) p0(k0) + w p1(k1). y is log(k1 / k0). A mass at zero is then a part of
    the price, and grows with w. In X itself it would all arrive at the later maturity.
    That is the mirror image, which the rule gives unless it `inverts`.
    """

    inverts: Array  # one flag for all points
    k: Array  # of 1 / X, or in the mirror image of X
    call: Array  # whether the option on that variable is a call
    rows: Array  # [2, point]
    weight: Array
    pace: Array  # the weight's derivative in time
    guess: Array
    scale: Array  # of y
    bound: float = _MAX_LOG_RATIO

    @classmethod
    def of(
        cls,
        maturities: Array,
        atm: AtTheMoney,
        k: Array,
        maturity: Array,
        wanted: Array,
        inverts: Array,
    ) -> Self:
        later = jnp.maximum(step_at(maturities, maturity), 1)
        index = jnp.stack([later - 1, later])
        (start, end), pair = jax.tree.map(lambda field: pick(field, index), (maturities, atm))
        span = jnp.where(wanted, end - start, 1.0)
        share = jnp.where(wanted, (maturity - start) / span, 0.5)
        weight, pace = _blend_weight(pair, share, inverts)
        call, k = (k > 1) != inverts, jnp.where(inverts, 1 / k, k)
        # As for two lognormals, but no further out than their quantiles are like these.
        early, late = pair.total_vol
        z = jnp.clip(log(k) / (early + weight * (late - early)), -2.0, 2.0)
        guess, scale = (late - early) * z, jnp.minimum(early, late)
        return cls(inverts, k, call, index, weight, pace / span, guess, scale)

    def strikes(self, y: Array) -> Array:
        ratio = jnp.exp(y)
        early = (1 - self.weight + self.weight * ratio) / self.k
        both = jnp.stack([early, early / ratio])
        return jnp.where(self.inverts, both, 1 / both)

    def _seen(self, points: PricePoint) -> PricePoint:
        """Switch points between X and 1 / X if the rule `inverts`. This map is its own inverse."""
        return chosen(self.inverts, points.inverted(), points)

    def gap(self, points: PricePoint, _: Array) -> tuple[Array, Array]:
        return self._gap(self._seen(points))

    def least_value(self, points: PricePoint, y: Array, log_value: Array) -> Array:
        """Return the log value at the root, from that at a nearby y, or NaN if y is not near."""
        gap, slope = self._gap(points := self._seen(points))
        size, weight = jnp.abs(points.log_odds[0]), self.weight
        # The price's slope in y is w (1 - w) (P1 - P0) k0 k1 / k, with P the probabilities.
        probability_gap = gap * jnp.exp(-size - log_value) / (1 + jnp.exp(-size)) ** 2
        spread = points.k[0] / self.k * points.k[1] / self.k
        fall = weight * (1 - weight) * probability_gap * spread * gap / slope
        is_near = jnp.abs(gap) < _NEAR_ROOT * jnp.minimum(slope * self.scale, 10.0)
        return jnp.where(is_near, log_value - fall / 2, jnp.nan)

    def answer(self, points: PricePoint, y: Array) -> Answer:
        """Blend the two maturities at the root y.

        Dupire's variance is the same for 1 / X, and zero where the maturities agree to rounding.

        With P the two quantiles' shared probability, ∂c/∂w = p1(k1) - p0(k0) - P (k1 - k0).
        """
        points = self._seen(points).on_side(self.call[None])
        # Where y ends on a bound, the smaller of k0 and k1 is as good as zero, and does not move.
        is_bound, sign = jnp.abs(y) >= _MAX_LOG_RATIO, jnp.where(self.call, 1.0, -1.0)
        log_odds, larger = (jnp.where(y > 0, field[1], field[0]) for field in points[3:])
        spreads = -jnp.stack([larger + jnp.maximum(y, 0), larger - jnp.minimum(y, 0)])
        spreads = jnp.where(is_bound[None], spreads, -points.log_density)
        log_density = -_log_mix(self.weight, spreads)

        log_k, log_probability = log(self.k), -softplus(sign * log_odds)
        unit = lax.stop_gradient(jnp.maximum(points.log_value[1], log_probability + log_k))
        early, late = jnp.exp(points.log_value - unit[None])
        gain = late - early + sign * (points.k[1] - points.k[0]) * jnp.exp(log_probability - unit)
        is_lost = gain <= _LEAST_GAIN * early
        log_gain = unit + log(2 * self.pace * jnp.where(is_lost, 1.0, gain))
        log_variance = jnp.where(is_lost, -jnp.inf, log_gain - 2 * log_k - log_density)
        log_value = _log_mix(self.weight, points.log_value)
        blend = self._seen(PricePoint(self.k, self.call, log_value, log_odds, log_density))
        return Answer(*blend[2:], log_variance)

    def _gap(self, points: PricePoint) -> tuple[Array, Array]:
        slopes = points.log_odds_slope() * (points.k[::-1] / self.k[None])
        slope = self.weight * slopes[0] + (1 - self.weight) * slopes[1]
        return points.log_odds[1] - points.log_odds[0], slope


class AfterLast(NamedTuple):
    """The rule after the last maturity: it is composed with a lognormal, so that total vols add.

    The price is the least, over η, of p(η) + η Black(k / η). At the best η the last
    maturity's probability of ending below η is Φ(y), with y = -d1.
    """

    k: Array
    rows: Array
    vol: Array  # the lognormal's total vol
    pace: Array  # its derivative in time
    guess: float = 0.0
    scale: float = 1.0
    bound: float = 1e30

    @classmethod
    def of(
        cls, maturities: Array, atm: AtTheMoney, k: Array, maturity: Array, wanted: Array
    ) -> Self:
        excess = jnp.where(wanted, maturity / maturities[-1] - 1, 1.0)
        growth, last_vol = jnp.sqrt(1 + excess), atm.total_vol[-1]
        vol = last_vol * (excess / (1 + growth) + 1e-18)
        return cls(
            k,
            jnp.full(k.shape, step_at(maturities, maturities[-1])),
            vol,
            last_vol / (2 * growth * maturities[-1]),
        )

    def _shift(self, y: Array) -> Array:
        """Return log(k / η)."""
        return jnp.clip(self.vol * (y + self.vol / 2), -_MAX_LOG_SHIFT, _MAX_LOG_SHIFT)

    def strikes(self, y: Array) -> Array:
        return (self.k * jnp.exp(-self._shift(y)))[None]

    def gap(self, points: PricePoint, y: Array) -> tuple[Array, Array]:
        point, (below, above) = _first(points), black.log_normal_cdf(jnp.stack([y, -y]))
        normal_slope = jnp.exp(black.log_normal_density(y) - below - above)
        return below - above - point.log_odds, normal_slope + self.vol * point.log_odds_slope()

    def answer(self, points: PricePoint, y: Array) -> Answer:
        """Compose the last maturity with the lognormal at the root y.

        The price rises by η φ(y) for each unit of the lognormal's total vol.
        """
        point, shift, vol, call = _first(points), self._shift(y), self.vol, self.k > 1
        log_eta, log_k, log_phi = jnp.log(point.k), jnp.log(self.k), black.log_normal_density(y)
        log_stretch = log_k + jnp.logaddexp(jnp.log(vol), log_phi - log_eta - point.log_density)
        log_density = black.log_normal_density(y + vol) - log_stretch
        added = PricePoint(jnp.exp(shift), shift > 0, black.log_price(shift, vol, shift > 0), y, y)
        below, above = black.log_normal_cdf(jnp.stack([y + vol, -y - vol]))
        return Answer(
            jnp.logaddexp(point.on_side(call).log_value, log_eta + added.on_side(call).log_value),
            below - above,
            log_density,
            jnp.log(2 * self.pace) - 2 * log_k + log_eta + log_phi - log_density,
        )
