"""Options on short-rate futures, whose vols are usually those of the rate, 100 less the price.

A call on the price at K is a put on the rate at 100 - K. So the rate's vol gives the option's
value, and that gives Black's vol of the price.
"""

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax._errors import InputError
from elvg_jax.market._chain import Chain
from elvg_jax.market._delta_quotes import BF, RR
from elvg_jax.market._quote_set import Curves
from elvg_jax.market._vol_table import Vols
from elvg_jax.market.contracts._specs import ContractSpec
from elvg_jax.model.surface._deltas import AT_THE_MONEY, DeltaRule
from elvg_jax.special import _host_black as black

_PAR, _LOWEST_PRICE = 100.0, 88.0
_MOST_PRICE_VOL = 0.04  # No short-rate future has come near it.


def require_known_vols(
    spec: ContractSpec | None, curves: Curves, vols: Vols, names_future: bool
) -> None:
    """Refuse vols that may be those of a short rate, so that the user says which kind they are.

    They cannot be guessed: the rate's vol may be lognormal or normal, and a commodity near 96 may
    look the same.
    """
    strike, vol = vols.strike, vols.vol[vols.vol > 0]
    if not len(vol) or np.median(vol) < _MOST_PRICE_VOL:
        return
    levels = np.append(curves.forwards, strike[np.isfinite(strike)])
    if spec:
        is_likely = spec.asset == "rate" and curves.forwards.min() > _PAR / 2
    elif not (levels.min() > _LOWEST_PRICE and curves.forwards.max() < _PAR):
        is_likely = False
    elif len(set(strike[np.isfinite(strike)].tolist())) > 2:
        # As a price's vols, these would put all the strikes within half a deviation.
        is_likely = 2 * np.ptp(np.log(levels)) < np.median(vol) * curves.maturities[-1] ** 0.5
    else:
        is_likely = bool(curves.contracts) or names_future
    if is_likely:
        raise InputError(
            f"a future at {curves.forwards[0]:.6g} with vols of {np.median(vol):.0%} "
            f"{'is' if spec else 'may be'} a short-rate future, whose vols are the rate's and not "
            "the price's: give --vols-of rate if they are lognormal, --vols-of normal, or "
            "--vols-of price (vols_of= in Python)"
        )


def _rates(forward: Floats) -> Floats:
    if np.any(forward >= _PAR):
        raise InputError(
            f"a future at {forward.max():.6g} has no positive rate, and so no lognormal vol: see "
            "--vols-of normal"
        )
    return _PAR - forward


def _normal_deviations(vol: Floats, years: Floats) -> Floats:
    """Return the standard deviations that normal vols give, in points of the price.

    A vol of 90 bp has been read as 0.9, unless it was written 0.009.
    """
    return np.asarray(vol * np.sqrt(years) * (_PAR if np.nanmedian(vol) < _MOST_PRICE_VOL else 1))


def _strikes_at_deltas(
    kind: str, delta: Floats, vol: Floats, forward: Floats, years: Floats
) -> Floats:
    """Return the strikes of options on the price with these forward deltas, at the rate's vols."""
    ones = np.ones(len(delta))
    rule, is_middle = DeltaRule(ones, ones < 0, ones > 0), delta == AT_THE_MONEY
    if kind == "normal":
        # At a tiny vol, Black's log moneyness is that vol times the normal quantile.
        quantile = rule.log_moneyness(delta, 1e-8 * ones) / 1e-8
        return forward + quantile * _normal_deviations(vol, years)
    log_k = rule.log_moneyness(np.where(is_middle, delta, -delta), vol * np.sqrt(years))
    return _PAR - _rates(forward) * np.exp(log_k)


def _price_vols(kind: str, vols: Vols, curves: Curves) -> Floats:
    """Convert the rate's vols to Black's vols of the price.

    The result is zero where the rate's vol gives the option no value, so that the quote is left
    out.
    """
    maturity_index, strike, _, vol = vols
    forward, years = curves.forwards[maturity_index], curves.maturities[maturity_index]
    if kind == "normal":
        deviation = _normal_deviations(vol, years)
        z = np.abs(strike - forward) / deviation
        value = deviation * (np.exp(black.log_normal_density(z)) - z * black.normal_cdf(-z))
    else:
        rate = _rates(forward)
        value = rate * black.price(np.log((_PAR - strike) / rate), vol * np.sqrt(years))
    total_vol = black.implied_total_vol(np.log(strike / forward), value / forward)
    return np.asarray(np.where(value > 0, total_vol, 0.0) / np.sqrt(years))


def at_strikes(kind: str, vols: Vols, kinds: Ints, delta: Floats, curves: Curves) -> Vols:
    """Convert the rate's vols by delta to the price's, at the vendor's strikes if it gives any."""
    if np.isin(kinds, (RR, BF)).any():
        raise InputError("a rate's vols need the deltas of calls and puts, not risk reversals")
    if np.isnan(vols.strike).all():
        levels = curves.forwards[vols.maturity_index], curves.maturities[vols.maturity_index]
        vols = vols._replace(strike=_strikes_at_deltas(kind, delta, vols.vol, *levels))
    return vols._replace(vol=_price_vols(kind, vols, curves))


def with_price_vols(kind: str, chain: Chain, curves: Curves) -> Chain:
    """Convert a chain of the rate's vols by strike to one of the price's vols."""
    bid, ask = (_price_vols(kind, Vols(*chain[:3], side), curves) for side in chain[3:5])
    return chain._replace(bid=bid, ask=ask)
