"""Kummer's confluent hypergeometric functions, in pure JAX.

They broadcast, work under `jit` and `vmap`, and differentiate in a, b and z, forward and reverse.
A result that cannot be trusted is NaN. docs/special.md gives their domains and accuracy.
"""

from elvg_jax.special._kummer import kummer_m, kummer_u, log_kummer_m, log_kummer_u

__all__ = ["kummer_m", "kummer_u", "log_kummer_m", "log_kummer_u"]
