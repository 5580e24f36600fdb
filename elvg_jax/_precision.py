"""JAX's 64-bit mode, the one global setting that the package needs."""

import os

import jax
import numpy as np


def enable_float64() -> None:
    """Turn 64-bit mode on, unless the user's environment has made the choice."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


def require_float64() -> None:
    """Refuse to compute in single precision, where no result could be trusted."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "elvg_jax needs JAX's 64-bit mode, which is off: unset JAX_ENABLE_X64, "
            "or call jax.config.update('jax_enable_x64', True)"
        )
