"""What `elvg price` prints."""

from typing import Any

import numpy as np

from elvg_jax import Surface
from elvg_jax.cli._terminal import print_table


def price_rows(
    surface: Surface, strikes: list[float], maturities: list[float], call: bool, american: bool
) -> list[dict[str, Any]]:
    maturity, strike = (grid.ravel() for grid in np.meshgrid(maturities, strikes, indexing="ij"))
    columns = {
        "maturity": maturity,
        "strike": strike,
        "call": np.full(strike.shape, call),
        "price": (surface.american_price if american else surface.price)(strike, maturity, call),
        "implied_vol": surface.implied_vol(strike, maturity),
        "density": surface.density(strike, maturity),
        "forward": surface.forward(maturity),
        "discount": surface.discount(maturity),
    }
    values = [np.asarray(column).tolist() for column in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*values, strict=True)]


def print_prices(rows: list[dict[str, Any]]) -> None:
    def cell(name: str, value: float) -> str:
        return ("call" if value else "put") if name == "call" else f"{value:.7g}"

    headers = [
        "Maturity",
        "Strike",
        "Type",
        "Price",
        "Implied vol",
        "Density",
        "Forward",
        "Discount",
    ]
    print_table(headers, ([cell(*item) for item in row.items()] for row in rows))
