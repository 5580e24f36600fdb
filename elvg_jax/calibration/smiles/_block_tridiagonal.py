"""Solve a symmetric, positive, block-tridiagonal system, and read its inverse.

Row j is   -L[j] x[j-1] + D[j] x[j] - L[j+1] x[j+1] = r[j],   with L[0] zero. Where the matrix is a
Gaussian's precision, this is the Rauch-Tung-Striebel smoother. NumPy and JAX run the same lines.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, array_module, is_traced
from elvg_jax.special._gauss_jordan import inverse


def _scan(
    step: Callable[[Any, Any], Any], first: Any, rows: tuple[AnyArray, ...], reverse: bool = False
) -> Any:
    """Return each row's result, stacked. `step` takes the result before and a row."""
    if is_traced(rows):
        return lax.scan(lambda *given: (step(*given),) * 2, first, rows, reverse=reverse)[1]
    results, order = [first], slice(None, None, -1 if reverse else 1)
    for row in zip(*(field[order] for field in rows), strict=True):
        results.append(step(results[-1], row))
    return tuple(np.array(field)[order] for field in zip(*results[1:], strict=True))


@jax.custom_jvp
def _traced_inverse(matrix: Array) -> Array:
    return inverse(matrix, len(matrix))


@_traced_inverse.defjvp
def _inverse_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    found = _traced_inverse(*primals)
    return found, -found @ tangents[0] @ found


def solve_each(matrices: AnyArray, right: AnyArray) -> AnyArray:
    """Solve each row's system alone, for rows that are not linked to each other."""
    if is_traced(matrices, right):
        return (jax.vmap(_traced_inverse)(matrices) @ right[:, :, None])[:, :, 0]
    return np.linalg.solve(matrices, right[:, :, None])[:, :, 0]


class Elimination(NamedTuple):
    """The system after forward elimination.

    Given the next row's x, each x is Gaussian about its `offset` plus `gain` times that.
    """

    covariance: AnyArray
    gain: AnyArray
    offset: AnyArray

    @classmethod
    def of(cls, diagonal: AnyArray, links: AnyArray, right: AnyArray) -> "Elimination":
        xp = array_module(diagonal, links, right)
        inverted = _traced_inverse if xp is jnp else np.linalg.inv

        def eliminate(last: Any, row: Any) -> Any:
            (_, gain, offset), (block, link, next_link, right) = last, row
            covariance = inverted(block - link @ gain)
            return covariance, covariance @ next_link, covariance @ (right + link @ offset)

        first = xp.zeros_like(diagonal[0]), xp.zeros_like(diagonal[0]), xp.zeros_like(right[0])
        return cls(*_scan(eliminate, first, (diagonal, links, xp.roll(links, -1, axis=0), right)))

    def solution(self) -> AnyArray:
        def substitute(later: Any, row: Any) -> Any:
            return (row[1] + row[0] @ later[0],)

        return _scan(substitute, (0 * self.offset[0],), self[1:], reverse=True)[0]

    def marginals(self) -> AnyArray:
        """Return the diagonal blocks of the inverse.

        The block beside each is `gain` times the next diagonal block.
        """

        def substitute(later: Any, row: Any) -> Any:
            return (row[0] + row[1] @ later[0] @ row[1].T,)

        return _scan(substitute, (0 * self.gain[0],), self[:2], reverse=True)[0]

    def variance_of(self, weights: AnyArray) -> AnyArray:
        """Return the variance of the sum of all x times these weights."""

        def pass_on(last: Any, row: Any) -> Any:
            carried = row[2] + last[0]
            return carried @ row[1], carried @ row[0] @ carried

        return _scan(pass_on, (0 * weights[0], 0 * weights[0, 0]), (*self[:2], weights))[1].sum()
