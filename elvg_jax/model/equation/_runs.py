"""Carry a maturity's prices from the cells of its run to those of the next.

On each new cell they become the polynomial through Chebyshev's points. The cells suit the steps
that made those prices, so it is exact to rounding.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from elvg_jax.model.equation._mesh import RUN, cell_at, edges_of, used_cells
from elvg_jax.model.equation._series import TERMS, series_at
from elvg_jax.model.equation._step import Layer
from elvg_jax.runtime._blocks import interpolate, map_blocks, pick

Prices = TypeVar("Prices")

# With more, their rounding would reach the next step's last terms, which judge its convergence.
_POINTS = 16
_NODES = chebyshev.chebpts1(_POINTS)
# Two matrices, since their product would round far worse.
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, _POINTS - 1))
_TO_POWERS = np.column_stack(
    [np.pad(chebyshev.cheb2poly([0] * n + [1]), (0, TERMS - n - 1)) for n in range(_POINTS)]
)


def on_other_cells(layer: Layer, old: Array, new: Array, in_blocks: bool = False) -> Layer:
    """`in_blocks` skips the padding, but JAX cannot differentiate it."""
    depth = interpolate(*lax.stop_gradient((new, old, layer.depth)))
    series = layer.coefficients.T

    def expanded(block: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        left, right, left_depth, right_depth = (field[None] for field in block)
        x = jnp.concatenate([left + (right - left) * (1 + _NODES[:, None]) / 2, right])
        cell = cell_at(old, x)
        start, half_width = pick(old, cell), (pick(old, cell + 1) - pick(old, cell)) / 2
        value, slope = series_at(pick(series, cell), (x - start) / half_width - 1, 2)
        own_depth = jnp.where(np.arange(_POINTS + 1)[:, None] < _POINTS, left_depth, right_depth)
        units = jnp.exp(own_depth - pick(layer.depth, cell))
        terms = (value * units)[:-1]
        for matrix in (_TO_CHEBYSHEV, _TO_POWERS):
            terms = jnp.sum(matrix[:, :, None] * terms[None], axis=1)
        return terms, (value * units)[-1], (slope * units / half_width)[-1]

    given = new[:-1], new[1:], depth[:-1], depth[1:]
    terms, value, slope = (
        map_blocks(expanded, given, used_cells(new)) if in_blocks else expanded(given)
    )
    return Layer(terms, depth, value, slope, layer.far_value, layer.far_rate)


def into_run(
    moved: Callable[[Any, Array, Array], Any], previous: Prices, edges: Array, maturity: Array
) -> Prices:
    """`moved(previous, old edges, new edges)` if the maturity starts a run after the first."""
    if len(edges) == 1:
        return previous
    old, new = edges_of(edges, jnp.maximum(maturity - 1, 0)), edges_of(edges, maturity)
    starts = (maturity > 0) & (maturity % RUN == 0)
    found: Prices = lax.cond(starts, moved, lambda same, *_: same, previous, old, new)
    return found
