"""The checks of a query's strikes, maturities and call flags. Tracers pass unchecked."""

import jax.numpy as jnp
import numpy as np

from elvg_jax._arrays import (
    AnyArray,
    Numbers,
    as_flags,
    as_floats,
    is_traced,
    require,
    require_broadcast,
)
from elvg_jax.runtime._process import require_runtime


def checked_coordinate(name: str, value: Numbers) -> AnyArray:
    require_runtime()
    if is_traced(value):
        return jnp.asarray(value, float)
    array = as_floats(name, value)
    require(name, array, np.isfinite(array) & (array >= 0), "it must be finite and not negative")
    return array


def checked_point(
    strike: Numbers, maturity: Numbers, call: Numbers = True
) -> tuple[AnyArray, AnyArray, AnyArray]:
    strikes = checked_coordinate("strike", strike)
    maturities = checked_coordinate("maturity", maturity)
    calls = jnp.asarray(call, bool) if is_traced(call) else as_flags("call", call)
    require_broadcast(strike=strikes, maturity=maturities, call=calls)
    return strikes, maturities, calls
