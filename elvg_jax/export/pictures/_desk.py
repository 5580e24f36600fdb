"""Pictures of a portfolio's daily profits, and of the history of its vol surfaces."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax._text import figure
from elvg_jax.export.pictures._figures import MARKET, MISSED, MODEL, Figure, axis, layout, line
from elvg_jax.risk.desk._explain import PARTS
from elvg_jax.risk.desk._history import History, day_of
from elvg_jax.risk.desk._var import Simulation

_MONTH, _QUARTER, _YEAR = 1 / 12, 0.25, 1.0
# A point is a maturity and a moneyness. A series has a title and a weight for each point's vol.
_POINTS = (_MONTH, 1.0), (_QUARTER, 0.95), (_QUARTER, 1.0), (_QUARTER, 1.05), (_YEAR, 1.0)
_SERIES = {
    "level": ("Level: the 3-month vol at the forward", (0, 0, 1, 0, 0)),
    "skew": ("Skew: the 3-month vol at 95% less that at 105%", (0, 1, 0, -1, 0)),
    "term_structure": ("Term structure: the 1-year vol less the 1-month", (-1, 0, 0, 0, 1)),
}


def waterfall(columns: Mapping[str, Floats], title: str) -> Figure:
    profits = [float(columns[name].sum()) for name in (*PARTS, "total")]
    floor = 1e-9 * max(map(abs, profits))
    trace = {
        "type": "waterfall",
        "x": [name.capitalize() for name in (*PARTS, "total")],
        "y": profits,
        "measure": ["relative"] * len(PARTS) + ["total"],
        "text": [
            figure(float(f"{profit:.4g}") if abs(profit) > floor else 0.0) for profit in profits
        ],
        "textposition": "outside",
        "cliponaxis": False,
        "hovertemplate": "%{x}: %{text}<extra></extra>",
        "connector": {"line": {"color": MARKET, "width": 1}},
    }
    colours = {"increasing": MODEL, "decreasing": MISSED, "totals": MARKET}
    trace |= {kind: {"marker": {"color": colour}} for kind, colour in colours.items()}
    return Figure([trace], layout(escape(title), yaxis=axis("Profit", zeroline=True)))


def daily_profits(simulation: Simulation, levels: Sequence[float], title: str) -> Figure:
    days, profits = list(map(str, simulation.days)), simulation.profits
    bars = {"type": "bar", "name": "Profit", "x": days, "y": profits, "showlegend": False}
    traces = [bars | {"marker": {"color": np.where(profits < 0, MISSED, MODEL).tolist()}}]
    known = [level for level in levels if not simulation.has_too_few(level)]
    for level, dash in zip(known, ("solid", "dash", "dot"), strict=False):
        height, style = [-simulation.value_at_risk(level)] * 2, {"color": MARKET, "dash": dash}
        name = f"VaR at {100 * (1 - level):g}%"
        traces.append(line(name, [days[0], days[-1]], height, "%{y}", line=style, showlegend=True))
    return Figure(traces, layout(escape(title), yaxis=axis("Profit", zeroline=True)))


def smile_history(histories: Mapping[str, History]) -> dict[str, Figure]:
    """Draw the history of the level, skew and term structure, with one line per underlying."""
    maturity, moneyness = np.transpose(_POINTS)
    traces: dict[str, list[dict[str, object]]] = {key: [] for key in _SERIES}
    for name, history in histories.items():
        days = [str(day_of(model)) for model in history.marks]
        vols = np.array(
            [
                model.query(
                    "implied_vol", moneyness * np.asarray(model.forward(maturity)), maturity
                )
                for model in history.marks
            ]
        )
        style = {"line": {"width": 2}} if len(histories) > 1 else {}
        for key, (_, weights) in _SERIES.items():
            traces[key].append(line(escape(name), days, vols @ weights, "%{x}: %{y:.2%}", **style))
    return {
        key: Figure(traces[key], layout(title, yaxis=axis("Vol", tickformat=".1%"), height=320))
        for key, (title, _) in _SERIES.items()
    }
