"""The customs of currency pairs, from `data/currencies.csv`: deltas, points, deposits and dates."""

import csv
import datetime as dt
from collections.abc import Container
from functools import cache
from importlib import resources
from typing import Any, NamedTuple, Self

from dateutil.relativedelta import relativedelta

from elvg_jax.model.surface._dates import DAY

# In years, with a margin for an expiry that falls some days after its tenor.
_LAST_SPOT_DELTA, _LAST_DELTA_NEUTRAL = 1.1, 10.1
_SATURDAY = 5


class Currency(NamedTuple):
    group: str
    point: float | None  # the size of a forward point in this currency; None where dealers differ
    days_a_year: int  # in the day count of its deposits
    spot_days: int  # the settlement lag against the dollar
    holidays: str  # places of the `holidays` library, with their categories


def _currencies() -> dict[str, Currency]:
    text = (resources.files("elvg_jax") / "data" / "currencies.csv").read_text("utf-8")
    return {
        code: Currency(group, float(point) if point else None, int(days), int(lag), holidays)
        for code, group, point, days, lag, holidays in list(csv.reader(text.splitlines()))[1:]
    }


# Of two currencies, the one that comes first here is the pair's foreign one.
CURRENCIES = _currencies()


@cache
def _holidays(currency: str) -> list[Container[dt.date]]:
    import holidays

    found: list[Container[dt.date]] = []
    for place, *categories in map(str.split, CURRENCIES[currency].holidays.split("+")):
        country, _, region = place.partition("-")
        found.append(
            holidays.financial_holidays(place)
            if len(country) > 2
            else holidays.country_holidays(country, region or None, categories=categories or None)
        )
    return found


def _is_business_day(day: dt.date, *currencies: str) -> bool:
    closed = (day in holidays for currency in currencies for holidays in _holidays(currency))
    return day.weekday() < _SATURDAY and not any(closed)


def _rolled(day: dt.date, step: dt.timedelta, *currencies: str) -> dt.date:
    while not _is_business_day(day, *currencies):
        day += step
    return day


class CurrencyPair(NamedTuple):
    foreign: str
    domestic: str

    @classmethod
    def of(cls, codes: tuple[str, ...]) -> Self | None:
        """Return the pair, or None for no codes or for a coin, which has none of these customs."""
        is_fx = codes and all(CURRENCIES[code].group != "crypto" for code in codes)
        return cls(*codes) if is_fx else None

    @property
    def groups(self) -> set[str]:
        return {CURRENCIES[code].group for code in self}

    @property
    def point(self) -> float | None:
        return None if "metal" in self.groups else CURRENCIES[self.domestic].point

    def conventions(self, years: float) -> dict[str, Any]:
        """Return the pair's delta conventions at this maturity.

        The premium is paid in dollars if the pair has them, and otherwise in its senior currency.
        """
        seniority = [
            "USD",
            *(code for code, currency in CURRENCIES.items() if currency.group != "metal"),
        ]
        premium = next(code for code in seniority if code in self)
        has_spot_deltas = self.groups <= {"major", "metal"} and years < _LAST_SPOT_DELTA
        is_at_forward = "Latin American" in self.groups or years > _LAST_DELTA_NEUTRAL
        return {
            "delta": "spot" if has_spot_deltas else "forward",
            "premium_adjusted": premium == self.foreign,
            "atm_type": "forward" if is_at_forward else "delta_neutral",
        }

    def spot_date(self, day: dt.date) -> dt.date:
        """Return the day on which a trade of `day` settles.

        Only the settlement day itself must be a business day for the dollar too.
        """
        lag = min(CURRENCIES[code].spot_days for code in self) if "USD" in self else 2
        counted = [code for code in self if code != "USD" or "Latin American" in self.groups]
        settled = []
        for currency in counted:
            settlement = day
            for _ in range(lag):
                settlement = _rolled(settlement + DAY, DAY, currency)
            settled.append(settlement)
        return _rolled(max(settled), DAY, *self, "USD")

    def expiry_and_delivery(self, today: dt.date, months: int, days: int) -> tuple[dt.date, ...]:
        """Return the expiry and the delivery date of a tenor.

        Days and weeks count from today to the expiry. Months count from the spot date to the
        delivery.
        """
        if not months:
            expiry = _rolled(today + days * DAY, DAY, *self)
            return expiry, self.spot_date(expiry)
        spot, places = self.spot_date(today), (*self, "USD")
        target = spot + relativedelta(months=months, days=days)
        month_end = _rolled(target + relativedelta(day=31), -DAY, *places)
        ends_month = not days and _rolled(spot + DAY, DAY, *places).month != spot.month
        delivery = month_end if ends_month else min(_rolled(target, DAY, *places), month_end)
        expiry = _rolled(delivery - DAY, -DAY, *self)
        while self.spot_date(expiry) > delivery:
            expiry = _rolled(expiry - DAY, -DAY, *self)
        return expiry, delivery
