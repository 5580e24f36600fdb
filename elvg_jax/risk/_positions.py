"""`Positions`: a book from a table, as a `value` function with Greeks for each row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jax import Array

from elvg_jax._arrays import Floats, as_result, is_traced
from elvg_jax._errors import InputError, warn_of
from elvg_jax._files import PathLike
from elvg_jax.calibration._fit import Fit, calibration_of
from elvg_jax.market._layout import Layout
from elvg_jax.market._market import Market
from elvg_jax.market._quotes import Quotes, market_of
from elvg_jax.model.surface._dates import dated_frame
from elvg_jax.model.surface._model import Model
from elvg_jax.pricing._holdings import ON_PATHS, Holdings
from elvg_jax.pricing._surface import Surface, model_of
from elvg_jax.pricing.moves._holds import Hold, HoldArgument, checked_hold
from elvg_jax.readers.positions._read import PositionTable, position_table
from elvg_jax.readers.positions._saved_market import saved_market
from elvg_jax.risk._greeks import concrete_model
from elvg_jax.risk._market_greeks import FIGURES, figures_of

if TYPE_CHECKING:
    import pandas as pd


def greeks_by_position(holdings: Holdings, model: Model, hold: Hold) -> Floats:
    """Return each position's value and Greeks, [figure, position], in the order of `FIGURES`.

    Positions valued on paths are taken apart, so that the others are spared their bumps.
    """
    on_paths, figures = (
        np.isin(holdings.kind, ON_PATHS),
        np.empty((len(FIGURES), len(holdings.kind))),
    )
    for rows in (on_paths, ~on_paths):
        if rows.any():
            figures[:, rows] = figures_of(model, holdings.only(rows).prices, hold)
    return figures * holdings.quantity + 0.0


def position_terms(table: PositionTable, maturity: Floats) -> dict[str, Any]:
    """Return the columns that say which position a row is."""
    holdings = table.holdings
    terms = {
        "maturity": np.where(holdings.kind == "share", np.nan, maturity),
        "strike": holdings.stated_strike,
    }
    return {"row": table.rows, "position": holdings.names(), **terms, "quantity": holdings.quantity}


def position_columns(table: PositionTable, model: Model, each: Floats) -> dict[str, Any]:
    terms = position_terms(table, table.holdings.maturities_on(model))
    return terms | dict(zip(FIGURES, each, strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class Positions:
    """A book of positions, from `read_positions`.

    Calling it on a `Surface` gives the whole book's value, so it serves as the `value` of
    `quote_greeks`, `market_greeks` and `calibrate_scenarios`. `len` gives the number of positions.

    If it was read with dated quotes, its expiries are dates, so it ages on later days' surfaces.
    """

    _table: PositionTable

    def __call__(self, surface: Surface) -> Array:
        """Value the whole book. This can be traced.

        Args:
            surface: The market in which to value it.

        Returns:
            The sum of the positions' values, in money.
        """
        return as_result(self._table.holdings.value(self._checked(surface)))

    def values(self, surface: Surface) -> Array:
        """Value each position. This can be traced.

        Args:
            surface: The market in which to value them.

        Returns:
            Each position's value in money, in the order of the book's rows.
        """
        return as_result(self._table.holdings.values(self._checked(surface)))

    def greeks(self, surface: Surface, hold: HoldArgument = "strike") -> "pd.DataFrame":
        """Tabulate each position's value and Greeks.

        Args:
            surface: The market today.
            hold: What stays fixed in delta, gamma, theta and rho, as in `market_greeks`.

        Returns:
            A DataFrame with a row for each position. The columns `row`, `position`, `maturity`,
            `strike` and `quantity` identify it. Then come `value`, `delta`, `gamma`, `theta`,
            `rho`, `vega`, `vanna` and `volga` for its whole quantity, in the units of
            `market_greeks`.
        """
        model = concrete_model(surface, "greeks")
        held = checked_hold(hold, model.maturities)
        each = greeks_by_position(self._table.holdings, self._checked(surface), held)
        return dated_frame(position_columns(self._table, model, each), model.dates)

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was assumed in reading the positions."""
        return self._table.notes

    @property
    def layout(self) -> Layout:
        """How the file was read. `layout.save(path)` stores that for reading the next file."""
        return self._table.layout

    def _checked(self, surface: Surface) -> Model:
        if not is_traced(model := model_of(surface)) and type(model) is Model:
            warn_of(self._table.holdings.warnings_on(model), depth=2)
        return model

    def __len__(self) -> int:
        return len(self._table.rows)

    def __repr__(self) -> str:
        return f"Positions({self._table.holdings.summary()})"


def table_of_book(book: object) -> PositionTable:
    """Return the table inside a user's argument, which must be a `Positions`."""
    if not isinstance(book, Positions):
        raise InputError(f"book is a {type(book).__name__}: pass what read_positions returns")
    return book._table  # noqa: SLF001


def read_positions(
    source: "PathLike | pd.DataFrame",
    quotes: Quotes | Fit | Surface,
    *,
    as_european: bool = False,
    columns: Mapping[str, str | Sequence[str] | None] | None = None,
    day_first: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    layout: "PathLike | Layout | None" = None,
) -> Positions:
    """Read a book of options, shares, futures and variance swaps. See docs/positions.md.

    Args:
        source: The path of a file, or a DataFrame, with a row for each position.
        quotes: The `Quotes` that the book will be valued on, their `Fit`, or a `Surface`. They turn
            the book's dates into maturities, and give the exercise style of options that state
            none.
        as_european: Whether to value American options as if they were European.
        columns: A mapping from meanings to the names of columns, as in `{"side": "Way", "ignore":
            ["Hedge ratio"]}`.
        day_first: Whether the day comes before the month, so that 01/02/2024 is in February.
        decimal: The decimal mark, `"."` or `","`.
        encoding: The encoding of a text file, such as `"cp949"`.
        separator: The character between the cells of a text file.
        layout: An earlier book's `Positions.layout`, or the path that it was saved to. See
            docs/layouts.md.

    Returns:
        The book.

    Raises:
        InputError: Any row cannot be valued.
    """
    if as_european not in (True, False):
        raise InputError(f"as_european is {as_european!r}: it must be True or False")
    market: Market
    if isinstance(quotes, Surface):
        market = saved_market(concrete_model(quotes, "read_positions"))
    else:
        market = calibration_of(quotes).market if isinstance(quotes, Fit) else market_of(quotes)
    return Positions(position_table(source, market, locals()))
