"""Read each position's terms: its strike, its payout, and when it starts and expires."""

import datetime as dt
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from elvg_jax._arrays import Bools, Floats
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax._limits import MAX_YEARS
from elvg_jax.market._market import Market
from elvg_jax.market.contracts._currencies import CurrencyPair
from elvg_jax.market.contracts._exchanges import CRYPTO, US, WEEKDAYS, calendar_of
from elvg_jax.market.contracts._settlement import settlement_of
from elvg_jax.market.contracts._specs import exchange_of_index, spec_of
from elvg_jax.model.surface._dates import day_number, expires_now
from elvg_jax.pricing._holdings import NOTES, TOUCHES
from elvg_jax.readers._reading import Reading
from elvg_jax.readers._vocabulary import FLAGS, TERMS
from elvg_jax.readers.apply._durations import drop_unsound_years, years_in
from elvg_jax.readers.cells import _dates as dates
from elvg_jax.readers.cells._numbers import mostly
from elvg_jax.readers.cells._symbols import Symbol
from elvg_jax.readers.infer._notation import order_of_days, unit_of_time
from elvg_jax.readers.positions._payoffs import BLANK

# These kinds have no strike, or one that may be a share of the spot.
OWN_STRIKES = ("forward start", *NOTES, *TOUCHES)
LARGEST, LEAST_VOL = 1e15, 1e-6
MOST_DECIMAL_VOL = 3.0  # a swap's strike above this is in vol points
# A count of days may be of business days, or of an earlier day than the quotes.
_DAYS_OFF, _SHARE_OFF = 7, 0.35
_NOT_THE_SYMBOLS = "is not that of the row's symbol"


def is_filled(reading: Reading, meaning: str) -> Bools:
    return np.array(reading.parsed(meaning, lambda cell: bool(cell.strip("-"))))


def given(reading: Reading, meaning: str, wanted: Bools) -> Floats:
    """Return a column's numbers, with NaN where a cell is empty or its row is not `wanted`."""
    if not (reading.has(meaning) and wanted.any()):
        return np.full(len(wanted), np.nan)
    values = reading.numbers(meaning)
    values = np.where(np.abs(values) < LARGEST, values, np.nan)
    is_bad = wanted & is_filled(reading, meaning) & np.isnan(values)
    reading.drop(is_bad, "is not a number below 1e15", meaning)
    return np.where(wanted, values, np.nan)


def payouts_of(reading: Reading, is_digital: Bools) -> Floats:
    """Return the payouts of digitals and touches, and 1 for all other positions."""
    payout = given(reading, "payout", reading.alive)
    is_stray = ~is_digital & (np.abs(payout) > 0)
    reading.drop(
        is_stray, "is only for a digital or a touch, and the row's type says none", "payout"
    )
    reading.drop(is_digital & (payout <= 0), "is not positive", "payout")
    reading.note_count("book_digitals", silent := is_digital & np.isnan(payout))
    return np.where(is_digital & ~silent, payout, 1.0)


def _strike_of(symbol: Symbol | None, spot: float) -> float:
    """Without its leading zeros, an OCC symbol's strike may be in thousandths or whole units."""
    if symbol and symbol.scheme == "unpadded OCC" and symbol.strike < spot / 1000**0.5:
        return round(1000 * symbol.strike)
    return symbol.strike if symbol else np.nan


