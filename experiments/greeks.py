"""Vanillas' Greeks on real chains, against Black's and against the vendors' own.

python experiments/greeks.py ../shared/data/chains
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

import elvg_jax as elvg

GREEKS = ["delta", "gamma", "vega", "theta", "rho"]
FLOOR = 0.2  # of the Greek's size at the money, at the same expiry
KEYWORDS = {
    "bloomberg_spy_chain_2024-03.xlsx": {"date": "2024-03-07", "spot": 509.75},
    "cac40_2025-02-12.csv": {"date": "2025-02-12", "spot": 8042.19},
    "cboe_spx_2011-01-24.csv": {},
    "cboe_spx_2020-03-20_quotedata.dat": {},
    "cboe_spx_2022-06-10_quotedata.csv": {},
    "decimal_comma_spx_2022-02.csv": {"spot": 4523, "rate": 0.0},
    "deribit_btc_2024-03-12.csv": {},
    "gatheral_spx_ivols_2023-02-15.csv": {"rate": 0.047},
    "ivolatility_spx_2011-01.csv": {"date": "2011-01-03"},
    "nse_option-chain-ED-NIFTY-28-Jul-2026.csv": {"date": "2026-07-24"},
    "optionmetrics_goog_2013-08-14.csv": {},
    "volmatrix_aapl_2025-12-31.csv": {"spot": 273.08, "rate": 0.036},
    "yfinance_aapl_2025-10-06.csv": {},
}


def fit_of(path: Path) -> elvg.Fit:
    """In even time, which Black's theta assumes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", elvg.DataWarning)
        return elvg.calibrate(elvg.read_quotes(path, **KEYWORDS[path.name]), calendar=False)


def own_carries(curves: pd.DataFrame) -> np.ndarray:
    """From the forwards alone. Up to the first, it is their carry over the month after it."""
    years, logs = curves.maturity.to_numpy(), np.log(curves.forward.to_numpy())
    if len(years) == 1:
        return np.zeros(1)
    later = years[:-1].searchsorted(years[0] + 1 / 12)
    first = (logs[later] - logs[0]) / (years[later] - years[0])
    return (logs - logs[0] + first * years[0]) / years


def blacks(options: pd.DataFrame, spot: float) -> pd.DataFrame:
    """`options` has a maturity, strike, call, vol, forward, discount and carry each."""
    years, sign = options.maturity, np.where(options.call, 1.0, -1.0)
    deviation, share = options.vol * years**0.5, options.discount * options.forward
    d1 = np.log(options.forward / options.strike) / deviation + deviation / 2
    shares = sign * share * norm.cdf(sign * d1)
    cash = sign * options.discount * options.strike * norm.cdf(sign * (d1 - deviation))
    vega, rate = share * norm.pdf(d1) * years**0.5, -np.log(options.discount) / years
    decay = vega * options.vol / (2 * years)
    figures = {
        "delta": shares / spot,
        "gamma": vega / (spot**2 * options.vol * years),
        "vega": vega,
        "theta": rate * (shares - cash) - options.carry * shares - decay,
        "rho": years * cash,
    }
    return pd.DataFrame(figures | {"decay": decay})


def errors_against_black(fit: elvg.Fit) -> pd.DataFrame:
    """For a call and a put at each quoted strike, as a share of Black's Greek or of the floor."""
    surface, curves = fit.surface, fit.summary()[["maturity", "forward", "discount"]]
    options = fit.table()[["maturity", "strike"]].merge(curves.assign(carry=own_carries(curves)))
    options = pd.concat([options.assign(call=side) for side in (True, False)], ignore_index=True)
    terms = options[["maturity", "strike"]].assign(type=np.where(options.call, "C", "P"), units=1)
    ours = elvg.read_positions(terms, fit, as_european=True).greeks(surface)[GREEKS]

    def expected(strike: pd.Series) -> pd.DataFrame:
        vol = np.asarray(surface.implied_vol(strike, options.maturity))
        return blacks(options.assign(strike=strike, vol=vol), float(surface.spot))

    theirs, at_the_money = expected(options.strike)[GREEKS], expected(options.forward)
    floors = FLOOR * at_the_money.assign(theta=at_the_money.decay)[GREEKS].abs()
    return (ours - theirs).abs() / np.maximum(theirs.abs(), floors)


def vendors_greeks(path: Path) -> pd.DataFrame | None:
    """A row an option, with its symbol and the vendor's vol and Greeks in our units."""
    if path.name.startswith(("cboe_spx_2020", "cboe_spx_2022")):
        frame = pd.read_csv(path, skiprows=2 + ("2022" in path.name))
        sides = [("Calls", "IV", "Delta", "Gamma"), ("Puts", "IV.1", "Delta.1", "Gamma.1")]
        names = ["symbol", "vol", "delta", "gamma"]
        return pd.concat([frame[list(columns)].set_axis(names, axis=1) for columns in sides])
    if path.name.startswith("ivolatility"):
        frame = pd.read_csv(path).query("date == '01/03/2011'")
        units = {"vega": 100 * frame.vega, "theta": 365 * frame.theta, "rho": 100 * frame.rho}
        return frame.assign(symbol=frame.option_symbol, vol=frame.iv, **units)[
            ["symbol", "vol", *GREEKS]
        ]
    if path.name.startswith("optionmetrics"):
        frame = pd.read_csv(path).query("ss_flag == 0").rename(columns={"impl_volatility": "vol"})
        return frame[["symbol", "vol", *GREEKS[:4]]].dropna()
    return None


def against_the_vendor(fit: elvg.Fit, theirs: pd.DataFrame) -> pd.DataFrame:
    """Ours over theirs, for the options whose delta is from 0.35 to 0.65."""
    theirs = theirs[theirs.delta.abs().between(0.35, 0.65) & (theirs.vol > 0)]
    ours = elvg.read_positions(theirs[["symbol"]].assign(units=1), fit).greeks(fit.surface)
    ours["vol"] = np.asarray(fit.surface.implied_vol(ours.strike, ours.maturity))
    names = theirs.columns[1:]
    ratios = ours[names] / theirs[names].to_numpy()
    return ratios.assign(days=365 * ours.maturity, position=ours.position)[ours.maturity > 0]


def main(folder: Path) -> None:
    print(f"The largest error against Black's, in percent, with a floor of {FLOOR:.0%}:")
    vendors = {}
    for name in KEYWORDS:
        worst = 100 * errors_against_black(fit := fit_of(folder / name)).max()
        print(f"  {name:42}", *(f"{greek} {worst[greek]:5.2f}" for greek in GREEKS))
        if (theirs := vendors_greeks(folder / name)) is not None:
            vendors[name] = against_the_vendor(fit, theirs)
    for name, ratios in vendors.items():
        print(f"\nOurs over the vendor's near the money, on {len(ratios)} options of {name}:")
        figures = ratios.select_dtypes("number").drop(columns="days")
        summary = figures.quantile([0, 0.5, 1]).set_axis(["least", "median", "most"])
        summary.loc["over 10% apart"] = ((figures - 1).abs() > 0.1).sum()
        print(summary.round(3).to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
