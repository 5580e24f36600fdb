"""The checks of a query's strikes, maturities and call flags. A bad tracer becomes NaN."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from elvg_jax._arrays import (
    AnyArray,
    Numbers,
    as_flags,
    as_floats,
    is_traced,
    require,
    require_broadcast,
)
from elvg_jax._limits import MAX_QUERY_YEARS
from elvg_jax.runtime._process import require_runtime
from elvg_jax.runtime._programs import program


@program("none", points=1)
def _within_the_limit(maturity: Array) -> Array:
    return maturity + jnp.where(maturity > MAX_QUERY_YEARS, jnp.nan, 0.0)


def checked_coordinate(name: str, value: Numbers) -> AnyArray:
    require_runtime()
    if is_traced(value):
        traced = jnp.asarray(value, float)
        return _within_the_limit(traced) if name == "maturity" else traced
    array = as_floats(name, value)
    require(name, array, np.isfinite(array) & (array >= 0), "it must be finite and not negative")
    if name == "maturity":
        require(name, array, array <= MAX_QUERY_YEARS, "give years from today, not days or a date")
    return array


def checked_point(
    strike: Numbers, maturity: Numbers, call: Numbers = True
) -> tuple[AnyArray, AnyArray, AnyArray]:
    strikes = checked_coordinate("strike", strike)
    maturities = checked_coordinate("maturity", maturity)
    calls = jnp.asarray(call) if is_traced(call) else as_flags("call", call)
    require_broadcast(strike=strikes, maturity=maturities, call=calls)
    if calls.dtype != bool:
        # Else a -1 that was meant for a put would count as true.
        strikes = strikes + jnp.where((calls == 0) | (calls == 1), 0.0, jnp.nan)
        calls = calls == 1
    return strikes, maturities, calls