def strikes_of(
    reading: Reading, symbols: list[Symbol | None], kind: NDArray[np.str_], spot: float
) -> Floats:
    """Return the strikes, with NaN for a future that has no entry price."""
    needs_one = ~np.isin(kind, ["share", "future", "variance swap", *OWN_STRIKES])
    in_symbols = np.array([_strike_of(symbol, spot) for symbol in symbols], float)
    cells = compress(
        reading.cells("strike"), (~np.isin(kind, ["variance swap", *OWN_STRIKES])).tolist()
    )
    header = reading.name("strike") if needs_one.any() else ""
    if "%" in header + "".join(cells):
        raise InputError("its strikes are percentages: give them in the underlying's currency")
    strike = given(reading, "strike", ~np.isin(kind, ["share", "variance swap", *OWN_STRIKES]))
    # Some vendors write the strike as the symbol does, in thousandths.
    differs = (np.abs(strike - in_symbols) > 0.006) & (np.abs(strike - 1000 * in_symbols) > 0.5)
    reading.drop(differs, _NOT_THE_SYMBOLS, "strike")
    strike = np.where(np.isnan(in_symbols), strike, in_symbols)
    is_linear = np.isin(kind, ["future", "forward"])
    strike = np.where(is_linear & ~(np.abs(strike) > 0), given(reading, "entry", is_linear), strike)
    reading.drop((needs_one & ~(strike > 0)) | (strike < 0), "gives no positive strike", "strike")
    is_stray = (kind == "share") & (reading.figures("strike") > 0)
    reading.drop(is_stray, "is a strike, but the row is of shares", "strike")
    return strike


def swap_strikes_of(reading: Reading, is_swap: Bools) -> tuple[Floats, Floats]:
    """Return variance swaps' strikes as decimal vols, and their scales (100 for vol points)."""
    variance, vol, plain = (
        given(reading, m, is_swap) for m in ("variance_strike", "vol_strike", "strike")
    )
    vol = np.select([variance > 0, vol > 0], [np.abs(variance) ** 0.5, vol], plain)
    reading.drop(is_swap & ~(vol > LEAST_VOL), "gives the swap no positive strike", "strike")
    points = np.where(vol > MOST_DECIMAL_VOL, 100.0, 1.0)
    for scale, unit in ((1, "decimals, as in 0.2²"), (100, "vol points, as in 20²")):
        reading.note_count("book_swaps", is_swap & (points == scale), unit=unit)
    return vol / points, points


def drop_later_starts(reading: Reading, rows: Bools, quoted: Market) -> None:
    """Drop those of `rows` whose start date is not known to have passed."""
    today, day_first = quoted.dates and quoted.dates.start.date(), reading.layout.day_first

    def days_ahead(cell: str) -> float:
        """Return the most days from today that the cell could mean."""
        if cell.lower() in BLANK or FLAGS.get(cell.lower()) == 0:
            return 0
        orders = (False, True) if day_first is None else (day_first,)
        starts = filter(None, (dates.parse_date(cell, order) for order in orders))
        return max(((start.date() - today).days for start in starts if today), default=np.inf)

    for meaning in reading.numbered("start"):
        reason = "is not known to have passed: if it is a forward start, say so in its type"
        reading.drop(rows & (np.array(reading.parsed(meaning, days_ahead)) > 0), reason, meaning)


def years_to_expiry(end: dt.datetime, symbol: Symbol | None, quoted: Market) -> float:
    """Return the years to an expiry: zero if it is now, and negative if it has passed.

    An option that expires on a quoted day takes that maturity, to the hour.
    """
    if quoted.dates is None:
        raise InputError("it has dates, but the quotes have none: give it a maturity in years")
    root = symbol.root if symbol else ""
    spec = spec_of("option", root) if exchange_of_index(root) == US else None
    settled = settlement_of(end, spec, root, WEEKDAYS)
    is_morning = quoted.dates.timed and settled.hour < 12
    moment = quoted.dates.wall(settled if is_morning else end)
    if moment <= quoted.dates.origin:
        return 0.0 if expires_now(day_number(moment), day_number(quoted.dates.origin)) else -1.0
    days = end.date(), settled.date()
    maturity_indices = [
        j for j, expiry in enumerate(quoted.origin.expiries) if expiry and expiry.date() in days
    ]
    # An expiry on a holiday settles the day before.
    if not maturity_indices and quoted.origin.exchange not in ("", CRYPTO):
        session = calendar_of(quoted.origin.exchange).open_day(end.date())
        maturity_indices = [
            j
            for j, expiry in enumerate(quoted.origin.expiries)
            if expiry and expiry.date() == session
        ]
    if not maturity_indices:
        return float(quoted.dates.years(moment))
    return float(quoted.curves.maturities[maturity_indices[0 if settled.hour < 12 else -1]])


