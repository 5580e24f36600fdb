"""The checks that every Greek makes of its arguments."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from elvg_jax._arrays import Floats, is_traced, scalar_result
from elvg_jax._errors import InputError
from elvg_jax.model._surface import Surface
from elvg_jax.runtime._process import require_runtime

Value: TypeAlias = Callable[[Surface], ArrayLike]


def require_surface(surface: object) -> None:
    require_runtime()
    if not isinstance(surface, Surface):
        raise InputError(
            f"surface is a {type(surface).__name__}: pass a Surface, as in fit.surface"
        )


def require_concrete(surface: Surface, name: str) -> None:
    require_surface(surface)
    if is_traced(surface._parameters):
        raise InputError(f"{name} gives a table, so it cannot be traced: use jax.grad there")


def scalar_of(value: Value, surface: Surface) -> Array:
    if not callable(value):
        raise InputError("value must be a function from a Surface to one number")
    scalar: Array = scalar_result("value", value(surface))
    return scalar


def require_worth(worth: ArrayLike) -> None:
    if not np.isfinite(worth):
        raise InputError(f"value gave {worth} on this surface, so it has no sensitivities")


def require_finite(sensitivities: Floats) -> Floats:
    if not np.isfinite(sensitivities).all():
        raise InputError(
            "the derivative is not finite: look in value for a root, a logarithm or a division "
            "at zero, also in the unused branch of a where"
        )
    return sensitivities
