"""The saved form of a surface: versioned JSON. docs/format.md describes it."""

import json
from typing import Any

import numpy as np

from elvg_jax._arrays import as_floats, require
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_DIVIDENDS, MAX_YEARS
from elvg_jax.model.surface._curves import Drop, checked_carry
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._parameters import Parameters, checked_parameters

_FORMAT = "elvg_jax.surface"
_VERSION = 2
_SLICE_KEYS = ("maturity", "forward", "discount", "strikes", "variances", "wing_slopes")
_DROP_KEYS = ("time", "cash_share", "proportional_share")


def to_json(model: Model) -> str:
    """Python writes the shortest digits that read back as the same double."""
    spot, *columns = (np.asarray(field).tolist() for field in model.parameters)
    slices = [dict(zip(_SLICE_KEYS, row, strict=True)) for row in zip(*columns, strict=True)]
    for one, count in zip(slices, model.counts, strict=True):
        one.update(strikes=one["strikes"][:count], variances=one["variances"][:count])
    # Without dividends it is a file of the first version, which earlier releases open too.
    version = _VERSION if model.drops else 1
    document = {"format": _FORMAT, "version": version, "carry": model.carry, "spot": spot}
    if model.drops:
        document["dividends"] = [dict(zip(_DROP_KEYS, drop, strict=True)) for drop in model.drops]
    return json.dumps({**document, "slices": slices}, indent=1, allow_nan=False) + "\n"


def _field(mapping: Any, key: str, place: str) -> Any:
    if not isinstance(mapping, dict) or key not in mapping:
        raise InputError(f"{place} has no {key!r}")
    return mapping[key]


def _drops(listed: Any) -> tuple[Drop, ...]:
    if not isinstance(listed, list) or len(listed) > MAX_DIVIDENDS:
        raise InputError(f"its 'dividends' is not a list of at most {MAX_DIVIDENDS}")
    rows = [
        [_field(one, key, f"dividends[{i}]") for key in _DROP_KEYS] for i, one in enumerate(listed)
    ]
    table = as_floats("dividends", rows)
    if table.size != 3 * len(rows):
        raise InputError("its dividends must each hold three numbers")
    time, cash, proportional = table.reshape(-1, 3).T
    ordered = (np.diff(time, prepend=0.0) > 0) & (time <= MAX_YEARS)
    require("the time of dividends", time, ordered, "it must exceed the one before")
    shares = (cash >= 0) & (proportional >= 0) & (cash + proportional < 1)
    require("the share of dividends", cash + proportional, shares, "it must be from 0 to under 1")
    return tuple(map(Drop, time.tolist(), cash.tolist(), proportional.tolist()))


def from_json(content: bytes) -> Model:
    """Its knots are checked, but not yet solved."""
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
    drops = _drops(_field(document, "dividends", "it")) if version > 1 else ()
    carry = checked_carry(_field(document, "carry", "it"))
    return Model(*checked_parameters(parameters), carry, drops)