def _counted(reading: Reading, meaning: str, rows: Bools, quoted: Market) -> Floats:
    """Return the maturities from a column of days, years or tenors.

    Zero days means today's expiry, which may still be some hours away. A currency pair's tenors
    follow its expiry rules, as those of the quotes do.
    """
    is_today = (reading.figures(meaning) == 0) & (meaning != "tenor")
    reading.settle(unit_of_time(reading, meaning, rows & ~is_today))
    drop_unsound_years(reading, meaning, years := years_in(reading, meaning), rows & ~is_today)
    if not quoted.dates:
        return years
    today, pair = quoted.dates.start.date(), CurrencyPair.of(quoted.origin.pair)

    def until(day: dt.date) -> float:
        return years_to_expiry(dt.datetime.combine(day, dt.time()), None, quoted)

    def of_pair(cell: str) -> float:
        if not (pair and 0 < (dates.parse_tenor(cell) or 0.0) <= MAX_YEARS):
            return np.inf
        return until(pair.expiry_and_delivery(today, *dates.tenor_parts(cell))[0])

    if meaning == "tenor" and pair:
        return np.array(reading.parsed(meaning, of_pair))
    return np.where(is_today, max(until(today), 0.0), years)


def maturities_of(
    reading: Reading, symbols: list[Symbol | None], rows: Bools, quoted: Market
) -> Floats:
    """Return the maturities in years, from dates, symbols or durations. Only `rows` need one."""
    present = [m for m in TERMS if any(compress(reading.texts(m), rows))]
    dated = next(
        (m for m in present if m != "days" and mostly(dates.is_date, reading.sample(m))), ""
    )
    counted, named = (
        [meaning for meaning in present if meaning != dated],
        [*compress(symbols, rows)],
    )
    has_dates = any(quoted.origin.expiries) and dated
    if counted and not (has_dates or (quoted.dates and all(named))):
        return _counted(reading, counted[0], rows, quoted)
    if not dated and not any(named):
        raise InputError("it needs a column of expiry, maturity, days or tenor")
    pairs = list(zip(reading.cells(dated), symbols, strict=True))
    wanted = set(compress(pairs, rows))
    reading.settle(order_of_days(reading, (cell for cell, _ in wanted), wanted))

    def years(cell: str, symbol: Symbol | None) -> tuple[float, bool]:
        """Return the years to expiry, and whether the cell and the symbol name different days."""
        stated = dates.date_in_order(cell, reading.layout.day_first)
        end = stated or (symbol and not cell.strip("-") and symbol.expiry)
        differs = bool(stated and symbol and not symbol.expires_on(stated))
        return years_to_expiry(end, symbol, quoted) if end else np.nan, differs

    known = {pair: years(*pair) for pair in wanted}
    maturity, differs = np.array([known.get(pair, (0.0, False)) for pair in pairs]).T
    place = dated or next(iter(reading.numbered("symbol")), "")
    reading.drop(rows & (differs > 0), _NOT_THE_SYMBOLS, dated)
    reading.drop(rows & np.isnan(maturity), "gives no date", place)
    reading.drop(rows & (maturity < 0), "has expired", place)
    if "days" in counted and not dated:
        days, stated = DAYS_A_YEAR * maturity, reading.numbers("days")
        is_off = np.abs(stated - days) > _DAYS_OFF + _SHARE_OFF * days
        reading.drop(rows & is_off, _NOT_THE_SYMBOLS, "days")
    return np.asarray(maturity)
