"""The lists that `elvg grid` takes, and what it prints and writes."""

import io
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from elvg_jax import InputError, Surface, grid
from elvg_jax._dates import as_moment
from elvg_jax._extras import optional
from elvg_jax._files import write_atomically
from elvg_jax._limits import MAX_GRID_POINTS
from elvg_jax.cli._files import write_csv
from elvg_jax.cli._terminal import print_by_maturity, say
from elvg_jax.export._grid import delta_named
from elvg_jax.model.surface._model import ONLY_INTERPOLATED, Model
from elvg_jax.pricing._surface import model_of
from elvg_jax.pricing._variance_swap import MOST_FROM_WINGS
from elvg_jax.readers.cells._dates import parse_tenor

if TYPE_CHECKING:
    import pandas as pd

_KEYWORDS = {"strike": "strikes", "delta": "deltas"}
_MATURITIES = "years, tenors such as 3m, dates as YYYY-MM-DD"
_MOST_ROWS_SHOWN, _MOST_COLUMNS_SHOWN = 256, 15


def _number(flag: str, text: str) -> float:
    if flag == "--maturity" and (years := parse_tenor(text)) is not None:
        return years
    if flag == "--delta" and (delta := delta_named(text)):
        return delta
    try:
        is_percent = text.endswith("%") and flag not in ("--strike", "--maturity")
        return float(text[:-1]) / 100 if is_percent else float(text)
    except ValueError:
        kinds = _MATURITIES if flag == "--maturity" else "numbers, as in 0.9,1,1.1"
        raise InputError(f"{flag} has {text!r}: give {kinds}, or a range FROM:TO:STEP") from None


def _range(flag: str, text: str) -> list[Any]:
    if flag == "--maturity" and (moment := as_moment(text)):
        return [moment]
    parts = [_number(flag, part.strip()) for part in text.split(":")]
    if len(parts) == 1:
        return parts
    if len(parts) != 3 or not (parts[0] <= parts[1] and 0 < parts[2] < np.inf):
        raise InputError(f"{flag} has {text!r}: write a range as FROM:TO:STEP, upwards")
    first, last, step = parts
    if not (steps := (last - first) / step) < MAX_GRID_POINTS:
        raise InputError(f"{flag} {text} is over the limit of {MAX_GRID_POINTS:,} points")
    return [float(f"{first + step * index:.15g}") for index in range(int(steps + 1e-9) + 1)]


def numbers_of(flag: str, given: list[str] | None) -> list[Any] | None:
    """Parse the repeats of a flag, each a list of numbers and ranges. Maturities may be dates."""
    if not given:
        return None
    return [number for text in ",".join(given).split(",") for number in _range(flag, text)]


def grid_of(
    surface: Path, maturities: list[str] | None, axes: dict[str, list[str] | None]
) -> tuple[str, "pd.DataFrame", Model]:
    """Return the name of the one axis that is given, the grid on it, and the surface's model."""
    flags = {axis: "--" + axis.replace("_", "-") for axis, given in axes.items() if given}
    if len(flags) > 1:
        raise InputError(f"give only one of {' and '.join(flags.values())}")
    points = {
        _KEYWORDS.get(axis, axis): numbers_of(flag, axes[axis]) for axis, flag in flags.items()
    }
    times, loaded = numbers_of("--maturity", maturities), Surface.load(surface)
    table, dates = grid(loaded, times, **points), model_of(loaded).dates
    if dates and "expiry" in table:
        table["expiry"] = table["maturity"].map(cache(dates.label))
    return next(iter(flags), "delta"), table, model_of(loaded)


def check_format(out: Path | None) -> None:
    if out is None:
        return
    if out.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"cannot tell the format of {out}: end its name in .csv or .parquet")
    if out.suffix.lower() == ".parquet":
        optional("pyarrow", "writing Parquet")


def write_grid(table: "pd.DataFrame", out: Path) -> None:
    if out.suffix.lower() == ".csv":
        write_csv(out, list(table.columns), table.to_numpy().tolist())
        return
    content = io.BytesIO()
    table.to_parquet(content, engine="pyarrow", index=False)
    write_atomically(out, content.getvalue())


def _print_matrix(table: "pd.DataFrame", column: str, axis: str, model: Model) -> None:
    def shown(value: float) -> str:
        if column == "strike":
            return f"{value:.6g}"
        if column == "probability":
            return f"{value:.2%}"
        return "no vol" if np.isnan(value) else f"{value:.3%}" if model.deltas else f"{value:.2%}"

    matrix = table.pivot_table(column, "maturity", axis, sort=False, dropna=False)
    has_atm = axis == "delta" and model.deltas and model.deltas.has_atm
    headers = [
        "ATM" if has_atm and point == 0.5 else f"{point:.8g}" for point in matrix.columns.to_numpy()
    ]
    rows = {
        years: list(map(shown, row))
        for years, row in zip(matrix.index, matrix.to_numpy(), strict=True)
    }
    if column == "implied_vol":
        headers.append("Var swap")
        swaps = table.drop_duplicates("maturity")[["maturity", "variance_swap_vol", "wing_share"]]
        for years, vol, share in swaps.to_numpy():
            rows[years].append(shown(vol) + ("*" if share > MOST_FROM_WINGS else " "))
    name = "Probability of ending below," if column == "probability" else column.capitalize()
    say(f"{name} by {axis}:".replace("_", " "))
    print_by_maturity(model.dates, headers, rows.items())
    if column == "implied_vol" and (table["wing_share"] > MOST_FROM_WINGS).any():
        say(f"* Over {MOST_FROM_WINGS:.0%} of this variance comes from strikes beyond the quotes.")
    say()


def print_grid(table: "pd.DataFrame", axis: str, model: Model, out: Path | None) -> None:
    rows, columns = (table[name].nunique() for name in ("maturity", axis))
    if rows <= _MOST_ROWS_SHOWN and columns <= _MOST_COLUMNS_SHOWN:
        _print_matrix(table, "implied_vol", axis, model)
        if model.deltas and axis == "delta":
            _print_matrix(table, "strike", axis, model)
        _print_matrix(table, "probability", axis, model)
    else:
        say(f"The grid is {rows} by {columns}, which is too large to show.")
    if model.deltas:
        say(model.deltas.text)
    if model.is_interpolated(table["maturity"].to_numpy()).any():
        say(ONLY_INTERPOLATED)
    more = "Add --out GRID.csv to save it, with strikes, prices, local vols and densities."
    say(more if out is None else f"Saved {out}")
