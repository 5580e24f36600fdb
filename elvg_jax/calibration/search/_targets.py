"""Convert between quoted vols and the solver's prices, for one maturity.

With x the strike and f the forward, both over the spot, the solver's price is

    p = f Black(x / f, vol √T):    the put up to x = 1, and the call beyond.

It is undiscounted, and kept as a logarithm. Arrays are [quote].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from elvg_jax.model.surface._slices import PricePoint
from elvg_jax.runtime._blocks import interpolate
from elvg_jax.special import _black as black
from elvg_jax.special._log import log


class Targets(NamedTuple):
    x: Array
    log_value: Array
    vol_per_log: Array  # the change of vol per unit of log price


class Smile(NamedTuple):
    """A neighbouring maturity's quotes. Where there is no neighbour, `maturity` is zero."""

    maturity: Array
    forward: Array
    x: Array
    vols: Array

    def at(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """Return the arguments of `targets_of` that give this smile's prices at x."""
        return x, interpolate(x, self.x, self.vols), self.maturity + 1e-24, self.forward

    def total_variance(self, k: Array) -> Array:
        return interpolate(k * self.forward, self.x, self.vols) ** 2 * self.maturity


def _by_parity(k: Array, call: Array, log_value: Array, wanted_call: Array) -> Array:
    return PricePoint(k, call, log_value, log_value, log_value).on_side(wanted_call).log_value


def targets_of(x: Array, vol: Array, maturity: Array, forward: Array) -> Targets:
    k, root_time = x / forward, jnp.sqrt(maturity)
    log_k, total_vol = log(k), vol * root_time
    log_value = _by_parity(k, k > 1, black.log_price(log_k, total_vol, k > 1), x > 1)
    log_vega = black.log_normal_density(total_vol / 2 - log_k / total_vol)
    return Targets(x, log_value + log(forward), jnp.exp(log_value - log_vega) / root_time)


def vols_of(x: Array, log_value: Array, maturity: Array, forward: Array) -> Array:
    """Return the vols of these log prices, which inverts `targets_of`."""
    k = x / forward
    out_of_the_money = _by_parity(k, x > 1, log_value - log(forward), k > 1)
    return black.implied_total_vol(log(k), out_of_the_money, k > 1) / jnp.sqrt(maturity)
