"""Write the made-up files that the manual's examples read, for `elvg demo --files`.

The chains follow Gatheral and Jacquier's SSVI, with a little noise, and are rounded to ticks.
"""

import datetime as dt
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax._files import read_bytes, write_atomically
from elvg_jax.market._convention import european_prices
from elvg_jax.model.surface._curves import NO_DIVIDENDS, Dividends
from elvg_jax.pricing._american import Vanillas, american_prices

_HEADER = "quote_date,expiry,strike,type,bid,ask,spot\n"
_RATE, _SCENARIOS, _DAILY_MOVES = 0.05, 100, 40


class _MadeUpMarket(NamedTuple):
    date: dt.date
    spot: float
    vol: float  # at the money, for short expiries
    correlation: float
    days: tuple[int, ...]  # to its expiries
    step: float  # between strikes, near the money
    tick: float
    carry: float = _RATE
    dividends: Dividends = NO_DIVIDENDS  # if it has any, its options are American
    event: tuple[float, float] = 0.0, 0.0  # the years until an event, and its move


_INDEX = _MadeUpMarket(
    dt.date(2024, 1, 16), 4750, 0.13, -0.7, (10, 31, 59, 93, 157, 248, 339, 521), 25, 0.05, 0.035
)
_PAID = Dividends(np.array([35, 126]) / DAYS_A_YEAR, np.full(2, 0.26), np.zeros(2))
_STOCK = _MadeUpMarket(
    dt.date(2025, 10, 6),
    250,
    0.24,
    -0.35,
    (11, 18, 32, 46, 74, 165, 347),
    2.5,
    0.01,
    _RATE,
    _PAID,
    (24.5 / DAYS_A_YEAR, 0.05),
)


def _vols(market: _MadeUpMarket, years: Floats, log_k: Floats) -> Floats:
    at_the_money = (market.vol + 0.03 * -np.expm1(-2 * years)) ** 2 * years
    at_the_money += market.event[1] ** 2 * (years > market.event[0])
    slope, rho = 0.9 * log_k / np.sqrt(at_the_money * (1 + at_the_money)), market.correlation
    shape = 1 + rho * slope + np.sqrt((slope + rho) ** 2 + 1 - rho**2)
    return np.asarray(np.sqrt(at_the_money * shape / (2 * years)))


def _chain(market: _MadeUpMarket) -> str:
    """Return the market's option chain as rows of CSV, with no header."""
    rows = []
    for days in market.days:
        step, deviation = market.step * (1 + days // 120), market.vol * np.sqrt(days / DAYS_A_YEAR)
        low, high = np.ceil(market.spot * np.exp(np.array([-5.5, 2.8]) * deviation) / step)
        rows += [(days, step * n, call) for n in np.arange(low, high) for call in (1, 0)]
    ends, strike, call = np.array(rows).T
    years, spot = ends / DAYS_A_YEAR, np.full(len(rows), float(market.spot))
    growth, owed = market.dividends.growth(np.full(len(rows), market.carry), years)
    options = Vanillas(spot, strike, years, spot * growth - owed, np.exp(-_RATE * years), call > 0)
    vols = _vols(market, years, np.log(strike / options.forward))
    is_american = len(market.dividends.time) > 0
    price = (
        american_prices(options, market.dividends, vols)
        if is_american
        else european_prices(options, vols)
    )
    half = market.tick * (0.6 + 0.15 * np.sqrt(price / market.tick))
    mid = price + half * np.random.default_rng(market.date.toordinal()).uniform(
        -0.5, 0.5, len(rows)
    )
    bid, ask = (
        market.tick * np.floor((mid - half) / market.tick).clip(0),
        market.tick * np.ceil((mid + half) / market.tick),
    )
    return "".join(
        f"{market.date},{market.date + dt.timedelta(days)},{k:g},{'PC'[side]},"
        f"{b:.2f},{a:.2f},{market.spot:g}\n"
        for (days, k, side), b, a in zip(rows, bid, ask, strict=True)
    )


def _next_day(market: _MadeUpMarket, move: float) -> _MadeUpMarket:
    later = market._replace(
        date=market.date + dt.timedelta(1), days=tuple(n - 1 for n in market.days)
    )
    return later._replace(spot=round(market.spot * (1 + move), 2), vol=market.vol - 0.8 * move)


def _two_months() -> dict[str, str]:
    """Return the histories of two indices that move together, up to the first chain's date."""
    days = np.busday_offset([_INDEX.date], np.arange(-_DAILY_MOVES, 1)).tolist()
    shared, *separate_noises = np.random.default_rng(1).standard_t(6, (5, len(days))) / 100
    markets = {"BIG": _INDEX, "SMALL": _INDEX._replace(spot=1950, vol=0.19, step=20)}
    histories = {}
    for (name, last), noises in zip(
        markets.items(), np.split(np.array(separate_noises), 2), strict=True
    ):
        moves = last.vol * (4.5 * shared + 1.5 * noises[0])
        steps = moves, 0.08 * noises[1] - 0.7 * moves, 0.5 * noises[1]
        # Each is counted back from the last day, and the vol and the skew drift back to it.
        spots, vols, skews = (np.cumsum(changes - changes.mean()) for changes in steps)
        rows = []
        for day, growth, vol, skew in zip(days, np.exp(spots), vols, skews, strict=True):
            market = last._replace(
                date=day,
                spot=round(last.spot * growth, 2),
                vol=last.vol * np.exp(vol / last.vol),
                correlation=last.correlation + skew,
                days=tuple(n + (last.date - day).days for n in last.days),
                step=4 * last.step,
            )
            rows.append(_chain(market))
        histories[f"months/{name}"] = "".join(rows)
    return histories


def _shocks() -> str:
    """Return a CSV table of scenarios, with enough of them for a quantile of 1%."""
    spot, other = np.random.default_rng(0).standard_t(5, (2, _SCENARIOS - 2)) / 100
    rows = [
        "scenario,parallel,skew,term,spot,rate",
        "crash,0.08,0.02,0.05,-15%,-50bp",
        "calm,-0.01,0,0,2%,0",
    ]
    moves = enumerate(zip(0.2 * other - 0.4 * spot, spot, strict=True), 1)
    return "\n".join(
        [*rows, *(f"day {n},{vol:.4f},0,0,{spot_move:.2%},0" for n, (vol, spot_move) in moves), ""]
    )


def write_examples(folder: Path) -> list[str]:
    """Write the example files and return their names.

    If any would replace a file with other contents, it writes none.
    """
    today, tomorrow = _chain(_INDEX), _chain(_next_day(_INDEX, -0.006))
    chains = {
        "chain": today,
        "later": tomorrow,
        "history": today + tomorrow,
        "stock": _chain(_STOCK),
    }
    chains |= {"chains/2024-01-16": today, "chains/2024-01-17": tomorrow} | _two_months()
    files = {f"{name}.csv": _HEADER + rows for name, rows in chains.items()} | {
        "shocks.csv": _shocks()
    }
    for file in (resources.files("elvg_jax") / "data" / "examples").iterdir():
        files[file.name] = file.read_text(encoding="utf-8")
    for name, text in files.items():
        if (path := folder / name).exists() and read_bytes(path) != text.encode():
            raise InputError(f"--files would overwrite {path}: choose an empty folder")
    try:
        for name in ("chains", "months"):
            (folder / name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder / name}: {error.strerror}") from None
    for name, text in files.items():
        write_atomically(folder / name, text)
    return sorted(files)
