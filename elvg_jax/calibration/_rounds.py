"""Fit on cells that suit v, which is not known until the fit is done.

Each round builds cells for the latest v and refits from there, until the series converge on the
cells that were used.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from elvg_jax._arrays import AnyArray
from elvg_jax.calibration._market import vols_of
from elvg_jax.calibration._prior import Prior
from elvg_jax.model._curves import Drift, mean_clock
from elvg_jax.model._mesh import Mesh, MeshRule, build_mesh, tail_rates
from elvg_jax.model._step import used_cells
from elvg_jax.model._variance import Segments
from elvg_jax.runtime._blocks import scan_blocks
from elvg_jax.runtime._compiler import routine

# Of the series, while fitting. It leaves the vols good to about 1e-10.
MAX_TRUNCATION = 1e-9
# Only prices at the quotes matter here, so the cells are fewer than a surface's.
_STIFFNESS, _TILT, _DAMPING, _LEAST_DAMPING = 3.1, 0.47, 20.0, 16.0
_MAX_ROUNDS = 12


class Terms(NamedTuple):
    """What the cells must serve."""

    segments_of: Callable[[Array], Segments]  # from log v, [maturity, knot]
    drift: Drift
    live: Array
    last_strike: Array
    extra_damping: Array


class Round(NamedTuple):
    number: Array
    fits: Any  # has `log_v`, `log_prices`, `truncation`, `steps` and `converged`, by maturity
    cells: Array
    accurate: Array


class Outcome(NamedTuple):
    """A compiled fit's answer. Rows are maturities, and columns knots or quotes."""

    log_v: AnyArray
    theta: AnyArray  # log v over the prior's, from which a fit of other vols can start
    variances: AnyArray  # σ², in units of x squared
    wing_slopes: AnyArray  # of those, in x
    log_prices: AnyArray  # of puts up to x = 1 and calls beyond
    vols: AnyArray
    steps: AnyArray
    converged: AnyArray
    cells: AnyArray  # above the capacity if they did not fit; nothing else then holds
    accurate: AnyArray


def _far_edge_damping(terms: Terms, mesh: Mesh, log_v: Array) -> Array:
    """What the cells past the last quote achieve of their damping, now that v has moved."""
    segments = terms.segments_of(log_v)

    def add(total: Array, block: tuple[Array, Array, Array]) -> tuple[Array, None]:
        left, right, pieces = block
        centres = (left + right) / 2
        v, _ = jax.vmap(Segments.at, (0, None, 0))(segments, centres, pieces)
        rates = jax.vmap(tail_rates, (0, 1, None, None))(centres, v, terms.drift, terms.live)[:, 1]
        beyond = centres > jnp.maximum(terms.last_strike, 1.0)
        return total + jnp.sum(jnp.where(beyond, rates * (right - left), 0.0)), None

    given = mesh.edges[:-1], mesh.edges[1:], mesh.pieces
    return scan_blocks(add, jnp.zeros(()), given, used_cells(mesh.edges))[0]


def worst_before(truncation: Array, index: Array) -> Array:
    """If that calls for another round, polishing this maturity would be wasted too."""
    return jnp.max(jnp.where(jnp.arange(len(truncation)) < index, truncation, 0.0))


def fit_in_rounds(
    terms: Terms,
    fit: Callable[[Mesh, Any, Array], Any],
    start: Any,
    capacity: int,
    width: Array | float,
) -> Round:
    """`fit(mesh, fits, count)` refits the first `count` maturities. `width` scales the cells."""

    def mesh_for(last: Round) -> Mesh:
        # Cells that fail again and again are failing by a little: ask for narrower ones.
        narrower = width * 0.93 ** jnp.maximum(last.number - 1, 0)
        rule = MeshRule(_STIFFNESS * narrower, _TILT * narrower, _DAMPING + terms.extra_damping)
        segments = terms.segments_of(last.fits.log_v)
        return build_mesh(segments, terms.drift, terms.live, terms.last_strike, rule, capacity)

    def is_accurate(mesh: Mesh, fits: Any) -> Array:
        damping = _far_edge_damping(terms, mesh, fits.log_v)
        converges = mesh.fits & jnp.all(fits.truncation < MAX_TRUNCATION)
        return converges & (damping > _LEAST_DAMPING + terms.extra_damping)

    def refit(last: Round) -> Round:
        mesh = routine(mesh_for)(last)
        fits = routine(fit)(mesh, last.fits, jnp.where(mesh.fits, terms.live.sum(), 0))
        return Round(last.number + 1, fits, mesh.cells, routine(is_accurate)(mesh, fits))

    zero = jnp.zeros((), int)
    return lax.while_loop(
        lambda last: ~last.accurate & (last.cells <= capacity) & (last.number < _MAX_ROUNDS),
        refit,
        Round(zero, start, zero, jnp.array(False)),
    )


def variances_of(
    terms: Terms, maturity: Array, log_v: Array, wing_slopes: Array
) -> tuple[Array, Array]:
    """From v and its wing slopes to those of `Outcome`."""
    to_variance = 2 / jnp.where(terms.live, mean_clock(maturity, terms.drift), 1.0)[:, None]
    return jnp.exp(log_v) * to_variance, wing_slopes * to_variance


def outcome_of(terms: Terms, final: Round, maturity: Array, prior: Prior, x: Array) -> Outcome:
    """`x` is of the quotes."""
    fits, log_prices = final.fits, final.fits.log_prices
    return Outcome(
        fits.log_v,
        fits.log_v - prior.log_v,
        *variances_of(terms, maturity, fits.log_v, prior.wing_slopes),
        log_prices,
        jax.vmap(vols_of)(x, log_prices, maturity, terms.drift.forward),
        fits.steps,
        fits.converged,
        final.cells,
        final.accurate,
    )
