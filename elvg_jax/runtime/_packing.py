"""Pass many small arrays to an executable and back as one, since each costs microseconds."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, compress
from typing import Any

import numpy as np

from elvg_jax._arrays import AnyArray

_SMALL = 2048  # entries


def merged(mask: Sequence[bool], new: Sequence[Any], old: Sequence[Any]) -> list[Any]:
    """Return `old`, with the entries of `new` in the places that `mask` marks."""
    entries = iter(new)
    return [next(entries) if marked else entry for marked, entry in zip(mask, old, strict=True)]


class Packing:
    """A way to pack arrays of given shapes. The small ones go first, in one array of doubles.

    Doubles hold the package's flags and indices exactly.
    """

    def __init__(self, like: Sequence[Any]) -> None:
        self._small = [
            math.prod(a.shape) <= _SMALL and a.dtype in (np.float64, np.int64, np.bool_)
            for a in like
        ]
        self._large = [not is_small for is_small in self._small]
        small = list(compress(like, self._small))
        ends = list(accumulate((math.prod(array.shape) for array in small), initial=0))
        self._places = [
            (slice(start, end), array.shape, None if array.dtype == np.float64 else array.dtype)
            for start, end, array in zip(ends, ends[1:], small, strict=False)
        ]

    def pack(self, arrays: Sequence[AnyArray]) -> list[AnyArray]:
        small = np.concatenate([(), *compress(arrays, self._small)], axis=None, dtype=np.float64)
        return [small, *compress(arrays, self._large)]

    def pack_rows(self, arrays: Sequence[AnyArray]) -> Iterator[tuple[AnyArray, ...]]:
        """Pack each row of the arrays, as `pack` would."""
        small = [array.reshape(len(array), -1) for array in compress(arrays, self._small)]
        return zip(
            np.concatenate(small, axis=1, dtype=np.float64),
            *compress(arrays, self._large),
            strict=True,
        )

    def split(self, arrays: Sequence[AnyArray]) -> tuple[list[AnyArray], list[AnyArray]]:
        """Return the small arrays and the large ones, as two lists."""
        return list(compress(arrays, self._small)), list(compress(arrays, self._large))

    def joined(self, small: Sequence[AnyArray], large: Sequence[AnyArray]) -> list[AnyArray]:
        return merged(self._large, large, merged(self._small, small, self._small))

    def unpack_small(self, packed: AnyArray) -> list[AnyArray]:
        """Recover the small arrays from `packed`, which may have a leading axis."""
        return [
            (packed[..., place] if dtype is None else packed[..., place].astype(dtype)).reshape(
                packed.shape[:-1] + shape
            )
            for place, shape, dtype in self._places
        ]

    def unpack(self, packed: AnyArray, *large: AnyArray) -> list[AnyArray]:
        return self.joined(self.unpack_small(packed), large)
