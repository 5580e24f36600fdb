"""Guides: stand-ins for the quotes that a maturity lacks, read off the posterior of all smiles.

A guide is as tight as the posterior is sure, and looser where the maturity's own quotes already say
most of that. Guides end a little past the `reach` of what any maturity or an earlier fit has
quoted, in log moneyness to the left and the right. Arrays are [maturity, point].
"""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import AnyArray, array_module
from elvg_jax.calibration.smiles._evidence import Observations, evidence_of
from elvg_jax.calibration.smiles._posterior import PriorSmiles, posterior
from elvg_jax.calibration.smiles._splines import Basis, abscissa, in_range, smooth_step

# A guide's width in standard errors, and the least standard error in log vol.
_WIDTH, _LEAST_ERROR = 0.95, 8e-4
# A guide is half as tight where the maturity's quotes give this share of the precision, or where
# the standard error is this large.
_OWN_SHARE, _VAGUE = 0.5, 0.06
_FIRST_OWN_SHARE = 0.05  # The first density shows every corner that a guide and a quote make.
_FADING = 0.3  # the share of their extent over which guides end
# Puts are guided past the reach by this share of it, up to so much log moneyness.
_FURTHER_LEFT, _MOST_FURTHER = 0.45, 0.3
# Calls past so many deviations of their own vol are worth a tick, and guides there conflict.
_LAST_CALL = 3.3
_NEAREST_EDGE, _FURTHEST_EDGE = 4.5, 8.0  # deviations
_PAST_THE_REACH = 4.0  # Between those edges, guides go on this many deviations past the reach


class Guides(NamedTuple):
    vol: AnyArray
    tightness: AnyArray  # one over the error in vol that is allowed; zero where there is no guide


def _on_side(log_k: AnyArray, reach: AnyArray) -> AnyArray:
    xp = array_module(log_k, reach)
    return xp.maximum(xp.where(log_k < 0, reach[..., :1], reach[..., 1:]), 0.0)


def _bulk(total_vol: AnyArray) -> AnyArray:
    return array_module(total_vol).clip(1.0, _NEAREST_EDGE * total_vol, _FURTHEST_EDGE * total_vol)


def far_wing(log_k: AnyArray, reach: AnyArray, total_vol: AnyArray) -> AnyArray:
    """Return a weight that is zero within the reach and the distribution's bulk, and one far out.

    `total_vol` is that at the money, with a last axis of length one.
    """
    xp = array_module(log_k, reach, total_vol)
    edge = xp.maximum(_on_side(log_k, reach), _bulk(total_vol))
    return smooth_step((xp.abs(log_k) - edge) / xp.minimum(edge, 1.0))


def guides_at(log_k: AnyArray, reach: AnyArray, given: Observations, prior: PriorSmiles) -> Guides:
    xp, known = array_module(log_k, given, prior), evidence_of(given)
    smiles, u = posterior(known, prior), abscissa(log_k, known.total_vol[:, None])
    basis = Basis.at(np.repeat(np.arange(len(u)), u.shape[1]), u.ravel())
    log_vol, quote_precision, variance = (
        field.reshape(u.shape)
        for field in (
            basis.read(smiles.coefficients),
            basis.read(smiles.quote_precision.sum(axis=2)),
            basis.variance(smiles.elimination.marginals()),
        )
    )
    vol, reach, total_vol = xp.exp(log_vol), _on_side(log_k, reach), known.total_vol[:, None]
    extent = xp.maximum(
        reach + (log_k < 0) * xp.minimum(_FURTHER_LEFT * reach, _MOST_FURTHER),
        xp.minimum(reach + _PAST_THE_REACH * total_vol, 1.2 * _bulk(total_vol)),
    )
    weight = in_range(u) * smooth_step((1.05 - xp.abs(log_k) / extent) / _FADING)
    weight = weight * smooth_step(_LAST_CALL - log_k / (vol * xp.sqrt(given.maturity)[:, None]))
    is_first = (given.rolls | (np.arange(len(u)) == 0))[:, None]
    quote_share = quote_precision * variance / xp.where(is_first, _FIRST_OWN_SHARE, _OWN_SHARE)
    weight = weight / ((1 + quote_share) * (1 + variance / _VAGUE**2))
    return Guides(vol, weight / (_WIDTH * vol * xp.sqrt(variance + _LEAST_ERROR**2)))
