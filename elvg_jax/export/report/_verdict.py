"""The head of the report: whether the fit can be trusted."""

import math
from xml.etree.ElementTree import Element

from elvg_jax._dates import moment_text
from elvg_jax._text import basis_points, counted, maturities_text
from elvg_jax.calibration._diagnosis import overall_errors, percent_inside
from elvg_jax.export._account import Account
from elvg_jax.export.report._markup import tag
from elvg_jax.market._market import Market


def _tile(label: str, figure: str, detail: str) -> Element:
    return tag("div", tag("dt", label), tag("dd", figure, class_="figure"), tag("dd", detail))


def _error_tile(account: Account, has_spreads: bool) -> Element:
    rms_error, max_error = overall_errors(account.reports)
    if math.isnan(max_error):
        return _tile("Fit error", "No vol", "some prices have no implied vol")
    reference = " from the mid" if has_spreads else ""
    detail = f"RMS in vol{reference}, and {basis_points(max_error)} bp at most"
    return _tile("Fit error", f"{basis_points(rms_error)} bp", detail)


def _inside_tile(account: Account, has_spreads: bool) -> Element:
    if not has_spreads:
        return _tile("Inside the spread", "No spreads", "the quotes have no bids and asks")
    detail = f"{counted(len(account.misses), 'quote')} priced outside"
    return _tile("Inside the spread", percent_inside(account.reports), detail)


def _arbitrage_tile(account: Account, has_spreads: bool) -> Element:
    butterflies = sum(len(report.butterfly) for report in account.reports)
    calendars = sum(len(report.calendar) for report in account.reports)
    count = sum(len({*report.butterfly, *report.calendar}) for report in account.reports)
    detail = f"{butterflies} butterfly, {calendars} calendar" if count else "butterfly or calendar"
    figure = counted(count, "quote") if count else "None"
    if has_spreads:
        detail += ", at the bids and asks"
    return _tile("Arbitrage in the quotes", figure, detail)


def _dropped_tile(market: Market) -> Element:
    commonest = (f"most often ({count}): {reason}" for reason, count, _ in market.reasons())
    unused = market.unused
    detail = next(commonest, "none is faulty" if unused else "every row was used")
    if unused:
        detail += f"; {unused} more are the unused side of a strike"
    return _tile("Rows dropped", str(len(market.faulty)), detail)


def _headline(account: Account, has_spreads: bool) -> str:
    if account.exact:
        return "Every quote is reproduced."
    if has_spreads:
        return f"{percent_inside(account.reports)} of the quotes are priced inside their spread."
    if account.reports[0].method == "tolerance":
        return "This is a smooth fit to the quotes and their tolerance."
    missed = sum(report.method != "exact" for report in account.reports)
    return (
        f"This is the closest fit: quotes are missed on {missed} of "
        f"{counted(len(account.reports), 'maturity')}."
    )


def verdict(account: Account, title: str) -> Element:
    market = account.market
    origin, has_spreads = market.origin, market.quote_set.has_spreads
    facts = [
        counted(len(market.quote_set.vol), "quote"),
        maturities_text(market.curves.maturities.tolist()),
        f"spot {market.curves.spot:.8g}",
    ]
    if origin.start:
        facts.append(f"quoted {moment_text(origin.start)}")
    return tag(
        "header",
        tag("h1", title),
        tag("p", " · ".join(facts), class_="facts"),
        *(tag("p", f"Warning: {text}", class_="warning") for text in account.warnings),
        tag("p", _headline(account, has_spreads), class_="headline"),
        tag(
            "dl",
            *(tile(account, has_spreads) for tile in (_error_tile, _inside_tile, _arbitrage_tile)),
            _dropped_tile(market),
            id="verdict",
        ),
        tag("ul", *(tag("li", note) for note in account.notes)),
    )
