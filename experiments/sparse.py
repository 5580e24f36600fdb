"""Hide quotes of real chains, and measure how well the fit does without them.

    python experiments/sparse.py [DATA]

`DATA` has the folders `chains` and `history`. Errors are in bp of vol, against the hidden mids.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import chains
import numpy as np
import pandas as pd

import elvg_jax as elvg
from elvg_jax.market._quote_set import NO_LONE_QUOTES

IVOLATILITY = "ivolatility_spx_2011-01.csv"
CHAINS = {
    "gatheral_spx_ivols_2023-02-15.csv": {},
    "yfinance_aapl_2025-10-06.csv": {},
    "optionmetrics_goog_2013-08-14.csv": {},
    "deribit_btc_2024-03-12.csv": {},
    "cboe_spx_2011-01-24.csv": {},
    "cboe_spx_2020-03-20_quotedata.dat": {},
    "cboe_spx_2022-06-10_quotedata.csv": {},
    IVOLATILITY: {"date": "2011-01-03"},
}
MONTH, BP = 31 / 365, 1e-4


def rows_of(quotes: elvg.Quotes) -> pd.DataFrame:
    """The cleaned quotes. `z` counts deviations at the money from the forward."""
    market = quotes._market
    book, years = market.quote_set, market.quote_maturities
    total_vol = market.at_the_money(book.vol)[book.maturity_index] * np.sqrt(years)
    z = np.log(book.strike / market.curves.forwards[book.maturity_index]) / total_vol
    return pd.DataFrame(book._asdict()).assign(maturity=years, z=z)


def fit_without(quotes: elvg.Quotes, hidden: pd.Series, prior: elvg.Fit | None = None) -> elvg.Fit:
    """Lone quotes go too, since they would tell of the hidden ones."""
    rest = chains.only(quotes, ~hidden.to_numpy(), bounds=NO_LONE_QUOTES)
    return elvg.calibrate(rest, prior=prior)


def errors_at(fit: elvg.Fit, rows: pd.DataFrame) -> np.ndarray:
    return np.abs(np.asarray(fit.surface.implied_vol(rows.strike, rows.maturity)) - rows.vol) / BP


def thin_expiries(quotes: elvg.Quotes) -> dict[str, float]:
    """Every third expiry beyond a month is thinned, in each of the three ways to choose them. The
    last stays whole.
    """
    rows, errors = rows_of(quotes), {"one kept": [], "none kept": [], "within 1": []}
    nearest = rows.z.abs() == rows.z.abs().groupby(rows.maturity_index).transform("min")
    terms = rows.maturity_index[rows.maturity > MONTH].unique()[:-1]
    for is_thin in (rows.maturity_index.isin(terms[first::3]) for first in range(3)):
        rest = is_thin & ~nearest
        beyond = rest & (rows.z.abs() > 1)
        cases = (rest, rest), (is_thin, rest), (beyond, beyond)
        for found, (hidden, scored) in zip(errors.values(), cases, strict=True):
            found.extend(errors_at(fit_without(quotes, hidden), rows[scored]))
    medians = {name: float(np.median(found)) for name, found in errors.items()}
    return medians | {"its 90%": float(np.quantile(errors["within 1"], 0.9))}


def wings_from_the_day_before(files: list[Path]) -> Iterator[dict[str, float]]:
    """Puts beyond two deviations are hidden. The median errors are of them all, and of those that
    are within four deviations and have over a week to go.
    """
    for before, today in pairwise(map(elvg.read_quotes, files)):
        rows, medians = rows_of(today), {}
        hidden = rows[is_hidden := rows.z < -2]
        is_near = (hidden.z >= -4) & (hidden.maturity > 7 / 365)
        for name, prior in {"with the prior": elvg.calibrate(before), "without": None}.items():
            errors = errors_at(fit_without(today, is_hidden, prior), hidden)
            medians |= {name: np.median(errors[is_near]), f"all, {name}": np.median(errors)}
        yield medians


def left_out_within_two_errors(quotes: elvg.Quotes) -> dict[str, float]:
    """Of each expiry's odd strikes, fitted on its even ones: the share of mids within two errors,
    and of spreads that reach there. A mid has its own noise, which the fit's error leaves out.
    """
    rows = rows_of(quotes)
    is_odd = rows.groupby("maturity_index").cumcount() % 2 == 1
    fit, odd = fit_without(quotes, is_odd), rows[is_odd]
    vol = np.asarray(fit.surface.implied_vol(odd.strike, odd.maturity))
    band = 2 * np.asarray(fit.vol_error(odd.strike, odd.maturity))
    reached = (odd.bid_vol < vol + band) & (vol - band < odd.ask_vol)
    return {
        "mids %": 100 * np.mean(np.abs(odd.vol - vol) < band),
        "spreads %": 100 * reached.mean(),
    }


def swap_vol(fit: elvg.Fit, years: np.ndarray | float) -> np.ndarray:
    """In points."""
    return 100 * np.sqrt(np.asarray(fit.surface.variance_swap(years)))


def swap_sag(fit: elvg.Fit) -> float:
    """The furthest that a swap between expiries is from linear total variance, in points."""
    quoted = np.asarray(fit.surface.maturities)
    years = (quoted[:-1] + np.outer([0.1, 0.3, 0.5, 0.7, 0.9], np.diff(quoted))).ravel()
    years = years[years > MONTH]
    line = np.sqrt(np.interp(years, quoted, swap_vol(fit, quoted) ** 2 * quoted) / years)
    return float(np.abs(swap_vol(fit, years) - line).max())


def swap_move_under_noise(path: Path, draws: int = 8) -> float:
    """The most that the two-year swap of 2011-01-03 moves, in points, as every two-sided quote
    goes up or down by half a tick.
    """
    raw = pd.read_csv(path)
    signs = np.random.default_rng(0).choice([-1, 1], (draws, len(raw)))

    def swap(move: pd.Series | float) -> np.ndarray:
        noisy = raw.assign(bid=raw.bid + move, ask=raw.ask + move)
        return swap_vol(elvg.calibrate(elvg.read_quotes(noisy, date="2011-01-03")), 2.0)

    swaps = np.array([swap((raw.bid > 0) * sign * 0.025) for sign in signs])
    return float(np.abs(swaps - swap(0.0)).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, default=Path("../shared/data"))
    data, rows = parser.parse_args().data, {}
    warnings.simplefilter("ignore", elvg.DataWarning)
    for name, keywords in CHAINS.items():
        quotes = elvg.read_quotes(data / "chains" / name, **keywords)
        rows[name] = thin_expiries(quotes) | left_out_within_two_errors(quotes)
        rows[name]["sag"] = swap_sag(elvg.calibrate(quotes, calendar=False))
    print(pd.DataFrame(rows).T.to_string(float_format="{:.2f}".format), flush=True)
    moved = swap_move_under_noise(data / "chains" / IVOLATILITY)
    print(f"\nHalf a tick moves the two-year swap by up to {moved:.2f} points.\n")
    days = pd.DataFrame(wings_from_the_day_before(sorted((data / "history").glob("*.csv.gz"))))
    print(days.describe().to_string(float_format="{:.1f}".format))


if __name__ == "__main__":
    main()
