"""The saved form of a surface: versioned JSON. docs/format.md describes it."""

import json
from typing import Any

import numpy as np

from elvg_jax._errors import InputError
from elvg_jax.model._curves import Carry, checked_carry
from elvg_jax.model._parameters import Parameters

_FORMAT = "elvg_jax.surface"
_VERSION = 1
_SLICE_KEYS = ("maturity", "forward", "discount", "strikes", "variances", "wing_slopes")


def to_json(parameters: Parameters, counts: tuple[int, ...], carry: Carry) -> str:
    """Python writes the shortest digits that read back as the same double."""
    spot, *columns = (np.asarray(field).tolist() for field in parameters)
    slices = [dict(zip(_SLICE_KEYS, row, strict=True)) for row in zip(*columns, strict=True)]
    for one, count in zip(slices, counts, strict=True):
        one.update(strikes=one["strikes"][:count], variances=one["variances"][:count])
    document = {"format": _FORMAT, "version": _VERSION, "carry": carry, "spot": spot}
    return json.dumps({**document, "slices": slices}, indent=1, allow_nan=False) + "\n"


def _field(mapping: Any, key: str, place: str) -> Any:
    if not isinstance(mapping, dict) or key not in mapping:
        raise InputError(f"{place} has no {key!r}")
    return mapping[key]


def from_json(content: bytes) -> tuple[Parameters, Carry]:
    """The file's parameters as ragged lists, with their values still to be checked."""
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is cut short or is not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError("it is not a surface saved by elvg_jax")

    version = _field(document, "version", "it")
    if type(version) is not int or version < 1:
        raise InputError(f"its version, {version!r}, is not a format version")
    if version > _VERSION:
        raise InputError(
            f"its format version, {version}, is newer than this release's {_VERSION}: "
            "upgrade elvg_jax"
        )

    slices = _field(document, "slices", "it")
    if not isinstance(slices, list):
        raise InputError("its 'slices' is not a list")
    columns = [
        [_field(one, key, f"slices[{j}]") for j, one in enumerate(slices)] for key in _SLICE_KEYS
    ]
    parameters = Parameters(_field(document, "spot", "it"), *columns)
    return parameters, checked_carry(_field(document, "carry", "it"))
