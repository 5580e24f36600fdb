"""The roughness penalties, which say what is expected of a smile before its quotes are seen.

They are weights on the squares of the first three derivatives of log vol in u, the splines'
abscissa. Arrays of weights are [maturity, term], with one term for each of those squares. The
weights make hidden quotes of real chains most likely: docs/benchmarks.md says of which.
"""

import numpy as np

from elvg_jax._arrays import AnyArray, Floats
from elvg_jax.calibration.smiles._splines import AT_THE_MONEY, STEP, differences

_DERIVATIVES, _PLACES = zip(*map(differences, (1, 2, 3)), strict=True)
_TERMS = np.concatenate(_DERIVATIVES)
# This matrix takes a value for each spline to its mean over each term.
TERM_MEANS = (np.abs(_TERMS) / np.abs(_TERMS).sum(axis=1, keepdims=True)).T

# A smile bends most where it turns up, at this u and over this width.
_TURN, _TURN_WIDTH = 0.75, 0.34
_LEFT_STIFFNESS, _TURN_STIFFNESS, _RIGHT_STIFFNESS = 8.2, 0.18, 1.1


def _stiffness(u: Floats) -> Floats:
    turn = np.exp(-(((u - _TURN) / _TURN_WIDTH) ** 2))
    wing = np.where(u < _TURN, _LEFT_STIFFNESS, _RIGHT_STIFFNESS)
    return 1 / (turn / _TURN_STIFFNESS + (1 - turn) / wing)


def _weights(first: float, second: float, third: float) -> Floats:
    bends = second * _stiffness(_PLACES[1]), third * _stiffness(_PLACES[2])
    return STEP * np.concatenate([np.full(len(_PLACES[0]), first), *bends])[None]


# The weights on a smile, and on its change over one unit of log time.
SHAPE, LINK = _weights(0.037, 0.5, 0.09), _weights(1100.0, 25.0, 0.37)
# The weights on the changes of those two since an earlier fit, for each unit of its precision.
SHAPE_SINCE, LINK_SINCE = _weights(30.0, 0.2, 0.54), _weights(450.0, 4.0, 0.91)


def penalty(weights: AnyArray, on_level: AnyArray = None) -> AnyArray:
    """Return the penalty's matrices, [maturity, spline, spline].

    `on_level` weighs the square of the value at the money.
    """
    matrices = (_TERMS.T[None] * weights[:, None]) @ _TERMS[None]
    if on_level is None:
        return matrices
    return matrices + on_level[:, None, None] * np.outer(AT_THE_MONEY, AT_THE_MONEY)[None]
