"""A book's risk as rounded text, which the command prints and the report shows."""

from typing import Any, TypeAlias

import numpy as np

from elvg_jax._arrays import Floats, Ints
from elvg_jax._dates import DAYS_A_YEAR
from elvg_jax._text import figure
from elvg_jax.pricing._surface import Surface
from elvg_jax.pricing.moves._holds import HoldArgument
from elvg_jax.risk._marked_book import MarkedBook
from elvg_jax.risk._risk import POINT, Risk, VegaMatrix

Lines: TypeAlias = tuple[list[str], list[list[str]]]  # headers and rows

_ROUNDING = 1e-11  # of a book's size
_HELD = {
    "strike": "implied vols by strike",
    "moneyness": "implied vols by forward moneyness",
    "dupire": "Dupire's local vol",
    "local_variance": "the local variance by strike",
}


def cleared(figures: Any, size: Any) -> Any:
    """Set to zero, for display, the figures that are only rounding in amounts of this `size`."""
    return np.where(np.abs(figures) < _ROUNDING * size, 0.0, figures)


def rounded(figures: Floats, digits: int = 4) -> list[str]:
    """Format the figures to `digits` significant digits of the largest, with NaN left empty."""
    largest = np.nanmax(np.abs(figures), initial=0.0)
    decimals = int(np.clip(digits - 1 - np.floor(np.log10(largest)), 0, 12)) if largest else 0
    return [
        "" if np.isnan(value) else f"{round(value, decimals) + 0.0:,.{decimals}f}"
        for value in figures.tolist()
    ]


def vega_title(matrix: VegaMatrix) -> str:
    if matrix.axis == "quote":
        return "Gain when a quote rises a point, and its strikes move with it"
    by = "delta" if matrix.axis == "delta" else "strike over spot"
    if matrix.of_pillars:
        return f"Gain when the vols around a pillar rise a point, by expiry and {by}"
    return f"Gain when the quoted vols rise a point, by expiry and nearest {by}"


def vega_gains(matrix: VegaMatrix, size: float) -> tuple[Floats, list[list[str]]]:
    """Return the gains from a rise of one vol point, as numbers and as text.

    They end in a row of sums and, unless the matrix is by quote, in a column of sums.
    """
    gains = np.vstack([matrix.vega, np.nansum(matrix.vega, axis=0)])
    if matrix.axis != "quote":
        gains = np.column_stack([gains, np.nansum(gains, axis=1)])
    gains = POINT * cleared(gains, size)
    return gains, np.reshape(rounded(gains.ravel()), gains.shape).tolist()


def vega_headers(matrix: VegaMatrix) -> list[str]:
    return list(matrix.bands) if matrix.axis == "quote" else [*matrix.bands, "All"]


def book_facts(book: MarkedBook, value: float) -> dict[str, str]:
    holdings = book.positions.holdings
    kind, _, description = repr(book.fit or Surface(book.model)).partition("(")
    return {
        kind: description.removesuffix(")"),
        "Positions": f"{holdings.summary()}, at a spot of {float(book.model.spot):.8g}",
        "Value": figure(cleared(value, book.size)),
    }


def held_text(hold: HoldArgument) -> str:
    if isinstance(hold, str):
        return _HELD[hold]
    is_one = isinstance(hold, float)
    return f"a skew-stickiness ratio {f'of {hold:g}' if is_one else 'for each maturity'}"


def hold_text(risk: Risk) -> str:
    return f"Delta, gamma, theta and rho hold {held_text(risk.greeks.hold)} fixed; see --hold."


def _cleared_figures(risk: Risk, figures: Floats, size: Any) -> Floats:
    """Apply `cleared` to the value and the Greeks, which run along the first axis.

    Delta and vanna are per unit of the spot and gamma per its square, so `size` is scaled to match.
    """
    units = float(risk.book.model.spot) ** -np.array([0.0, 1, 2, 0, 0, 0, 1, 0])
    return np.asarray(cleared(figures, np.multiply.outer(units, size)))


def greek_lines(risk: Risk) -> Lines:
    figures = _cleared_figures(risk, risk.each.sum(axis=1), risk.book.size)
    _, delta, gamma, theta, rho, vega, vanna, volga = figures
    clock, move = risk.book.model.clock, POINT * float(risk.book.model.spot)
    decay, period = theta / DAYS_A_YEAR, "a day passes"
    if clock:
        decay = cleared(risk.decay, risk.book.size)
        period = f"to {'the next close, ' if clock.sessions else ''}{risk.next_close}"
    rows = [
        ("Delta", delta, delta * move, "spot up 1%"),
        ("Gamma", gamma, gamma * move**2 / 2, "spot up or down 1%"),
        ("Theta", theta, decay, period),
        ("Rho", rho, rho * 1e-4, "rates up 1 bp"),
        ("Vega", vega, vega * POINT, "vols up a point"),
        ("Vanna", vanna, vanna * move * POINT, "spot up 1% and vols up a point"),
        ("Volga", volga, volga * POINT**2 / 2, "vols up or down a point"),
    ]
    cells = [[name, figure(unit), figure(gain), when] for name, unit, gain, when in rows]
    return ["", "Per unit", "Gain", "When"], cells


def position_labels(book: MarkedBook, rows: Ints) -> dict[str, list[str]]:
    """Return the columns that say which positions these `rows` are."""
    table, dates, holdings = book.positions, book.model.dates, book.holdings.only(rows)
    expiries = [dates.label(years) if dates else f"{years:.4f}" for years in holdings.maturity]
    strikes = [
        "" if np.isnan(strike) else f"{strike:.2%}" if is_share else f"{strike:.8g}"
        for strike, is_share in zip(
            holdings.stated_strike,
            np.isin(holdings.kind, ["variance swap", "forward start"]),
            strict=True,
        )
    ]
    return {
        table.label_word.capitalize(): [str(table.rows[row])[:20] for row in rows],
        "Position": holdings.names(),
        "Expiry" if dates else "Maturity": np.where(
            holdings.kind == "share", "", expiries
        ).tolist(),
        "Strike": strikes,
        "Quantity": list(map(figure, holdings.quantity)),
    }


def position_lines(risk: Risk, most: int) -> Lines:
    """Tabulate at most `most` positions, with their values and Greeks.

    It chooses those that gain or lose most from a point of vol and 1% of the spot.
    """
    each = _cleared_figures(risk, risk.each, risk.book.holdings.size())
    at_risk = np.abs(each[1]) * float(risk.book.model.spot) + np.abs(each[5])
    rows = np.sort(np.argsort(-at_risk, kind="stable")[:most])
    gains = each[:6, rows] * np.array([1, 1, 1, 1 / DAYS_A_YEAR, 1e-4, POINT])[:, None]
    names = "Value", "Delta", "Gamma", "Theta/day", "Rho/bp", "Vega/point"
    columns = position_labels(risk.book, rows)
    columns |= {name: rounded(column, 6) for name, column in zip(names, gains, strict=True)}
    return list(columns), list(map(list, zip(*columns.values(), strict=True)))
