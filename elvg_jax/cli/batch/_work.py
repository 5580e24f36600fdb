"""What a batch's worker does. It takes bytes and returns text, so it needs no disk."""

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._errors import InputError
from elvg_jax.calibration._diagnosis import overall_errors, share_inside
from elvg_jax.calibration._fit import calibration_of
from elvg_jax.cli._options import Fitting
from elvg_jax.model.surface._dates import day_number
from elvg_jax.model.surface._model import Model
from elvg_jax.model.surface._storage import to_json
from elvg_jax.pricing._surface import model_of
from elvg_jax.pricing._variance_swap import with_share_of_wings
from elvg_jax.readers._reading import Options
from elvg_jax.readers.quotes._history import Day, days_of
from elvg_jax.readers.quotes._market import market_in


class Whole(NamedTuple):
    """The content of a whole quote file, with the options for reading it."""

    content: bytes
    options: Options


class Work(NamedTuple):
    file_name: str
    quotes: Whole | Day
    prior: str | None = None  # a surface as it is saved, in place of any that the user gave
    only_identifies: bool = False  # whether only its `Snapshot` is wanted


class Snapshot(NamedTuple):
    """The underlying and the moment that a set of quotes belongs to."""

    underlying: str
    day: float  # see `day_number`


class Done(NamedTuple):
    """The result of a finished fit."""

    figures: dict[str, Any]  # the cells of its row in the summary
    surface: str  # the JSON text that is saved


def digest(*parts: object) -> str:
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(
            hashlib.sha256(part if isinstance(part, bytes) else ascii(part).encode()).digest()
        )
    return hasher.hexdigest()


def day_digest(day: Day) -> str:
    """Hash one date's quotes, without the row labels, which change when dates are added."""
    table, order = day.reading.table, day.reading.layout.day_first
    columns = {meaning: cells.tolist() for meaning, cells in table.columns.items()}
    return digest(table.names, columns, table.rivals, table.misshapen.tolist(), table.title, order)


def _thirty_days(model: Model) -> dict[str, float]:
    """Return figures at a constant 30-day maturity, so that a history makes a time series."""
    years = np.asarray(30 / DAYS_A_YEAR)
    variance, share = with_share_of_wings(model, years)
    return {
        "atm_vol_30d": float(model.deviations_at(years) / years**0.5),
        "variance_swap_vol_30d": float(variance**0.5),
        "wing_share_30d": float(share),
    }


@dataclass(frozen=True)
class Worker:
    fitting: Fitting

    def __call__(self, work: Work) -> Done | Snapshot | list[tuple[Day, str]]:
        """Fit the quotes, or only identify them if the work asks for that.

        A file of several dates is returned as those dates, with their digests, to be shared out
        among the workers.
        """
        days = days_of(*work.quotes) if isinstance(work.quotes, Whole) else [work.quotes]
        if isinstance(work.quotes, Whole) and days[0].date is not None:
            return [(day, day_digest(day)) for day in days]
        market = market_in(days[0].reading, work.file_name)
        if work.only_identifies:
            if market.origin.start is None:
                raise InputError(
                    "--chain needs its date: write that in it, or see --date-from-name"
                )
            return Snapshot(market.origin.underlying, day_number(market.origin.start))
        fit = self.fitting._replace(prior=work.prior or self.fitting.prior).fit(market)
        reports = calibration_of(fit).reports()
        rms_error, max_error = overall_errors(reports)
        figures = {
            "status": "exact" if fit.exact else "closest",
            "converged": all(report.converged for report in reports),
            "spot": market.curves.spot,
            "maturities": len(reports),
            "quotes": len(market.quote_set.vol),
            "dropped": len(market.dropped),
            "unused": market.unused,
            "inside": share_inside(reports),
            "rms_error": rms_error,
            "max_error": max_error,
            "warning": " ".join(fit.warnings),
            "notes": " ".join(fit.notes),
        } | _thirty_days(model_of(fit.surface))
        if start := market.origin.start:
            figures["date"] = f"{start:%Y-%m-%d}"
        return Done(figures, to_json(model_of(fit.surface)))
