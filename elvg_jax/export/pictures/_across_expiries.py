"""The pictures of all expiries at once: term structure, forwards, quantiles and vol surfaces."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._dates import DAYS_A_YEAR, moment_text
from elvg_jax.export.pictures._figures import (
    FAINT,
    FORWARD,
    MARKET,
    MISSED,
    Figure,
    Trace,
    axis,
    layout,
    line,
    log_axis,
    points,
)
from elvg_jax.export.pictures._subject import Subject
from elvg_jax.model.surface._clock import TradingClock
from elvg_jax.model.surface._model import across_contracts
from elvg_jax.pricing._surface import Surface, model_of

_DEVIATIONS, _TIMES = np.linspace(-3, 3, 61), 50
# The vol scale ends at this multiple of this quantile: a higher peak would flatten the picture.
_USUAL_HIGH, _MOST_OVER_USUAL = 0.95, 1.5
_TAILS = np.array([0.01, 0.05, 0.25])
_CLOSED_DAYS_SHOWN = 120  # Later closed days would be too narrow to see.


def _clock_marks(clock: TradingClock, first: float, last: float) -> list[Trace]:
    """Return full-height traces that mark closed days and events, on a hidden y axis."""
    spans = DAYS_A_YEAR * clock.closed_spans().clip(first, last)
    spans = spans[(spans[:, 0] < spans[:, 1]) & (spans[:, 0] < _CLOSED_DAYS_SHOWN)]
    shaded = {"fill": "toself", "fillcolor": FAINT, "line": {"width": 0}, "hoverinfo": "skip"}
    heights = np.tile([0, 1, 1, 0], len(spans))
    marks = [line("Closed", np.repeat(spans, 2), heights, "", **shaded)] if len(spans) else []
    shown = [
        (e, t) for e, t in zip(clock.events, clock.event_edges[:, 1], strict=True) if t <= last
    ]
    if shown:
        days = np.repeat([DAYS_A_YEAR * max(time, first) for _, time in shown], 4)
        texts = np.repeat([f"{moment_text(e.moment)}<br>Move {e.move:.2%}" for e, _ in shown], 4)
        style = {"line": {"color": MISSED, "width": 1.5, "dash": "dot"}, "text": texts}
        heights = np.tile([0, 0.9, 1, np.nan], len(shown))
        marks.append(line("Event", days, heights, "%{text}", **style))
    return marks


def term_structure(subject: Subject) -> Figure:
    model, maturities = model_of(subject.surface), subject.maturities
    first, last = maturities[0] / 3, maturities[-1]
    times = np.concatenate([np.geomspace(first, last, 200), maturities])
    if model.clock:
        corners = np.append(model.clock.stretches.edges[:200], model.clock.event_edges)
        times = np.append(times, corners[(corners > first) & (corners < last)])
    times = np.unique(times)
    variances = model.deviations_at(times) ** 2
    quoted = variances[np.searchsorted(times, maturities)]
    forward = np.sqrt(np.diff(quoted, prepend=0.0).clip(0) / np.diff(maturities, prepend=0.0))
    days, labels = DAYS_A_YEAR * maturities, subject.labels
    forward = np.where(model.is_across_contracts(maturities), np.nan, forward)
    steps = {"line": {"color": FORWARD, "width": 1.5, "shape": "vh"}, "text": [labels[0], *labels]}
    data = [
        line(
            "Forward vol",
            np.append(DAYS_A_YEAR * first, days),
            np.append(forward[0], forward),
            "Up to %{text}<br>%{y:.2%}",
            **steps,
        ),
        line("Vol", DAYS_A_YEAR * times, np.sqrt(variances / times), "%{x:.4~g} days<br>%{y:.2%}"),
        points(
            "Expiries",
            days,
            np.sqrt(quoted / maturities),
            "%{text}<br>%{y:.2%}",
            {"color": MARKET, "size": 6},
            text=labels,
        ),
    ]
    marks = _clock_marks(model.held_clock, first, last) if model.held_clock else []
    reach = DAYS_A_YEAR * np.array([first, 1.05 * last])
    axes = {
        "xaxis": log_axis("Days", reach) | {"range": np.log10(reach).tolist()},
        "yaxis": {"visible": False, "range": [0, 1], "fixedrange": True},
        "yaxis2": axis("Vol", tickformat=".1~%", overlaying="y", tickmode="auto"),
    }
    data = [trace | {"yaxis": "y2"} for trace in data]
    return Figure([*marks, *data], layout("Term structure at the money", **axes))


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


def quantiles(subject: Subject) -> Figure:
    surface, maturities = subject.surface, subject.maturities
    times = np.unique([*np.linspace(0, 1, 41) ** 2 * maturities[-1], *maturities])
    levels = np.array([*_TAILS, 0.5, *(1 - _TAILS)])
    found = np.asarray(surface.quantile(levels[:, None], times[None]))

    def curve(row: int, name: str, **settings: Any) -> Trace:
        hover = f"%{{x:.4~g}} years<br>{levels[row]:.0%} end below %{{y:.6~g}}<extra></extra>"
        return line(name, times, found[row], hover, legendgroup=name, **settings)

    data, edge = [], {"line": {"width": 0}}
    for row, tail in enumerate(_TAILS):
        name, fill = f"{tail:.0%} to {1 - tail:.0%}", f"rgba(0, 114, 178, {0.1 + 0.06 * row:.2f})"
        data.append(curve(row, name, showlegend=False, **edge))
        data.append(curve(row + len(_TAILS) + 1, name, fill="tonexty", fillcolor=fill, **edge))
    data.append(curve(len(_TAILS), "Median"))
    axes = {"xaxis": axis("Years"), "yaxis": axis("Underlying")}
    return Figure(data, layout("Risk-neutral quantiles", **axes))


def implied_vol(subject: Subject) -> Figure:
    return _landscape(
        subject.surface, subject.maturities, "Implied vol", subject.surface.implied_vol
    )


def local_vol(subject: Subject) -> Figure:
    """Draw Dupire's local vol without the trading clock, whose pace would stripe the picture."""
    model = model_of(subject.surface)
    if model.rolls.any():
        raise across_contracts("local vol")
    even = Surface(replace(model, clock=None)) if model.clock else subject.surface
    title = "Local vol (Dupire)" + (", with the clock evened out" if model.clock else "")
    return _landscape(even, subject.maturities, title, even.dupire_vol)


def _landscape(
    source: Surface, maturities: Floats, title: str, query: Callable[..., Any]
) -> Figure:
    """Draw the vols of `query(strikes, times)` in 3D, by maturity and standard deviations."""
    first, last = maturities[[0, -1]]
    times = np.geomspace(min(first, last / 4), last, _TIMES)
    strikes = model_of(source).strikes_at(times, _DEVIATIONS)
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
