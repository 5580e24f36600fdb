"""The error of a fit's log vol, as a Gaussian field over all strikes and maturities.

At a maturity it is the posterior's, f[j](u). Between two it is

    (1 - a) f[j](u) + a f[j+1](u) + 4 a (1 - a) g[j](u),

where g is independent, and has the bend that the term structure shows nearby and the change of
shape over that distance. Before the first and after the last maturity, g grows with the distance.
The noise and the roughness are those under which the quotes are most likely, by MacKay's iteration.
"""

from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import AnyArray, Floats, array_module
from elvg_jax.calibration.smiles._block_tridiagonal import Elimination
from elvg_jax.calibration.smiles._evidence import Evidence, Observations, evidence_of
from elvg_jax.calibration.smiles._penalties import LINK, penalty
from elvg_jax.calibration.smiles._posterior import PriorSmiles, distances, posterior
from elvg_jax.calibration.smiles._splines import SIZE, Basis, abscissa, differences
from elvg_jax.model.surface._model import Model
from elvg_jax.runtime._blocks import count_below, padded_rows, pick
from elvg_jax.runtime._programs import on_host

_ROUNDS, _FIRST_GUESS = 3, 10.0  # the second is the count of quotes that a first guess is worth
_LEAST_NOISE, _LEAST_ROUGHNESS = 0.2, 0.3  # the first in half-spreads, where there are any
# These two make two errors hold 95% of true vols, in made-up markets of Heston and of SSVI.
_ON_NOISE, _ON_ROUGHNESS = 1.15, 0.7
_NUGGET = 1.5  # times the noise's variance, which a spline's value averages to about a half
# The least error left and right, at one unit of u past all quotes, and the power of its growth.
_WINGS, _WING_POWERS = np.array([[0.1, 0.12], [1.35, 1.0]])[:, :, None, None]
# The error of a log vol at the money: halfway between maturities at the least, at maturity zero,
# and for each unit of log time after the last maturity.
_BETWEEN, _BEFORE, _AFTER = 0.002, 0.15, 0.06
# Halfway it also has these shares of the term structure's bend and rise.
_OF_BEND, _OF_RISE = 0.3, 0.1


class Scales(NamedTuple):
    """The scales that place a point among the splines. Padding repeats the last maturity."""

    maturities: AnyArray
    variances: AnyArray  # the total variances at the money

    def terms(
        self, strike: AnyArray, forward: AnyArray, time: AnyArray
    ) -> tuple[Basis, Basis, Basis]:
        """Return the weighted splines of the field's three terms, f[j], f[j+1] and g[j].

        The arguments are flat, and `time` is on the trading clock.
        """
        xp, (maturities, variances) = array_module(self, strike, forward, time), self
        last = count_below(maturities, maturities[-1:])[0]
        interval = xp.where(time > maturities[-1], last + 1, count_below(maturities, time))
        early, late = xp.maximum(interval - 1, 0), xp.minimum(interval, last)
        start, end, is_inner = pick(maturities, early), pick(maturities, late), early < late
        share = is_inner * (time - start) / xp.where(is_inner, end - start, 1.0)
        growth = xp.where(interval > last, time / end, 1.0)
        parts = (1 - share) * pick(variances, early), share * pick(variances, late)
        variance = parts[0] + parts[1]
        u = abscissa(xp.log(strike / forward), xp.sqrt(variance * growth))
        bridge = xp.where(interval == 0, 1 - time / end, 4 * share * (1 - share) + xp.log(growth))
        index, value = Basis.at(0 * early, u)
        weighted = (early, parts[0] / variance), (late, parts[1] / variance), (interval, bridge)
        first, second, third = (
            Basis(index + SIZE * row[None], value * weight[None]) for row, weight in weighted
        )
        return first, second, third


def log_vol_change(
    scales: Scales, at_maturities: AnyArray, between: AnyArray, *point: AnyArray
) -> AnyArray:
    """Evaluate the field from the coefficients of f and g. `point` is as for `Scales.terms`."""
    early, late, bridge = scales.terms(*(field.ravel() for field in point))
    change = early.read(at_maturities) + late.read(at_maturities) + bridge.read(between)
    return change.reshape(point[0].shape)


class Uncertainty(NamedTuple):
    """The distribution of the error field.

    The last three fields are covariances, [maturity, spline, spline].
    """

    scales: Scales
    elimination: Elimination
    nugget: AnyArray  # the variance of a further error in each of f's coefficients alone
    # One standard error of a further error in each wing, which all maturities share: [side,
    # maturity, spline].
    wings: AnyArray
    marginals: AnyArray  # of f[j], including the nugget and the wings
    crosses: AnyArray  # of f[j] with f[j+1]
    bridges: AnyArray  # of g[j]

    def variance_of(self, on_maturities: Floats, on_bridges: Floats) -> float:
        """Return the variance of a sum of the coefficients of f and g, with these weights."""
        weights = on_maturities[: len(self.elimination.gain)]
        bridges = np.einsum("ja,jab,jb->", on_bridges, self.bridges, on_bridges)
        further = self.nugget * np.sum(weights**2) + np.sum(np.tensordot(self.wings, weights) ** 2)
        return float(self.elimination.variance_of(weights) + further + bridges)


