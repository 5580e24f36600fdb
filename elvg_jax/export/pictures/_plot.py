"""The function `plot`, which draws one of the report's pictures."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from elvg_jax._arrays import as_floats
from elvg_jax._errors import InputError
from elvg_jax._extras import optional
from elvg_jax.calibration._fit import Fit
from elvg_jax.export.pictures import _across_expiries, _by_expiry
from elvg_jax.export.pictures._figures import Figure
from elvg_jax.export.pictures._subject import Subject
from elvg_jax.paper._fit import PaperFit
from elvg_jax.pricing._surface import Surface


class Drawing(NamedTuple):
    """How a picture is drawn, and where it goes on the report's page."""

    draw: Callable[[Subject], Figure]
    control: str  # The page control that redraws the picture is "expiry", "view" or "" (none).
    row: int


PICTURES: dict[str, Drawing] = {
    "smiles": Drawing(_by_expiry.smiles, "expiry", 0),
    "densities": Drawing(_by_expiry.densities, "expiry", 1),
    "total_variance": Drawing(_by_expiry.total_variance, "expiry", 1),
    "term_structure": Drawing(_across_expiries.term_structure, "", 2),
    "forwards": Drawing(_across_expiries.forwards, "", 3),
    "quantiles": Drawing(_across_expiries.quantiles, "", 4),
    "implied_vol": Drawing(_across_expiries.implied_vol, "view", 5),
    "local_vol": Drawing(_across_expiries.local_vol, "view", 5),
}


def plot(
    fit: Fit | PaperFit | Surface, picture: str = "smiles", *, maturity: float | None = None
) -> Any:
    """Draw one picture of a fit or a surface as an interactive Plotly figure.

    This needs the `plot` extra. The pictures are:

    - `"smiles"`: one expiry's implied vols. For a fit, it adds the quotes and the residuals.
    - `"densities"`: one expiry's risk-neutral density.
    - `"total_variance"`: vol² × maturity of every expiry, by log forward moneyness.
    - `"term_structure"`: the at-the-money vol by day, and the forward vol between expiries.
    - `"forwards"`: the forward curve, with its drops on ex-dividend dates.
    - `"quantiles"`: the underlying's risk-neutral quantiles over time, from 1% to 99%.
    - `"implied_vol"`: the implied vol in 3D, within three standard deviations of the forward.
    - `"local_vol"`: Dupire's local vol over the same range, without the pace of a trading clock.

    The first three have a menu that chooses the expiry.

    Args:
        fit: A `Fit`, a `PaperFit` or a `Surface`. A `Surface` has no quotes to show. For a
            `PaperFit`, the residuals are those of the fit and the curves those of `to_surface()`.
        picture: The name of the picture, from the list above.
        maturity: A maturity in years. The menu starts at the expiry nearest to it, or by default
            at the first. It has no effect on a picture without the menu.

    Returns:
        A `plotly.graph_objects.Figure`. A notebook displays it; elsewhere, call its `show()` or
        `write_html()`.

    Raises:
        InputError: If `picture` is unknown, or `maturity` is not one finite, non-negative number.
    """
    if not isinstance(picture, str) or picture not in PICTURES:
        raise InputError(f"picture is {picture!r}: it must be one of {', '.join(PICTURES)}")
    years = as_floats("maturity", 0.0 if maturity is None else maturity)
    if years.ndim or not 0 <= years < np.inf:
        raise InputError(f"maturity is {maturity!r}: give one number of years")
    objects = optional("plotly.graph_objects", "a picture")
    subject = Subject.of(fit)
    figure = PICTURES[picture].draw(subject)
    chosen = int(np.abs(subject.maturities - years).argmin())
    shown = zip(figure.data, figure.showing(chosen), strict=True)
    layout = figure.layout
    if any("meta" in trace for trace in figure.data):
        layout = layout | _chooser(figure, subject.labels, chosen)
    return objects.Figure([trace | {"visible": visible} for trace, visible in shown], layout)


def _chooser(figure: Figure, labels: list[str], chosen: int) -> dict[str, Any]:
    """Return the layout settings that add a drop-down menu of the expiries."""
    whole_view = {f"{name}.autorange": True for name in figure.layout if "axis" in name}
    buttons = [
        {
            "label": label,
            "method": "update",
            "args": [{"visible": figure.showing(maturity_index)}, whole_view],
        }
        for maturity_index, label in enumerate(labels)
    ]
    place = {"x": 0, "xanchor": "left", "y": 1.01, "yanchor": "bottom"}
    return {
        "updatemenus": [{"buttons": buttons, "active": chosen} | place],
        "title": figure.layout["title"] | {"y": 0.97},
        "margin": figure.layout["margin"] | {"t": 88},
    }
