"""Building blocks of the pictures, each of which is built as Plotly's plain `data` and `layout`."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

Trace: TypeAlias = dict[str, Any]

# These colours can be told apart with any common kind of colour blindness.
MODEL, MARKET, MISSED, FORWARD, FAINT = "#0072b2", "#4d4d4d", "#d55e00", "#009e73", "#dde2e8"


class Figure(NamedTuple):
    """The traces and the layout of a Plotly figure.

    A trace whose `meta` is the index of an expiry shows only while that expiry is chosen.
    """

    data: list[Trace]
    layout: dict[str, Any]

    def showing(self, maturity_index: int) -> list[bool]:
        """Return whether each trace is visible while this expiry is chosen."""
        return [trace.get("meta", maturity_index) == maturity_index for trace in self.data]


def axis(title: str, **settings: Any) -> dict[str, Any]:
    return {"title": {"text": title}, "automargin": True, "zeroline": False} | settings


def log_axis(title: str, values: Any) -> dict[str, Any]:
    """Return a log axis with explicit ticks, as Plotly would label 0.02 and 0.05 as 2 and 5."""
    low, high = np.log10([np.nanmin(values), np.nanmax(values)])
    powers = 10.0 ** np.arange(np.floor(low), high + 1)
    ticks = np.outer(powers, [1, 2, 5] if high - low < 4 else [1]).ravel()
    texts = [f"{tick:g}" for tick in ticks]
    return {"title": {"text": title}, "type": "log", "tickvals": ticks.tolist(), "ticktext": texts}


def layout(title: str, **settings: Any) -> dict[str, Any]:
    return {
        "title": {"text": title, "x": 0.01, "font": {"size": 16}},
        "margin": {"l": 64, "r": 24, "t": 56, "b": 48},
        "legend": {"orientation": "h", "x": 1, "xanchor": "right", "y": 1, "yanchor": "bottom"},
        "hovermode": "closest",
        "height": 420,
        "template": "plotly_white",
    } | settings


def line(name: str, x: Any, y: Any, hover: str, **settings: Any) -> Trace:
    defaults = {"mode": "lines", "line": {"color": MODEL, "width": 2}}
    return _scatter(name, x, y, hover) | defaults | settings


def points(name: str, x: Any, y: Any, hover: str, marker: dict[str, Any], **settings: Any) -> Trace:
    return _scatter(name, x, y, hover) | {"mode": "markers", "marker": marker} | settings


def _scatter(name: str, x: Any, y: Any, hover: str) -> Trace:
    return {"type": "scatter", "name": name, "x": x, "y": y, "hovertemplate": hover}
