"""The march over maturities, in which each step's prices are the source of the next.

It starts from the payoff, and does so again where a maturity changes futures contract. The search,
the surface and their derivatives all take it, each with its own way to advance one maturity.

Between two runs of cells, the prices on each new cell become the polynomial through Chebyshev's
points. The cells suit the steps that made those prices, so it is exact to rounding.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from elvg_jax.model.equation._mesh import RUN, Mesh, cell_at, edges_of, used_cells
from elvg_jax.model.equation._series import TERMS, series_at
from elvg_jax.model.equation._step import Layer, payoff_layer
from elvg_jax.runtime._blocks import chosen, interpolate, map_blocks, pick
from elvg_jax.runtime._devices import batch_maximum, differentiated_as, moving_only_if

Result = TypeVar("Result")

# With more, their rounding would reach the next step's last terms, which judge its convergence.
_POINTS = 16
_NODES = chebyshev.chebpts1(_POINTS)
# Two matrices, since their product would round far worse.
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _POINTS - 1))
_TO_POWERS = np.column_stack(
    [np.pad(chebyshev.cheb2poly([0] * n + [1]), (0, TERMS - n - 1)) for n in range(_POINTS)]
)


def _interpolated(in_blocks: bool, layer: Layer, old: Array, new: Array) -> Layer:
    """Move a layer from the cells with edges `old` to those with edges `new`.

    `in_blocks` skips the padding, but JAX cannot differentiate it.
    """
    depth = interpolate(*lax.stop_gradient((new, old, layer.depth)))
    series = layer.coefficients.T

    def expanded(block: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        left, right, left_depth, right_depth = (field[None] for field in block)
        x = jnp.concatenate([left + (right - left) * (1 + _NODES[:, None]) / 2, right])
        cell = cell_at(old, x)
        start, half_width = pick(old, cell), (pick(old, cell + 1) - pick(old, cell)) / 2
        value, slope = series_at(pick(series, cell), (x - start) / half_width - 1, 2)
        point_depth = jnp.where(np.arange(_POINTS + 1)[:, None] < _POINTS, left_depth, right_depth)
        units = jnp.exp(point_depth - pick(layer.depth, cell))
        terms = (value * units)[:-1]
        for matrix in (_TO_CHEBYSHEV, _TO_POWERS):
            terms = jnp.sum(matrix[:, :, None] * terms[None], axis=1)
        return terms, (value * units)[-1], (slope * units / half_width)[-1]

    given = new[:-1], new[1:], depth[:-1], depth[1:]
    terms, value, slope = (
        map_blocks(expanded, given, used_cells(new)) if in_blocks else expanded(given)
    )
    return Layer(terms, depth, value, slope, layer.far_value, layer.far_rate)


_on_other_cells = differentiated_as(partial(_interpolated, False), partial(_interpolated, True))


def _source(previous: Layer, runs: Array, maturity: Array, rolls: Array) -> Layer:
    edges = edges_of(runs, maturity)
    if len(runs) > 1:
        old = edges_of(runs, jnp.maximum(maturity - 1, 0))
        starts_run = (maturity > 0) & (maturity % RUN == 0)
        previous = lax.cond(
            starts_run, _on_other_cells, lambda same, *_: same, previous, old, edges
        )
    return chosen(rolls, payoff_layer(edges), previous)


def march(
    advance: Callable[[Any, Array, Array, Layer, Result], tuple[Layer, Result]],
    start: Result,
    rows: Any,
    mesh: Mesh,
    rolls: Array,
    live: Array,
) -> Result:
    """Solve the maturities in order, and return their results with a row for each.

    Rows that are not `live` must not be read. `rolls` marks each change of futures contract.

    `advance(row, edges, pieces, source, result before)` gives a maturity's prices and its result.
    `start` stands for the result before the first.
    """

    def step(state: tuple[Layer, Result], given: Any) -> tuple[Layer, Result]:
        is_live, maturity, rolls, pieces, row = given
        (previous, result), row = moving_only_if(is_live, (state, row))
        source = _source(previous, mesh.edges, maturity, rolls)
        return advance(row, edges_of(mesh.edges, maturity), pieces, source, result)

    def visit(state: tuple[Layer, Result], given: Any) -> tuple[tuple[Layer, Result], Result]:
        state = lax.cond(batch_maximum(given[0]), step, lambda same, _: same, state, given)
        return state, state[1]

    given = live & mesh.fits, np.arange(len(live)), rolls, mesh.pieces, rows
    results: Result = lax.scan(visit, (payoff_layer(mesh.edges[0]), start), given)[1]
    return results
