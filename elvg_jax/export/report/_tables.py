"""The foot of the report: the figures behind the verdict."""

from xml.etree.ElementTree import Element

from elvg_jax._dates import moment_text
from elvg_jax._text import basis_points
from elvg_jax.calibration._diagnosis import causes, percent_inside
from elvg_jax.export._account import Account
from elvg_jax.export.report._markup import table, tag
from elvg_jax.market._market import Market

_MOST_ROWS = 50


def _section(title: str, *content: Element) -> Element:
    return tag("section", tag("h2", title), *content)


def _rest(count: int, where: str) -> list[Element]:
    """Return a note on where to find the rows that a table leaves out, if there are any."""
    return [tag("p", f"{count - _MOST_ROWS} more are in {where}.")] if count > _MOST_ROWS else []


def _expiries(account: Account, labels: list[str], has_spreads: bool) -> Element:
    headers = ["Expiry", "Years", "Forward", "Discount", "Quotes"]
    headers += ["Inside" if has_spreads else "Fit", "RMS bp", "Max bp", "at strike"]
    rows = (
        [
            label,
            f"{report.maturity:.4f}",
            f"{report.forward:.6g}",
            f"{report.discount:.5f}",
            str(report.quotes),
            percent_inside([report]) if has_spreads else report.method,
            basis_points(report.rms_error),
            basis_points(report.max_error),
            "" if report.method == "exact" else f"{report.worst_strike:.8g}",
        ]
        for label, report in zip(labels, account.reports, strict=True)
    )
    return _section("By expiry", table(headers, rows))


def _events(account: Account) -> list[Element]:
    clock = account.model.held_clock
    words = {"given": "given", "estimated": "implied", "assumed": "the quotes cannot show it"}
    rows = [
        [str(moment_text(event.moment)), event.name, f"{event.move:.2%}", words[event.source]]
        for event in (clock.events if clock else ())
    ]
    if not rows:
        return []
    return [_section("Events", table(["When", "Name", "Move", "Source"], rows, "words"))]


def _obstacles(account: Account, labels: list[str]) -> list[Element]:
    rows = [
        [label, "; ".join(causes(report))]
        for label, report in zip(labels, account.reports, strict=True)
        if causes(report)
    ]
    found = table(["Expiry", "What stands in the way"], rows, "words")
    return [_section("Arbitrage", found)] if rows else []


def _misses(account: Account, labels: list[str]) -> list[Element]:
    named = dict(zip((report.maturity for report in account.reports), labels, strict=True))
    rows = ([named[miss.maturity], *miss.cells()] for miss in account.misses[:_MOST_ROWS])
    found = table(["Expiry", "Strike", "Type", "Bid", "Ask", "Model"], rows)
    rest = _rest(len(account.misses), "fit.table(), and what --json prints")
    return [_section("Outside the spread, the worst first", found, *rest)] if account.misses else []


def _dropped(market: Market) -> list[Element]:
    reasons, word = market.reasons(), market.origin.label_word
    rows = (
        [reason, str(count), f"{word} {first}"] for reason, count, first in reasons[:_MOST_ROWS]
    )
    rest = _rest(len(reasons), "quotes.dropped, and what --json prints")
    found = table(["Reason", "Rows", "The first"], rows, "words")
    return [_section("Rows dropped", found, *rest)] if reasons else []


def _input(market: Market) -> Element:
    origin = market.origin
    understood = f"Layout: {origin.shape}. Quotes: {market.kind}. {origin.curves_source}"
    columns = [table(["Meaning", "Column"], origin.columns, "words")] if origin.columns else []
    return _section("How the input was read", tag("p", understood), *columns)


def tables(account: Account, labels: list[str]) -> list[Element]:
    market = account.market
    return [
        _expiries(account, labels, market.quote_set.has_spreads),
        *_events(account),
        *_obstacles(account, labels),
        *_misses(account, labels),
        *_dropped(market),
        _input(market),
    ]
