"""A logarithm that vectorises. XLA's calls the C library once a number, which is 4 times slower."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FRACTION_BITS, _BIAS = 52, 1023


def _bits(value: float) -> np.uint64:
    return np.uint64(np.float64(value).view(np.uint64))


def _float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """Return the natural logarithm, to within two units in the last place."""
    # x = 2^e m, with m between √½ and √2.
    bits = lax.bitcast_convert_type(x, jnp.uint64) + (_bits(1.0) - _bits(math.sqrt(0.5)))
    m = _float((bits & np.uint64(2**_FRACTION_BITS - 1)) + _bits(math.sqrt(0.5)))
    # An integer written into the fraction of 2^52 needs no conversion, which AVX2 lacks.
    e = _float((bits >> _FRACTION_BITS) | _bits(2.0**_FRACTION_BITS)) - (
        2.0**_FRACTION_BITS + _BIAS
    )

    # log m = 2 artanh s.
    s = (m - 1) / (m + 1)
    series = jnp.zeros_like(s)
    for odd in range(19, 1, -2):
        series = (series + 2 / odd) * (s * s)
    value = jnp.where(x < jnp.inf, e * math.log(2) + (2 * s + s * series), x)
    # XLA repeats a chain of cheap operations in each of its readers, but never a division.
    return jnp.where(x > 0, value, jnp.where(x == 0, -1.0, 0.0)) / jnp.where(x > 0, 1.0, 0.0)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Programs of derivatives are long, and gain more from XLA's one instruction than from speed.
    return jnp.log(*primals), tangents[0] / primals[0]


@jax.custom_jvp
def softplus(z: Array) -> Array:
    """Return log(1 + exp(z)), to an absolute error of 1e-16."""
    return jnp.maximum(z, 0.0) + log(1 + jnp.exp(-jnp.abs(z)))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return softplus(*primals), tangents[0] * jax.nn.sigmoid(*primals)
