"""An autocallable, by finite differences. Its notional is one.

Three values step back together. K is the note once it has knocked in, with no coupon owed. B is one
unit that is paid with the next coupon, so that memory adds B times what is owed. Q is the put that
the note is spared if it never knocks in. On a date with the coupon c, where it is called with the
weight w, pays with the weight p, and does neither with the weight n,

    K <- w + p c + (1 - w) K + n c B,    B <- p + n B,    Q <- (1 - w) Q.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, array_module
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing import _finite_differences as lattice
from elvg_jax.pricing._gamma import with_gamma
from elvg_jax.pricing._grids import Timeline, barrier_grid, dates_passed, tables_of, watching_at
from elvg_jax.pricing.exotics._monitoring import Monitoring
from elvg_jax.pricing.exotics._terms import AutocallTerms
from elvg_jax.runtime._gather import taken
from elvg_jax.runtime._programs import program


class _Redemption(NamedTuple):
    """The note's terms at each step's end. The levels are `NO_UPPER` where no date falls."""

    call_level: AnyArray
    coupon_level: AnyArray
    coupon: AnyArray


@program("large")
def _values(
    spot: AnyArray,
    table: lattice.PriceTable,
    schedule: lattice.StepEnds,
    put: lattice.Payoff,
    redemptions: _Redemption,
    has_memory: AnyArray,
) -> Array:
    """Return today's values of K, B and Q."""
    marginals = lattice.between_rows(table, lattice.marginals_of(spot, table), schedule.time)
    x, steps = marginals.x, lattice.steps_of(marginals, schedule)

    def on_date(
        values: Array, redemption: _Redemption, is_observed: Array, growth: Array, discount: Array
    ) -> Array:
        knocked_in, owed, spared = values
        called, pays = (lattice.share_above(x, level / growth) for level in redemption[:2])
        neither = has_memory * (1 - lattice.share_above(x, jnp.minimum(*redemption[:2]) / growth))
        paid = discount * (called + pays * redemption.coupon)
        stays = lattice.share_above(x, jnp.where(is_observed, put.lower, 0.0) / growth)
        return jnp.stack(
            [
                paid + (1 - called) * knocked_in + neither * redemption.coupon * owed,
                discount * pays + neither * owed,
                (1 - called) * stays * spared,
            ]
        )

    def step_back(values: Array, given: tuple[lattice.TimeStep, _Redemption]) -> tuple[Array, None]:
        step, redemption = given
        values = on_date(values, redemption, step.is_observed, step.next_growth, step.next_discount)
        lower = jnp.where(step.is_watched, put.lower, 0.0)
        spared, _ = lattice.held_within(x, step, values[2], (lower, put.upper), 0.0)
        return jnp.vstack([lattice.held(x, step, values[:2]), spared]), None

    final, corner = lattice.at_expiry(marginals, put, schedule, has_barriers=False)
    loss = (final + corner) / put.strike
    spared = loss + lattice.jumps_at_barriers(marginals, put, schedule) / put.strike
    values = jnp.stack([schedule.discount[-1] - loss, 0 * loss, spared])
    first, later = (
        jax.tree.map(lambda field, n=n: field[n], redemptions) for n in (0, slice(1, None))
    )
    values, _ = lax.scan(step_back, values, (steps, later), reverse=True)
    growth = schedule.forward[0] / spot
    values = on_date(values, first, schedule.is_observed[0], growth, schedule.discount[0])
    spared = lattice.after_first_touches(table, spot, put, schedule, values[2])
    return jnp.vstack([values[:2], spared]) @ marginals.chances[0]


def _on_lattice(
    model: Model, line: Timeline, terms: AutocallTerms, put: lattice.Payoff, monitoring: Monitoring
) -> AnyArray:
    times, maturity = np.array(terms.times), np.array(terms.times[-1:])
    every = replace(monitoring, dates=tuple(np.union1d(monitoring.dates, times).tolist()))
    scale, rows, ends = barrier_grid(model, line, maturity, every)
    table = taken(tables_of(model, scale, rows, np.zeros(1, int)), 0)
    flags = (flag[0] for flag in watching_at(line, monitoring, ends, maturity))
    (years,) = ends
    curves = model.time(years), model.forward(years), model.discount(years)
    passed = dates_passed(times, np.append(line.years[0], years))
    xp, none = array_module(passed), (lattice.NO_UPPER, lattice.NO_UPPER, 0.0)
    # Index zero stands for an end that has no date.
    date = xp.where(xp.diff(passed) > 0, passed[1:], 0)
    by_date = terms.call_levels, terms.coupon_levels, terms.coupons
    redemptions = _Redemption(
        *(xp.array([a, *b])[date] for a, b in zip(none, by_date, strict=True))
    )
    schedule = lattice.StepEnds(years, *curves, *flags)
    return _values(model.spot, table, schedule, put, redemptions, np.float64(terms.has_memory))


def _price(model: Model, terms: AutocallTerms, strike: float, barrier: float) -> AnyArray:
    """Price the note. Dates that have passed since the book was read are judged at the spot."""
    line, maturity = Timeline.of(model), np.float64(terms.times[-1])
    monitoring = terms.monitoring.on(model, float(maturity))
    european = model.query("price", np.float64(strike), maturity, np.False_)
    if line.variance_at(maturity) > 0:
        fields = strike, False, False, barrier, lattice.NO_UPPER, 0.0, False
        put = lattice.Payoff._make([*map(np.asarray, fields), european])
        values = _on_lattice(model, line, terms, put, monitoring)
        knocked_in, owed, spared = (taken(values, n) for n in range(3))
    else:
        knocked_in, owed, spared = 1 - european / strike, 0.0, european / strike
    paid, alive, missed = 0.0, 1.0, terms.missed
    by_date = zip(terms.times, terms.call_levels, terms.coupon_levels, terms.coupons, strict=True)
    for time, call_level, coupon_level, coupon in by_date:
        if time <= line.years[0]:
            spot = model.spot if time else model.unmoved.spot
            called, pays = 1.0 * (spot >= call_level), 1.0 * (spot >= coupon_level)
            paid += alive * (called + pays * (missed + coupon))
            alive, missed = alive * (1 - called), (1 - pays) * terms.has_memory * (missed + coupon)
    is_spared = 1.0 * (model.spot > barrier) if line.has_watched(monitoring, maturity) else 1.0
    return paid + alive * (
        knocked_in + missed * owed + (not terms.is_knocked_in) * is_spared * spared
    )


def autocallable_price(
    model: Model, terms: AutocallTerms, strike: float, barrier: float
) -> AnyArray:
    """Price a note of notional one, whose put knocks in at or below the `barrier`.

    The put is struck at `strike`. With a barrier of zero it never knocks in.
    """
    model.on_one_future(last := np.array(terms.times[-1:]), last, "local vol")
    return with_gamma(model, lambda moved: _price(moved, terms, strike, barrier))
