"""One maturity's combined solution (`combPut`), joined from its intervals.

On each interval the source is a quadratic, so a particular solution is one too, and the paper's
integrals are not needed. The two constants follow from the prices at the interval's edges. Those
are puts below the forward and calls above it, so that small prices keep their digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.model.equation._coefficients import segments_of
from elvg_jax.paper._pairs import Line, Pair, form_of, pair_at


class Term(NamedTuple):
    """The equation of one maturity's step, which the paper calls a term.

    Interval i runs from edge i to edge i + 1, and the last interval has no end.
    """

    edges: AnyArray  # from zero; padded with infinity
    call: AnyArray  # whether an interval's unknown is the call
    source: AnyArray  # [interval, power of x - edge]
    knots: AnyArray  # x at the quotes; padded with the last
    knot_count: AnyArray
    variances: AnyArray  # v at the knots
    wing_slopes: AnyArray
    b0: AnyArray
    forward: AnyArray


class _Affine(NamedTuple):
    """A quantity as this × (price at the start) + next × (price at the end) + rest."""

    this: Array
    next: Array
    rest: Array


class Response(NamedTuple):
    """Slopes at the edges and prices at given points, as functions of the prices at the edges."""

    start_slope: _Affine
    end_slope: _Affine
    price: _Affine
    interval: Array  # of each point


def lines_of(term: Term) -> Line:
    used = jnp.isfinite(term.edges)
    start = jnp.where(used, term.edges, jnp.max(jnp.where(used, term.edges, 0.0)))
    segments = segments_of(term.knots, term.variances, term.knot_count, term.wing_slopes)
    piece = jnp.searchsorted(segments.end, start, side="right", method="compare_all")
    straight = (segments.anchor[piece], segments.value[piece], segments.slope[piece])
    return Line(
        start, jnp.append(term.edges[1:], jnp.inf), *straight, jnp.full_like(start, term.b0)
    )


def _particular(line: Line, source: Array, x: Array) -> tuple[Array, Array]:
    """Return the quadratic that solves the equation, and its slope."""
    b0, pull = line.b0, (1 - line.b0) * line.start
    square = source[:, 2] / (2 - b0)
    linear = source[:, 1] - 2 * square * (pull - line.slope)
    constant = (source[:, 0] - pull * linear + 2 * square * line.at(line.start)) / b0
    offset = x - line.start
    return constant + offset * (linear + offset * square), linear + 2 * offset * square


def end_weights(here: Pair, start: Pair, end: Pair, endless: Array) -> tuple[Array, Array]:
    """Return the solutions that are (1, 0) and (0, 1) at (start, end), stacked, and slopes."""

    def log_ratio(first: Pair, second: Pair) -> Array:
        return (first.rising - second.rising) - (first.falling - second.falling)

    to_end = jnp.where(endless, -1e3, log_ratio(here, end))
    from_start = log_ratio(start, here)
    whole = jnp.expm1(jnp.where(endless, -1e3, log_ratio(start, end)))
    fallen = jnp.exp(here.falling - start.falling) / whole
    risen = jnp.exp(jnp.where(endless, -1e3, here.rising - end.rising)) / whole
    gap = here.rising_rate - here.falling_rate
    values = jnp.stack([fallen * jnp.expm1(to_end), risen * jnp.expm1(from_start)])
    slopes = jnp.stack(
        [
            here.falling_rate * values[0] + fallen * jnp.exp(to_end) * gap,
            here.rising_rate * values[1] - risen * jnp.exp(from_start) * gap,
        ]
    )
    return values, slopes


def solve(term: Term, x: Array) -> Response:
    """Solve every interval, each in the form that suits it best."""
    lines, count = lines_of(term), term.edges.shape[0]
    interval = jnp.searchsorted(term.edges, x, side="right", method="compare_all") - 1

    # Starts, ends and points go through the Kummer functions together, which then compile once.
    owner = jnp.concatenate([jnp.arange(count), jnp.arange(count), interval])
    line, source = jax.tree.map(lambda field: field[owner], (lines, term.source))
    points = jnp.concatenate([lines.start, lines.finite_end, x])
    here = pair_at(line, form_of(line), points)
    start, end = (jax.tree.map(lambda f, i=i: f[owner + i], here) for i in (0, count))
    weights = end_weights(here, start, end, jnp.isinf(line.end))

    particular = _particular(line, source, points)
    # Where the next edge holds a call and this interval a put, parity links the two.
    turns = jnp.append(term.call[1:] & ~term.call[:-1], False)
    at_start = particular[0][:count]
    at_end = particular[0][count : 2 * count] - turns * (lines.finite_end - term.forward)
    value, slope = (
        _Affine(
            weight[0], weight[1], base - weight[0] * at_start[owner] - weight[1] * at_end[owner]
        )
        for weight, base in zip(weights, particular, strict=True)
    )
    end_slope = _Affine(*(field[count : 2 * count] for field in slope))
    return Response(
        _Affine(*(field[:count] for field in slope)),
        end_slope._replace(rest=end_slope.rest - turns),
        _Affine(*(field[2 * count :] for field in value)),
        interval,
    )


def _apply(quantity: _Affine, edge_prices: Array, interval: Array) -> Array:
    start, end = edge_prices[interval], jnp.append(edge_prices[1:], 0.0)[interval]
    return quantity.this * start + quantity.next * end + quantity.rest


def slope_mismatches(solution: Response, edge_prices: Array) -> Array:
    """Return, at each edge, the slope from the left less that from the right."""
    every = jnp.arange(edge_prices.shape[0])
    from_left = jnp.roll(_apply(solution.end_slope, edge_prices, every), 1)
    return from_left - _apply(solution.start_slope, edge_prices, every)


def edge_prices_of(term: Term, solution: Response, pinned: Array | None = None) -> Array:
    """Return the edge prices that match the slopes, or equal `pinned` where that is not NaN."""
    before = _Affine(*(jnp.roll(field, 1) for field in solution.end_slope))
    after = solution.start_slope
    given = jnp.where((term.edges == 0) | jnp.isinf(term.edges), 0.0, jnp.nan)
    given = given if pinned is None else jnp.where(jnp.isnan(pinned), given, pinned)
    free = jnp.isnan(given)
    scale = free / jnp.where(free, before.next - after.this, 1.0)
    right_side = jnp.where(free, (after.rest - before.rest) * scale, given)
    bands = (before.this * scale, jnp.ones_like(scale), -after.next * scale)
    return lax.linalg.tridiagonal_solve(*bands, right_side[:, None])[:, 0]


def prices_at(term: Term, x: Array, call: Array) -> Array:
    """Return undiscounted prices over the spot, where `x` is the strike over the spot."""
    solution = solve(term, x)
    price = _apply(solution.price, edge_prices_of(term, solution), solution.interval)
    solved_for_call = term.call[solution.interval]
    return price + (solved_for_call * 1.0 - call) * (x - term.forward)
