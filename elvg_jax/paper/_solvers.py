"""Solve one maturity: `finSystem` by a trust region, or Algorithm 1 by optax."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from elvg_jax._arrays import AnyArray, Floats, array_module
from elvg_jax.paper._equations import TermProblem, linearised, price_errors
from elvg_jax.runtime._blocks import padded_rows
from elvg_jax.runtime._programs import program

TOLERANCE = 1e-4  # the paper's, relative to each price
# Quotes with arbitrage push v to zero and to infinity. At the money it stays within these powers
# of e of its typical size.
_LOWEST, _HIGHEST = -12.0, 9.0
_MAX_EVALUATIONS = {"mismatch": 60, "error": 300}
_STALL = {"mismatch": 1e-4, "error": 1e-6}
_ROOT = 1e-7
_MAX_OPTAX_STEPS = 400


class SolverResult(NamedTuple):
    log_v: AnyArray
    steps: int
    evaluations: int
    converged: bool


def _bounds(problem: TermProblem) -> tuple[AnyArray, AnyArray]:
    """Return the lower and upper bounds of log v at each knot.

    Away from the money they widen, so that v may go like x².
    """
    module = array_module(problem)
    level, far = module.log(problem.typical), module.log(problem.term.knots / problem.term.forward)
    return level + _LOWEST + far - abs(far), level + _HIGHEST + far + abs(far)


def _unit(problem: TermProblem) -> AnyArray:
    """Return the unit for errors in price, which suits the optimisers' tolerances."""
    return 1e-3 * problem.quoted.max() + 1e-100


def _trust_region(
    problem: TermProblem, start: Floats, residual: Literal["mismatch", "error"]
) -> tuple[SolverResult, Floats]:
    from scipy.optimize import least_squares

    count, unit = len(start), _unit(problem) if residual == "error" else 1.0
    lowest, highest = (bound[:count] for bound in _bounds(problem))
    start = np.clip(start, lowest + 1e-3, highest - 1e-3)
    # SciPy asks for the values and then for the Jacobian, which one pass gives together.
    jacobian = np.empty((count, count))

    def values(shift: Floats, /) -> Floats:
        log_v = padded_rows(start + shift, len(problem.quoted))
        value, slopes = jax.device_get(linearised(problem, log_v))
        jacobian[:] = getattr(slopes, residual)[:count, :count] / unit
        return np.asarray(getattr(value, residual)[:count] / unit)

    def last_jacobian(_: Floats, /) -> Floats:
        return jacobian.copy()

    result = least_squares(
        values,
        np.zeros(count),
        last_jacobian,
        (lowest - start, highest - start),
        ftol=_STALL[residual],
        xtol=1e-10,
        gtol=1e-13,
        max_nfev=_MAX_EVALUATIONS[residual],
    )
    steps = (result.njev or 1) - 1
    return SolverResult(start + result.x, steps, result.nfev, result.status > 0), result.fun


def solve_system(problem: TermProblem, guess: Floats) -> SolverResult:
    """Find the root of `finSystem`, or failing that minimise the squared errors in price."""
    root, mismatch = _trust_region(problem, guess, "mismatch")
    if np.abs(mismatch).max() < _ROOT:
        return root

    def total_error(log_v: Floats) -> float:
        errors = linearised(problem, padded_rows(log_v, len(problem.quoted)))[0].error
        return float(np.nan_to_num(np.linalg.norm(errors), nan=np.inf))

    closest, _ = _trust_region(problem, min(guess, root.log_v, key=total_error), "error")
    return closest._replace(
        steps=root.steps + closest.steps, evaluations=root.evaluations + closest.evaluations + 2
    )


class _Descent(NamedTuple):
    free: Array  # log v, stretched to the whole line
    state: AnyArray
    steps: Array
    evaluations: Array
    done: Array


@program("large")
def _descend(problem: TermProblem, guess: Array) -> tuple[Array, Array, Array, Array]:
    import optax

    lowest, highest = _bounds(problem)
    middle, half = (highest + lowest) / 2, (highest - lowest) / 2
    # The paper's ε on the total error, set so that it puts every price within the tolerance.
    enough = (TOLERANCE * problem.quoted.min() / _unit(problem)) ** 2
    optimiser = optax.lbfgs(memory_size=30)

    def log_v_of(free: Array) -> Array:
        return middle + half * jnp.tanh(free / half)

    def total_error(free: Array) -> Array:
        return jnp.sum((price_errors(problem, log_v_of(free)) / _unit(problem)) ** 2)

    def step(now: _Descent) -> _Descent:
        value, grad = optax.value_and_grad_from_state(total_error)(now.free, state=now.state)
        move, state = optimiser.update(
            grad, now.state, now.free, value=value, grad=grad, value_fn=total_error
        )
        after = optax.tree.get(state, "value")
        return _Descent(
            jnp.where(after < value, now.free + move, now.free),
            state,
            now.steps + 1,
            now.evaluations + optax.tree.get(state, "num_linesearch_steps"),
            (after < enough) | ~(after < value * (1 - 1e-9)),
        )

    free = half * jnp.arctanh(jnp.clip((guess - middle) / half, -0.99, 0.99))
    end = lax.while_loop(
        lambda now: ~now.done & (now.steps < _MAX_OPTAX_STEPS),
        step,
        _Descent(free, optimiser.init(free), jnp.array(0), jnp.array(1), jnp.array(False)),
    )
    return log_v_of(end.free), end.steps, end.evaluations, end.done


def solve_least_squares(problem: TermProblem, guess: Floats) -> SolverResult:
    """Minimise the sum of squared errors in price by L-BFGS, which is the paper's Algorithm 1."""
    start = padded_rows(guess, len(problem.quoted))
    log_v, steps, evaluations, done = jax.device_get(_descend(problem, start))
    return SolverResult(log_v[: len(guess)], int(steps), int(evaluations), bool(done))
