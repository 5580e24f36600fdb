"""Host helpers for arrays: their types, and conversion with clear errors."""

from collections.abc import Sequence
from functools import cache
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray

from elvg_jax._errors import InputError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
# NumPy on the host, JAX (or a tracer) in compiled code.
AnyArray: TypeAlias = Any
# What a user may pass for an array.
Numbers: TypeAlias = ArrayLike | Sequence[Any]


@cache
def _is_tracer(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def is_traced(*trees: object) -> bool:
    """Whether any leaf is a tracer, whose value the host cannot look at."""
    return any(map(_is_tracer, set(map(type, jax.tree_util.tree_leaves(trees)))))


def array_module(*arrays: object) -> AnyArray:
    """Return `jax.numpy` if any array is traced, and otherwise NumPy.

    NumPy is preferred because JAX would compile each small operation for each new shape.

    The same lines then run on either, so a function cannot give two answers.
    """
    return jnp if is_traced(arrays) else np


def without_derivatives(tree: Any) -> Any:
    """Apply `lax.stop_gradient` to every leaf.

    Under `grad` or `jvp` alone a leaf still has a concrete value, which becomes a NumPy array.
    """

    def still(leaf: AnyArray) -> AnyArray:
        leaf = jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf
        return leaf if is_traced(leaf) else np.asarray(leaf)

    return jax.tree.map(still, tree)


def as_result(array: AnyArray) -> Array:
    """Convert to a JAX array, which is what public functions return."""
    result: Array = array if isinstance(array, Array) else jax.device_put(array)
    return result


def as_floats(name: str, value: object) -> Floats:
    """Return a float64 copy of a user's argument, or raise an `InputError` that names it."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "bcmM":
            raise TypeError(f"got {array.dtype}")
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers ({error})") from None


def as_traceable_floats(name: str, value: object) -> AnyArray:
    """Convert as `as_floats` does, but return a JAX array if the argument is traced."""
    return jnp.asarray(value, float) if is_traced(value) else as_floats(name, value)


def as_flags(name: str, value: object) -> Bools:
    """A boolean copy of a user's argument. Text is refused, since "put" would count as true."""
    array = np.asarray(value)
    if array.dtype.kind != "b" and not all(entry in (0, 1) for entry in array.ravel().tolist()):
        raise InputError(f"{name} must hold only True and False")
    return array.astype(bool)


def checked_count(name: str, value: object, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} is {value!r}: it must be a whole number")
    if not least <= value <= most:
        raise InputError(f"{name} is {value}: it must be from {least} to the limit of {most}")
    return int(value)


def scalar_result(name: str, result: AnyArray) -> AnyArray:
    """Check that a user's function returned one number, and return it as a scalar."""
    if not is_traced(result):
        result = as_floats(f"what {name} gives", result)
    if jnp.size(result) != 1:
        raise InputError(
            f"{name} gave shape {jnp.shape(result)}: it must give one number, a sum say"
        )
    return result.reshape(()) if jnp.ndim(result) else result


def require(name: str, values: Floats, valid: Bools, rule: str) -> None:
    """Raise an `InputError` that names the first entry that is not `valid`, and states the rule."""
    if not np.all(valid):
        index = np.unravel_index(np.argmin(valid), np.shape(valid))
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise InputError(f"{name}{place} is {values[index]:g}: {rule}")


def require_positive(name: str, values: Floats) -> None:
    require(name, values, np.isfinite(values) & (values > 0), "it must be positive and finite")


def require_broadcast(**arrays: AnyArray) -> None:
    shapes = [array.shape for array in arrays.values()]
    try:
        np.broadcast_shapes(*shapes)
    except ValueError:
        *others, last = arrays
        names = f"{', '.join(others)} and {last}"
        raise InputError(f"{names} do not broadcast: shapes {shapes}") from None


def before(values: Array) -> Array:
    """Return each entry's left neighbour, and zero for the first."""
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])


def after(values: Array) -> Array:
    """Return each entry's right neighbour, and zero for the last."""
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])
