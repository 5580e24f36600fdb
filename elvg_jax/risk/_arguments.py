"""The checks that every Greek makes of its arguments."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from elvg_jax._arrays import is_traced
from elvg_jax._errors import InputError
from elvg_jax._precision import require_float64
from elvg_jax.model._surface import Surface

Value: TypeAlias = Callable[[Surface], ArrayLike]


def require_surface(surface: object) -> None:
    require_float64()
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
    result = jnp.asarray(value(surface), float)
    if result.size != 1:
        raise InputError(f"value gave shape {result.shape}: it must give one number, such as a sum")
    return result.reshape(())
