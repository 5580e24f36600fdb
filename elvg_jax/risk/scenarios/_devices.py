"""Map a function over rows in one compiled program, sharded over the devices present."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from elvg_jax._arrays import Ints


class Placement(NamedTuple):
    devices: tuple[Any, ...]
    slots: int  # rows a device
    # Under vmap every row waits for the slowest search and takes both sides of each branch.
    # That pays only on a device with cores to spare, so a CPU takes its rows in turn.
    vectorised: bool

    @property
    def size(self) -> int:
        return len(self.devices) * self.slots


def on_cpu() -> bool:
    return bool(jax.local_devices()[0].platform == "cpu")


def placement_of(cpu_slots: int, chunk_size: int) -> Placement:
    """On a CPU an idle slot costs nothing, so every chunk size shares one program."""
    devices = tuple(jax.local_devices())
    if on_cpu():
        return Placement(devices, cpu_slots, vectorised=False)
    return Placement(devices, -(-chunk_size // len(devices)), vectorised=True)


def _in_turn(one: Callable[[Any], Any], rows: Any, count: Array) -> Any:
    def row(index: Array | int) -> Any:
        return jax.tree.map(lambda field: field[index], rows)

    def fill(index: Array, results: Any) -> Any:
        return jax.tree.map(lambda all, own: all.at[index].set(own), results, one(row(index)))

    slots = len(jax.tree.leaves(rows)[0])
    shapes = jax.eval_shape(one, row(0))
    empty = jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(0, count, fill, empty)


def over_rows(
    function: Callable[[Any, Any], Any], placement: Placement, shared: Any, rows: Any, counts: Array
) -> Any:
    """`function(shared, row)` for each device's first `counts` rows. The rest hold no answer."""

    def on_one_device(shared: Any, rows: Any, counts: Array) -> Any:
        one = jax.jit(partial(function, shared))
        return jax.vmap(one)(rows) if placement.vectorised else _in_turn(one, rows, counts[0])

    if len(placement.devices) == 1:
        return on_one_device(shared, rows, counts)
    split = PartitionSpec("scenario")
    return jax.shard_map(
        on_one_device,
        mesh=Mesh(np.array(placement.devices), ("scenario",)),
        in_specs=(PartitionSpec(), split, split),
        out_specs=split,
        check_vma=False,
    )(shared, rows, counts)


def map_rows(program: Callable[[Any, Ints], Any], placement: Placement, rows: Any) -> Any:
    """Run a compiled `over_rows`, from and to NumPy arrays, for at most `placement.size` rows."""
    count, devices = len(jax.tree.leaves(rows)[0]), len(placement.devices)
    # Dealt like cards, since neighbouring scenarios tend to be equally hard.
    slot, device = np.divmod(np.arange(count), devices)
    place = device * placement.slots + slot
    source = np.zeros(placement.size, int)
    source[place] = np.arange(count)
    dealt = jax.tree.map(lambda field: field[source], rows)
    counts = np.bincount(device, minlength=devices)
    results = program(dealt, counts)
    return jax.tree.map(lambda field: np.asarray(field)[place], results)