@on_host(points=4)
def _in_vol(
    scales: Scales, covariances: tuple[AnyArray, ...], vol: AnyArray, *point: AnyArray
) -> AnyArray:
    early, late, bridge = scales.terms(*(field.ravel() for field in point))
    marginals, crosses, bridges = covariances
    variance = early.variance(marginals) + late.variance(marginals) + bridge.variance(bridges)
    variance = variance + 2 * early.variance(crosses, late.value)
    return vol * array_module(variance).sqrt(variance).reshape(vol.shape)


def vol_error(
    model: Model, uncertainty: Uncertainty, strike: AnyArray, maturity: AnyArray
) -> AnyArray:
    """Return one standard error of the model's implied vol at these strikes and maturities."""
    vol, point = (
        model.query("implied_vol", strike, maturity),
        (model.forward(maturity), model.time(maturity)),
    )
    return _in_vol(uncertainty.scales, uncertainty[-3:], vol, strike, *point)


def _most_likely(known: Evidence, prior: PriorSmiles, least_noise: float) -> tuple[Evidence, float]:
    """Return the evidence with its most likely noise, and the most likely roughness."""
    roughness, count = 1.0, known.weight.sum()
    for _ in range(_ROUNDS):
        smiles, (basis, precision) = posterior(known, prior, roughness), known.on_splines()
        errors = known.log_vol - basis.read(smiles.coefficients)
        # So many coefficients are set by the quotes, and one of each maturity's is its level.
        fitted = np.sum(smiles.quote_precision * smiles.elimination.marginals())
        energy = np.sum(precision * errors * basis.read(smiles.change))
        shaped = max(fitted - len(known.maturity), 0.0)
        square = (energy * roughness**2 + _FIRST_GUESS) / (shaped + _FIRST_GUESS)
        roughness = np.sqrt(max(square, _LEAST_ROUGHNESS**2))
        ratio = (precision @ errors**2 + _FIRST_GUESS) / (max(count - fitted, 0.0) + _FIRST_GUESS)
        known = known._replace(noise=max(known.noise * np.sqrt(ratio), least_noise))
    return known._replace(noise=known.noise * _ON_NOISE), roughness * _ON_ROUGHNESS


def _bridges(known: Evidence, roughness: float) -> Floats:
    time, level = known.maturity, known.level
    variance, share = known.total_vol**2, np.diff(time)[:-1] / (time[2:] - time[:-2])
    bends = np.log((variance[:-2] + share * (variance[2:] - variance[:-2])) / variance[1:-1]) / 2
    squares = np.pad(bends**2, 1, "edge") if len(bends) else np.zeros(len(time))
    halfway = _OF_BEND**2 * (squares[1:] + squares[:-1]) / 2 + (_OF_RISE * np.diff(level)) ** 2
    on_level = np.array([_BEFORE**2, *(halfway + _BETWEEN**2), _AFTER**2])
    distance = np.array([1.0, *distances(known)[1:] / 4, 1.0]) * roughness**2
    return np.linalg.inv(penalty(LINK / distance[:, None], 1 / on_level))


def _wings(reach: Floats, total_vol: Floats, marginals: Floats) -> Floats:
    """Return the further standard error of each wing, [side, maturity, spline].

    Tight quotes fix a smile's slope where they end, but real wings bend all the same.
    """
    _, peaks = differences(0)
    edges = abscissa(reach, total_vol[:, None]).T[:, :, None]
    beyond = np.maximum(np.array([-peaks, peaks])[:, None] - edges, 0.0)
    least = _WINGS * beyond**_WING_POWERS
    return np.sqrt(np.maximum(least**2 - np.einsum("jaa->ja", marginals), 0.0))


def uncertainty_of(
    given: Observations,
    prior: PriorSmiles,
    reach: Floats,
    rows: int,
    has_spreads: bool,
    is_smooth: bool,
) -> Uncertainty:
    """Estimate the error field from concrete quotes with no padding.

    The result is padded to `rows` maturities. A fit that is not smooth follows the noise of each
    quote, and so has a larger error.
    """
    known, roughness = _most_likely(evidence_of(given), prior, _LEAST_NOISE * has_spreads)
    smiles = posterior(known, prior, roughness)
    nugget = 0.0 if is_smooth else _NUGGET * np.median(known.noise * known.width) ** 2
    marginals = smiles.elimination.marginals()
    crosses = smiles.elimination.gain @ np.roll(marginals, -1, axis=0)
    wings = _wings(reach, known.total_vol, marginals)
    marginals = marginals + nugget * np.eye(SIZE) + np.einsum("sja,sjb->jab", wings, wings)
    crosses = crosses + np.einsum("sja,sjb->jab", wings, np.roll(wings, -1, axis=1))
    return Uncertainty(
        Scales(padded_rows(known.maturity, rows), padded_rows(known.total_vol**2, rows)),
        smiles.elimination,
        nugget,
        wings,
        padded_rows(marginals, rows),
        padded_rows(crosses, rows),
        padded_rows(_bridges(known, roughness), rows + 1),
    )
