"""Kummer's functions as users call them: their domains, broadcasting and refusals."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from elvg_jax._arrays import Numbers, as_result, as_traceable_floats, require_broadcast
from elvg_jax.runtime._process import require_runtime
from elvg_jax.runtime._programs import program
from elvg_jax.special import _m_signed
from elvg_jax.special._elementwise import elementwise
from elvg_jax.special._m_series import log_m
from elvg_jax.special._u_integral import log_u

# Rounding in a logarithm is about 1e-16 of its parts. This keeps it below 1e-9.
_MAX_CANCELLATION = 3e6


def _unless(sound: Array, value: Array) -> Array:
    """Return `value`, or NaN unless it is `sound`. A product makes the derivatives NaN too."""
    return value * jnp.where(sound, 1.0, jnp.nan)


def _checked_log(log_and_size: Callable[..., tuple[Array, Array]], exponentiated: bool) -> Any:
    def function(a: Array, b: Array, z: Array) -> Array:
        value, size = log_and_size(a, b, z)
        # Within a double's range, the exponential's relative error is the logarithm's absolute one.
        absolute = exponentiated & (jnp.abs(value) < 750)
        reference = jnp.where(absolute, 1.0, jnp.maximum(jnp.abs(value), 1.0))
        return _unless(jnp.isfinite(value) & (size <= _MAX_CANCELLATION * reference), value)

    return elementwise(function)


_LOG_M, _LOG_U = _checked_log(log_m, False), _checked_log(log_u, False)
_LOG_U_FOR_EXP = _checked_log(log_u, True)
_M = elementwise(_m_signed.estimates, _m_signed.settle)


def _refusal(inside: Array, *arrays: Array) -> Array:
    """Return zero inside the domain, and outside it NaN with NaN derivatives of every order."""
    return jnp.where(inside, 0.0, jnp.nan) * jnp.sin(jnp.stack(arrays).sum(0))


def _u(a: Array, b: Array, z: Array) -> Array:
    return jnp.exp(_LOG_U_FOR_EXP(a, b, z))


def _positive(a: Array, b: Array, z: Array) -> Array:
    return (a > 0) & (b > 0) & (z >= 0)


def _off_the_poles(a: Array, b: Array, z: Array) -> Array:
    return (b > 0) | (b != jnp.floor(b))


def _u_domain(a: Array, b: Array, z: Array) -> Array:
    return (a > 0) & (z > 0)


_FUNCTIONS = {
    "log M": (_LOG_M, _positive),
    "log U": (_LOG_U, _u_domain),
    "M": (_M, _off_the_poles),
    "U": (_u, _u_domain),
}


@program(points=3)
def _on_domain(*arrays: Array, name: str) -> Array:
    function, domain = _FUNCTIONS[name]
    if arrays[0].size == 0:
        return arrays[0]
    inside = domain(*arrays) & jnp.isfinite(jnp.stack(arrays)).all(0)
    # Points outside get harmless arguments, so that they keep no loop running.
    a, b, z = (jnp.where(inside, array, 1.0) for array in arrays)
    return function(a, b, z) + _refusal(inside, *arrays)


def _evaluate(function: str, **arguments: Numbers) -> Array:
    require_runtime()
    arrays = {name: as_traceable_floats(name, value) for name, value in arguments.items()}
    require_broadcast(**arrays)
    return as_result(_on_domain(*arrays.values(), name=function))


def log_kummer_m(a: Numbers, b: Numbers, z: Numbers) -> Array:
    """Return the natural logarithm of Kummer's function M(a, b, z) = 1F1(a; b; z).

    It stays finite where M overflows. The arguments broadcast, and it is differentiable in each.

    Args:
        a: The first parameter, which must be positive.
        b: The second parameter, which must be positive.
        z: The argument, which must be zero or positive.

    Returns:
        An array of log M with the broadcast shape. An entry is NaN outside the domain, and where
        cancellation leaves fewer than nine digits.
    """
    return _evaluate("log M", a=a, b=b, z=z)


def log_kummer_u(a: Numbers, b: Numbers, z: Numbers) -> Array:
    """Return the natural logarithm of Tricomi's function U(a, b, z).

    It stays finite where U underflows. The arguments broadcast, and it is differentiable in each.

    Args:
        a: The first parameter, which must be positive.
        b: The second parameter, which may be any real number.
        z: The argument, which must be positive.

    Returns:
        An array of log U with the broadcast shape. An entry is NaN outside the domain, and where
        cancellation leaves fewer than nine digits.
    """
    return _evaluate("log U", a=a, b=b, z=z)


def kummer_m(a: Numbers, b: Numbers, z: Numbers) -> Array:
    """Return Kummer's function M(a, b, z) = 1F1(a; b; z), for real arguments of any sign.

    The arguments broadcast, and it is differentiable in each. It overflows as `exp` does: for large
    positive arguments, use `log_kummer_m`.

    Args:
        a: The first parameter, which may be any real number.
        b: The second parameter, which may be any real number but the poles 0, -1, -2, ...
        z: The argument, which may be any real number.

    Returns:
        An array of M with the broadcast shape. An entry is NaN at the poles, and where it cannot be
        trusted to nine digits, as very near a root.
    """
    return _evaluate("M", a=a, b=b, z=z)


def kummer_u(a: Numbers, b: Numbers, z: Numbers) -> Array:
    """Return Tricomi's function U(a, b, z), the second solution of Kummer's equation.

    The arguments broadcast, and it is differentiable in each. It underflows to zero once a is in
    the hundreds: use `log_kummer_u` there.

    Args:
        a: The first parameter, which must be positive.
        b: The second parameter, which may be any real number.
        z: The argument, which must be positive.

    Returns:
        An array of U with the broadcast shape. An entry is NaN outside the domain, and where
        cancellation leaves fewer than nine digits.
    """
    return _evaluate("U", a=a, b=b, z=z)
