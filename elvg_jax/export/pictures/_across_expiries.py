"""The pictures of all expiries at once: the forward curve, and the implied and local vols."""

from collections.abc import Callable
from typing import Any

import numpy as np

from elvg_jax.export.pictures._figures import MARKET, Figure, axis, layout, line, log_axis, points
from elvg_jax.export.pictures._subject import Subject
from elvg_jax.pricing._surface import model_of

_DEVIATIONS, _TIMES = np.linspace(-3, 3, 61), 50
# A peak this many times the usual high would flatten the rest of the picture.
_USUAL_HIGH, _MOST_OVER_USUAL = 0.95, 1.5


def forwards(subject: Subject) -> Figure:
    surface, last = subject.surface, subject.maturities[-1]
    drops = np.outer(model_of(surface).ex_dates, [1 - 1e-9, 1]).ravel()
    times = np.unique([*np.linspace(0, last, 101), *subject.maturities, *drops[drops <= last]])
    hover = "%{x:.4~g} years<br>Forward %{y:.6~g}"
    data = [
        line("Curve", times, np.asarray(surface.forward(times)), hover + "<extra></extra>"),
        points(
            "Expiries",
            subject.maturities,
            subject.forwards,
            "%{text}<br>Forward %{y:.6~g}<br>Discount %{customdata:.5f}<extra></extra>",
            {"color": MARKET, "size": 6},
            text=subject.labels,
            customdata=np.asarray(surface.discount(subject.maturities)),
        ),
    ]
    axes = {"xaxis": axis("Years"), "yaxis": axis("Forward")}
    return Figure(data, layout("Forward curve", **axes, showlegend=False, height=320))


def implied_vol(subject: Subject) -> Figure:
    return _landscape(subject, "Implied vol", subject.surface.implied_vol)


def local_vol(subject: Subject) -> Figure:
    return _landscape(subject, "Local vol (Dupire)", subject.surface.dupire_vol)


def _landscape(subject: Subject, title: str, query: Callable[..., Any]) -> Figure:
    first, last = subject.maturities[[0, -1]]
    times = np.geomspace(min(first, last / 4), last, _TIMES)
    strikes = model_of(subject.surface).strikes_at(times, _DEVIATIONS)
    vols = np.asarray(query(strikes, times[:, None]))
    low, high = np.nanmin(vols), np.nanmax(vols)
    if high > (shown := _MOST_OVER_USUAL * np.nanquantile(vols, _USUAL_HIGH)):
        title, high = f"{title}: the scale ends at {shown:.0%}, the peak is {high:,.0%}", shown
    low, high = low - 1e-4, high + 1e-4  # a flat surface still needs a range
    # In 3D, Plotly's hover template reads the text of the transposed point.
    texts = [
        [f"Strike {k:.6g}<br>{time:.4g} years<br>Vol {v:.2%}" for k, v in zip(*row, strict=True)]
        for time, *row in zip(times, strikes, vols, strict=True)
    ]
    surface = {
        "type": "surface",
        "x": _DEVIATIONS,
        "y": times,
        "z": vols,
        "text": np.array(texts),
        "hoverinfo": "text",
        "colorscale": "Viridis",
        "cmin": low,
        "cmax": high,
        "colorbar": {"tickformat": ".1~%", "thickness": 12, "len": 0.7},
    }
    scene = {
        "xaxis": {"title": {"text": "Deviations from the forward"}},
        "yaxis": log_axis("Years", times),
        "zaxis": {"title": {"text": ""}, "tickformat": ".1~%", "range": [low, high]},
        "camera": {"eye": {"x": 1.4, "y": -1.7, "z": 0.85}, "center": {"z": -0.15}},
        "aspectratio": {"x": 1.1, "y": 1.1, "z": 0.7},
    }
    margin = {"l": 0, "r": 0, "t": 44, "b": 0}
    return Figure([surface], layout(title, scene=scene, margin=margin, height=480))
