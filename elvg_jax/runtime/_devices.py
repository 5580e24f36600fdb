"""Map a function over rows: in turn on a CPU, and elsewhere in one program over all devices.

Under vmap every row waits for the slowest search and takes both sides of each branch. That pays
only on a device with cores to spare. A CPU calls the programs that a single calibration has, or
loops over the rows inside the caller's own program.
"""

from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh, PartitionSpec

from elvg_jax.runtime._compiler import cpu_device, is_compiling
from elvg_jax.runtime._packing import merged

# Accelerators are used for chunks of at least this many rows each, and only for a batch that fills
# at least this share of their slots.
LEAST_ROWS, _LEAST_SHARE = 4096, 1 / 16


@custom_vmap
def _true_in_each_row(*_: Array) -> Array:
    """Return true, with an axis of `vmap` whenever any argument has one."""
    return jnp.array(True)


_true_in_each_row.def_vmap(
    lambda size, _, *given: (jnp.full(size, _true_in_each_row(*given)), True)
)


def differentiated_as(plain: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that runs `fast` but has the derivatives of `plain`, which equals it."""

    def batched_alike(results: Any, arguments: Any) -> Any:
        # JAX takes for granted that `vmap` batches the same results of a function and of its rule.
        flag = _true_in_each_row(*lax.stop_gradient(jax.tree.leaves(arguments)))
        return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), results)

    def rule(primals: Any, tangents: Any) -> Any:
        (leaves, tree), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
        # Arguments that do not move are left out, or their zeros would be compiled too.
        moves = [not isinstance(change, SymbolicZero) for change in changes]
        results, effects = jax.jvp(
            lambda *moving: plain(*jax.tree.unflatten(tree, merged(moves, moving, leaves))),
            list(compress(leaves, moves)),
            list(compress(changes, moves)),
        )
        return batched_alike(results, primals), effects

    function = jax.custom_jvp(lambda *arguments: batched_alike(fast(*arguments), arguments))
    function.defjvp(rule, symbolic_zeros=True)
    return function


def sequential(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` so that on a CPU `vmap` loops over the rows. Do not differentiate it."""

    def call(*arguments: Any) -> Any:
        return (function if traces_for_accelerator() else sequential_vmap(function))(*arguments)

    return call


@custom_vmap
def batch_maximum(count: Array) -> Array:
    """Return the largest `count` over any enclosing `vmap`, so that a branch on it stays a branch.

    A batched `cond` would take both sides, and JAX cannot transpose one inside a `custom_jvp`.
    """
    return count


batch_maximum.def_vmap(lambda _size, _axes, counts: (batch_maximum(counts.max()), False))


def moving_only_if(is_wanted: Array, tree: Any) -> Any:
    """Stop the derivatives of `tree` unless it `is_wanted`.

    Work that only other rows of a batch need then sends no NaN into a derivative.
    """
    return jax.tree.map(lambda leaf: jnp.where(is_wanted, leaf, lax.stop_gradient(leaf)), tree)


class OnRows(Protocol):
    """A function of many rows, in two forms. It must be hashable, since it is compiled once."""

    def together(self, rows: Any, /) -> Any:
        """Compute all of one device's rows at once, given as tracers."""

    def each(self, rows: Any, /) -> Any:
        """Compute the rows in turn, given as NumPy arrays."""


class Placement(NamedTuple):
    """The devices that share a batch of rows, and how many rows each takes."""

    devices: tuple[Any, ...]  # none, if the rows go in turn
    slots: int  # rows a device

    @property
    def size(self) -> int:
        return max(len(self.devices), 1) * self.slots

    def suits(self, rows: int) -> bool:
        """Whether the devices should take so many rows. They take as long for a few as for all."""
        return bool(self.devices) and rows >= _LEAST_SHARE * self.size


def accelerators() -> tuple[Any, ...]:
    return tuple(device for device in jax.local_devices() if device.platform != "cpu")


def traces_for_accelerator() -> bool:
    """Whether the code being traced is for an accelerator.

    A program that is cached on disk is for the CPU, even where there is an accelerator.
    """
    return bool(accelerators()) and not is_compiling()


def devices_for(chunk_size: int | None) -> tuple[Any, ...]:
    """Return the accelerators to use for chunks of this size, or none if the CPU is better.

    Each step of a search costs an accelerator a launch, so it is many times slower than a CPU
    unless thousands of rows share the steps. See docs/clusters.md.
    """
    devices = accelerators()
    is_large = (chunk_size or 0) >= LEAST_ROWS * len(devices)
    return devices if is_large or cpu_device() is None else ()


def placement_of(cpu_slots: int, chunk_size: int, devices: tuple[Any, ...]) -> Placement:
    return Placement(devices, -(-chunk_size // len(devices)) if devices else cpu_slots)


@partial(jax.jit, static_argnames=("function", "devices"))
def vectorised(function: OnRows, devices: tuple[Any, ...], rows: Any) -> Any:
    if len(devices) == 1:
        return function.together(rows)
    mesh, split = Mesh(np.array(devices), ("scenario",)), PartitionSpec("scenario")
    return jax.shard_map(
        function.together, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )(rows)


def map_rows(function: OnRows, placement: Placement, rows: Any) -> Any:
    """Apply `function` to at most `placement.size` rows, from and to NumPy arrays."""
    count, devices = len(jax.tree.leaves(rows)[0]), len(placement.devices)
    if not placement.suits(count):
        return function.each(rows)
    # The rows are dealt like cards, since neighbouring scenarios tend to be equally hard.
    slot, device = np.divmod(np.arange(count), devices)
    place = device * placement.slots + slot
    source = np.zeros(placement.size, int)
    source[place] = np.arange(count)
    results = vectorised(function, placement.devices, jax.tree.map(lambda f: f[source], rows))
    return jax.tree.map(lambda field: np.asarray(field)[place], results)
