"""Kummer's functions in Arb's ball arithmetic, which bounds its own error."""

from functools import cache

import numpy as np
from flint import arb, ctx

_STEP_BITS, _MAX_BITS = 60, 200_000


def m(a, b, z):
    return z.hypgeom_1f1(a, b)


def u(a, b, z):
    return z.hypgeom_u(a, b)


def log_m(a, b, z):
    return m(a, b, z).log()


def log_u(a, b, z):
    return u(a, b, z).log()


@cache
def _shifted(function, point, shifts, bits):
    moved = (arb(x) + count * _step(x) for x, count in zip(point, shifts, strict=True))
    return function(*moved)


def _step(x):
    return arb(min(abs(x), 1.0) or 1.0) / 2**_STEP_BITS


def _difference(function, point, axes, bits, shifts=(0, 0, 0)):
    """Forward differences, whose steps are far below a double's precision."""
    if not axes:
        return _shifted(function, point, shifts, bits)
    axis, *rest = axes
    ahead = tuple(count + (i == axis) for i, count in enumerate(shifts))
    after, before = (_difference(function, point, rest, bits, at) for at in (ahead, shifts))
    return (after - before) / _step(point[axis])


def _one(function, point, axes):
    point, bits = tuple(map(float, point)), 256
    while bits < _MAX_BITS:
        with ctx.workprec(bits):
            value = _difference(function, point, (), bits)
            if value.rel_accuracy_bits() > 56:
                result = _difference(function, point, axes, bits)
                # A derivative of zero has no relative accuracy.
                if result.rel_accuracy_bits() > 56 or abs(result) < 1e-30 * abs(value):
                    return float(result)
        bits *= 2
    raise ArithmeticError(f"Arb cannot evaluate {point}")


def exact(function, points, *axes):
    """The function, or its derivative along the given axes, at each of points[:, i]."""
    return np.array([_one(function, point, axes) for point in np.transpose(points)])
