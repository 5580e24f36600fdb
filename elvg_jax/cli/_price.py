"""What `elvg price` prints."""

from typing import Any

import numpy as np

from elvg_jax import Surface
from elvg_jax.cli._terminal import print_table, with_expiries
from elvg_jax.pricing._surface import model_of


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
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*values, strict=True))
    return with_expiries(model_of(surface).dates, rows)


def print_prices(rows: list[dict[str, Any]]) -> None:
    def cell(name: str, value: Any) -> str:
        if name == "call":
            return "call" if value else "put"
        return value if name == "expiry" else f"{value:.7g}"

    names = sorted(rows[0], key=lambda name: name != "expiry")
    headers = ["Type" if name == "call" else name.replace("_", " ").capitalize() for name in names]
    print_table(headers, ([cell(name, row[name]) for name in names] for row in rows))
