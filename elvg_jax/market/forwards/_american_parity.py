"""Forwards and discounts from American prices, for which parity holds only without the premia.

The premia depend on the forwards and the rates in turn, so the two are solved together.
"""

from collections.abc import Callable, Collection

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.market._convention import european_prices, european_vols, options_of
from elvg_jax.market._findings import finding
from elvg_jax.market._quote_set import Curves
from elvg_jax.market.forwards._forwards import Given, Settled, settled_curves
from elvg_jax.market.forwards._parity import Pairs, misfit
from elvg_jax.model.surface._curves import Dividends
from elvg_jax.pricing._american import american_prices
from elvg_jax.special._fixed_point import fixed_point

# `_LEAST_TIME_VALUE` is a share of the largest time value among the pairs.
_FEWEST_PAIRS, _MOST_PAIRS, _LEAST_TIME_VALUE = 3, 20, 0.35
_SAMPLE_PAIRS = 16
_SETTLED, _WORTH_A_NOTE = 1e-6, 2e-4  # changes of a log forward or log discount


def telling(pairs: Pairs, spot: float, most: int = _MOST_PAIRS) -> Pairs:
    """Select the pairs that have the most time value.

    An option that is worth little more than its exercise says nothing of the forward.
    """
    call, put = pairs.put + pairs.gap, pairs.put
    gain = spot - pairs.strike
    time_value = np.minimum(call - np.maximum(gain, 0), put - np.maximum(-gain, 0))
    order = np.argsort(-time_value, kind="stable")[:most]
    enough = time_value[order] >= _LEAST_TIME_VALUE * time_value.max(initial=0.0)
    return pairs.only(order[enough | (np.arange(len(order)) < _FEWEST_PAIRS)])


def without_premia(pairs: list[Pairs], curves: Curves, dividends: Dividends) -> list[Pairs]:
    """Take the early exercise premia out of each pair's call less put.

    A call and a put share their European vol, which is best read from the one out of the money.
    """
    maturity_index = np.repeat(np.arange(len(pairs)), [len(smile.strike) for smile in pairs])
    joined = Pairs(*map(np.concatenate, zip(*pairs, strict=True)))
    call = joined.strike >= curves.spots[maturity_index]
    cheap, dear = (
        options_of(curves, maturity_index, joined.strike, side) for side in (call, ~call)
    )
    price = joined.put + call * joined.gap
    vols = european_vols(cheap, dividends, price)
    excess = (price - european_prices(cheap, vols)) - (
        american_prices(dear, dividends, vols) - european_prices(dear, vols)
    )
    joined = joined._replace(gap=joined.gap - np.where(call, excess, -excess))
    return [joined.only((maturity_index == index) & (vols > 0)) for index in range(len(pairs))]


def sampled(pairs: list[Pairs], maturity_indices: Collection[int]) -> list[Pairs]:
    """Keep a few pairs across the strikes of each of these maturities, and none of the others."""
    sample = []
    for maturity_index, smile in enumerate(pairs):
        rows = np.argsort(smile.strike)[:: len(smile.strike) // _SAMPLE_PAIRS + 1]
        sample.append(smile.only(rows if maturity_index in maturity_indices else rows[:0]))
    return sample


def american_misfit(pairs: list[Pairs], curves: Curves, dividends: Dividends) -> float:
    return misfit(without_premia(pairs, curves, dividends), curves)


def _logs(curves: Curves) -> Floats:
    return np.log(np.concatenate([[curves.spot], curves.forwards, curves.discounts]))


def _curves_at(logs: Floats, like: Curves) -> Curves:
    forwards, discounts = np.exp(logs[1:]).reshape(2, -1)
    return like._replace(spot=float(np.exp(logs[0])), forwards=forwards, discounts=discounts)


def settled_american_curves(
    maturities: Floats,
    given: Given,
    pairs: list[Pairs],
    paying: Callable[[Curves], Dividends] | None = None,
    start: Curves | None = None,
    tolerance: float = _SETTLED,
) -> Settled:
    """Solve for the curves and the early exercise premia together, as a fixed point.

    Plain iteration would take off only a third of a rate's error in each round.

    `paying` gives the dividends that go with each round's curves, in place of the given ones.
    """
    best = settled_curves(maturities, given, pairs)
    if not any(len(smile.strike) for smile in pairs):
        return best
    like = start or best.curves
    pairs = list(map(telling, pairs, like.spots))

    def step(logs: Floats) -> tuple[Floats, Settled]:
        curves = _curves_at(logs, like)
        this_round = given._replace(schedule=paying(curves)) if paying else given
        settled = settled_curves(
            maturities, this_round, without_premia(pairs, curves, this_round.schedule)
        )
        return _logs(settled.curves), settled

    best, least = fixed_point(step, _logs(like), tolerance)
    if least > _WORTH_A_NOTE:
        best.findings.append(finding("premia_unsettled", gap=1e4 * least))
    return best
