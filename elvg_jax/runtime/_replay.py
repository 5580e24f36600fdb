"""Trace a user's function once, and run it many times on the programs that are already compiled.

The pointwise programs and the gathers in it stay whole. Only the user's own arithmetic between them
is compiled, so a new length of book compiles nothing. It is here for start-up: under `jax.jit`
each process would trace and compile the queries again, as a part of the user's function.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from itertools import groupby
from typing import Any, NamedTuple

import jax
import numpy as np

from elvg_jax._arrays import AnyArray, is_traced
from elvg_jax.runtime import _internals
from elvg_jax.runtime._chunks import for_a_loop, over_varying
from elvg_jax.runtime._compiler import opaque_points
from elvg_jax.runtime._gather import gather_p, gathered
from elvg_jax.runtime._primitive import program_p

# Rows take each step together only if one row's intermediate results have at most this many
# entries. Past that, the time that it saves on the host is negligible.
_MOST_ENTRIES = 2**18


class _TracedStep(NamedTuple):
    """A function of arrays, the same for each of their rows, and its variables."""

    run: Callable[[list[AnyArray]], list[AnyArray]]
    run_in_turn: Callable[[list[AnyArray]], list[AnyArray]]
    inputs: list[Any]
    outputs: list[Any]


def _fingerprint(jaxpr: Any) -> Hashable:
    """Return a key that only the same computation has. Inner programs count by identity."""
    numbers = {variable: n for n, variable in enumerate(jaxpr.invars)}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, _internals.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, list(numbers)))
    steps = tuple(
        (step.primitive, tuple(step.params.items()), tuple(map(name, step.invars + step.outvars)))
        for step in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))


@dataclass(frozen=True)
class _Arithmetic:
    """A run of a traced function's steps, with the arrays that it closes over as arguments.

    A new function of the same form thus compiles nothing. Were the function itself the key, one
    that reads a variable which has since changed would keep its old answer.
    """

    fingerprint: Hashable
    jaxpr: Any = field(compare=False)

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)


@partial(jax.jit, static_argnums=0)
def _compute(arithmetic: _Arithmetic, arrays: Sequence[AnyArray]) -> list[AnyArray]:
    return list(_internals.eval_jaxpr(arithmetic.jaxpr, [], *arrays))


@partial(jax.jit, static_argnums=(0, 1))
def _compute_rows(arithmetic: _Arithmetic, varies: tuple[bool, ...], arrays: Any) -> list[AnyArray]:
    return list(over_varying(lambda _, *row: _compute(arithmetic, row), varies, *arrays))


def _compute_in_turn(arithmetic: _Arithmetic, arrays: Sequence[AnyArray]) -> list[AnyArray]:
    # The first array only counts the rows, in case none of the others varies.
    varies, padded = for_a_loop([np.arange(len(arrays[0])), *arrays])
    results = _compute_rows(arithmetic, varies, padded)
    return [np.asarray(result)[: len(arrays[0])] for result in results]


# This returns the first of any equal objects, so that they compare by identity, which is quick.
_known = lru_cache(maxsize=256)(lambda arithmetic: arithmetic)


def _variables(atoms: Any) -> list[Any]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, _internals.Literal)))


def _needs_no_compiling(step: Any) -> bool:
    if step.primitive.name == "custom_jvp_call":
        return all(map(_needs_no_compiling, step.params["call_jaxpr"].eqns))
    return step.primitive in (program_p, gather_p)


def _run_whole(step: Any, arrays: Sequence[AnyArray]) -> list[AnyArray]:
    if inner := step.params.get("call_jaxpr"):
        return list(_internals.eval_jaxpr(inner.jaxpr, inner.consts, *arrays))
    if is_traced(arrays):
        return list(step.primitive.bind(*arrays, **step.params))
    if step.primitive is gather_p:
        return [gathered(*arrays, **step.params)]
    return step.params["program"].results_for(arrays)


def _run_whole_in_turn(step: Any, arrays: Sequence[AnyArray]) -> list[AnyArray]:
    if step.primitive is program_p:
        return jax.tree.leaves(step.params["program"].in_turn(arrays))
    rows = (_run_whole(step, row) for row in zip(*arrays, strict=True))
    return list(map(np.array, zip(*rows, strict=True)))


def _whole(step: Any) -> _TracedStep:
    runs = partial(_run_whole, step), partial(_run_whole_in_turn, step)
    return _TracedStep(*runs, step.invars, step.outvars)


def _read(atoms: Sequence[Any], known: dict[Any, AnyArray]) -> list[AnyArray]:
    return [atom.val if isinstance(atom, _internals.Literal) else known[atom] for atom in atoms]


def _take(step: _TracedStep, known: dict[Any, AnyArray]) -> None:
    known.update(zip(step.outputs, step.run(_read(step.inputs, known)), strict=True))


class Replay:
    """A recording of `function`, for arguments that have the shapes of `example`.

    A call of it can itself be traced.
    """

    def __init__(self, function: Callable[[Any], Any], example: Any) -> None:
        # JAX would reuse an earlier trace of the same function, whose variables may have changed.
        self._plain = jax.jit(lambda argument: function(argument))
        if not _internals.AVAILABLE:
            self.shapes = self._plain.eval_shape(example)
            return
        with opaque_points():
            closed, self.shapes = jax.make_jaxpr(function, return_shape=True)(example)
        self._jaxpr = jaxpr = closed.jaxpr
        self._constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        self._steps: list[_TracedStep] = []
        steps_back: list[_TracedStep] = []
        needed = set(_variables(jaxpr.outvars))
        for is_whole, group in groupby(reversed(jaxpr.eqns), _needs_no_compiling):
            steps = list(group)[::-1]
            if is_whole:
                steps_back += map(_whole, steps[::-1])
            else:
                made = [variable for step in steps for variable in step.outvars]
                read = _variables(atom for step in steps for atom in step.invars)
                inputs, outputs = (
                    [v for v in read if v not in set(made)],
                    [v for v in made if v in needed],
                )
                part = jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=steps)
                arithmetic = _known(_Arithmetic(_fingerprint(part), part))
                runs = partial(_compute, arithmetic), partial(_compute_in_turn, arithmetic)
                steps_back.append(_TracedStep(*runs, inputs, outputs))
            needed.update(_variables(atom for step in steps for atom in step.invars))
        for step in reversed(steps_back):
            if all(isinstance(a, _internals.Literal) or a in self._constants for a in step.inputs):
                _take(step, self._constants)  # once, and not at every call
            else:
                self._steps.append(step)

    def __call__(self, argument: Any) -> list[AnyArray]:
        """Run the function, and return the leaves of its result."""
        leaves = jax.tree.leaves(argument)
        # The steps were traced for arrays that do not vary over a mesh.
        if not _internals.AVAILABLE or _internals.varying_axes(leaves):
            return jax.tree.leaves(self._plain(argument))
        known = self._constants | dict(zip(self._jaxpr.invars, leaves, strict=True))
        for step in self._steps:
            _take(step, known)
        return _read(self._jaxpr.outvars, known)

    def in_turn(self, arguments: Any) -> list[AnyArray]:
        """Return the result's leaves for each row of NumPy arrays, stacked.

        The rows take each step together.
        """
        leaves, tree = jax.tree.flatten(arguments)
        if not _internals.AVAILABLE or self._entries > _MOST_ENTRIES:
            rows = [
                list(map(np.asarray, self(jax.tree.unflatten(tree, row))))
                for row in zip(*leaves, strict=True)
            ]
            return list(map(np.array, zip(*rows, strict=True)))
        known = dict(zip(self._jaxpr.invars, leaves, strict=True))

        def rows_of(atom: Any) -> AnyArray:
            if not isinstance(atom, _internals.Literal) and atom in known:
                return known[atom]
            shared = np.asarray(_read([atom], self._constants)[0], atom.aval.dtype)
            return np.broadcast_to(shared, (len(leaves[0]), *shared.shape))

        for step in self._steps:
            results = step.run_in_turn(list(map(rows_of, step.inputs)))
            known.update(zip(step.outputs, results, strict=True))
        return list(map(rows_of, self._jaxpr.outvars))

    @cached_property
    def _entries(self) -> int:
        atoms = {atom for step in self._steps for atom in _variables(step.inputs + step.outputs)}
        avals = [atom.aval for atom in atoms - set(self._jaxpr.invars)]
        # NumPy cannot hold a key for random numbers.
        return sum(a.size if isinstance(a.dtype, np.dtype) else _MOST_ENTRIES + 1 for a in avals)
