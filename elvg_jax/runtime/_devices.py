"""Map a function over rows: in turn on a CPU, and elsewhere in one program over all devices.

Under vmap every row waits for the slowest search and takes both sides of each branch. That pays
only on a device with cores to spare. A CPU calls the programs that a single calibration has.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec


class OnRows(Protocol):
    """It is hashable, since it is compiled once."""

    def __call__(self, row: Any, /) -> Any:
        """For one row of tracers."""

    def each(self, rows: Any, /) -> Any:
        """For NumPy's rows, in turn."""


class Placement(NamedTuple):
    devices: tuple[Any, ...]  # none, if the rows go in turn
    slots: int  # rows a device

    @property
    def size(self) -> int:
        return max(len(self.devices), 1) * self.slots


def accelerators() -> tuple[Any, ...]:
    return tuple(device for device in jax.local_devices() if device.platform != "cpu")


def placement_of(cpu_slots: int, chunk_size: int) -> Placement:
    devices = accelerators()
    return Placement(devices, -(-chunk_size // len(devices)) if devices else cpu_slots)


@partial(jax.jit, static_argnames=("function", "devices"))
def vectorised(function: Callable[[Any], Any], devices: tuple[Any, ...], rows: Any) -> Any:
    if len(devices) == 1:
        return jax.vmap(function)(rows)
    mesh, split = Mesh(np.array(devices), ("scenario",)), PartitionSpec("scenario")
    return jax.shard_map(
        jax.vmap(function), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )(rows)


def map_rows(function: OnRows, placement: Placement, rows: Any) -> Any:
    """From and to NumPy arrays, for at most `placement.size` rows."""
    count, devices = len(jax.tree.leaves(rows)[0]), len(placement.devices)
    if not devices:
        return function.each(rows)
    # Dealt like cards, since neighbouring scenarios tend to be equally hard.
    slot, device = np.divmod(np.arange(count), devices)
    place = device * placement.slots + slot
    source = np.zeros(placement.size, int)
    source[place] = np.arange(count)
    results = vectorised(function, placement.devices, jax.tree.map(lambda f: f[source], rows))
    return jax.tree.map(lambda field: np.asarray(field)[place], results)
