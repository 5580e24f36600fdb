"""Mills's ratio Y = Φ(z) / φ(z), on which Black's formula rests."""

import math

import jax
import jax.numpy as jnp
from jax import Array

_ASYMPTOTIC = -30.0  # further left 1 + z Y cancels, and eight terms of its series are exact

# This is (5 - z) Y(z) for z <= 0, in falling powers of (z + 5) / (z - 5), from mpmath's `chebyfit`.
_POLYNOMIAL = (
    -3.557387269023187e-10,
    -1.9658975117286336e-09,
    3.314020668505498e-09,
    2.3233082810138598e-08,
    -1.7716963082707206e-08,
    -1.68950785887896e-07,
    9.714014063737079e-08,
    1.0865133209531655e-06,
    -8.364769829556147e-07,
    -6.940506858753617e-06,
    9.975019887056757e-06,
    4.181267401102617e-05,
    -0.00012473575030704645,
    -0.00014883252059344195,
    0.0013658591836822514,
    -0.001999962068763271,
    -0.007503282824110726,
    0.05212550242204108,
    -0.17325473408686237,
    0.4136447157321585,
    -0.7859110755465564,
    1.2415470615738775,
    -1.66786659518896,
    1.9280810471531575,
)


@jax.custom_jvp
@jax.jit
def mills(z: Array) -> Array:
    """Return Mills's ratio Φ(z) / φ(z), for any z below 37."""
    scale = 5 + jnp.abs(z)
    w = 1 - 10 / scale
    # The polynomial is two chains of half the length, which the processor runs side by side.
    odd, even = (jnp.full_like(w, first) for first in _POLYNOMIAL[:2])
    for next_odd, next_even in zip(_POLYNOMIAL[2::2], _POLYNOMIAL[3::2], strict=True):
        odd, even = odd * (w * w) + next_odd, even * (w * w) + next_even
    left = odd * w + even
    right = math.sqrt(2 * math.pi) * jnp.exp(z * z / 2) * scale - left
    # The division comes last, so that XLA does not repeat the polynomial in each reader.
    return jnp.where(z > 0, right, left) / scale


@mills.defjvp
def _mills_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ratio = mills(*primals)
    return ratio, tangents[0] * mills_slope(*primals, ratio)


@jax.jit
def mills_slope(z: Array, ratio: Array) -> Array:
    """Return the derivative Y' = 1 + z Y, given Y as `ratio`."""
    far, series = z < _ASYMPTOTIC, jnp.zeros_like(z)
    square = jnp.where(far, z * z, 1.0)
    for odd in range(15, 1, -2):
        series = odd * (1 - series) * (1 / square)
    return jnp.where(far, 1 - series, 1 + z * ratio) / square
