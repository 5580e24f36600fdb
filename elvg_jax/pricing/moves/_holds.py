"""What the smile does as the forward moves from F to F'.

With a skew-stickiness ratio R, the vol at strike K becomes the old one at K (F / F')^(1 - R). The
vol at the money then moves by R times the skew times log(F' / F).
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias, cast

import numpy as np

from elvg_jax._arrays import AnyArray, Numbers, as_floats, require
from elvg_jax._errors import InputError

HoldName: TypeAlias = Literal["strike", "moneyness", "dupire", "local_variance"]
HoldArgument: TypeAlias = HoldName | Numbers | Mapping[float, float]

_LARGEST_RATIO = 10.0


class StickinessRatios(NamedTuple):
    """Ratios by maturity. They are linear between the maturities, and flat beyond them."""

    maturities: tuple[float, ...]
    ratios: tuple[float, ...]


Hold: TypeAlias = HoldName | StickinessRatios


def checked_hold(hold: object, maturities: AnyArray, *, finite_moves: bool = False) -> Hold:
    """Check a user's `hold`, for a surface with these maturities.

    The model's local variance can be held only for a derivative, and not for `finite_moves`.
    """
    local = ["dupire"] if finite_moves else ["dupire", "local_variance"]
    if isinstance(hold, str) and hold in ("strike", "moneyness", *local):
        return cast(HoldName, hold)
    if isinstance(hold, str | bool | None):
        raise InputError(
            f"hold is {hold!r}: it must be 'strike' or 'moneyness' for the implied vols, "
            f"{' or '.join(map(repr, local))} for a local vol, or a skew-stickiness ratio"
        )
    years = np.asarray(maturities)
    if isinstance(hold, Mapping):
        years, hold = as_floats("the maturities of hold", list(hold)), list(hold.values())
        require("a maturity of hold", years, (years > 0) & (years < np.inf), "it must be positive")
    ratios = as_floats("hold", hold)
    if ratios.shape not in ((), years.shape) or not years.size:
        raise InputError(
            f"hold has {ratios.size} ratios: give one, or one for each of the surface's "
            f"{len(maturities)} maturities, or a mapping from maturities to ratios"
        )
    rule = f"a skew-stickiness ratio must lie within ±{_LARGEST_RATIO:g}"
    require("hold", ratios, np.abs(ratios) <= _LARGEST_RATIO, rule)
    if (ratios == 0).all() or (ratios == 1).all():
        return "strike" if ratios.any() else "moneyness"
    order, ratios = np.argsort(years), np.broadcast_to(ratios, years.shape)
    return StickinessRatios(tuple(years[order].tolist()), tuple(ratios[order].tolist()))
