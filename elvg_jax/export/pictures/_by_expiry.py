"""The pictures that follow the chosen expiry: smiles, densities and total variance."""

from typing import Any

import numpy as np

from elvg_jax._arrays import Floats
from elvg_jax.export.pictures._figures import (
    FAINT,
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
from elvg_jax.market._quote_set import QuoteSet
from elvg_jax.pricing._surface import model_of

_VOL = "Strike %{x:.6~g}<br>Vol %{y:.3%}"
_ERROR = "Strike %{x:.6~g}<br>%{customdata:+.2f} bp of vol"
_DENSITY_DEVIATIONS = np.linspace(-6, 4, 801)
_BAND, _BAND_STRIDE = "rgba(0, 114, 178, 0.2)", 4
_LEAST_DENSITY = 1e-3  # A curve ends where the density falls to this fraction of its peak.
_LEAST_HALF_SPREAD = 1.0  # This floor, in bp, lets a quote whose bid equals its ask be drawn.


def _quote_traces(quote_set: QuoteSet, model: Floats) -> list[Trace]:
    size, errors = 7 if len(model) < 60 else 5, 1e4 * (model - quote_set.vol)

    def residuals(
        name: str, heights: Floats, marker: dict[str, Any], selection: Any = ...
    ) -> Trace:
        below = {"yaxis": "y2", "showlegend": False, "customdata": errors[selection]}
        return points(name, quote_set.strike[selection], heights[selection], _ERROR, marker) | below

    dot = {"color": MARKET, "size": size}
    if not quote_set.has_spreads:
        ring = dot | {"symbol": "circle-open", "size": size + 1, "line": {"width": 1.5}}
        quotes = points("Quote", quote_set.strike, quote_set.vol, _VOL, ring)
        return [residuals("Model less quote", errors, dot), quotes]

    # In vol, the wings' spreads are a hundred times those at the money, and would hide them.
    half_spread = np.where(
        errors > 0, quote_set.ask_vol - quote_set.vol, quote_set.vol - quote_set.bid_vol
    )
    heights = errors / np.maximum(1e4 * half_spread, _LEAST_HALF_SPREAD)
    missed = ~((quote_set.bid_vol <= model) & (model <= quote_set.ask_vol))
    cross = {"color": MISSED, "symbol": "x", "size": 9}
    return [
        residuals("Model less mid", heights, dot),
        residuals("Model less mid", heights, cross, missed),
        points("Bid", quote_set.strike, quote_set.bid_vol, _VOL, dot | {"symbol": "triangle-up"}),
        points("Ask", quote_set.strike, quote_set.ask_vol, _VOL, dot | {"symbol": "triangle-down"}),
        points("Outside the spread", quote_set.strike[missed], model[missed], _VOL, cross),
    ]


def _error_band(strikes: Floats, vols: Floats, errors: Floats) -> Trace:
    sparse = slice(None, None, _BAND_STRIDE)
    lower, upper = (vols[sparse] * np.exp(n * errors[sparse] / vols[sparse]) for n in (-2, 2))
    outline = np.append(strikes[sparse], strikes[sparse][::-1]), np.append(lower, upper[::-1])
    fill = {"fill": "toself", "fillcolor": _BAND, "line": {"width": 0}, "hoveron": "points"}
    return line("Two errors", *outline, _VOL) | fill


def _residual_layout(has_spreads: bool) -> dict[str, Any]:
    errors = axis("Model less quote, bp", domain=[0, 0.27], zeroline=True, zerolinecolor=MARKET)
    errors |= {"zerolinewidth": 1, "autorangeoptions": {"include": [-1.2, 1.2]}}
    if not has_spreads:
        return {"yaxis2": errors}
    marks = {"tickvals": [-1, 0, 1], "ticktext": ["Bid", "Mid", "Ask"]}
    band = {"type": "rect", "xref": "paper", "x0": 0, "x1": 1, "yref": "y2", "y0": -1, "y1": 1}
    return {
        "yaxis2": errors | marks | {"title": {"text": "Model in the spread"}},
        "shapes": [band | {"fillcolor": FAINT, "line": {"width": 0}, "layer": "below"}],
    }


def smiles(subject: Subject) -> Figure:
    market, model_vols, data = subject.market, subject.model_vols, []
    for maturity_index, curve in enumerate(
        zip(subject.smile_strikes, subject.smile_vols, strict=True)
    ):
        marks = []
        if market is not None and model_vols is not None:
            at_expiry = market.quote_set.maturity_index == maturity_index
            marks = _quote_traces(
                QuoteSet(*(field[at_expiry] for field in market.quote_set)), model_vols[at_expiry]
            )
        if subject.smile_errors is not None:
            marks.insert(0, _error_band(*curve, subject.smile_errors[maturity_index]))
        data += [
            trace | {"meta": maturity_index} for trace in (*marks, line("Model", *curve, _VOL))
        ]

    vols = axis("Implied vol", tickformat=".1~%")
    if market is None:
        return Figure(data, layout("Smile", xaxis=axis("Strike"), yaxis=vols))
    axes = {"xaxis": axis("Strike", anchor="y2"), "yaxis": vols | {"domain": [0.33, 1]}}
    axes |= _residual_layout(market.quote_set.has_spreads)
    return Figure(data, layout("Smile and residuals", **axes, height=540))


def densities(subject: Subject) -> Figure:
    strikes = model_of(subject.surface).strikes_at(subject.maturities, _DENSITY_DEVIATIONS)
    values = np.asarray(subject.surface.density(strikes, subject.maturities[:, None]))
    hover = "Level %{x:.6~g}<br>Density %{y:.4~g}<extra></extra>"
    data = []
    for maturity_index, label in enumerate(subject.labels):
        first, last = np.flatnonzero(
            values[maturity_index] >= _LEAST_DENSITY * values[maturity_index].max()
        )[[0, -1]]
        visible = maturity_index, slice(max(first - 1, 0), last + 2)
        data.append(
            line(
                label, strikes[visible], values[visible], hover, meta=maturity_index, fill="tozeroy"
            )
        )
    axes = {"xaxis": axis("Underlying at expiry"), "yaxis": axis("Density", exponentformat="e")}
    return Figure(data, layout("Risk-neutral density", **axes, showlegend=False))


def total_variance(subject: Subject) -> Figure:
    log_k = np.log(subject.smile_strikes / subject.forwards[:, None])
    variances = subject.smile_vols**2 * subject.maturities[:, None]
    hover = "%{fullData.name}<br>ln(K/F) %{x:.4f}<br>Total variance %{y:.4~g}<extra></extra>"
    curves = list(zip(subject.labels, log_k, variances, strict=True))
    data = [line(*curve, hover, line={"color": "#9aa3ad", "width": 1}) for curve in curves]
    data += [
        line(*curve, hover, meta=maturity_index) for maturity_index, curve in enumerate(curves)
    ]
    axes = {
        "xaxis": axis("ln(strike / forward)"),
        "yaxis": log_axis("Vol² × years", variances) | {"automargin": True},
    }
    return Figure(data, layout("Total variance of every expiry", **axes, showlegend=False))
