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
    """[figure, position]. Paths need bumps, which the other positions are spared."""
    on_paths, figures = (
        np.isin(holdings.kind, ON_PATHS),
        np.empty((len(FIGURES), len(holdings.kind))),
    )
    for rows in (on_paths, ~on_paths):
        if rows.any():
            figures[:, rows] = figures_of(model, holdings.only(rows).prices, hold)
    return figures * holdings.quantity + 0.0


def position_terms(table: PositionTable, maturity: Floats) -> dict[str, Any]:
    """The columns that say which position a row is."""
    own = table.holdings
    terms = {
        "maturity": np.where(own.kind == "share", np.nan, maturity),
        "strike": own.stated_strike,
    }
    return {"row": table.rows, "position": own.names(), **terms, "quantity": own.quantity}


def position_columns(table: PositionTable, model: Model, each: Floats) -> dict[str, Any]:
    terms = position_terms(table, table.holdings.maturities_on(model))
    return terms | dict(zip(FIGURES, each, strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class Positions:
    """A book, from `read_positions`. Called on a `Surface` it gives the whole book's value, so it
    serves as the `value` of `quote_greeks`, `market_greeks` and `calibrate_scenarios`.

    Its expiries are dates, if its quotes had one, so it ages on the surfaces of later days.
    """

    _table: PositionTable

    def __call__(self, surface: Surface) -> Array:
        return as_result(self._table.holdings.value(self._checked(surface)))

    def values(self, surface: Surface) -> Array:
        """Of each position, in the order of the rows. It can be traced too."""
        return as_result(self._table.holdings.values(self._checked(surface)))

    def greeks(self, surface: Surface, hold: HoldArgument = "strike") -> "pd.DataFrame":
        """A row a position: `row`, `position`, `maturity`, `strike`, `quantity`, and then the
        `value`, `delta`, `gamma`, `theta`, `rho`, `vega`, `vanna` and `volga` of `market_greeks`.
        """
        model = concrete_model(surface, "greeks")
        held = checked_hold(hold, model.maturities)
        each = greeks_by_position(self._table.holdings, self._checked(surface), held)
        return dated_frame(position_columns(self._table, model, each), model.dates)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed in reading them."""
        return self._table.notes

    @property
    def layout(self) -> Layout:
        """How the file was read. `layout.save(path)` keeps it for the next."""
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
    """The record behind a user's argument."""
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

    One row that cannot be valued raises `InputError`.

    Args:
        source: A path or a DataFrame.
        quotes: Those that it will be valued on, their `Fit` or a `Surface`. They give its dates
            their maturities, and the style of the options that state none.
        as_european: Value American options as if they were European.
        columns: Names by meaning, as in `{"side": "Way", "ignore": ["Hedge ratio"]}`.
        day_first: As in `read_quotes`.
        decimal: Likewise.
        encoding: Likewise.
        separator: Likewise.
        layout: Likewise, from `Positions.layout`.
    """
    if as_european not in (True, False):
        raise InputError(f"as_european is {as_european!r}: it must be True or False")
    market: Market
    if isinstance(quotes, Surface):
        market = saved_market(concrete_model(quotes, "read_positions"))
    else:
        market = calibration_of(quotes).market if isinstance(quotes, Fit) else market_of(quotes)
    return Positions(position_table(source, market, locals()))
