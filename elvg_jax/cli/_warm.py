"""Run the usual jobs once, for `elvg warm`, so that their compiled programs are cached on disk."""

from collections import deque
from contextlib import suppress
from functools import partial
from operator import call
from typing import NamedTuple

import jax
import numpy as np

from elvg_jax import (
    CalibrationError,
    Fit,
    InputError,
    Quotes,
    Surface,
    calibrate,
    calibrate_scenarios,
    market_greeks,
    quote_greeks,
    read_quotes,
)
from elvg_jax._progress import progress_bar
from elvg_jax._text import counted
from elvg_jax.cli._terminal import say
from elvg_jax.risk.scenarios._lockstep import LEAST_SCENARIOS
from elvg_jax.runtime._cache import entries, remedy, writable_folder
from elvg_jax.runtime._workers import Task, finished_tasks, local_threads


class Warmed(NamedTuple):
    folder: str
    programs: int
    new: int
    bytes: int


def _made_up(expiries: int, strikes: int) -> tuple[np.ndarray, ...]:
    maturity = np.repeat(np.linspace(0.25, 2, expiries), strikes)
    strike = np.tile(np.linspace(80, 120, strikes), expiries)
    return maturity, strike, 0.2 - 0.1 * np.log(strike / 100)


def _table() -> Quotes:
    """Make up a table of vols in which one butterfly arbitrage forces a closest fit too."""
    maturity, strike, vol = _made_up(3, 9)
    vol[-5] += 0.02
    return Quotes.from_vols(maturity, strike, vol)


def _chain(expiries: int) -> Quotes:
    import pandas as pd

    maturity, strike, vol = _made_up(expiries, 21)
    sides = {"bid_vol": vol - 0.005, "ask_vol": vol + 0.005}
    return read_quotes(pd.DataFrame({"maturity": maturity, "strike": strike, **sides}), spot=100)


def _queries(fit: Fit) -> None:
    surface = fit.surface
    spot, last = float(surface.spot), float(np.asarray(surface.maturities)[-1])
    for query in (surface.price, surface.implied_vol, surface.density, surface.dupire_vol):
        query(spot, last)
    surface.local_variance(spot, last)


def _greeks(fit: Fit) -> None:
    spot, maturities = float(fit.surface.spot), np.asarray(fit.surface.maturities)

    def book(surface: Surface) -> jax.Array:
        return surface.price(spot, maturities).sum()

    market_greeks(fit.surface, book)
    with suppress(CalibrationError):  # a fit that has not converged has no quote Greeks
        quote_greeks(fit, book)


def _scenarios(fit: Fit) -> None:
    """Compile the programs that only a large batch of scenarios on an exact fit needs."""
    spot, last = float(fit.surface.spot), float(np.asarray(fit.surface.maturities)[-1])

    def book(surface: Surface) -> list[jax.Array]:
        return [surface.price(spot, years) for years in (last, 0.99 * last)]

    if fit.exact:
        calibrate_scenarios(fit, None, book, spot_shocks=np.zeros(LEAST_SCENARIOS), progress=False)


def warm(given: list[Quotes]) -> Warmed:
    """Compile for the given quotes, or if there are none for made-up ones of the usual sizes."""
    if (folder := writable_folder()) is None:
        raise InputError(f"there is nowhere to keep the programs: {remedy()}")
    before, jobs = set(entries(folder)), (_queries, _greeks, _scenarios)
    quote_sets = given or [_table(), _chain(8), _chain(24)]
    waiting = deque(Task(True, partial(calibrate, quotes)) for quotes in quote_sets)
    total = len(quote_sets) * (1 + len(jobs))
    with (
        progress_bar("Compiling", total) as show,
        finished_tasks(
            call, lambda: waiting.popleft() if waiting else None, None, local_threads()
        ) as finished,
    ):
        for done, (is_fit, future) in enumerate(finished, 1):
            result = future.result()
            if is_fit:
                waiting.extend(Task(False, partial(job, result)) for job in jobs)
            show(done, total)
    cached = entries(folder)
    size = sum(status.st_size for status in cached.values())
    return Warmed(str(folder), len(cached), len(cached.keys() - before), size)


def print_warmed(warmed: Warmed) -> None:
    held = f"{counted(warmed.programs, 'program')} in {warmed.bytes / 1e6:.0f} MB"
    say(f"Compiled {counted(warmed.new, 'program')}. {warmed.folder} holds {held}.")
