"""What the package needs of its process: JAX's 64-bit mode, and threads that no fork has lost."""

import os

import jax
import numpy as np

_has_computed = _is_forked = False


def enable_float64() -> None:
    """Turn on JAX's 64-bit mode, unless the environment has chosen.

    It is the one global setting that the package changes.
    """
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


def _note_fork() -> None:
    global _is_forked
    _is_forked = _has_computed


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_threads() -> None:
    """Refuse to run in a child that was forked after its parent had computed.

    Call it before JAX computes. Such a child would wait for its parent's threads for ever.
    """
    global _has_computed
    _has_computed = True
    if _is_forked:
        raise RuntimeError(
            "elvg_jax cannot run in a process that was forked after its parent had used it, since "
            "JAX's threads do not survive a fork: start the workers with "
            "multiprocessing.get_context('spawn')"
        )


def reuse_freed_memory() -> None:
    """Make glibc keep freed memory, before a long run of programs whose arrays take megabytes.

    glibc gives freed memory back to the system once that is twice the largest block that it has
    freed, up to 32 MB. Each call would then touch new pages, which takes a sixth of its time.
    """
    np.empty(31 * 2**20, np.uint8)


def require_runtime() -> None:
    """Refuse to compute after a fork, or in single precision, where no result could be trusted."""
    require_threads()
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "elvg_jax needs JAX's 64-bit mode, which is off: unset JAX_ENABLE_X64, "
            "or call jax.config.update('jax_enable_x64', True)"
        )
